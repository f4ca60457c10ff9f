"""What prediction derives from C and B, kept between calls.

A call reads the cache once and gets a snapshot whose C and B never change, so threads cannot see
it half-written. At worst two of them compute the same thing.
"""

from functools import cached_property

import torch
from torch import Tensor

from torchfda._gaussian import RoughCovariance, dense_precision, predictor_gain
from torchfda._linalg import FixedSolve, no_grad_no_autocast
from torchfda.nn._covariance.state import holds_fit, require_fit


class FactoredBand:
    """A copy of B and its factorisations, which outlast the steps that train C."""

    def __init__(self, band: Tensor) -> None:
        require_fit(holds_fit(band))
        with no_grad_no_autocast(band.device):
            self.values = band.clone()
            self.rough = RoughCovariance(self.values)

    def solve(self, columns: Tensor) -> Tensor:
        """Multiply by B⁻¹, with a gradient that is one more such solve."""
        return FixedSolve.apply(columns, self._without_autograd.cholesky)

    @cached_property
    def _without_autograd(self) -> RoughCovariance:
        with no_grad_no_autocast(self.values.device):
            return RoughCovariance(self.values, plain=True)


class Snapshot:
    """A copy of C beside B, with what follows from the two, computed on first use."""

    def __init__(self, factor: Tensor, band: FactoredBand) -> None:
        with no_grad_no_autocast(factor.device):
            self.factor, self.band = factor.clone(), band

    @cached_property
    def gain(self) -> Tensor:
        """`Σ⁻¹ C`, which maps a centred curve to the mean of its latent scores."""
        with no_grad_no_autocast(self.factor.device):
            return predictor_gain(self.factor, self.band.rough.cholesky.solve)

    @cached_property
    def precision(self) -> Tensor:
        """`Σ⁻¹`, dense."""
        with no_grad_no_autocast(self.factor.device):
            return dense_precision(self.factor, self.band.rough)

    def distance(self, factor: Tensor, band: Tensor) -> Tensor:
        """Zero if it is up to date. A tensor, so one transfer to the host can carry more."""
        return torch.dist(self.factor, factor.detach(), 1) + torch.dist(self.band.values, band, 1)


class PredictorCache:
    """It compares values, as version counters would miss fused optimisers and writes to `.data`."""

    latest: Snapshot | None = None

    def snapshot(self, factor: Tensor, band: Tensor) -> Snapshot:
        """A snapshot of these values."""
        latest = self.latest
        if latest is None or not _equal(latest.band.values, band):
            latest = Snapshot(factor, FactoredBand(band))
        elif not _equal(latest.factor, factor):
            latest = Snapshot(factor, latest.band)
        self.latest = latest
        return latest

    def unchecked_snapshot(self, factor: Tensor, band: Tensor) -> Snapshot:
        """A snapshot of these shapes, whose `distance` the caller must check."""
        latest = self.latest
        if latest and _alike(latest.factor, factor) and _alike(latest.band.values, band):
            return latest
        return self.snapshot(factor, band)


def _alike(kept: Tensor, given: Tensor) -> bool:
    return (kept.device, kept.shape) == (given.device, given.shape)


def _equal(kept: Tensor, given: Tensor) -> bool:
    return _alike(kept, given) and torch.equal(kept, given)
