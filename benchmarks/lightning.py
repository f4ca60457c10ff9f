"""The errors of Lightning's modes over those of `fit` on the same simulated curves.

python -m benchmarks.lightning gradients [--seeds N] [--epochs N]
python -m benchmarks.lightning chunks [--seeds N] [--cases NAME ...] [--published]
"""

import argparse
import logging
import warnings
from functools import partial
from typing import NamedTuple

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from torchfda import BandedLowRankCovariance
from torchfda.datasets import Simulation, simulate
from torchfda.lightning import CovarianceModule, CurveDataModule, RegressionModule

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
GRADIENT_MODES = {
    "rough": partial(CovarianceModule, refine="rough"),
    "published": partial(CovarianceModule, refine=False),
    "joint, masked loss": partial(RegressionModule, joint=True),
    "joint, likelihood": partial(RegressionModule, joint=True, regularizer="likelihood"),
}


def errors(model: BandedLowRankCovariance, truth: Simulation, new: Tensor) -> Tensor:
    """The mean squared error of new smooth parts, and the Frobenius error of their covariance."""
    smooth = (model(new) - truth.smooth[-N_NEW:]).square().mean()
    covariance = (model.smooth_covariance() - truth.smooth_covariance()).norm()
    return torch.stack([smooth, covariance]).detach()


def trained(module: LightningModule, source: object, epochs: int) -> BandedLowRankCovariance:
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    trainer = Trainer(accelerator="cpu", max_epochs=epochs, enable_checkpointing=False, **quiet)
    trainer.fit(module, CurveDataModule(source, validation=0))
    return module.model


def chunk_ratios(case: Case, seed: int, optimizer: str, refine: bool) -> Tensor:
    """Both errors over those of `fit`: (2,)."""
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
    curves = truth.curves.masked_fill(gaps < case.missing, torch.nan)
    train, new = curves.split([case.n_curves, N_NEW])
    shape = () if case.automatic else (truth.rank, truth.bandwidth)
    best = BandedLowRankCovariance(case.n_points, *shape, channels=case.channels)
    module = CovarianceModule(
        None, *shape, optimizer=optimizer, refine=refine, sample_size=case.sample_size
    )
    model = trained(module, train, 20 if optimizer == "adam" and not refine else 1)
    return errors(model, truth, new) / errors(best.fit(train, progress=False), truth, new)


def gradient_ratios(scenario: str, seed: int, epochs: int) -> Tensor:
    """Both errors of each of `GRADIENT_MODES` over those of `fit`: (modes, 2)."""
    truth = simulate(scenario, 300 + N_NEW, 100, noise_variance=0.05, seed=seed)
    train, new = truth.curves.split([300, N_NEW])
    signal = truth.smooth[:300, :30].mean(1)
    noise = torch.randn(300, generator=torch.Generator().manual_seed(seed))
    source, shape = (train, signal + 0.3 * signal.std() * noise), (truth.rank, truth.bandwidth)
    found = [
        errors(trained(make(100, *shape), source, epochs), truth, new)
        for make in GRADIENT_MODES.values()
    ]
    return torch.stack(found) / errors(BandedLowRankCovariance(100, *shape).fit(train), truth, new)


def print_row(name: str, runs: Tensor) -> None:
    """From the ratios of each run, (runs, 2)."""
    cells = zip(runs.log().mean(0).exp(), runs.amax(0), strict=True)
    print(f"{name:20}", *(f"{mean:.3f} ({worst:.3f})" for mean, worst in cells), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=("chunks", "gradients"), default="chunks")
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--epochs", type=int, default=10, help="of the gradient modes")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--optimizer", choices=("adam", "lbfgs", "streaming"), default="adam")
    parser.add_argument("--published", action="store_true", help="train with refine=False")
    arguments = parser.parse_args()
    logging.disable(logging.INFO)
    warnings.filterwarnings("ignore", module="lightning")
    seeds = range(arguments.seeds)
    print("smooth parts, smooth covariance: geometric mean (worst)")
    if arguments.part == "gradients":
        print("scenarios A to I; target for the smooth parts: 1.15 (1.3), and if joint 1.25 (1.5)")
        runs = [gradient_ratios(x, seed, arguments.epochs) for x in "ABCDEFGHI" for seed in seeds]
        for name, ratios in zip(GRADIENT_MODES, torch.stack(runs, 1), strict=True):
            print_row(name, ratios)
        return
    print("target: 1.05")
    for name in arguments.cases:
        settings = arguments.optimizer, not arguments.published
        print_row(name, torch.stack([chunk_ratios(CASES[name], seed, *settings) for seed in seeds]))


if __name__ == "__main__":
    main()
