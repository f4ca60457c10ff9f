"""Filling short gaps in held-out real curves, and predicting their last quarter, beside four peers.

python -m benchmarks.real --data FOLDER [--folds 0 1 2 3]   # without --data, the bundled humidity
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from sklearn.covariance import ledoit_wolf_shrinkage
from torch import Tensor

from benchmarks.real_sets import FOLDS, dense_sets, split
from torchfda import BandedLowRankCovariance
from torchfda.datasets import CurveSet

GAP = 6
PEER_RANKS = (1, 2, 3, 5, 7, 10, 15, 20, 30, 45, 60, 80)
PEER_RIDGES = [10 ** (-power / 2) for power in range(20)]  # times the mean variance


def tasks(n_points: int) -> tuple[Tensor, Tensor]:
    """Masks, one a row: about 15 short gaps spread along the grid, and the last quarter."""
    points = torch.arange(n_points)
    offsets = points - torch.arange(0, n_points - GAP + 1, max(GAP, n_points // 15))[:, None]
    return (offsets >= 0) & (offsets < GAP), (points >= n_points - n_points // 4)[None]


def straight_lines(curves: Tensor, grid: Tensor) -> Tensor:
    """Fill gaps along the last dimension linearly, and hold the end values."""
    filled, points = curves.clone().contiguous(), grid.numpy()
    for curve in filled.view(-1, len(points)).numpy():
        seen = ~np.isnan(curve)
        curve[~seen] = np.interp(points[~seen], points[seen], curve[seen]) if seen.any() else 0
    return filled


def peer_errors(
    train: Tensor, test: Tensor, grid: Tensor, masks: Tensor
) -> Iterator[tuple[str, float]]:
    """The mean squared error of every setting of every peer, with gaps in training either way."""
    lines = [(straight_lines(test.masked_fill(m, torch.nan), grid) - test)[:, m] for m in masks]
    yield "lines", float(torch.cat(lines).square().mean())
    complete = train[~train.isnan().any(1)]
    for sample in [straight_lines(train, grid), *[complete] * (len(complete) < len(train))]:
        values, vectors = torch.linalg.eigh(torch.cov(sample.mT, correction=0))
        values = values.clamp_min(0)
        spectra = [("LW", values.lerp(values.mean(), float(ledoit_wolf_shrinkage(sample.numpy()))))]
        spectra += [("ridge", values + ridge * values.mean()) for ridge in PEER_RIDGES]
        for rank in (rank for rank in PEER_RANKS if rank < min(sample.shape) - 1):
            noise = values[:-rank].mean().expand(len(values) - rank)
            spectra.append(("PPCA", torch.cat([noise, values[-rank:]])))
        scores = (test - sample.mean(0)) @ vectors
        for name, spectrum in spectra:
            # With P the precision, the error of a gap M is P[M, M]⁻¹ (P x)[M].
            rows = [(vectors[m], vectors[m] / spectrum) for m in masks]
            errors = [torch.linalg.solve(over @ at.mT, over @ scores.mT) for at, over in rows]
            yield name, float(torch.cat(errors).square().mean())


@torch.no_grad()
def compare(name: str, data: CurveSet, folds: list[int]) -> list[float]:
    """Print a row, and return both ratios and both coverages. Errors are pooled over the folds."""
    grid = data.grid.double()
    ours, peers, covered, seconds = torch.zeros(2), torch.zeros(2), torch.zeros(2), 0.0
    winners: list[list[str]] = [[], []]
    for fold in folds:
        train, test = split(data.curves, fold)
        test = test[~test.isnan().any(1)]
        start = time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = BandedLowRankCovariance(len(grid), grid=grid).fit(train, progress=False)
        seconds += (time.perf_counter() - start) / len(folds)
        for task, masks in enumerate(tasks(len(grid))):
            gappy = test.masked_fill(masks[:, None], torch.nan)
            law = model.conditional(gappy)
            lower, upper = law.interval(0.95)
            ours[task] += (law.mean - test)[gappy.isnan()].square().mean()
            covered[task] += ((lower <= test) & (test <= upper))[gappy.isnan()].double().mean()
            winner, error = min(peer_errors(train, test, grid, masks), key=lambda peer: peer[1])
            peers[task] += error
            winners[task].append(winner)
    ratios, coverage = (ours / peers).sqrt().tolist(), (covered / len(folds)).tolist()
    print(
        f"{name:22} {model.rank:4} {model.bandwidth:5} {seconds:7.1f}",
        *(
            f"{r:7.2f} {statistics.mode(w):6} {c:6.1%}"
            for r, w, c in zip(ratios, winners, coverage, strict=True)
        ),
        *{warning.category.__name__ for warning in caught},
        flush=True,
    )
    return [*ratios, *coverage]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder of CSV files")
    parser.add_argument("--only", default="*", help="a pattern for their names")
    parser.add_argument("--folds", type=int, nargs="+", default=range(FOLDS), choices=range(FOLDS))
    arguments = parser.parse_args()
    print("RMSE over that of the best peer, that peer, and the coverage of 95% intervals")
    print(f"{'data':22} rank  band seconds {'short gaps':>21} {'last quarter':>21}")
    sets = dense_sets(arguments.data, arguments.only)
    gaps, last, *coverages = zip(
        *(compare(name, data, arguments.folds) for name, data in sets), strict=True
    )
    for task, ratios in {"short gaps": gaps, "last quarter": last, "both": gaps + last}.items():
        print(f"{task}: median {statistics.median(ratios):.3f}, worst {max(ratios):.3f}")
    for task, shares in zip(("short gaps", "last quarter"), coverages, strict=True):
        print(
            f"coverage of {task}: median {statistics.median(shares):.1%}, least {min(shares):.1%}"
        )


if __name__ == "__main__":
    main()
