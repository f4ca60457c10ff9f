"""A covariance R in whichever form is cheaper at its size: dense, as a thin root, or sketched.

With channels, K counts all values of a curve, ordered by time and then by channel, and a bandwidth
counts steps in time.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._estimation.moments import offband
from torchfda._estimation.moments.offband import OffBand, reach, trim_band
from torchfda._linalg import band_of_gram, gram_product, leading_eigenpairs, thin_product, to_band

# Up to this many points, dense K × K arithmetic is faster than the thin forms.
SHORT_GRID = 256
_SPARE_DIRECTIONS = 16


@dataclass(frozen=True)
class DenseCovariance:
    """R as a (K, K) matrix, with the share of the curves in which each pair was seen."""

    matrix: Tensor
    pair_share: Tensor | None = None
    channels: int = 1

    def times(self, columns: Tensor) -> Tensor:
        return thin_product(self.matrix, columns)

    def dense(self) -> Tensor:
        return self.matrix

    def band(self, bandwidth: int) -> Tensor:
        return trim_band(to_band(self.matrix, reach(bandwidth, self.channels)), self.channels)

    def variance(self) -> Tensor:
        return self.matrix.diagonal().clamp_min(0)

    def off_band(self, bandwidth: int) -> OffBand:
        return offband.DenseOffBand(self.matrix, self.pair_share, bandwidth, self.channels)

    def root(self) -> Tensor:
        """Rows, (p, K), with `rowsᵀ rows = R`, or its nearest PSD matrix."""
        lower, failed = torch.linalg.cholesky_ex(self.matrix)
        if not failed:
            return lower.mT
        values, vectors = torch.linalg.eigh(self.matrix)
        positive = values > values[-1] * torch.finfo(values.dtype).eps
        return (vectors[:, positive] * values[positive].sqrt()).mT


@dataclass(frozen=True)
class ThinCovariance:
    """`R = rowsᵀ rows`, or with gaps `(rowsᵀ rows) / (seenᵀ seen)`, where rows are (p, K).

    If the rows are only a sketch of the leading directions, `known_band` is the exact band.
    """

    rows: Tensor
    seen: Tensor | None = None
    known_band: Tensor | None = None
    channels: int = 1
    _bands: dict[int, Tensor] = field(default_factory=dict, repr=False)

    def times(self, columns: Tensor) -> Tensor:
        """`R @ columns`. With gaps it is approximate: points are taken as missing independently."""
        if self.seen is None:
            return gram_product(self.rows, columns)
        share = self.seen.square().sum(0)[:, None]
        return _per_pair(gram_product(self.rows, _per_pair(columns, share)), share)

    def dense(self) -> Tensor:
        totals = self.rows.mT @ self.rows
        return totals if self.seen is None else _per_pair(totals, self.seen.mT @ self.seen)

    def band(self, bandwidth: int) -> Tensor:
        if self.seen is None:
            return self._band_of_rows(bandwidth)
        shares = _gram_band(self.seen, bandwidth, self.channels)
        return _per_pair(self._band_of_rows(bandwidth), shares)

    def variance(self) -> Tensor:
        if self.known_band is not None:
            return self.known_band[0]
        squares = self._band_of_rows(min(self._bands, default=0))[0]
        return squares if self.seen is None else _per_pair(squares, self.seen.square().sum(0))

    def off_band(self, bandwidth: int) -> OffBand:
        band = self._band_of_rows(bandwidth)
        if self.seen is None:
            return offband.ThinOffBand(self.rows, band, self.channels)
        return offband.ThinOffBandWithGaps(self.rows, band, self.seen, self.channels)

    def root(self) -> Tensor:
        return self.rows

    def _band_of_rows(self, bandwidth: int) -> Tensor:
        if self.known_band is not None:
            return self.known_band
        if bandwidth not in self._bands:
            self._bands[bandwidth] = _gram_band(self.rows, bandwidth, self.channels)
        return self._bands[bandwidth]


Covariance = DenseCovariance | ThinCovariance


def covariance_of_rows(rows: Tensor, seen: Tensor | None = None, channels: int = 1) -> Covariance:
    """Hold `rowsᵀ rows` in the cheaper form."""
    n_rows, n_points = rows.shape
    if n_points > SHORT_GRID and 2 * n_points > min(n_rows, 8 * SHORT_GRID):
        return ThinCovariance(rows, seen, channels=channels)
    if seen is None:
        return DenseCovariance(rows.mT @ rows, None, channels)
    pair_share = seen.mT @ seen
    return DenseCovariance(_per_pair(rows.mT @ rows, pair_share), pair_share, channels)


def moments_of_curves(
    curves: Tensor, channels: int = 1, mean: Tensor | None = None
) -> tuple[Tensor, Covariance]:
    """The mean of the values at each point, unless given, and the pairwise covariance about it."""
    root_n, plain = math.sqrt(len(curves)), curves.mean(0)
    if not plain.isnan().any():
        mean = plain if mean is None else mean
        return mean, covariance_of_rows((curves - mean).div_(root_n), None, channels)
    seen = ~curves.isnan()
    filled = curves.where(seen, 0)
    mean = filled.sum(0) / seen.sum(0).clamp_min(1) if mean is None else mean
    rows = (filled - mean) * seen / root_n
    return mean, covariance_of_rows(rows, seen.to(curves) / root_n, channels)


def _gram_band(rows: Tensor, bandwidth: int, channels: int) -> Tensor:
    return trim_band(band_of_gram(rows, reach(bandwidth, channels)), channels)


def _per_pair(totals: Tensor, share: Tensor) -> Tensor:
    return totals / share.where(share > 0, 1)


class History(NamedTuple):
    """The mean and covariance of all curves of a stream, in memory that is linear in the grid size.

    On a long grid the covariance is held as its exact band and a sketch: a few rows S, for which
    `SᵀS` agrees with it in its leading directions.
    """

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
