"""Models with a stationary B. They need no iteration, so a whole grid of settings can be tried.

B comes from Durbin's estimator of a moving average, which works on the inverse covariance and so
all but ignores a few strong components. Given B, the best C of every rank comes from one
eigendecomposition, as in probabilistic PCA.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._estimation.likelihood import Estimate, Sample, Smoother, first_estimate
from torchfda._estimation.moments import SHORT_GRID, covariance_of_rows
from torchfda._estimation.selection.criterion import (
    LONG_GAPS,
    HiddenGaps,
    Model,
    SparseGaps,
    log_error,
    price,
)
from torchfda._gaussian import RoughCovariance
from torchfda._linalg import (
    add_diagonal,
    ahead,
    cholesky,
    eigh,
    leading_eigenpairs,
    lower_root,
    square_of_lower,
    to_band,
    to_dense,
)


class Candidate(NamedTuple):
    """A stationary model of the first fold. A lower criterion is better."""

    estimate: Estimate
    criterion: float
    at_long_gaps: float  # its `log_error` there


class StationaryModels:
    """Up to a `widest` bandwidth, for folds whose true gaps are filled."""

    def __init__(
        self,
        folds: list[tuple[Sample, HiddenGaps | SparseGaps]],
        widest: int,
        smoothing: float | None,
    ) -> None:
        self._folds = [
            (x, gaps, MovingAverages(x, widest))
            for x, gaps in folds
            if isinstance(gaps, HiddenGaps)
        ]
        self._smoothing = smoothing

    def best(self, bandwidth: int, ranks: list[int]) -> Candidate:
        """Of the models with this bandwidth and any of the rising `ranks`."""
        spectra, errors = [], []
        for training, gaps, averages in self._folds:
            rough = averages.rough(bandwidth)
            spectrum = Spectrum.of(training, rough, ranks[-1], self._smoothing)
            model = Model(training.moments.mean, spectrum.factor, rough)
            errors.append(gaps.squared_errors(model, [spectrum.scaling(rank) for rank in ranks]))
            spectra.append(spectrum)
        scores = zip(log_error(errors).nan_to_num(math.inf).tolist(), ranks, strict=True)
        first, sizes = self._folds[0][0], [0, *spectra[0].sizes.cumsum(0).tolist()]
        criterion, rank = min((x + price(sizes[: r + 1][-1], bandwidth), r) for x, r in scores)
        at_long_gaps = float(log_error(errors, LONG_GAPS)[ranks.index(rank)])
        return Candidate(spectra[0].estimate(first, rank), criterion, at_long_gaps)


class MovingAverages:
    """Stationary bands up to a `widest` bandwidth, for a sample without gaps."""

    def __init__(self, sample: Sample, widest: int) -> None:
        rows = sample.moments.root
        self._channels, self._n_times, self._floor = sample.channels, len(sample.grid), sample.floor
        # The window reaches beyond the band on both sides, yet has many places along the grid.
        self._length = min(2 * widest + 1, (self._n_times + widest) // 2 + 1)
        band = covariance_of_rows(rows, None, self._channels).band(self._length - 1)
        times = torch.arange(self._n_times, device=rows.device)
        starts = times[:, None] - times[: self._length]
        inside = ((starts >= 0) & (starts <= self._n_times - self._length)).to(rows)
        pooled = torch.einsum(
            "dtc,tw->dwc", band.unflatten(1, (-1, self._channels)), inside / inside.sum(0)
        )
        self._window = to_dense(pooled.flatten(1))
        rounding = 10 * torch.finfo(rows.dtype).eps * self._window.trace()
        self._window.diagonal().add_(self._floor + rounding)

    def rough(self, bandwidth: int) -> RoughCovariance:
        """The covariance of the moving average that reaches so many steps."""
        channels, size = self._channels, self._channels * (bandwidth + 1)
        after = (self._length - bandwidth) // 2 * channels
        # With the centre last, the root ends in that of its covariance given both sides.
        root = cholesky(self._window.roll((after, after), (0, 1)))[-size:, -size:]
        weights = to_band(root, size - 1)[:, :channels]
        steady = square_of_lower(weights.repeat(1, 2 * bandwidth + 1))[:, size - channels : size]
        band = steady.repeat(1, self._n_times)
        band = band * ahead(torch.ones_like(band[0]), size - 1)
        return RoughCovariance(add_diagonal(band, self._floor), plain=True)


class Spectrum(NamedTuple):
    """The leading principal components of curves that were whitened by B."""

    rough: RoughCovariance
    factor: Tensor  # (N, p): each times its standard deviation, coloured again and smoothed
    values: Tensor  # (p,): their whitened variances
    sizes: Tensor  # (p,): as `price` counts them
    noise: Tensor  # (p + 1,): at each rank, the multiple of B that makes up the rest

    @classmethod
    def of(
        cls, sample: Sample, rough: RoughCovariance, most: int, smoothing: float | None
    ) -> "Spectrum":
        rows, n_curves = sample.moments.root, sample.n_curves
        white = rough.whiten(rows.mT)
        if len(rows) <= SHORT_GRID:
            values, vectors = (x.flip(-1)[..., :most] for x in eigh(white.mT @ white))
        else:
            values, vectors = leading_eigenpairs(covariance_of_rows(white).times, white[0], most, 2)
        factor, dof = rows.mT @ vectors, torch.full_like(values, rough.size)
        if smoothing != 0 and most > 0:
            smoother = Smoother(sample.basis, rough, sample.n_effective)
            factor, dof, *_ = smoother.smooth(factor, smoothing)
        total = white.square().sum()
        ranks = torch.arange(len(values) + 1, dtype=total.dtype, device=total.device)
        least = torch.finfo(total.dtype).eps * total
        rest = (total - torch.cat([ranks[:1], values]).cumsum(0)).clamp_min(least)
        # The mean and each component take one curve's worth of the noise with them.
        noise = rest / (rough.size - ranks) * n_curves / (n_curves - 1 - ranks).clamp_min(1)
        return cls(rough, factor, values.clamp_min(least), dof / rough.size + 1 / n_curves, noise)

    def scaling(self, rank: int) -> Tensor:
        """What turns the first columns of `factor` into C, if B keeps its size."""
        noise = self.noise[: rank + 1][-1]
        return ((1 - noise / self.values[:rank]).clamp_min(1e-4) / noise).sqrt()

    def estimate(self, sample: Sample, rank: int) -> Estimate:
        """The model of this rank, as a start for the likelihood."""
        scale, band = self.noise[: rank + 1][-1].sqrt(), self.rough.band
        factor = self.factor[:, :rank] * self.scaling(rank) * scale
        start = first_estimate(sample, factor, len(band) // sample.channels - 1, band[0] * scale**2)
        return start._replace(floor=sample.floor).with_lower(lower_root(band) * scale)
