"""The masked loss of a factor C: the misfit `Σ W ∘ (R - C Cᵀ)²` over the sum of the weights W.

R is a covariance, held densely or as a thin root. W is zero on the band. Off it, W is the share of
the curves in which both points were seen. With c channels, values are ordered by time and then by
channel, and a bandwidth counts steps in time.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchfda._linalg import (
    band_of_gram,
    block_pattern,
    both_sides,
    gram_product,
    inner,
    off_band_mask,
    shear,
    thin_product,
    to_tiles,
    windows,
)

# With gaps the misfit has no thin form. On a longer grid it is estimated from this many rows of R.
_MAX_ROWS, _ROWS_AT_ONCE = 2048, 64


def reach(bandwidth: int, channels: int) -> int:
    """The number of subdiagonals that `bandwidth` steps in time can span."""
    return channels * (bandwidth + 1) - 1


def trim_band(band: Tensor, channels: int) -> Tensor:
    """Zero the entries of the outer diagonals that lie more than the bandwidth apart in time."""
    if channels == 1:
        return band
    return band * block_pattern(band[0], len(band) // channels - 1, channels)


class OffBand(ABC):
    """The entries of a covariance that lie beyond the band, and the misfit of a factor to them."""

    total_weight: Tensor  # Σ W
    size: Tensor  # the misfit of a zero factor
    resolution: float  # the rounding error of a misfit near zero, relative to `size`

    @abstractmethod
    def misfit_and_product(self, factor: Tensor) -> tuple[Tensor, Tensor]:
        """The misfit and `(W ∘ (R - C Cᵀ)) C`, which is minus a quarter of its gradient."""

    @abstractmethod
    def residual_times(self, factor: Tensor, columns: Tensor) -> Tensor:
        """`(W ∘ (R - C Cᵀ)) columns`: (K, p) -> (K, p)."""

    def loss(self, factor: Tensor) -> Tensor:
        """The masked covariance loss: the weighted mean over the off-band entries."""
        misfit = self.misfit_and_product(factor)[0].clamp_min(0)
        return misfit / self.total_weight.clamp_min(torch.finfo(misfit.dtype).tiny)


class DenseOffBand(OffBand):
    """Computed from R, (K, K), and the share of the curves behind each entry."""

    def __init__(
        self, covariance: Tensor, pair_share: Tensor | None, bandwidth: int, channels: int = 1
    ) -> None:
        mask = off_band_mask(covariance, bandwidth, channels)
        self._weights = mask if pair_share is None else mask * pair_share
        self._covariance = covariance
        self.total_weight = self._weights.sum()
        self.size = (self._weights * covariance).flatten() @ covariance.flatten()
        self.resolution = torch.finfo(covariance.dtype).eps ** 1.25

    def misfit_and_product(self, factor: Tensor) -> tuple[Tensor, Tensor]:
        residual = torch.addmm(self._covariance, factor, factor.mT, alpha=-1)
        weighted = self._weights * residual
        return weighted.flatten() @ residual.flatten(), thin_product(weighted, factor)

    def residual_times(self, factor: Tensor, columns: Tensor) -> Tensor:
        return (self._weights * (self._covariance - factor @ factor.mT)) @ columns


class ThinOffBand(OffBand):
    """Computed from `R = rowsᵀ rows` and its band: each sum is the whole less that on the band."""

    def __init__(self, rows: Tensor, band: Tensor, channels: int) -> None:
        self._rows, self._channels = rows, channels
        self._reach = len(band) - 1
        self._band_tiles = to_tiles(both_sides(band))
        self.resolution = 20 * torch.finfo(rows.dtype).eps
        self._weight_tiles = self._set_weights(band)

    def _set_weights(self, band: Tensor) -> Tensor:
        """Set `size` and `total_weight`, and return tiles of what W would be on the band."""
        rows, (size, n_points) = self._rows, band.shape
        gram = rows @ rows.mT if len(rows) <= n_points else rows.mT @ rows
        self.size = gram.square().sum() - inner(band, band)
        beyond = n_points - size
        self.total_weight = band.new_full((), beyond * (beyond + self._channels))
        if self._channels > 1:
            return to_tiles(both_sides(trim_band(torch.ones_like(band), self._channels)))
        # One tile serves for all, since the windows are zero past the ends.
        return shear(band.new_ones(self._band_tiles.shape[1], 2 * size - 1))

    def _fitted_times(self, factor: Tensor, columns: Tensor) -> Tensor:
        """`(W ∘ C Cᵀ) columns` with the band left in."""
        return factor @ (factor.mT @ columns)

    def _band_residual(self, factor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The windows of C, and the tiles of C Cᵀ and of the weighted residual on the band."""
        nearby = windows(factor, self._reach)
        fitted = nearby[:, self._reach : nearby.shape[1] - self._reach] @ nearby.mT
        return nearby, fitted, torch.addcmul(self._band_tiles, self._weight_tiles, fitted, value=-1)

    def misfit_and_product(self, factor: Tensor) -> tuple[Tensor, Tensor]:
        nearby, fitted, residual = self._band_residual(factor)
        data = gram_product(self._rows, factor)
        whole = data - self._fitted_times(factor, factor)
        on_band = (self._band_tiles + residual).flatten() @ fitted.flatten()
        misfit = self.size - ((data + whole) * factor).sum() + on_band
        return misfit, whole - (residual @ nearby).flatten(0, 1)[: len(factor)]

    def residual_times(self, factor: Tensor, columns: Tensor) -> Tensor:
        on_band = self._band_residual(factor)[2] @ windows(columns, self._reach)
        whole = gram_product(self._rows, columns) - self._fitted_times(factor, columns)
        return whole - on_band.flatten(0, 1)[: len(factor)]


