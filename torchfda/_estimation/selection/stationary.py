"""Models with a stationary B. They need no iteration, so a whole grid of settings can be tried.

B comes from Durbin's estimator of a moving average, which works on the inverse covariance and so
all but ignores a few strong components. Given B, the best C of every rank comes from one
eigendecomposition, as in probabilistic PCA.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfda import _linalg as linalg
from torchfda._estimation.likelihood import Estimate, Sample, Smoother, first_estimate
from torchfda._estimation.moments import SHORT_GRID, covariance_of_rows
from torchfda._estimation.selection.criterion import LONG_GAPS, Model, log_error, price
from torchfda._estimation.selection.trials import Trial
from torchfda._gaussian import RoughCovariance


def best_stationary(
    folds: list[tuple["MovingAverages", Any]],
    bandwidth: int,
    ranks: list[int],
    smoothing: float | None,
) -> Trial:
    """Of the rising `ranks`, for the training curves and the `HiddenGaps` of each fold."""
    spectra, errors = [], []
    for averages, gaps in folds:
        spectra.append(
            x := Spectrum.of(averages.sample, averages.rough(bandwidth), ranks[-1], smoothing)
        )
        model = Model(averages.sample.moments.mean, x.factor, x.rough)
        errors.append(gaps.squared_errors(model, [x.scaling(rank) for rank in ranks]))
    sizes = torch.stack([spectra[0].sizes[:rank].sum() for rank in ranks]).tolist()
    scores = zip(log_error(errors).nan_to_num(math.inf).tolist(), sizes, strict=True)
    criterion, best = min((x + price(size, bandwidth), i) for i, (x, size) in enumerate(scores))
    estimate = spectra[0].estimate(folds[0][0].sample, ranks[best])
    return Trial([estimate], 0, criterion, float(log_error(errors, LONG_GAPS)[best]))


class MovingAverages:
    """Stationary bands up to a `widest` bandwidth, for a sample without gaps."""

    def __init__(self, sample: Sample, widest: int) -> None:
        self.sample, self._n_times, rows = sample, len(sample.grid), sample.moments.root
        # The window reaches beyond the band on both sides, yet has many places along the grid.
        self._length = min(2 * widest + 1, (self._n_times + widest) // 2 + 1)
        band = covariance_of_rows(rows, None, sample.channels).band(self._length - 1)
        times = torch.arange(self._n_times, device=rows.device)
        starts = times[:, None] - times[: self._length]
        inside = ((starts >= 0) & (starts <= self._n_times - self._length)).to(rows)
        pooled = torch.einsum(
            "dtc,tw->dwc", band.unflatten(1, (-1, sample.channels)), inside / inside.sum(0)
        )
        self._window = linalg.to_dense(pooled.flatten(1))
        rounding = 10 * torch.finfo(rows.dtype).eps * self._window.trace()
        self._window.diagonal().add_(sample.floor + rounding)

    def rough(self, bandwidth: int) -> RoughCovariance:
        """The covariance of the moving average that reaches so many steps."""
        channels, size = self.sample.channels, self.sample.channels * (bandwidth + 1)
        after = (self._length - bandwidth) // 2 * channels
        # With the centre last, the root ends in that of its covariance given both sides.
        root = linalg.cholesky(self._window.roll((after, after), (0, 1)))[-size:, -size:]
        weights = linalg.to_band(root, size - 1)[:, :channels]
        steady = linalg.square_of_lower(weights.repeat(1, 2 * bandwidth + 1))[
            :, size - channels : size
        ]
        band = steady.repeat(1, self._n_times)
        band = band * linalg.ahead(torch.ones_like(band[0]), size - 1)
        return RoughCovariance(linalg.add_diagonal(band, self.sample.floor), plain=True)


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
            values, vectors = (x.flip(-1)[..., :most] for x in linalg.eigh(white.mT @ white))
        else:
            values, vectors = linalg.leading_eigenpairs(
                covariance_of_rows(white).times, white[0], most, 2
            )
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
        return start._replace(floor=sample.floor).with_lower(linalg.lower_root(band) * scale)
