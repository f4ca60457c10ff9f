"""The paper's scree."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from torchfda._input import (
    TensorLike,
    as_float_tensor,
    check_count,
)
from torchfda.plot._drawing import (
    NEUTRAL,
    as_array,
    one_axes,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def scree(fits: TensorLike, rank: int | None = None, *, ax: Axes | None = None) -> Axes:
    """The fits f(1), f(2), ... of `torchfda.scree`, with a mark at `rank`: they level out there."""
    values = _as_fits(fits, 1)
    return _against_rank(values, rank, "off-band misfit f(i)", ax)


def scree_ratios(fits: TensorLike, rank: int | None = None, *, ax: Axes | None = None) -> Axes:
    """The ratios f(i) / f(i + 1). They stay near 1 from the rank on, which is marked if given."""
    values = _as_fits(fits, 2)
    ratios = values[:-1] / np.where(values[1:] > 0, values[1:], np.nan)
    ax = _against_rank(ratios, rank, "f(i) / f(i + 1)", ax)
    ax.axhline(1, color=NEUTRAL, linewidth=0.8)
    return ax


def _against_rank(values: np.ndarray, rank: int | None, label: str, ax: Axes | None) -> Axes:
    if rank is not None:
        check_count(rank, "rank")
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
