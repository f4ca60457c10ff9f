"""What the pictures share: colours, axes and conversion."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchfda._input import Layout, TensorLike, check_count
from torchfda.nn._covariance import BandedLowRankCovariance

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SMOOTH, ROUGH, NEUTRAL = "tab:blue", "tab:orange", "0.55"


def layout_of(model: BandedLowRankCovariance) -> Layout:
    return Layout(model.n_points, model.channels)


def curves_for(model: BandedLowRankCovariance, curves: TensorLike) -> Tensor:
    tensor = layout_of(model).as_curves(curves, model.mean.device)
    model.interpolate(curves, model.grid[0])  # the cheapest call that checks a frame's labels
    return tensor


def chosen_channels(count: int | None, channel: int | None) -> list[int]:
    if channel is not None and check_count(channel, "channel") >= (count or 1):
        raise ValueError(f"channel must be below {count or 1}, got {channel}.")
    return list(range(count or 1)) if channel is None else [channel]


def heat_map(ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, limit: float) -> Any:
    image = ax.pcolormesh(
        x, y, values, shading="nearest", cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True
    )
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
