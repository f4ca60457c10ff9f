"""Filling short and long gaps in held-out real curves, beside four peers.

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

PEER_RANKS = (1, 2, 3, 5, 7, 10, 15, 20, 30, 45, 60, 80)
PEER_RIDGES = [10 ** (-power / 2) for power in range(20)]  # times the mean variance


def tasks(n_points: int) -> tuple[Tensor, Tensor]:
    """Masks, one a row, spread along the grid: twelve gaps of K / 25 points, and seven of K / 4."""
    masks = []
    for length, count in (max(round(n_points / 25), 1), 12), (n_points // 4, 7):
        offsets = (
            torch.arange(n_points) - torch.linspace(0, n_points - length, count).round()[:, None]
        )
        masks.append((offsets >= 0) & (offsets < length))
    return masks[0], masks[1]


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
    """Print a row, and return both ratios, both coverages and the share of false alarms."""
    grid = data.grid.double()
    ours, peers, covered, seconds, alarms = torch.zeros(2), torch.zeros(2), torch.zeros(2), 0.0, []
    for fold in folds:
        train, test = split(data.curves, fold)
        test = test[~test.isnan().any(1)]
        start = time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = BandedLowRankCovariance(len(grid), grid=grid).fit(train, progress=False)
        seconds += (time.process_time() - start) / len(folds)
        alarms.append(model.outliers(test).rough < 0.01)
        for task, masks in enumerate(tasks(len(grid))):
            gappy = test.masked_fill(masks[:, None], torch.nan)
            law = model.conditional(gappy)
            lower, upper = law.interval(0.95)
            ours[task] += (law.mean - test)[gappy.isnan()].square().mean()
            covered[task] += ((lower <= test) & (test <= upper))[gappy.isnan()].double().mean()
            peers[task] += min(error for _, error in peer_errors(train, test, grid, masks))
    ratios, coverage = (ours / peers).sqrt().tolist(), (covered / len(folds)).tolist()
    alarmed = float(torch.cat(alarms).double().mean())
    print(
        f"{name:22} {model.rank:4} {model.bandwidth:5} {seconds:7.2f}",
        *(f"{ratio:6.2f} {share:6.1%}" for ratio, share in zip(ratios, coverage, strict=True)),
        f"{alarmed:8.1%}",
        *{warning.category.__name__ for warning in caught},
        flush=True,
    )
    return [*ratios, *coverage, alarmed]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder of CSV files")
    parser.add_argument("--only", default="*", help="a pattern for their names")
    parser.add_argument("--folds", type=int, nargs="+", default=range(FOLDS), choices=range(FOLDS))
    arguments = parser.parse_args()
    print("RMSE over that of the best peer, and coverage of 95% intervals, pooled over the folds")
    print(f"{'data':22} rank  band seconds {'short gaps':>13} {'long gaps':>13} p < 0.01")
    sets = dense_sets(arguments.data, arguments.only)
    rows = [compare(name, data, arguments.folds) for name, data in sets]
    ratios, coverages = ([x for row in rows for x in row[i : i + 2]] for i in (0, 2))
    print(
        f"geometric mean {statistics.geometric_mean(ratios):.3f}, worst {max(ratios):.2f}, "
        f"{sum(ratio > 1.1 for ratio in ratios)} of {len(ratios)} above 1.1; least coverage "
        f"{min(coverages):.1%}; most false alarms {max(row[-1] for row in rows):.1%}"
    )


if __name__ == "__main__":
    main()
