"""Pictures of fitted modules, on matplotlib.

Each function draws on the axes that it is given, or else on a new figure, and returns them.
"""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchfda._input import (
    Layout,
    TensorLike,
    as_float_tensor,
    check_choice,
    check_count,
    check_level,
)
from torchfda.nn._covariance import BandedLowRankCovariance
from torchfda.nn._regression import FunctionalLinear, FunctionToFunction

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "coefficient",
    "covariances",
    "eigenfunctions",
    "outliers",
    "scree",
    "scree_ratios",
    "separation",
]

_SMOOTH, _ROUGH, _NEUTRAL = "tab:blue", "tab:orange", "0.55"
_SMALLEST_P, _MOST_NAMES = 1e-16, 8


def scree(fits: TensorLike, rank: int | None = None, *, ax: Axes | None = None) -> Axes:
    """The fits f(1), f(2), ... of `torchfda.scree`, with a mark at `rank`: they level out there."""
    values = _as_fits(fits, 1)
    return _against_rank(values, rank, "off-band misfit f(i)", ax)


def scree_ratios(fits: TensorLike, rank: int | None = None, *, ax: Axes | None = None) -> Axes:
    """The ratios f(i) / f(i + 1). They stay near 1 from the rank on, which is marked if given."""
    values = _as_fits(fits, 2)
    ratios = values[:-1] / np.where(values[1:] > 0, values[1:], np.nan)
    ax = _against_rank(ratios, rank, "f(i) / f(i + 1)", ax)
    ax.axhline(1, color=_NEUTRAL, linewidth=0.8)
    return ax


@torch.no_grad()
def covariances(
    model: BandedLowRankCovariance, curves: TensorLike, *, axes: Sequence[Axes] | None = None
) -> tuple[Axes, ...]:
    """Heat maps of the covariance R of `curves` (n, K), of L, of B and of R - L - B, on four axes.

    They share one colour scale. A pair of points that no curve has both of is left blank. Channels
    give a block for each pair, in units of `model.channel_scale`.
    """
    layout, units = _layout(model), _array(model.channel_scale).repeat(model.n_points)
    total = _sample_covariance(layout.as_curves(curves).reshape(-1, layout.size))
    smooth, rough = _array(model.smooth_covariance()), _array(model.rough_covariance())
    total, smooth, rough = (x / np.outer(units, units) for x in (total, smooth, rough))
    panels = {
        "sample, R": total,
        "smooth, L": smooth,
        "rough, B": rough,
        "residual, R − L − B": total - smooth - rough,
    }
    chosen = _several_axes(axes, 4, ncols=4, figsize=(12, 3), sharex=True, sharey=True)
    grid, limit = _array(model.grid), _largest(total, smooth, rough)
    if layout.width > 1:  # channel i runs from i - 1/2 to i + 1/2
        grid = (np.arange(layout.size) + 0.5) / model.n_points - 0.5
    for ax, (title, matrix) in zip(chosen, panels.items(), strict=True):
        image = _heat_map(ax, grid, grid, matrix, limit)
        ax.set(title=title, aspect="equal", ylim=sorted(ax.get_ylim(), reverse=True))
        if layout.width > 1:
            ax.set_xlabel("channel")
            ax.locator_params(integer=True)
            for border in np.arange(layout.width - 1) + 0.5:
                ax.axhline(border, color=_NEUTRAL, linewidth=0.5)
                ax.axvline(border, color=_NEUTRAL, linewidth=0.5)
    _add_colour_bar(chosen[-1], image, "covariance" + ", standardised" * (layout.width > 1))
    return chosen


