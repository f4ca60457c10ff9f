"""The pictures of a fitted module and of what it makes of curves, and then their helpers."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchfda._input import Layout, as_float_tensor, check_choice, check_count, check_level
from torchfda.nn._covariance import BandedLowRankCovariance
from torchfda.nn._regression import FunctionalLinear, FunctionalPredictor, FunctionToFunction

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from torchfda._input import TensorLike

SMOOTH, ROUGH, NEUTRAL = "tab:blue", "tab:orange", "0.55"
_SMALLEST_P, _MOST_NAMES = 1e-16, 8


@torch.no_grad()
def covariances(
    model: BandedLowRankCovariance, curves: TensorLike, *, axes: Sequence[Axes] | None = None
) -> tuple[Axes, ...]:
    """Draw heat maps of the sample covariance R, the model's L and B, and the residual R - L - B.

    They share one colour scale. A pair of points that no curve has both of is left blank. Channels
    give a block for each pair, in units of `model.channel_scale`.

    Args:
        model: A fitted model.
        curves: The curves that give R, (n, K) or (n, c, K), with NaN for gaps.
        axes: Four axes to draw on; by default those of a new figure.

    Returns:
        The four axes.

    Example:
        >>> from torchfda import BandedLowRankCovariance, datasets, plot
        >>> curves = datasets.simulate("white", 40, 12, rank=2).curves
        >>> model = BandedLowRankCovariance(12, rank=2, bandwidth=0).fit(curves)
        >>> [ax.get_title() for ax in plot.covariances(model, curves)][:3]
        ['sample, R', 'smooth, L', 'rough, B']
    """
    n_channels, units = model.channels or 1, as_array(model.channel_scale).repeat(model.n_points)
    total = _sample_covariance(curves_for(model, curves).reshape(-1, len(units)))
    smooth, rough = as_array(model.smooth_covariance()), as_array(model.rough_covariance())
    total, smooth, rough = (x / np.outer(units, units) for x in (total, smooth, rough))
    panels = {"sample, R": total, "smooth, L": smooth, "rough, B": rough}
    panels["residual, R − L − B"] = total - smooth - rough
    chosen = several_axes(axes, 4, ncols=4, figsize=(12, 3), sharex=True, sharey=True)
    grid, limit = as_array(model.grid), largest(total, smooth, rough)
    if n_channels > 1:  # channel i runs from i - 1/2 to i + 1/2
        grid = (np.arange(len(units)) + 0.5) / model.n_points - 0.5
    for ax, (title, matrix) in zip(chosen, panels.items(), strict=True):
        image = heat_map(ax, grid, grid, matrix, limit)
        ax.set(title=title, aspect="equal")
        ax.yaxis.set_inverted(grid[0] < grid[-1])  # the first point is at the top
        if n_channels > 1:
            ax.set_xlabel("channel")
            ax.locator_params(integer=True)
            for border in np.arange(n_channels - 1) + 0.5:
                ax.axhline(border, color=NEUTRAL, linewidth=0.5)
                ax.axvline(border, color=NEUTRAL, linewidth=0.5)
    add_colour_bar(chosen[-1], image, "covariance" + ", standardised" * (n_channels > 1))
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
    """Draw the leading eigenfunctions of the smooth or rough part, with their shares of variance.

    Args:
        model: A fitted model.
        part: "smooth" or "rough".
        n_components: How many to draw; by default all of the smooth part, or three of the rough.
        channel: Draw only this channel, in its own units. By default the channels stand side by
            side, in units of `model.channel_scale`.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> from torchfda import BandedLowRankCovariance, datasets, plot
        >>> curves = datasets.simulate("white", 40, 12, rank=2).curves
        >>> model = BandedLowRankCovariance(12, rank=2, bandwidth=0).fit(curves)
        >>> plot.eigenfunctions(model, "rough").get_title()
        'eigenfunctions of the rough part'
    """
    channels = chosen_channels(model.channels, channel)
    check_choice(part, "part", ("smooth", "rough"))
    if n_components is not None:
        check_count(n_components, "n_components", 1)
    count = n_components or min(3, model.n_points)
    components = model.smooth_components() if part == "smooth" else model.rough_components(count)
    functions = as_array(components.eigenfunctions[:n_components])
    functions = functions.reshape(-1, model.channels or 1, model.n_points)[:, channels]
    ax, places = one_axes(ax), as_array(model.grid)[None]
    if len(channels) > 1:
        functions = functions / as_array(model.channel_scale)[:, None]
        places = 0.94 * (abs(places - places[0, 0]) / np.ptp(places) - 0.5) + np.c_[channels]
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
    ax.axhline(0, color=NEUTRAL, linewidth=0.8, zorder=0)
    ax.set_title(f"eigenfunctions of the {part} part")
    follow_grid(ax, places[0])
    return ax


@torch.no_grad()
def modes(
    model: BandedLowRankCovariance,
    n_components: int = 4,
    *,
    rotation: str | None = None,
    channel: int | None = None,
    axes: Sequence[Axes] | None = None,
) -> tuple[Axes, ...]:
    """Draw each mode of variation: the mean plus and minus two standard deviations of a component.

    Args:
        model: A fitted model.
        n_components: How many modes to draw, or all if the rank is lower.
        rotation: "varimax" rotates the modes that are shown.
        channel: Draw only this channel; by default each gets a row of axes.
        axes: An axes for each channel and mode, row by row; by default those of a new figure.

    Returns:
        The axes, row by row.

    Example:
        >>> from torchfda import BandedLowRankCovariance, datasets, plot
        >>> curves = datasets.simulate("white", 40, 12, rank=2).curves
        >>> model = BandedLowRankCovariance(12, rank=2, bandwidth=0).fit(curves)
        >>> len(plot.modes(model))
        2
    """
    channels, grid = chosen_channels(model.channels, channel), as_array(model.grid)
    found = model.smooth_components(n_components=n_components, rotation=rotation)
    mean, count = as_array(model.mean).reshape(-1, len(grid)), len(found.eigenvalues)
    offsets = as_array(found.eigenfunctions).reshape(count, *mean.shape)
    offsets = 2 * np.sqrt(as_array(found.eigenvalues))[:, None, None] * offsets
    rows, columns = len(channels), max(count, 1)
    figure = {"figsize": (1.5 + 2.5 * columns, 1 + 1.8 * rows), "sharex": True, "sharey": "row"}
    chosen = several_axes(axes, rows * columns, nrows=rows, ncols=columns, **figure)
    for ax, (index, mode) in zip(chosen, itertools.product(channels, range(columns)), strict=True):
        ax.plot(grid, mean[index], color=NEUTRAL, label="mean")
        title = "no modes: the rank is 0"
        if count:
            ax.plot(grid, mean[index] + offsets[mode, index], color="tab:red", label="plus")
            ax.plot(grid, mean[index] - offsets[mode, index], "--", color=SMOOTH, label="minus")
            title = f"mode {mode + 1}: {float(found.explained_variance_ratio[mode]):.1%}"
        if index == channels[0]:
            ax.set_title(title)
        if mode == 0 and len(mean) > 1:
            ax.set_ylabel(f"channel {index}")
        ax.margins(y=0.15)  # room for the legend
        follow_grid(ax, grid)
    chosen[0].legend(fontsize="x-small", ncols=3, columnspacing=1, handlelength=1.5)
    return chosen


@torch.no_grad()
def coefficient(
    head: FunctionalLinear | FunctionalPredictor | FunctionToFunction,
    *,
    channel: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the coefficient β of a linear regression: a function for each output, or a surface.

    Args:
        head: A `FunctionalLinear`, a `FunctionToFunction`, or the result of `fit_regression` or
            `fit_classifier` with `linear=True`.
        channel: Draw only this channel. Functions show all by default; a surface needs the choice.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> from torchfda import FunctionalLinear, plot
        >>> plot.coefficient(FunctionalLinear(20)).get_ylabel()
        'β(t)'
    """
    if not isinstance(head, FunctionalLinear | FunctionalPredictor | FunctionToFunction):
        raise TypeError(f"head must be a regression head, got {type(head).__name__}.")
    n_channels, grid = head.channels or 1, as_array(head.grid)
    channels = chosen_channels(head.channels, channel)
    values = as_array(head.coefficient()).reshape(-1, n_channels, len(grid))

    if isinstance(head, FunctionToFunction):
        if len(channels) > 1:
            raise ValueError(f"The head has {n_channels} surfaces. Pick one with channel=.")
        ax, surface = one_axes(ax), values[:, channels[0]]
        image = heat_map(ax, grid, as_array(head.out_grid), surface, largest(surface))
        add_colour_bar(ax, image, "β(s, t)")
        ax.set(xlabel="input, t", ylabel="output, s")
        return ax

    ax = one_axes(ax)
    for output, functions in enumerate(values):
        for index in channels:
            names = [f"output {output}"] * (len(values) > 1)
            names += [f"channel {index}"] * (n_channels > 1)
            ax.plot(grid, functions[index], label=", ".join(names))
    if len(values) * n_channels > 1:
        ax.legend(fontsize="small")
    ax.axhline(0, color=NEUTRAL, linewidth=0.8, zorder=0)
    ax.set(xlabel="t", ylabel="β(t)")
    follow_grid(ax, grid)
    return ax