class ThinOffBandWithGaps(ThinOffBand):
    """A `ThinOffBand` of rows that are zero at gaps, with the weights `W = seenᵀ seen`."""

    def __init__(self, rows: Tensor, band: Tensor, seen: Tensor, channels: int) -> None:
        self._seen = seen
        super().__init__(rows, band, channels)

    def _set_weights(self, band: Tensor) -> Tensor:
        weights = trim_band(band_of_gram(self._seen, self._reach), self._channels)
        self.total_weight = self._seen.sum(1).square().sum() - inner(weights, weights.sign())
        self.size = self._summed_misfit(self._rows.new_zeros(band.shape[1], 0))
        return to_tiles(both_sides(weights))

    def _fitted_times(self, factor: Tensor, columns: Tensor) -> Tensor:
        products = factor[:, :, None] * columns[:, None, :]
        seen_products = gram_product(self._seen, products.flatten(1))
        return (factor[:, :, None] * seen_products.reshape(products.shape)).sum(1)

    def loss(self, factor: Tensor) -> Tensor:
        misfit = self.misfit_and_product(factor)[0]
        # Only its gradient is used: `size` may be an estimate, whose error would swamp the value.
        misfit = misfit - misfit.detach() + self._summed_misfit(factor.detach())
        return misfit / self.total_weight.clamp_min(torch.finfo(misfit.dtype).tiny)

    @torch.no_grad()
    def _summed_misfit(self, factor: Tensor) -> Tensor:
        points = torch.arange(len(factor), device=factor.device)
        chosen = points[:: -(-len(points) // _MAX_ROWS)]
        total = factor.new_zeros(())
        for some in chosen.split(_ROWS_AT_ONCE):
            weights = self._seen[:, some].mT @ self._seen
            weighted = self._rows[:, some].mT @ self._rows - weights * (factor[some] @ factor.mT)
            lags = (some[:, None] // self._channels - points // self._channels).abs()
            counted = (lags > self._reach // self._channels) & (weights > 0)
            total += torch.where(counted, weighted.square() / weights, 0).sum()
        return total * len(points) / len(chosen)