@torch.no_grad()
def eigenfunctions(
    model: BandedLowRankCovariance,
    part: str = "smooth",
    n_components: int | None = None,
    *,
    channel: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The leading eigenfunctions of the "smooth" or "rough" part, with their shares of variance.

    By default these are all of the smooth part, or three of the rough part. Channels stand
    side by side in units of `model.channel_scale`, unless `channel` picks one, in its own units.
    """
    channels = _chosen_channels(model.channels, channel)
    check_choice(part, "part", ("smooth", "rough"))
    if n_components is not None:
        check_count(n_components, "n_components", 1)
    if part == "smooth":
        components = model.smooth_components()
    else:
        components = model.rough_components(n_components or min(3, model.n_points))
    functions = _array(components.eigenfunctions[:n_components])
    functions = functions.reshape(-1, model.channels or 1, model.n_points)[:, channels]
    ax, places = _one_axes(ax), _array(model.grid)[None]
    if len(channels) > 1:
        functions = functions / _array(model.channel_scale)[:, None]
        places = 0.94 * ((places - places.min()) / np.ptp(places) - 0.5) + np.c_[channels]
        ax.set_xlabel("channel")
        ax.locator_params(axis="x", integer=True)
    for index, function in enumerate(functions):
        share = float(components.explained_variance_ratio[index])
        lines = ax.plot(places.T, function.T, color=f"C{index}")
        lines[0].set_label(f"{index + 1}: {share:.1%}")
    if len(functions):
        ax.margins(y=0.15)  # room for the legend
        ax.legend(fontsize="small", ncols=min(len(functions), 4))
    else:
        ax.text(0.5, 0.6, "none: the rank is 0", ha="center", transform=ax.transAxes)
    ax.axhline(0, color=_NEUTRAL, linewidth=0.8, zorder=0)
    ax.set_title(f"eigenfunctions of the {part} part")
    return ax


@torch.no_grad()
def separation(
    model: BandedLowRankCovariance,
    curve: TensorLike,
    *,
    level: float = 0.95,
    channel: int | None = None,
    axes: Sequence[Axes] | None = None,
) -> tuple[Axes, ...]:
    """One curve (K,) on two axes: with its smooth part and a pointwise band, and its rough part.

    A curve (c, K) takes two axes for each channel in turn, unless `channel` picks one.
    """
    level, layout = check_level(level), _layout(model)
    channels = _chosen_channels(model.channels, channel)
    curve = layout.as_curves(curve, model.mean.device)
    if curve.numel() != layout.size:
        raise ValueError(f"Pass one curve, such as curves[0], not shape {tuple(curve.shape)}.")
    parts = model.separate(curve.reshape(layout.shape))
    observed, smooth, std = (
        _array(x).reshape(-1, model.n_points) for x in (curve, parts.smooth, parts.smooth_std)
    )
    margin, count = NormalDist().inv_cdf((1 + level) / 2) * std, len(channels)
    size, ratios = (8, 1.8 + 2.4 * count), (5, 3) * count
    chosen = _several_axes(
        axes, 2 * count, nrows=2 * count, figsize=size, sharex=True, height_ratios=ratios
    )
    for index, *pair in zip(channels, chosen[::2], chosen[1::2], strict=True):
        _draw_parts(pair, _array(model.grid), observed[index], smooth[index], margin[index], level)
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
    """Each curve's two p-values on log axes: odd globally to the right, odd locally to the top.

    A curve with a p-value below `1 - level` is marked, and the eight oddest get their `names`.
    P-values below 1e-16 are drawn there.
    """
    limit, found = 1 - check_level(level), model.outliers(curves)
    p = np.stack([_array(found.smooth).ravel(), _array(found.rough).ravel()]).clip(_SMALLEST_P)
    if names is not None and len(names) != p.shape[1]:
        raise ValueError(f"names must name each of {p.shape[1]} curves, got {len(names)}.")
    ax, odd = _one_axes(ax), p.min(0) < limit
    ax.scatter(p[0, ~odd], p[1, ~odd], s=10, color=_NEUTRAL)
    ax.scatter(p[0, odd], p[1, odd], s=22, color="tab:red")
    ax.axvline(limit, color=_NEUTRAL, linestyle=":")
    ax.axhline(limit, color=_NEUTRAL, linestyle=":")
    ends = p.min(1, initial=limit) ** 1.15
    ax.set(xscale="log", xlim=(ends[0] ** -0.03, ends[0]), xlabel="p-value of the smooth part")
    ax.set(yscale="log", ylim=(ends[1] ** -0.03, ends[1]), ylabel="p-value of the rough part")
    if names is not None:
        oddest = np.argsort(p.min(0))[: min(odd.sum(), _MOST_NAMES)]
        places = (np.log(p) / np.log(ends)[:, None] + 0.03) / 1.03  # as shares of the axes
        _label_points(ax, [names[i] for i in oddest], p[:, oddest].T, places[:, oddest].T)
    return ax


@torch.no_grad()
def coefficient(
    head: FunctionalLinear | FunctionToFunction,
    *,
    channel: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The coefficient of a regression head: a function for each output, or a surface.

    With channels, `channel` picks one. Functions show all by default; a surface needs the choice.
    """
    if not isinstance(head, FunctionalLinear | FunctionToFunction):
        raise TypeError(f"head must be a regression head, got {type(head).__name__}.")
    n_channels, grid = head.channels or 1, _array(head.grid)
    channels = _chosen_channels(head.channels, channel)
    values = _array(head.coefficient()).reshape(-1, n_channels, len(grid))

    if isinstance(head, FunctionToFunction):
        if len(channels) > 1:
            raise ValueError(f"The head has {n_channels} surfaces. Pick one with channel=.")
        ax, surface = _one_axes(ax), values[:, channels[0]]
        image = _heat_map(ax, grid, _array(head.out_grid), surface, _largest(surface))
        _add_colour_bar(ax, image, "β(s, t)")
        ax.set(xlabel="input, t", ylabel="output, s")
        return ax

    ax = _one_axes(ax)
    for output, functions in enumerate(values):
        for index in channels:
            names = [f"output {output}"] * (len(values) > 1)
            names += [f"channel {index}"] * (n_channels > 1)
            ax.plot(grid, functions[index], label=", ".join(names))
    if len(values) * n_channels > 1:
        ax.legend(fontsize="small")
    ax.axhline(0, color=_NEUTRAL, linewidth=0.8, zorder=0)
    ax.set(xlabel="t", ylabel="β(t)")
    return ax


def _layout(model: BandedLowRankCovariance) -> Layout:
    return Layout(model.n_points, model.channels)


def _chosen_channels(count: int | None, channel: int | None) -> list[int]:
    if channel is not None and check_count(channel, "channel") >= (count or 1):
        raise ValueError(f"channel must be below {count or 1}, got {channel}.")
    return list(range(count or 1)) if channel is None else [channel]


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
        bottom.vlines(grid[seen], 0, (observed - smooth)[seen], color=_ROUGH, linewidth=0.9)
    top.plot(grid, observed, color=_NEUTRAL, label="observed", **line)
    top.plot(grid, smooth, color=_SMOOTH, linewidth=2, label="smooth part")
    band = f"{100 * level:g}% band"
    top.fill_between(grid, smooth - margin, smooth + margin, fc=_SMOOTH, alpha=0.2, label=band)
    bottom.plot(grid, observed - smooth, color=_ROUGH, label="rough part", **line)
    bottom.axhline(0, color=_NEUTRAL, linewidth=0.8, zorder=0)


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
        line = {"arrowstyle": "-", "color": _NEUTRAL, "linewidth": 0.5, "shrinkA": 0}
        line["relpos"] = (side == "right", 0.5)
        ax.annotate(names[index], points[index], (x, y), "data", "axes fraction", line, **style)


def _against_rank(values: np.ndarray, rank: int | None, label: str, ax: Axes | None) -> Axes:
    if rank is not None:
        check_count(rank, "rank")
    ax = _one_axes(ax)
    ax.plot(np.arange(1, len(values) + 1), values, marker="o")
    if rank is not None:
        ax.axvline(rank, color=_NEUTRAL, linestyle=":", label=f"rank {rank}")
        ax.legend()
    if (values > 0).all() and values.max() > 30 * values.min():
        ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set(xlabel="rank i", ylabel=label)
    return ax


def _as_fits(fits: TensorLike, minimum: int) -> np.ndarray:
    values = _array(as_float_tensor(fits, "fits"))
    if values.ndim != 1 or len(values) < minimum:
        raise ValueError(
            f"fits must be {minimum} or more values from torchfda.scree, got shape {values.shape}."
        )
    return values


def _sample_covariance(curves: Tensor) -> np.ndarray:
    """Each entry from the curves in which both of its points were seen; NaN if there is none."""
    values = np.ma.masked_invalid(_array(curves).reshape(-1, curves.shape[-1]))
    if len(values) < 2:
        raise ValueError(f"A covariance needs at least 2 curves, got {len(values)}.")
    centred, seen = (values - values.mean(0)).filled(0), 1.0 - np.ma.getmaskarray(values)
    counts = seen.T @ seen
    return centred.T @ centred / np.where(counts > 0, counts, np.nan)


def _heat_map(ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, limit: float) -> Any:
    return ax.pcolormesh(
        x, y, values, shading="nearest", cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True
    )


def _add_colour_bar(ax: Axes, image: Any, label: str) -> None:
    ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.05, 1)), label=label)


def _largest(*matrices: np.ndarray) -> float:
    return max(float(np.abs(np.nan_to_num(matrix)).max()) for matrix in matrices) or 1.0


def _array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()


def _one_axes(ax: Axes | None) -> Axes:
    return _new_axes(figsize=(6, 3.5)) if ax is None else ax


def _several_axes(axes: Sequence[Axes] | None, count: int, **layout: Any) -> tuple[Axes, ...]:
    chosen = tuple(np.asarray(_new_axes(**layout) if axes is None else axes, dtype=object).flat)
    if len(chosen) != count:
        raise ValueError(f"This picture needs {count} axes, got {len(chosen)}.")
    return chosen


def _new_axes(**layout: Any) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Pictures need matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained", **layout)[1]
