"""What a model makes of given curves."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchfda._input import TensorLike, check_level
from torchfda.nn._covariance import BandedLowRankCovariance
from torchfda.plot._drawing import (
    NEUTRAL,
    ROUGH,
    SMOOTH,
    as_array,
    chosen_channels,
    curves_for,
    follow_grid,
    layout_of,
    one_axes,
    several_axes,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SMALLEST_P, _MOST_NAMES = 1e-16, 8


@torch.no_grad()
def separation(
    model: BandedLowRankCovariance,
    curve: TensorLike,
    *,
    level: float = 0.95,
    channel: int | None = None,
    axes: Sequence[Axes] | None = None,
) -> tuple[Axes, ...]:
    """Draw one curve with its smooth part and a pointwise band, and below it its rough part.

    Args:
        model: A fitted model.
        curve: One curve, (K,) or (c, K), with NaN for gaps.
        level: The probability that the band holds the smooth part at a point.
        channel: Draw only this channel; by default each in turn.
        axes: Two axes for each channel that is drawn; by default those of a new figure.

    Returns:
        The axes, from top to bottom.

    Example:
        >>> from torchfda import BandedLowRankCovariance, datasets, plot
        >>> curves = datasets.simulate("white", 40, 12, rank=2).curves
        >>> model = BandedLowRankCovariance(12, rank=2, bandwidth=0).fit(curves)
        >>> top, bottom = plot.separation(model, curves[0])
    """
    level, layout = check_level(level), layout_of(model)
    channels = chosen_channels(model.channels, channel)
    curve = curves_for(model, curve)
    if curve.numel() != layout.size:
        raise ValueError(f"Pass one curve, such as curves[0], not shape {tuple(curve.shape)}.")
    parts = model.separate(curve.reshape(layout.shape))
    observed, smooth, std = (
        as_array(x).reshape(-1, model.n_points) for x in (curve, parts.smooth, parts.smooth_std)
    )
    margin, count = NormalDist().inv_cdf((1 + level) / 2) * std, len(channels)
    size, ratios = (8, 1.8 + 2.4 * count), (5, 3) * count
    chosen = several_axes(
        axes, 2 * count, nrows=2 * count, figsize=size, sharex=True, height_ratios=ratios
    )
    for index, *pair in zip(channels, chosen[::2], chosen[1::2], strict=True):
        _draw_parts(
            pair, as_array(model.grid), observed[index], smooth[index], margin[index], level
        )
        if layout.width > 1:
            pair[0].set_ylabel(f"channel {index}")
    for ax in chosen[:2]:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, borderpad=0)
    return chosen


@torch.no_grad()
def outliers(
    model: BandedLowRankCovariance,
    curves: TensorLike,
    *,
    names: Sequence[str] | None = None,
    level: float = 0.99,
    ax: Axes | None = None,
) -> Axes:
    """Draw the two p-values of each curve: odd globally to the right, and odd locally to the top.

    The axes are logarithmic, and p-values below 1e-16 are drawn there.

    Args:
        model: A fitted model.
        curves: The curves to test, (n, K) or (n, c, K), with NaN for gaps.
        names: A name for each curve. Those of the eight oddest are shown.
        level: A curve is marked if either p-value is below `1 - level`.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> from torchfda import BandedLowRankCovariance, datasets, plot
        >>> curves = datasets.simulate("white", 40, 12, rank=2).curves
        >>> model = BandedLowRankCovariance(12, rank=2, bandwidth=0).fit(curves)
        >>> plot.outliers(model, curves).get_xlabel()
        'p-value of the smooth part'
    """
    limit, found = 1 - check_level(level), model.outliers(curves)
    p = np.stack([as_array(found.smooth).ravel(), as_array(found.rough).ravel()]).clip(_SMALLEST_P)
    if names is not None and len(names) != p.shape[1]:
        raise ValueError(f"names must name each of {p.shape[1]} curves, got {len(names)}.")
    ax, odd = one_axes(ax), p.min(0) < limit
    ax.scatter(p[0, ~odd], p[1, ~odd], s=10, color=NEUTRAL)
    ax.scatter(p[0, odd], p[1, odd], s=22, color="tab:red")
    ax.axvline(limit, color=NEUTRAL, linestyle=":")
    ax.axhline(limit, color=NEUTRAL, linestyle=":")
    ends = p.min(1, initial=limit) ** 1.15
    ax.set(xscale="log", xlim=(ends[0] ** -0.03, ends[0]), xlabel="p-value of the smooth part")
    ax.set(yscale="log", ylim=(ends[1] ** -0.03, ends[1]), ylabel="p-value of the rough part")
    if names is not None:
        oddest = np.argsort(p.min(0))[: min(odd.sum(), _MOST_NAMES)]
        places = (np.log(p) / np.log(ends)[:, None] + 0.03) / 1.03  # as shares of the axes
        _label_points(ax, [names[i] for i in oddest], p[:, oddest].T, places[:, oddest].T)
    return ax


def _draw_parts(
    axes: Sequence[Axes],
    grid: np.ndarray,
    observed: np.ndarray,
    smooth: np.ndarray,
    margin: np.ndarray,
    level: float,
) -> None:
    top, bottom = axes
    # Markers keep a value between two gaps visible.
    line: dict[str, Any] = {"linewidth": 0.9, "marker": ".", "markersize": 2}
    seen = ~np.isnan(observed)
    if 2 * seen.sum() < len(seen):
        line = {"linestyle": "none", "marker": "o", "markersize": 4, "zorder": 3}
        bottom.vlines(grid[seen], 0, (observed - smooth)[seen], color=ROUGH, linewidth=0.9)
    top.plot(grid, observed, color=NEUTRAL, label="observed", **line)
    top.plot(grid, smooth, color=SMOOTH, linewidth=2, label="smooth part")
    band = f"{100 * level:g}% band"
    top.fill_between(grid, smooth - margin, smooth + margin, fc=SMOOTH, alpha=0.2, label=band)
    bottom.plot(grid, observed - smooth, color=ROUGH, label="rough part", **line)
    bottom.axhline(0, color=NEUTRAL, linewidth=0.8, zorder=0)
    for ax in axes:
        follow_grid(ax, grid)


def _label_points(ax: Axes, names: list[str], points: np.ndarray, places: np.ndarray) -> None:
    """Write each name toward the middle, moved up until it clears those below it."""
    taken: list[tuple[float, float]] = []
    for index in np.argsort(places[:, 1]):
        x, y = places[index]
        side, x = ("left", x + 0.03) if x < 0.5 else ("right", x - 0.03)
        centre = x + (0.1 if side == "left" else -0.1)
        y = max([y + 0.04, *(below + 0.055 for at, below in taken if abs(at - centre) < 0.22)])
        taken.append((centre, y))
        style: dict[str, Any] = {"ha": side, "va": "center", "fontsize": "small"}
        style["parse_math"] = False  # a name may hold dollar signs
        line = {"arrowstyle": "-", "color": NEUTRAL, "linewidth": 0.5, "shrinkA": 0}
        line["relpos"] = (side == "right", 0.5)
        ax.annotate(names[index], points[index], (x, y), "data", "axes fraction", line, **style)
