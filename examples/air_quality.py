"""Repeat the air-quality analysis of Descary and Panaretos on any weekly curves.

They split weeks of hourly NO₂ in Geneva into what varies with the whole week and what is over
within a day. Without a file, the curves are the bundled weeks of hourly humidity.
"""

import argparse
import math
import sys
from collections.abc import Sequence
from pathlib import Path

import torch
from matplotlib import pyplot

from torchfda import BandedLowRankCovariance, plot, scree
from torchfda.datasets import load_humidity, read_curves

DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
MAX_RANK = 7


def extent_in_days(functions: torch.Tensor) -> str:
    """For each function of a week, (m, K), the time that holds 90% of its square."""
    mass = functions.square().sort(descending=True).values.cumsum(1)
    extents = len(DAYS) * (mass < 0.9 * mass[:, -1:]).double().mean(1)
    return ", ".join(f"{extent:.1f}" for extent in extents) or "none"


def analyse(file: Path | None, rank: int, published: bool, picture: Path) -> None:
    curves = (load_humidity() if file is None else read_curves(file)).curves
    if curves.ndim == 3:
        raise ValueError(f"{file} has {curves.shape[1]} channels, and this analysis takes one.")
    n_points = curves.shape[1]
    one_day = math.ceil(n_points / len(DAYS))
    days = torch.arange(n_points) * len(DAYS) / n_points

    model = BandedLowRankCovariance(
        n_points,
        rank,
        one_day,
        smoothing=0 if published else "auto",
        grid=days,
    ).fit(curves, refine=not published)
    print(model.report)
    identifiable = n_points // 2 - one_day - 1
    fits = scree(curves, one_day, min(max(MAX_RANK, rank + 2), identifiable))
    print("\nRatios f(i) / f(i + 1):", ", ".join(f"{ratio:.2f}" for ratio in fits[:-1] / fits[1:]))
    print("Days that hold 90% of each eigenfunction")
    print("  smooth part:", extent_in_days(model.smooth_components().eigenfunctions))
    print("  rough part: ", extent_in_days(model.rough_components(3).eigenfunctions))

    figure = pyplot.figure(figsize=(12, 9), layout="constrained")
    rows = figure.add_gridspec(3, 1)
    top, middle, bottom = (figure.add_subfigure(rows[index]) for index in range(3))
    data_ax, scree_ax, ratio_ax = top.subplots(1, 3, width_ratios=(2, 1, 1))
    data_ax.plot(days, curves.T, color="0.5", linewidth=0.4, alpha=0.4)
    data_ax.plot(days, model.mean, color="black")
    data_ax.set_title(f"{len(curves)} weeks and their mean")
    plot.scree(fits, rank, ax=scree_ax)
    plot.scree_ratios(fits, rank, ax=ratio_ax)
    for ax in plot.covariances(model, curves, axes=middle.subplots(1, 4, sharey=True)):
        ax.set_xlabel("day")
    smooth_ax, rough_ax = bottom.subplots(1, 2)
    plot.eigenfunctions(model, "smooth", 3, ax=smooth_ax)
    plot.eigenfunctions(model, "rough", 3, ax=rough_ax)
    for ax in (data_ax, smooth_ax, rough_ax):
        ax.set_xticks(range(len(DAYS)), DAYS, ha="left")
        ax.set_xlim(0, len(DAYS))
        ax.grid(axis="x", linestyle=":")
    figure.savefig(picture)
    print(f"Saved the figures to {picture}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, help="a week a row, evenly from Monday 00:00")
    parser.add_argument("--rank", type=int, default=3, help="3 as in the paper; see the scree plot")
    parser.add_argument("--published", action="store_true", help="use the paper's own estimator")
    parser.add_argument("--picture", type=Path, default=Path("air_quality.png"))
    arguments = parser.parse_args(argv)
    try:
        analyse(arguments.file, arguments.rank, arguments.published, arguments.picture)
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