def scree(fits: TensorLike, rank: int | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the misfit beyond the band against the rank. It levels out at the true rank.

    Args:
        fits: The misfits f(1), f(2), ... that `torchfda.scree` gives.
        rank: A rank to mark with a line.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> from torchfda import plot
        >>> plot.scree([9.0, 2.0, 0.1, 0.09], rank=3).get_xlabel()
        'rank i'
    """
    return _against_rank(_as_fits(fits, 1), rank, "off-band misfit f(i)", ax)


def scree_ratios(fits: TensorLike, rank: int | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the ratios f(i) / f(i + 1) of the scree, which stay near 1 from the true rank on.

    Args:
        fits: The misfits f(1), f(2), ... that `torchfda.scree` gives.
        rank: A rank to mark with a line.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> from torchfda import plot
        >>> plot.scree_ratios([9.0, 2.0, 0.1, 0.09]).get_ylabel()
        'f(i) / f(i + 1)'
    """
    values = _as_fits(fits, 2)
    ratios = values[:-1] / np.where(values[1:] > 0, values[1:], np.nan)
    ax = _against_rank(ratios, rank, "f(i) / f(i + 1)", ax)
    ax.axhline(1, color=NEUTRAL, linewidth=0.8)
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
    level, channels = check_level(level), chosen_channels(model.channels, channel)
    curve, grid = curves_for(model, curve), as_array(model.grid)
    if curve.numel() != model.mean.numel():
        raise ValueError(f"Pass one curve, such as curves[0], not shape {tuple(curve.shape)}.")
    parts = model.separate(curve.reshape(model.mean.shape))
    values = [as_array(x).reshape(-1, len(grid)) for x in (curve, parts.smooth, parts.smooth_std)]
    count, quantile = len(channels), NormalDist().inv_cdf((1 + level) / 2)
    figure = {"figsize": (8, 1.8 + 2.4 * count), "sharex": True, "height_ratios": (5, 3) * count}
    chosen = several_axes(axes, 2 * count, nrows=2 * count, **figure)
    for index, top, bottom in zip(channels, chosen[::2], chosen[1::2], strict=True):
        observed, smooth, std = (x[index] for x in values)
        seen, rough, margin = ~np.isnan(observed), observed - smooth, quantile * std
        # Markers keep a value between two gaps visible.
        line: dict[str, Any] = {"linewidth": 0.9, "marker": ".", "markersize": 2}
        if 2 * seen.sum() < len(seen):
            line = {"linestyle": "none", "marker": "o", "markersize": 4, "zorder": 3}
            bottom.vlines(grid[seen], 0, rough[seen], color=ROUGH, linewidth=0.9)
        top.plot(grid, observed, color=NEUTRAL, label="observed", **line)
        top.plot(grid, smooth, color=SMOOTH, linewidth=2, label="smooth part")
        band = f"{100 * level:g}% band"
        top.fill_between(grid, smooth - margin, smooth + margin, fc=SMOOTH, alpha=0.2, label=band)
        bottom.plot(grid, rough, color=ROUGH, label="rough part", **line)
        bottom.axhline(0, color=NEUTRAL, linewidth=0.8, zorder=0)
        follow_grid(top, grid)
        follow_grid(bottom, grid)
        if (model.channels or 1) > 1:
            top.set_ylabel(f"channel {index}")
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


def _against_rank(values: np.ndarray, rank: int | None, label: str, ax: Axes | None) -> Axes:
    rank = None if rank is None else check_count(rank, "rank")
    ax = one_axes(ax)
    ax.plot(np.arange(1, len(values) + 1), values, marker="o")
    if rank is not None:
        ax.axvline(rank, color=NEUTRAL, linestyle=":", label=f"rank {rank}")
        ax.legend()
    if (values > 0).all() and values.max() > 30 * values.min():
        ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set(xlabel="rank i", ylabel=label)
    return ax


def _as_fits(fits: TensorLike, minimum: int) -> np.ndarray:
    values = as_array(as_float_tensor(fits, "fits"))
    if values.ndim != 1 or len(values) < minimum:
        raise ValueError(
            f"fits must be {minimum} or more values from torchfda.scree, got shape {values.shape}."
        )
    return values


def _sample_covariance(curves: Tensor) -> np.ndarray:
    """The covariance by pairwise deletion, with NaN for two points that no curve has both of."""
    values = np.ma.masked_invalid(as_array(curves))
    if len(values) < 2:
        raise ValueError(f"A covariance needs at least 2 curves, got {len(values)}.")
    centred, seen = (values - values.mean(0)).filled(0), 1.0 - np.ma.getmaskarray(values)
    counts = seen.T @ seen
    return centred.T @ centred / np.where(counts > 0, counts, np.nan)


def curves_for(model: BandedLowRankCovariance, curves: TensorLike) -> Tensor:
    tensor = Layout(model.n_points, model.channels).as_curves(curves, model.mean.device)
    model.interpolate(curves, model.grid[0])  # the cheapest call that checks a frame's labels
    return tensor


def chosen_channels(count: int | None, channel: int | None) -> list[int]:
    if channel is not None and check_count(channel, "channel") >= (count or 1):
        raise ValueError(f"channel must be below {count or 1}, got {channel}.")
    return list(range(count or 1)) if channel is None else [channel]


def heat_map(ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, limit: float) -> Any:
    colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    image = ax.pcolormesh(x, y, values, shading="nearest", rasterized=True, **colours)
    follow_grid(ax, x)
    return image


def follow_grid(ax: Axes, grid: np.ndarray) -> None:
    """Let a descending grid, such as of wavenumbers, run from left to right as it was given."""
    if grid[0] > grid[-1]:
        ax.xaxis.set_inverted(True)


def add_colour_bar(ax: Axes, image: Any, label: str) -> None:
    ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.05, 1)), label=label)


def largest(*matrices: np.ndarray) -> float:
    return max(float(np.abs(np.nan_to_num(matrix)).max()) for matrix in matrices) or 1.0


def as_array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()


def one_axes(ax: Axes | None) -> Axes:
    return _new_axes(figsize=(6, 3.5)) if ax is None else ax


def several_axes(axes: Sequence[Axes] | None, count: int, **layout: Any) -> tuple[Axes, ...]:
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
