"""The default path beside another checkout, on one thread.

git worktree add ../other COMMIT
python -m benchmarks.release ../other [--data FOLDER] [--only 'auto*']
"""

import argparse
import json
import os
import subprocess
import sys
from fnmatch import fnmatch
from pathlib import Path

from benchmarks import release_jobs

HERE = Path(__file__).resolve().parents[1]


def measured(checkout: Path, job: str, data: Path | None) -> dict[str, float]:
    """Run a job in a process of its own, which imports torchfda from `checkout`."""
    command = [sys.executable, "-W", "ignore", release_jobs.__file__, job, str(data or "")]
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve()), "OMP_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output(command, env=environment, text=True))


def on_a_busy_machine(data: Path) -> None:
    """The same fit on default threads, alone and with every core taken by another process."""
    code = (
        "import sys, time, torchfda\n"
        "curves = torchfda.datasets.read_curves(sys.argv[1]).curves\n"
        "start = time.perf_counter()\n"
        "torchfda.BandedLowRankCovariance(curves.shape[1]).fit(curves, progress=False)\n"
        "print(time.perf_counter() - start)"
    )
    command = [sys.executable, "-c", code, str(data / "london_no2_weekly.csv")]
    environment = {name: x for name, x in os.environ.items() if "NUM_THREADS" not in name}
    quiet = float(subprocess.check_output(command, env=environment, cwd=HERE))
    spin = [sys.executable, "-c", "while True: pass"]
    others = [subprocess.Popen(spin) for _ in range(os.cpu_count() or 1)]
    try:
        busy = float(subprocess.check_output(command, env=environment, cwd=HERE))
    finally:
        for other in others:
            other.kill()
    print(f"busy machine: {busy / quiet:.2f} times as long; seconds {quiet:.3g} -> {busy:.3g}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("--data", type=Path, help="the folder of real curves")
    parser.add_argument("--only", default="*")
    arguments = parser.parse_args()
    for job in release_jobs.JOBS:
        if fnmatch(job, arguments.only) and (arguments.data or job not in release_jobs.REAL):
            then, now = (measured(tree, job, arguments.data) for tree in (arguments.other, HERE))
            changes = ", ".join(f"{name} {then[name]:.3g} -> {now[name]:.3g}" for name in now)
            print(
                f"{job}: {then['seconds'] / now['seconds']:.2f} times as fast; {changes}",
                flush=True,
            )
    if arguments.data and fnmatch("busy", arguments.only):
        on_a_busy_machine(arguments.data.resolve())


if __name__ == "__main__":
    main()
