"""What prediction derives from C and B, kept between calls."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfda._gaussian import RoughCovariance, dense_precision, predictor_gain
from torchfda._linalg import FixedSolve, no_grad_no_autocast
from torchfda.nn._covariance.operators import require_fit
from torchfda.nn._covariance.state import holds_fit


class PredictorCache:
    """The factorisation of B, the gain and the precision, checked by value on every use.

    Version counters would miss fused optimisers and writes to `.data`.
    """

    def __init__(self) -> None:
        self._rough: RoughCovariance | None = None
        self._gain: tuple[Tensor, Tensor] | None = None  # the factor, and its gain
        self._precision: Tensor | None = None
        self._plain: RoughCovariance | None = None

    def rough(self, band: Tensor) -> RoughCovariance:
        if self._rough is None or not _same(self._rough.band, band):
            require_fit(holds_fit(band))
            with no_grad_no_autocast(band.device):
                self._rough, self._gain, self._plain = RoughCovariance(band.clone()), None, None
        return self._rough

    def solver(self, band: Tensor) -> Callable[[Tensor], Tensor]:
        """Multiplication by B⁻¹, with a gradient that is one more such solve."""
        kept = self.rough(band).band
        if self._plain is None:
            with no_grad_no_autocast(band.device):
                self._plain = RoughCovariance(kept, plain=True)
        cholesky = self._plain.cholesky
        return lambda columns: FixedSolve.apply(columns, cholesky)

    def gain(self, factor: Tensor, band: Tensor) -> Tensor:
        rough = self.rough(band)
        if self._gain is None or not _same(self._gain[0], factor):
            with no_grad_no_autocast(band.device):
                self._gain = factor.clone(), predictor_gain(factor, rough.cholesky.solve)
            self._precision = None
        return self._gain[1]

    def drift(self, factor: Tensor, band: Tensor) -> Tensor:
        """Zero if the `last_` results are up to date. It is to be read along with other news."""
        kept = self._gain and (self._gain[0], self.last_rough.band)
        if not kept or not all(map(_alike, kept, (factor, band))):
            self.gain(factor, band)
            return band.new_zeros(())
        return torch.dist(kept[0], factor.detach(), 1) + torch.dist(kept[1], band, 1)

    @property
    def last_rough(self) -> RoughCovariance:
        assert self._rough is not None
        return self._rough

    @property
    def last_gain(self) -> Tensor:
        assert self._gain is not None
        return self._gain[1]

    @property
    def last_precision(self) -> Tensor:
        """`Σ⁻¹`, dense."""
        assert self._gain is not None
        if self._precision is None:
            with no_grad_no_autocast(self._gain[0].device):
                self._precision = dense_precision(self._gain[0], self.last_rough)
        return self._precision


def _alike(kept: Tensor, given: Tensor) -> bool:
    return (kept.device, kept.shape) == (given.device, given.shape)


def _same(kept: Tensor, given: Tensor) -> bool:
    return _alike(kept, given) and torch.equal(kept, given)
