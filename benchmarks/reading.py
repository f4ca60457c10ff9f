"""The time of `read_curves` over that of `pandas.read_csv`, on a clean 1,000 × 500 table.

python -m benchmarks.reading
python -m benchmarks.reading --log 1000000   # also `torchfda separate` on a log of so many rows
"""

import argparse
import resource
import subprocess
import sys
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


def separate_log(n_rows: int, folder: Path) -> None:
    """Ten sensors with three channels, read every 15 minutes, and a twentieth of the rows lost."""
    rng, length = np.random.default_rng(0), n_rows // 10
    stamps = pd.date_range("2020-01-01", periods=length, freq="15min")
    log = pd.DataFrame({"time": np.tile(stamps, 10), "site": np.repeat(list("abcdefghij"), length)})
    daily = np.sin(np.arange(len(log)) % length * np.pi / 48)[:, None] * [1, 2, 3]
    level = rng.normal(size=len(log) // 96 + 1).repeat(96)[: len(log), None]
    log[["x", "y", "z"]] = (daily + level + 0.3 * rng.normal(size=daily.shape)).round(3)
    log[(rng.random(len(log) // 20 + 1) > 0.05).repeat(20)[: len(log)]].to_csv(
        folder / "log.csv", index=False
    )
    flags = ["--period", "1D", "--rank", "2", "--bandwidth", "1", "-o", str(folder / "out")]
    command = [sys.executable, "-m", "torchfda", "separate", str(folder / "log.csv"), *flags]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds, peak = used.ru_utime + used.ru_stime, used.ru_maxrss / 2**20  # Linux counts in KB
    print(f"\nA log of {n_rows:,} rows: {seconds:.0f} s of CPU time, {peak:.2f} GB at the peak.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--log", type=int, metavar="ROWS")
    n_rows = parser.parse_args().log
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
        if n_rows:
            separate_log(n_rows, Path(folder))


if __name__ == "__main__":
    main()
