"""Curves with few values each: simulations beside the oracle, and real sets beside PACE.

python -m benchmarks.sparse [--seed S] [--data FOLDER]
"""

import argparse
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from scipy.interpolate import BSpline
from torch import Tensor

from benchmarks.real_sets import FOLDS, sparse_sets, split
from torchfda import BandedLowRankCovariance
from torchfda.datasets import simulate

N_CURVES, N_POINTS = 400, 50
N_SPLINES, EXPLAINED = 10, 0.99  # the defaults of refund's fpca.sc


def scattered(count: int) -> Callable[[int], Tensor]:
    return lambda n: torch.rand(n, N_POINTS).argsort(1) < count


def stretches(n: int) -> Tensor:
    offsets = torch.arange(N_POINTS) - torch.randint(N_POINTS // 2 + 1, (n, 1))
    return (offsets >= 0) & (offsets < N_POINTS // 2)


DESIGNS = {"6%": scattered(3), "10%": scattered(5), "20%": scattered(10), "half": stretches}


def penalised_fit(design: np.ndarray, values: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """Coefficients at the weight that is best by generalised cross-validation."""
    gram, moment, fits = design.T @ design, design.T @ values, []
    for weight in np.logspace(-3, 6, 19):
        inverse = np.linalg.pinv(gram + weight * penalty)
        left = len(values) - np.trace(inverse @ gram)
        fits.append(
            (np.square(values - design @ (inverse @ moment)).sum() / left**2, inverse @ moment)
        )
    return min(fits, key=lambda fit: fit[0])[1]


def pace(curves: Tensor, grid: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, L and `L + σ² I` after Yao, Müller and Wang, with P-splines as the smoother."""
    points = grid.numpy()
    step = np.ptp(points) * (1 + 1e-9) / (N_SPLINES - 3)
    basis = BSpline.design_matrix(
        points, points[0] + step * np.arange(-3, N_SPLINES + 1), 3
    ).toarray()
    bends, eye = np.diff(np.eye(N_SPLINES), 2, axis=0), np.eye(N_SPLINES)
    penalty = bends.T @ bends
    owner, point = np.nonzero(curves.isfinite().numpy())
    values = curves.numpy()[owner, point]
    mean = basis @ penalised_fit(basis[point], values, penalty)
    centred = values - mean[point]
    first, second = np.nonzero((owner[:, None] == owner) & (point[:, None] != point))
    design = (basis[point[first], :, None] * basis[point[second], None]).reshape(len(first), -1)
    surface = penalised_fit(
        design, centred[first] * centred[second], np.kron(penalty, eye) + np.kron(eye, penalty)
    )
    values, vectors = np.linalg.eigh(basis @ surface.reshape(N_SPLINES, -1) @ basis.T)
    values = values.clip(0)
    values[values.cumsum() < (1 - EXPLAINED) * values.sum()] = 0
    smooth = vectors * values @ vectors.T
    noise = max(np.mean(centred**2 - smooth.diagonal()[point]), 1e-3 * centred.var())
    return tuple(map(torch.from_numpy, (mean, smooth, smooth + noise * np.eye(len(points)))))


def pulls(curves: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """`Σ⁻¹ (x - μ)` over the seen points of each curve, and the diagonal of that inverse."""
    pull, diagonal = torch.zeros_like(curves), torch.ones_like(curves)
    for index, seen in enumerate(curves.isfinite()):
        precision = covariance[seen][:, seen].inverse()
        pull[index, seen] = precision @ (curves[index] - mean)[seen]
        diagonal[index, seen] = precision.diagonal()
    return pull, diagonal


def simulations(seed: int, scenarios: str) -> None:
    print(f"\n{scenarios}: squared error of the smooth part of new curves, over the oracle's")
    print("seen   torchfda  worst    PACE  coverage  seconds")
    for name, design in DESIGNS.items():
        rows = []
        for index, scenario in enumerate(scenarios):
            torch.manual_seed(number := 1000 * seed + index)
            options = {
                "regime": 1 + index % 2,
                "delta": 0.1,
                "noise_variance": 0.05,
                "seed": number,
            }
            sample = simulate(scenario, 3 * N_CURVES, N_POINTS, **options)
            curves = sample.curves.where(design(3 * N_CURVES), torch.nan)
            train, test, truth = curves[:N_CURVES], curves[N_CURVES:], sample.smooth[N_CURVES:]
            start = time.perf_counter()
            model = BandedLowRankCovariance(N_POINTS).fit(train, progress=False)
            seconds, parts = time.perf_counter() - start, model.separate(test)
            known = 0 * sample.grid, sample.smooth_covariance(), sample.covariance()
            others = [
                mean + pulls(test, mean, whole)[0] @ smooth
                for mean, smooth, whole in (pace(train, sample.grid), known)
            ]
            ours, theirs, oracle = (
                float((x - truth).square().sum()) for x in (parts.smooth, *others)
            )
            covered = ((parts.smooth - truth).abs() < 1.96 * parts.smooth_std).double().mean()
            rows.append((ours / oracle, theirs / oracle, float(covered), seconds))
        ours, theirs, covered, seconds = map(statistics.geometric_mean, zip(*rows, strict=True))
        print(
            f"{name:6} {ours:8.3f} {max(rows)[0]:6.2f} {theirs:7.2f} {covered:9.1%} {seconds:8.1f}",
            flush=True,
        )


def real_sets(folder: Path) -> None:
    print("\nRMSE of each value of a held-out subject, given the subject's other values")
    print("data           torchfda      PACE   ratio  coverage")
    for name, data in sparse_sets(folder):
        ours, theirs, covered = [], [], []
        for fold in range(FOLDS):
            train, test = split(data.curves, fold)
            model = BandedLowRankCovariance(len(data.grid), grid=data.grid).fit(
                train, progress=False
            )
            owner, point = test.isfinite().nonzero().unbind(1)
            hidden = torch.arange(len(data.grid)) == point[:, None]
            law, truth = (
                model.conditional(test[owner].masked_fill(hidden, torch.nan)),
                test[owner, point],
            )
            lower, upper = (end[hidden] for end in law.interval(0.95))
            ours.append(law.mean[hidden] - truth)
            covered.append((lower <= truth) & (truth <= upper))
            mean, _, covariance = pace(train, data.grid.double())
            theirs.append(torch.div(*pulls(test, mean, covariance))[owner, point])
        one, other = (float(torch.cat(errors).square().mean().sqrt()) for errors in (ours, theirs))
        share = torch.cat(covered).double().mean()
        print(
            f"{name:13} {one:9.4g} {other:9.4g} {one / other:7.3f} {share:9.1%}",
            flush=True,
        )


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of the real sets")
    parser.add_argument("--scenarios", nargs="*", default=["ABCABC", "DEFGHI"], help="a table each")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for scenarios in arguments.scenarios:
        simulations(arguments.seed, scenarios)
    if arguments.data:
        real_sets(arguments.data)


if __name__ == "__main__":
    main()
