"""Which entries of G, the root of B, share a parameter.

Where data are few or the band is wide, neighbouring columns are equal within a cell of the grid,
and far lags are interpolated between knots. With plenty of data every entry is free.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._linalg import ahead, pad, principal_blocks, shear, unshear

_VALUES_PER_ENTRY = 4  # a cell holds this many values for each entry of its column
_PAIRS_PER_KNOT = 1000  # which give a correlation to about 0.03
_FREE_ENTRIES = 50  # a step costs their cube for each cell, so longer columns are tied


class Coverage(NamedTuple):
    """How much of the curves was seen."""

    share: float = 1.0  # of all values
    neighbours: float = 1.0  # of the values near a seen one


class Tying:
    """Maps the diagonals of G, (s, K c), to its parameters, (c, cells, q), and back.

    With c channels a column has s = c (b + 1) entries, counted from the first channel of its time.
    """

    def __init__(
        self, like: Tensor, channels: int, values_per_point: float, pairs_per_lag: float
    ) -> None:
        size, n_times = len(like), like.shape[1] // channels
        self.channels, self._n_times = channels, n_times
        lags = _knots(size // channels - 1, math.ceil(_PAIRS_PER_KNOT / max(pairs_per_lag, 1)))
        knots = like.new_tensor(lags, dtype=torch.long)[:, None] * channels
        self.knots = (knots + torch.arange(channels, device=like.device)).flatten()
        self._hats = None
        if len(self.knots) < size:
            self._hats = torch.kron(_hats(like.new_tensor(lags)), like.new_ones(channels).diag())
        wanted = _VALUES_PER_ENTRY * len(self.knots) / values_per_point
        affordable = channels * (len(self.knots) / _FREE_ENTRIES) ** 3
        self.cell = min(math.ceil(max(wanted, affordable)), n_times)
        self._inside = self._columns(ahead(torch.ones_like(like[0]), size - 1))
        self._counts = self._in_cells(self._inside[..., self.knots]).sum(2)
        self.free = self._counts.sign()  # zero where a parameter has no entry

    @property
    def is_free(self) -> bool:
        """Whether every entry of G is a parameter."""
        return self.cell == 1 and self._hats is None and self.channels == 1

    def parameters(self, lower: Tensor) -> Tensor:
        """The mean of each cell at each knot."""
        sums = self._in_cells(self._columns(lower)[..., self.knots]).sum(2)
        return sums / self._counts.clamp_min(1)

    def entries(self, parameters: Tensor) -> Tensor:
        """The diagonals of G."""
        columns = parameters if self._hats is None else parameters @ self._hats.mT
        if self.cell > 1:
            columns = columns.repeat_interleave(self.cell, 1)[:, : self._n_times]
        columns = (columns * self._inside).transpose(0, 1)
        if self.channels > 1:
            columns = unshear(pad(columns, (0, self.channels - 1)), columns.shape[-1])
        return columns.flatten(0, 1).mT

    def gradient(self, of_band: Tensor, lower: Tensor) -> Tensor:
        """Half the gradient in the parameters, from the gradient in B."""
        by_cell = self._in_cells(self._times_columns(of_band, lower)).sum(2)
        return self._at_knots(by_cell) * self.free

    def information(self, precision: Tensor, lower: Tensor, seen: Coverage) -> Tensor:
        """The Fisher information of each cell, (c, cells, q, q), from the band of the mean Σ⁻¹."""
        solved = self._in_cells(self._times_columns(precision, lower))
        if self.cell > 1:
            spread = pad(precision.unflatten(1, (-1, self.channels)), (0, 0, 0, self.cell - 1))
            precision = spread.unfold(1, self.cell, 1).sum(-1).flatten(1)
        blocks = principal_blocks(precision)[:: self.channels * self.cell]
        blocks = self._at_knots(self._at_knots(blocks).mT)
        outer = self._at_knots(solved)
        information = (outer.mT @ outer).div_(seen.share).add_(blocks)
        if seen.neighbours < 1:  # a value without its neighbours tells only of its variance
            alone = solved.square().sum(2) * (2 / seen.share)
            alone = self._at_knots(self._at_knots(alone.diag_embed()).mT)
            information = alone.lerp(information, seen.neighbours)
        if self.channels > 1:  # entries above the diagonal of G have data, but are not free
            information *= self.free[..., None] * self.free[..., None, :]
        return information

    def _times_columns(self, band: Tensor, lower: Tensor) -> Tensor:
        """A symmetric matrix times G, at the entries of G."""
        columns = self._columns(lower).permute(1, 2, 0)
        return (principal_blocks(band)[:: self.channels] @ columns).permute(2, 0, 1) * self._inside

    def _columns(self, lower: Tensor) -> Tensor:
        """(s, K c) -> (c, K, s)."""
        columns = lower.mT.unflatten(0, (-1, self.channels))
        return (shear(columns)[..., : len(lower)] if self.channels > 1 else columns).transpose(0, 1)

    def _in_cells(self, columns: Tensor) -> Tensor:
        """(c, K, s) -> (c, cells, cell, s)."""
        spare = -self._n_times % self.cell
        return (pad(columns, (0, 0, 0, spare)) if spare else columns).unflatten(1, (-1, self.cell))

    def _at_knots(self, values: Tensor) -> Tensor:
        return values if self._hats is None else values @ self._hats


def _knots(bandwidth: int, widest_step: int) -> list[int]:
    """Lags from 0 to `bandwidth`. A step is at most a third of its lag, so near lags stay free."""
    lags = [0]
    while lags[-1] < bandwidth:
        lags.append(min(lags[-1] + min(1 + lags[-1] // 3, widest_step), bandwidth))
    return lags


def _hats(knots: Tensor) -> Tensor:
    """Linear interpolation from the knots to every lag: -> (b + 1, knots)."""
    lags = torch.arange(int(knots[-1]) + 1, dtype=knots.dtype, device=knots.device)[:, None]
    passed = ((lags - knots[:-1]) / knots.diff()).clamp(0, 1)
    return torch.cat([torch.ones_like(lags), passed], dim=1) - pad(passed, (0, 1))
