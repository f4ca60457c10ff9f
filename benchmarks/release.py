"""The default path beside another checkout, such as the first release, on one thread.

git worktree add ../first 78ba7f6
python -m benchmarks.release ../first [--data FOLDER] [--only 'auto*']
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


if __name__ == "__main__":
    main()
