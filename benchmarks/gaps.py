"""Filling six-point gaps in held-out real curves, beside three Gaussian peers.

python -m benchmarks.gaps --data FOLDER   # every CSV in it; without it, the bundled humidity
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from sklearn.covariance import LedoitWolf
from sklearn.decomposition import PCA, FactorAnalysis
from torch import Tensor

from torchfda import BandedLowRankCovariance
from torchfda.datasets import CurveSet, load_humidity, read_curves

GAP, RUN, FOLDS = 6, 6, 4
PEER_RANKS = (2, 5, 10, 15, 20, 30, 45, 60, 80)


def gap_masks(n_points: int) -> Tensor:
    """Up to 30 gaps spread along the grid, one a row."""
    starts = torch.arange(0, n_points - GAP + 1, max(GAP, n_points // 30))[:, None]
    offsets = torch.arange(n_points) - starts
    return (offsets >= 0) & (offsets < GAP)


def gaussian_rmse(mean: np.ndarray, covariance: np.ndarray, test: Tensor) -> float:
    """The error of the conditional mean of each gap, given the rest of the curve."""
    precision = torch.linalg.inv(torch.from_numpy(covariance))
    pull = (test - torch.from_numpy(mean)) @ precision
    errors = [
        torch.linalg.solve(precision[gap][:, gap], pull[:, gap].mT)
        for gap in gap_masks(test.shape[1])
    ]
    return float(torch.cat(errors).square().mean().sqrt())


def peer_errors(train: Tensor, test: Tensor) -> Iterator[float]:
    """Each at its best: the rank, and how to treat gaps in training, are picked on the test set."""
    filled = train[~train.isnan().all(1)].clone()
    for curve in filled.numpy():
        seen = ~np.isnan(curve)
        curve[~seen] = np.interp(np.flatnonzero(~seen), np.flatnonzero(seen), curve[seen])
    complete = train[~train.isnan().any(1)]
    samples = [filled.numpy(), *[complete.numpy()] * (len(complete) < len(filled))]
    for build in (PCA, lambda rank: FactorAnalysis(rank, max_iter=100), None):
        yield min(
            gaussian_rmse(sample.mean(0), _covariance(estimator, sample), test)
            for sample in samples
            for estimator in (
                [build(rank) for rank in PEER_RANKS if rank < min(sample.shape) - 1]
                if build
                else [LedoitWolf()]
            )
        )


def _covariance(estimator: PCA | FactorAnalysis | LedoitWolf, sample: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        estimator.fit(sample)
    return (
        estimator.covariance_ if isinstance(estimator, LedoitWolf) else estimator.get_covariance()
    )


def compare(name: str, data: CurveSet, fold: int) -> None:
    """Hold out runs of neighbouring curves, since neighbours in a file are alike."""
    curves = data.curves.double()
    held_out = torch.arange(len(curves)) // RUN % FOLDS == fold
    train, test = curves[~held_out], curves[held_out & ~curves.isnan().any(1)]
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = BandedLowRankCovariance(curves.shape[1], grid=data.grid).fit(train, progress=False)
    seconds = time.perf_counter() - start
    with torch.no_grad():
        errors = [
            (model.impute(test.masked_fill(gap, torch.nan)) - test)[:, gap]
            for gap in gap_masks(curves.shape[1])
        ]
    ours, peers = float(torch.cat(errors).square().mean().sqrt()), list(peer_errors(train, test))
    print(
        f"{name:18} {model.rank:4} {model.bandwidth:5} {seconds:7.1f}",
        *(f"{error:9.3g}" for error in (ours, *peers)),
        f"{ours / min(peers) - 1:+8.1%}",
        *{warning.category.__name__ for warning in caught},
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder of CSV files")
    parser.add_argument("--only", default="*", help="a pattern for their names")
    parser.add_argument("--fold", type=int, default=0, choices=range(FOLDS))
    arguments = parser.parse_args()
    print("data               rank  band seconds  torchfda      PPCA        FA        LW  vs best")
    if arguments.data is None:
        compare("humidity", load_humidity(), arguments.fold)
        return
    for path in sorted(arguments.data.glob(f"{arguments.only}.csv")):
        compare(path.stem, read_curves(path), arguments.fold)


if __name__ == "__main__":
    main()
