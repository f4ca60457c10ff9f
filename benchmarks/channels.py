"""Multichannel curves: TSI-Bench's tasks, other real sets, simulations, and the cost of size.

python -m benchmarks.channels [--parts transformer real simulated size] [--data FOLDER] [--seed S]
"""

import argparse
import resource
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import pandas as pd
import torch
from torch import Tensor

from benchmarks.real import straight_lines
from benchmarks.real_sets import split
from torchfda import BandedLowRankCovariance
from torchfda.datasets import read_curves, simulate

WINDOW, STRETCH, N_CURVES = 48, 36, 300
# Mean absolute errors of straight lines and of the best network, from arXiv 2406.12747.
PUBLISHED = {
    "10% of points": (0.197, 0.144),
    "50% of points": (0.267, 0.223),
    "stretches": (0.722, 0.558),
}


def fit(curves: Tensor, grid: Tensor | None = None) -> BandedLowRankCovariance:
    channels = curves.shape[1] if curves.ndim == 3 else None
    model = BandedLowRankCovariance(curves.shape[-1], channels=channels, grid=grid)
    return model.fit(curves, progress=False)


class EachChannel:
    """A model for each channel."""

    def __init__(self, curves: Tensor, grid: Tensor | None = None) -> None:
        self._models = [fit(channel, grid) for channel in curves.unbind(1)]

    def apply(self, method: str, curves: Tensor) -> Tensor:
        pairs = zip(self._models, curves.unbind(1), strict=True)
        return torch.stack([getattr(model, method)(channel) for model, channel in pairs], 1)


def hidden(curves: Tensor, task: str, length: int = STRETCH) -> Tensor:
    """Scattered points, or `length` steps in a row in two of three channels."""
    if task != "stretches":
        return torch.rand(curves.shape) < int(task.split("%")[0]) / 100
    each, n_points = (*curves.shape[:2], 1), curves.shape[-1]
    offsets = torch.arange(n_points) - torch.randint(n_points - length + 1, each)
    return (offsets >= 0) & (offsets < length) & (torch.rand(each) < 2 / 3)


def transformer(options: argparse.Namespace) -> None:
    """Standardise by the first 14 months and train on them; test from the 20th month on."""
    log = pd.read_csv(options.data / "ETTh1.csv", index_col=0, parse_dates=True)
    months = (log.index.year - log.index.year[0]) * 12 + log.index.month - log.index.month[0]
    log = (log - log[months < 14].mean()) / log[months < 14].std()
    train, test = (
        torch.tensor(part.to_numpy()).unfold(0, WINDOW, WINDOW)
        for part in (log[months < 14], log[months >= 19])
    )
    print(f"\nETTh1, {len(train)} and {len(test)} windows: mean absolute error")
    print("missing        torchfda  best published  ratio   lines  published  rank, band  seconds")
    for task, (published_lines, best) in PUBLISHED.items():
        start = time.perf_counter()
        model = fit(train.masked_fill(hidden(train, task), torch.nan))
        seconds, gappy = (
            time.perf_counter() - start,
            test.masked_fill(gaps := hidden(test, task), torch.nan),
        )
        ours, lines = (
            float((x - test)[gaps].abs().mean())
            for x in (model.impute(gappy), straight_lines(gappy, model.grid))
        )
        print(
            f"{task:14} {ours:8.3f} {best:15.3f} {ours / best:6.2f} {lines:7.3f}",
            f"{published_lines:10.3f} {model.rank:5}, {model.bandwidth:4} {seconds:8.1f}",
            flush=True,
        )


