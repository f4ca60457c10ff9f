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
    TensorLike,
    as_curves,
    as_float_tensor,
    check_choice,
    check_count,
    check_level,
)
from torchfda.nn._covariance import BandedLowRankCovariance
from torchfda.nn._regression import FunctionalLinear, FunctionToFunction

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["coefficient", "covariances", "eigenfunctions", "scree", "scree_ratios", "separation"]

_SMOOTH, _ROUGH, _NEUTRAL = "tab:blue", "tab:orange", "0.55"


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

    They share one colour scale. A pair of points that no curve has both of is left blank.
    """
    smooth, rough = _array(model.smooth_covariance()), _array(model.rough_covariance())
    total = _sample_covariance(as_curves(curves, model.n_points))
    panels = {
        "sample, R": total,
        "smooth, L": smooth,
        "rough, B": rough,
        "residual, R − L − B": total - smooth - rough,
    }
    chosen = _several_axes(axes, 4, ncols=4, figsize=(12, 3), sharex=True, sharey=True)
    grid, limit = _array(model.grid), _largest(total, smooth, rough)
    for ax, (title, matrix) in zip(chosen, panels.items(), strict=True):
        image = _heat_map(ax, grid, grid, matrix, limit)
        ax.set(title=title, aspect="equal", ylim=sorted(ax.get_ylim(), reverse=True))
    _add_colour_bar(chosen[-1], image, "covariance")
    return chosen


@torch.no_grad()
def eigenfunctions(
    model: BandedLowRankCovariance,
    part: str = "smooth",
    n_components: int | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """The leading eigenfunctions of the "smooth" or "rough" part, with their shares of variance.

    By default these are all of the smooth part, or three of the rough part.
    """
    check_choice(part, "part", ("smooth", "rough"))
    if n_components is not None:
        check_count(n_components, "n_components", 1)
    if part == "smooth":
        components = model.smooth_components()
    else:
        components = model.rough_components(n_components or min(3, model.n_points))
    functions = _array(components.eigenfunctions[:n_components])
    ax = _one_axes(ax)
    for index, function in enumerate(functions):
        share = float(components.explained_variance_ratio[index])
        ax.plot(_array(model.grid), function, label=f"{index + 1}: {share:.1%}")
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
    axes: Sequence[Axes] | None = None,
) -> tuple[Axes, ...]:
    """One curve (K,) on two axes: with its smooth part and a pointwise band, and its rough part."""
    level = check_level(level)
    curve = as_curves(curve, model.n_points, model.mean.device)
    if curve.numel() != model.n_points:
        raise ValueError(f"Pass one curve, such as curves[0], not shape {tuple(curve.shape)}.")
    parts = model.separate(curve.flatten())
    grid, observed, smooth = _array(model.grid), _array(curve.flatten()), _array(parts.smooth)
    margin = NormalDist().inv_cdf((1 + level) / 2) * _array(parts.smooth_std)

    top, bottom = _several_axes(
        axes, 2, nrows=2, figsize=(8, 4.2), sharex=True, height_ratios=(5, 3)
    )
    # Markers keep a value between two gaps visible.
    line: dict[str, Any] = {"linewidth": 0.9, "marker": ".", "markersize": 2}
    top.plot(grid, observed, color=_NEUTRAL, label="observed", **line)
    top.plot(grid, smooth, color=_SMOOTH, linewidth=2, label="smooth part")
    band = f"{100 * level:g}% band"
    top.fill_between(grid, smooth - margin, smooth + margin, fc=_SMOOTH, alpha=0.2, label=band)
    bottom.plot(grid, observed - smooth, color=_ROUGH, label="rough part", **line)
    bottom.axhline(0, color=_NEUTRAL, linewidth=0.8, zorder=0)
    for ax in (top, bottom):
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, borderpad=0)
    return top, bottom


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
    if channel is not None and check_count(channel, "channel") >= n_channels:
        raise ValueError(f"channel must be below {n_channels}, got {channel}.")
    channels = range(n_channels) if channel is None else [channel]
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
