"""The errors of Lightning's three modes over those of `fit` on the same curves.

python -m benchmarks.lightning [--seeds N] [--cases NAME ...] [--modes MODE ...] [--published]
"""

import argparse
import logging
import warnings
from typing import NamedTuple

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from torchfda import BandedLowRankCovariance
from torchfda.datasets import Simulation, simulate
from torchfda.lightning import CovarianceModule, CurveDataModule

MODES = ("adam", "lbfgs", "streaming")
N_NEW = 500


class Case(NamedTuple):
    """With `sample_size` below `n_curves`, the curves are never all in memory."""

    n_curves: int = 2048
    sample_size: int = 256
    n_points: int = 40
    channels: int | None = None
    missing: float = 0.0
    automatic: bool = False


CASES = {
    "few": Case(300, 4096, missing=0.1),
    "many": Case(),
    "automatic": Case(automatic=True),
    "gaps": Case(missing=0.2),
    "half-missing": Case(n_points=30, missing=0.5),
    "sparse": Case(n_points=30, missing=0.8),
    "channels": Case(n_points=20, channels=3, missing=0.1),
    "long": Case(n_points=600),
    "long-gaps": Case(1024, 128, 300, missing=0.1),
    "long-half-missing": Case(1024, 128, 300, missing=0.5),
}


def errors(model: BandedLowRankCovariance, truth: Simulation, new: Tensor) -> Tensor:
    """The mean squared error of new smooth parts, and the Frobenius error of their covariance."""
    smooth = (model(new) - truth.smooth[-N_NEW:]).square().mean()
    covariance = (model.smooth_covariance() - truth.smooth_covariance()).norm()
    return torch.stack([smooth, covariance]).detach()


def ratios(case: Case, seed: int, modes: list[str], refine: bool) -> Tensor:
    """Both errors of each mode over those of `fit`: (modes, 2)."""
    truth = simulate(
        "ADEH"[seed % 4],
        case.n_curves + N_NEW,
        case.n_points,
        channels=case.channels,
        delta=4 / case.n_points,
        noise_variance=0.05,
        seed=seed,
    )
    gaps = torch.rand(truth.curves.shape, generator=torch.Generator().manual_seed(seed))
    train, new = truth.curves.masked_fill(gaps < case.missing, torch.nan).split(
        [case.n_curves, N_NEW]
    )
    shape = () if case.automatic else (truth.rank, truth.bandwidth)
    best = BandedLowRankCovariance(case.n_points, *shape, channels=case.channels)
    found = []
    for mode in modes:
        module = CovarianceModule(
            None, *shape, optimizer=mode, refine=refine, sample_size=case.sample_size
        )
        quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
        epochs = 20 if mode == "adam" and not refine else 1
        trainer = Trainer(accelerator="cpu", max_epochs=epochs, enable_checkpointing=False, **quiet)
        trainer.fit(module, CurveDataModule(train, validation=0))
        found.append(errors(module.model, truth, new))
    return torch.stack(found) / errors(best.fit(train, progress=False), truth, new)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--modes", nargs="+", choices=MODES, default=list(MODES))
    parser.add_argument("--published", action="store_true", help="train with refine=False")
    arguments = parser.parse_args()
    logging.disable(logging.INFO)
    warnings.filterwarnings("ignore", module="lightning")
    print("smooth part, smooth covariance: geometric mean (worst) over the seeds; target 1.05")
    for name in arguments.cases:
        runs = [
            ratios(CASES[name], seed, arguments.modes, not arguments.published)
            for seed in range(arguments.seeds)
        ]
        means, worst = torch.stack(runs).log().mean(0).exp(), torch.stack(runs).amax(0)
        for mode, mean, most in zip(arguments.modes, means, worst, strict=True):
            cells = (f"{a:.3f} ({b:.3f})" for a, b in zip(mean, most, strict=True))
            print(f"{name:18}{mode:10}", *cells, flush=True)


if __name__ == "__main__":
    main()
