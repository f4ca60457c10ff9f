"""The mean and covariance of all curves of a stream, in memory that is linear in the grid size.

On a long grid the covariance is held as its exact band and a sketch: a few rows S, for which `SᵀS`
agrees with it in its leading directions.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._estimation.moments.covariance import (
    SHORT_GRID,
    Covariance,
    DenseCovariance,
    ThinCovariance,
    covariance_of_rows,
)
from torchfda._estimation.moments.offband import trim_band
from torchfda._linalg import band_of_gram, leading_eigenpairs, thin_product

_SPARE_DIRECTIONS = 16


class History(NamedTuple):
    """On a short grid the whole covariance; on a long one its exact band and a sketch."""

    weight: float  # the number of curves, less what was forgotten
    mean: Tensor  # (K,)
    matrix: Tensor  # (K, K), or (p, K) rows that span the leading directions
    band: Tensor  # (b + 1, K) beside a sketch, or else (0, K)
    channels: int = 1

    @property
    def is_sketch(self) -> bool:
        return len(self.band) > 0

    @property
    def covariance(self) -> Covariance:
        if self.is_sketch:
            return ThinCovariance(self.matrix, known_band=self.band, channels=self.channels)
        return DenseCovariance(self.matrix, None, self.channels)

    def extended(self, count: int, mean: Tensor, covariance: Covariance, decay: float) -> "History":
        """Pool with `count` more curves. A sketch grows until `compressed` is called."""
        weight = self.weight * decay + count
        share = count / weight
        shift = (mean - self.mean)[None]
        mean = torch.lerp(self.mean, mean, share)
        if not self.is_sketch:
            matrix = torch.lerp(self.matrix, covariance.dense(), share)
            matrix.addmm_(shift.mT, shift, alpha=share * (1 - share))
            return History(weight, mean, matrix, self.band, self.channels)
        rows = torch.cat([covariance.root(), shift * math.sqrt(1 - share)]) * math.sqrt(share)
        band = trim_band(band_of_gram(rows, len(self.band) - 1), self.channels)
        rows = torch.cat([self.matrix * math.sqrt(1 - share), rows])
        return History(weight, mean, rows, band.add(self.band, alpha=1 - share), self.channels)

    def compressed(self, probes: Tensor) -> "History":
        """Keep a sketch's leading directions, and its exact product with `probes`, (K, r)."""
        rows, count = self.matrix, probes.shape[1] + _SPARE_DIRECTIONS
        if not self.is_sketch or len(rows) <= count + probes.shape[1]:
            return self
        if len(rows) <= 4 * count:
            leading = torch.linalg.eigh(rows @ rows.mT).eigenvectors[:, -count:]
        else:
            leading = leading_eigenpairs(covariance_of_rows(rows.mT).times, rows[:, 0], count, 1)[1]
        basis = torch.linalg.qr(torch.cat([thin_product(rows, probes), leading], dim=1)).Q
        return self._replace(matrix=basis.mT @ rows)


def sketch_size(rank: int) -> int:
    """The most rows that a compressed sketch has."""
    return 2 * rank + _SPARE_DIRECTIONS


def first_history(
    weight: float, mean: Tensor, covariance: Covariance, bandwidth: int, factor: Tensor
) -> History:
    """Start from the moments of a sample, and the factor that was fitted to them."""
    if len(mean) <= SHORT_GRID:
        no_band = mean.new_zeros(0, len(mean))
        return History(weight, mean, covariance.dense().clone(), no_band, covariance.channels)
    if isinstance(covariance, DenseCovariance):
        count = min(sketch_size(factor.shape[1]), len(mean))
        values, vectors = leading_eigenpairs(covariance.times, mean, count)
        rows = (vectors * values.clamp_min(0).sqrt()).mT
    elif covariance.seen is None:
        rows = covariance.rows
    else:  # fill the gaps with a least-squares estimate of the smooth part
        seen = covariance.seen.sign()
        scores = covariance.rows @ torch.linalg.pinv(factor).mT
        scores /= seen.mean(1, keepdim=True).clamp_min(1 / len(mean))
        rows = torch.addcmul(covariance.rows, 1 - seen, scores @ factor.mT)
    return History(weight, mean, rows, covariance.band(bandwidth), covariance.channels)
