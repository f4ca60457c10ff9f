"""The time of `read_curves` over that of `pandas.read_csv`, on a clean 1,000 × 500 table.

python -m benchmarks.reading
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from torchfda.datasets import read_curves


def least_times(jobs: dict[str, Callable[[], object]], repeats: int = 7) -> dict[str, float]:
    """The least CPU time of each job. They take turns, so that a busy machine slows all alike."""
    times = dict.fromkeys(jobs, np.inf)
    for _ in range(repeats):
        for name, job in jobs.items():
            start = time.process_time()
            job()
            times[name] = min(times[name], time.process_time() - start)
    return times


def compare(name: str, frame: pd.DataFrame, path: Path) -> None:
    frame.to_csv(path, index=False)
    times = least_times(
        {
            "pandas": lambda: pd.read_csv(path),
            "file": lambda: read_curves(path),
            "frame": lambda: read_curves(frame),
        }
    )
    file, in_memory = (times[source] / times["pandas"] for source in ("file", "frame"))
    print(f"| {name} | {1000 * times['pandas']:.0f} ms | {file:.1f} | {in_memory:.1f} |")


def main() -> None:
    rng = np.random.default_rng(0)
    plain = pd.DataFrame(rng.normal(size=(1000, 500)))
    labelled = plain.round(4).mask(rng.random(plain.shape) < 0.05).add_suffix(" nm")
    labelled.insert(0, "fat", rng.random(1000).round(2))
    labelled.insert(0, "id", [f"sample {i}" for i in range(1000)])
    tables = {"17 digits": plain, "4 decimals": plain.round(4), "ids, a target, gaps": labelled}
    print("| table | pandas | file, over that | data frame, over that |\n| --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        for name, frame in tables.items():
            compare(name, frame, Path(folder, "table.csv"))


if __name__ == "__main__":
    main()