def real(options: argparse.Namespace) -> None:
    parts = [read_curves(options.data / f"adelaide_{x}.csv") for x in ("demand", "temperature")]
    children = read_curves(options.data / "child_growth_long.csv")
    sets = {
        "Adelaide": (torch.stack([part.curves for part in parts], 1), parts[0].grid),
        "children": (children.curves, children.grid),
    }
    print("\nRMSE at hidden values of held-out curves, over that of a model for each channel")
    print("data      hidden         first channel  second")
    for name, (curves, grid) in sets.items():
        train, test = split(curves, 0)
        joint, each, test = fit(train, grid), EachChannel(train, grid), test.repeat(5, 1, 1)
        for task in ("10% of points", "stretches"):
            gaps = hidden(test, task, len(grid) // 4) & test.isfinite()
            gappy = test.masked_fill(gaps, torch.nan)
            ours, theirs = (
                (x - test).where(gaps, 0).square().sum((0, 2))
                for x in (joint.impute(gappy), each.apply("impute", gappy))
            )
            print(
                f"{name:9} {task:14}",
                *(f"{ratio:10.3f}" for ratio in (ours / theirs).sqrt()),
                flush=True,
            )


def simulated(options: argparse.Namespace) -> None:
    """Three channels of 50 points."""
    rows = []
    for seed, scenario in enumerate("ABCDEFGHI", 100 * options.seed):
        settings = {"regime": 1 + seed % 2, "delta": 0.1, "noise_variance": 0.05}
        sample = simulate(scenario, 2 * N_CURVES, 50, channels=3, seed=seed, **settings)
        test, truth = sample.curves[N_CURVES:], sample.smooth[N_CURVES:].flatten(1)
        oracle = test.flatten(1) @ torch.linalg.solve(
            sample.covariance(), sample.smooth_covariance()
        )
        correlated = (fit(sample.curves[:N_CURVES])(test).flatten(1) - truth).norm() / (
            oracle - truth
        ).norm()

        samples = [
            simulate(scenario, 2 * N_CURVES, 50, seed=10 * seed + i, **settings) for i in range(3)
        ]
        train, test = torch.stack([x.curves for x in samples], 1).split(N_CURVES)
        truth = torch.stack([x.smooth[N_CURVES:] for x in samples], 1)
        joint, each, gappy = (
            fit(train),
            EachChannel(train),
            test.masked_fill(hidden(test, "20%"), torch.nan),
        )
        gaps = (joint.impute(gappy) - test).norm() / (each.apply("impute", gappy) - test).norm()
        smooth = (joint(test) - truth).norm() / (each.apply("forward", test) - truth).norm()
        rows.append((float(correlated**2), float(gaps), float(smooth)))
    names = (
        "correlated: squared error of the smooth part over the oracle's",
        "independent: RMSE of gaps over that of a model for each",
        "independent: the same for the smooth part",
    )
    print(f"\n{'':64} geometric mean  worst")
    for name, values in zip(names, zip(*rows, strict=True), strict=True):
        print(f"{name:64} {statistics.geometric_mean(values):14.3f} {max(values):6.2f}")


def cost(channels: int, n_points: int) -> str:
    curves = simulate(
        "A", N_CURVES, n_points, channels=channels, delta=4 / n_points, noise_variance=0.05
    ).curves
    start = time.perf_counter()
    model = fit(curves)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # Linux counts kB
    return f"{model.rank:5}, {model.bandwidth:4} {time.perf_counter() - start:8.1f} {peak:8.1f}"


def size(options: argparse.Namespace) -> None:
    print("\nchannels  points  rank, band  seconds  peak GB")
    for channels, n_points in [(3, 1000), (3, 4000), (12, 1000), (32, 100)]:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            print(
                f"{channels:8} {n_points:7}",
                process.submit(cost, channels, n_points).result(),
                flush=True,
            )


@torch.no_grad()
def main() -> None:
    parts = {part.__name__: part for part in (transformer, real, simulated, size)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--data", type=Path, help="the folder of the real sets")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for name in options.parts:
        torch.manual_seed(options.seed)
        if options.data or name in ("simulated", "size"):
            parts[name](options)


if __name__ == "__main__":
    main()
