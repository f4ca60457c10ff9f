"""The shape in which users hold curves, and the flat rows that the layers below work on."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfda._input.arrays import TensorLike, as_curves, as_float_tensor
from torchfda._input.samples import as_covariance, refuse_infinity
from torchfda._input.settings import check_count
from torchfda._linalg import to_working_dtype

MAX_CHANNELS = 64  # time and memory grow with their square


class Layout(NamedTuple):
    """The shape of a curve, (K,) or (c, K), and its conversion to a flat row of N = K c values.

    A row runs by time and then by channel, so a covariance that is banded in time is a plain band.
    """

    n_points: int
    channels: int | None = None

    @classmethod
    def checked(cls, n_points: Any, channels: Any) -> "Layout":
        """A layout from a user's arguments."""
        n_points = check_count(n_points, "n_points", 2)
        if channels is not None and check_count(channels, "channels", 1) > MAX_CHANNELS:
            raise ValueError(
                f"channels can be at most {MAX_CHANNELS}, got {channels}. Give groups of related "
                "channels a model each, or first reduce them by a PCA across channels."
            )
        return cls(n_points, None if channels is None else int(channels))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one curve."""
        return (self.n_points,) if self.channels is None else (self.channels, self.n_points)

    @property
    def width(self) -> int:
        """The number of values at one time."""
        return self.channels or 1

    @property
    def size(self) -> int:
        """The number N of values in a curve."""
        return self.width * self.n_points

    def as_curves(self, curves: TensorLike, device: torch.device | None = None) -> Tensor:
        """Return `curves` as a tensor whose shape ends in `shape`."""
        if self.channels is None:
            return as_curves(curves, self.n_points, device)
        curves = as_float_tensor(curves, "curves", device)
        if curves.shape[-2:] != self.shape:
            hint = " The channels come last: pass curves.swapaxes(-1, -2)."
            raise ValueError(
                f"curves must have shape (..., {self.channels}, {self.n_points}), that is channels "
                f"and then grid points, got {tuple(curves.shape)}."
                + hint
                * (curves.shape[-2:] == self.shape[::-1])
            )
        return curves

    def leading(self, curves: Tensor) -> torch.Size:
        """The batch dimensions of `curves`."""
        return curves.shape[: -len(self.shape)]

    def rows(self, curves: Tensor) -> Tensor:
        """(..., *shape) -> (n, N)."""
        return (curves if self.channels is None else curves.mT).reshape(-1, self.size)

    def curves(self, rows: Tensor) -> Tensor:
        """(..., N) -> (..., *shape)."""
        if self.channels is None:
            return rows
        return rows.unflatten(-1, (self.n_points, self.channels)).mT.contiguous()

    def columns(self, factor: Tensor) -> Tensor:
        """(*shape, r) -> (N, r)."""
        return factor if self.channels is None else factor.transpose(0, 1).flatten(0, 1)

    def factor(self, columns: Tensor) -> Tensor:
        """(N, r) -> (*shape, r)."""
        if self.channels is None:
            return columns
        return columns.unflatten(0, (self.n_points, self.channels)).transpose(0, 1)

    def covariance(self, matrix: Tensor) -> Tensor:
        """Reorder covariances of rows, (..., N, N), to those of `curves.flatten(-2)`."""
        return _reordered(matrix, self.n_points, self.width)

    def row_covariance(self, matrix: Tensor) -> Tensor:
        """Reorder covariances of `curves.flatten(-2)`, (..., N, N), to those of rows."""
        return _reordered(matrix, self.width, self.n_points)


def standard_rows(
    layout: Layout, curves: Tensor, scale: Tensor | None, fewest: int, purpose: str
) -> tuple[Tensor, Tensor]:
    """The non-empty curves as (n, N) rows in units of `scale`, by default their own; and these."""
    rows = to_working_dtype(layout.rows(curves))
    if not math.isfinite(rows.detach().sum()):
        refuse_infinity(rows, layout.width)
        rows = rows[~rows.isnan().all(1)]
    if len(rows) < fewest:
        raise ValueError(
            f"Too few curves: {purpose} needs at least {fewest} with values, got {len(rows)}."
        )
    if scale is None:
        scale = channel_scale(rows, layout.width)
    scale = to_working_dtype(scale, rows.device)
    return rows if layout.width == 1 else rows / scale.repeat(layout.n_points), scale


def standard_covariance(
    layout: Layout, covariance: Tensor, scale: Tensor | None, *, unknown: bool = False
) -> tuple[Tensor, Tensor]:
    """A checked (N, N) covariance in units of `scale`, by default its own; and those units."""
    if covariance.shape == layout.shape * 2:
        covariance = covariance.reshape(layout.size, layout.size)
    matrix = layout.row_covariance(as_covariance(covariance, layout.size, unknown=unknown))
    if scale is None:
        scale = _scale_of_covariance(matrix, layout.width)
    scale = to_working_dtype(scale, matrix.device)
    units = scale.repeat(layout.n_points)
    return matrix / units / units[:, None], scale


def channel_scale(rows: Tensor, channels: int) -> Tensor:
    """A unit for each channel of (n, N) rows, so that none outweighs another: -> (c,).

    It is about the standard deviation, but less swayed by spikes. One channel keeps its units.
    """
    if channels == 1:
        return rows.new_ones(1)
    values = rows.detach().unflatten(1, (-1, channels))
    level = values.flatten(0, 1).nanmean(0)
    about_means = (values - values.nanmean(0)).abs_().where((~values.isnan()).sum(0) > 1, torch.nan)
    scale = level.abs().nan_to_num()
    scale = scale.where(scale > 0, 1)
    # Prefer the variation between curves; if there is none, that along them; or else the level.
    for sizes in ((values - level).abs_(), about_means):
        size = sizes.flatten(0, 1).nanmean(0) * math.sqrt(math.pi / 2)
        scale = size.where(size > 1e3 * torch.finfo(size.dtype).eps * level.abs(), scale)
    return scale


def _scale_of_covariance(matrix: Tensor, channels: int) -> Tensor:
    """A unit for each channel of an (N, N) covariance: -> (c,)."""
    if channels == 1:
        return matrix.new_ones(1)
    blocks = matrix.detach().view(-1, channels, len(matrix) // channels, channels).diagonal(0, 1, 3)
    scale = blocks.nan_to_num().abs().amax(0).mean(0).sqrt()
    return scale.where(scale > 0, 1)


def _reordered(matrix: Tensor, outer: int, inner: int) -> Tensor:
    blocks = matrix.reshape(*matrix.shape[:-2], outer, inner, outer, inner)
    return blocks.transpose(-4, -3).mT.reshape(matrix.shape)
