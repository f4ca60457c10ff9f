"""Run peers that need an environment of their own, since FDApy and scikit-fda pin old packages.

python -m venv .venv-peers && .venv-peers/bin/pip install -r benchmarks/peer_jobs/requirements.txt
"""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch
from numpy.typing import ArrayLike

_JOBS = Path(__file__).parent / "peer_jobs"
PYTHON = Path(os.environ.get("TORCHFDA_PEERS", _JOBS.parents[1] / ".venv-peers/bin/python"))

_CALL = """
import runpy, sys, numpy
script, job, source, target = sys.argv[1:]
numpy.savez(target, **runpy.run_path(script)[job](**numpy.load(source)))
"""


def run_peer(script: str, job: str, **arrays: ArrayLike) -> dict[str, np.ndarray]:
    """Call `job(**arrays)` of the file `peer_jobs/script`, with as many threads as torch has."""
    if not PYTHON.exists():
        raise SystemExit(f"No peer environment at {PYTHON}; set TORCHFDA_PEERS.\n{__doc__}")
    threads = {f"{name}_NUM_THREADS": str(torch.get_num_threads()) for name in ("OMP", "OPENBLAS")}
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.npz"), Path(folder, "out.npz")
        np.savez(source, **arrays)
        path = (_JOBS / script).with_suffix(".py")
        command = [PYTHON, "-W", "ignore", "-c", _CALL, path, job, source, target]
        subprocess.run(command, check=True, env=os.environ | threads)
        with np.load(target) as results:
            return dict(results)
