"""Models with a stationary B. They need no iteration, so a whole grid of settings can be tried.

B comes from Durbin's estimator of a moving average, which works on the inverse covariance and so
all but ignores a few strong components. Given B, the best C of every rank comes from one
eigendecomposition, as in probabilistic PCA.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchfda._estimation.likelihood import Estimate, Sample, Smoother, first_estimate
from torchfda._estimation.moments import SHORT_GRID, covariance_of_rows
from torchfda._estimation.selection.criterion import LONG_GAPS, Model, log_error, price
from torchfda._estimation.selection.trials import Trial
from torchfda._gaussian import RoughCovariance
from torchfda._linalg import leading_eigenpairs, lower_root, square_of_lower, to_band, to_dense


class MovingAverages:
    """Stationary bands up to a `widest` bandwidth, for a sample without gaps."""

    def __init__(self, sample: Sample, widest: int) -> None:
        self.sample, n_times, rows = sample, len(sample.grid), sample.moments.root
        # The window reaches beyond the band on both sides, yet has many places along the grid.
        self._length = length = min(2 * widest + 1, (n_times + widest) // 2 + 1)
        band = covariance_of_rows(rows, None, sample.channels).band(length - 1)
        times = torch.arange(n_times, device=rows.device)[:, None]
        inside = ((times >= times[:length, 0]) & (times <= times[-length:, 0])).to(rows)
        pooled = (inside / inside.sum(0)).mT @ band.unflatten(1, (n_times, -1))
        self._window = to_dense(pooled.flatten(1))
        rounding = 10 * torch.finfo(rows.dtype).eps * self._window.trace()
        self._window.diagonal().add_(sample.floor + rounding)

    def rough(self, bandwidth: int) -> RoughCovariance:
        """The covariance of the moving average that reaches so many steps."""
        channels, size = self.sample.channels, self.sample.channels * (bandwidth + 1)
        after = (self._length - bandwidth) // 2 * channels
        # With the centre last, the root ends in that of its covariance given both sides.
        root = torch.linalg.cholesky(self._window.roll((after, after), (0, 1)))[-size:, -size:]
        lower = to_band(root, size - 1)[:, :channels].repeat(1, bandwidth + len(self.sample.grid))
        band = square_of_lower(lower)[:, size - channels :].contiguous()  # after a run-in
        band[0] += self.sample.floor
        return RoughCovariance(band, plain=True)


class _Spectrum:
    """Up to `most` principal components of curves that were whitened by B, smoothed."""

    def __init__(
        self, sample: Sample, rough: RoughCovariance, most: int, smoothing: float | None
    ) -> None:
        self._sample, (mean, rows), n_curves = sample, sample.moments, sample.n_curves
        white = rough.whiten(rows.mT)
        if len(rows) <= SHORT_GRID:
            values, vectors = (x.flip(-1)[..., :most] for x in torch.linalg.eigh(white.mT @ white))
        else:
            values, vectors = leading_eigenpairs(covariance_of_rows(white).times, white[0], most, 2)
        factor, total = rows.mT @ vectors, white.square().sum()
        if smoothing != 0 and most > 0:
            factor = Smoother(sample.basis, rough, sample.n_effective).smooth(factor, smoothing)[0]
        self.model, least = Model(mean, factor, rough), torch.finfo(total.dtype).eps * total
        ranks = torch.arange(len(values) + 1, dtype=total.dtype, device=total.device)
        rest = (total - torch.cat([ranks[:1], values]).cumsum(0)).clamp_min(least)
        # At each rank, the multiple of B that makes up the rest. The mean and each component take
        # one curve's worth of it with them.
        self._noise = rest / (rough.size - ranks) * n_curves / (n_curves - 1 - ranks).clamp_min(1)
        self._values = values.clamp_min(least)

    def scaling(self, rank: int) -> Tensor:
        """What turns the first columns of the model's factor into C, if B keeps its size."""
        noise = self._noise[: rank + 1][-1]
        return ((1 - noise / self._values[:rank]).clamp_min(1e-4) / noise).sqrt()

    def estimate(self, rank: int, bandwidth: int) -> Estimate:
        """The model of this rank, as a start for the likelihood."""
        noise, sample = self._noise[: rank + 1][-1], self._sample
        band, factor = self.model.rough.band * noise, self.model.factor[:, :rank] * noise.sqrt()
        start = first_estimate(sample, factor * self.scaling(rank), bandwidth, band[0])
        return start._replace(floor=sample.floor).with_lower(lower_root(band))


def best_stationary(
    folds: list[tuple[MovingAverages, Any]], band: int, ranks: list[int], smoothing: float | None
) -> Trial:
    """At a bandwidth, over the rising `ranks`. Each fold comes with its `HiddenGaps`."""
    spectra = [_Spectrum(x.sample, x.rough(band), ranks[-1], smoothing) for x, _ in folds]
    errors = [
        gaps.squared_errors(spectrum.model, [spectrum.scaling(rank) for rank in ranks])
        for spectrum, (_, gaps) in zip(spectra, folds, strict=True)
    ]
    scores = enumerate(log_error(errors).nan_to_num(math.inf).tolist())
    criterion, best = min((score + price(ranks[i], band), i) for i, score in scores)
    at_long_gaps = float(log_error(errors, LONG_GAPS)[best])
    return Trial([spectra[0].estimate(ranks[best], band)], 0, criterion, at_long_gaps)
