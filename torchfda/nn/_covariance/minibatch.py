"""The masked loss for curves that come in minibatches, which processes may share out."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._estimation import (
    Completion,
    Covariance,
    covariance_of_rows,
    moments_of_curves,
    within_variance,
)
from torchfda._input import Layout, channel_scale
from torchfda._linalg import to_working_dtype, without_autocast
from torchfda._warnings import ConvergenceWarning, warn
from torchfda.nn._covariance.model import BandedLowRankCovariance


class Units(NamedTuple):
    """Converts to and from flat rows of N values, with each channel in its own unit."""

    layout: Layout
    scale: Tensor  # (N,)

    @classmethod
    def of_model(cls, model: BandedLowRankCovariance, curves: Tensor | None = None) -> "Units":
        """The units of a fitted model, or those that a new one would take from `curves`."""
        layout, scale = model._layout, model.channel_scale
        if curves is not None and not model.is_fitted:
            scale = channel_scale(to_working_dtype(layout.rows(curves)), layout.width)
        return cls(layout, scale.repeat(layout.n_points))

    def rows(self, curves: Tensor) -> Tensor:
        """(..., *shape) -> (n, N)."""
        return to_working_dtype(self.layout.rows(curves)) / self._scale_for(curves)

    def curves(self, rows: Tensor) -> Tensor:
        """(..., N) -> (..., *shape)."""
        return self.layout.curves(rows * self._scale_for(rows))

    def columns(self, factor: Tensor) -> Tensor:
        """(*shape, r) -> (N, r)."""
        return to_working_dtype(self.layout.columns(factor)) / self._scale_for(factor)[:, None]

    def factor(self, columns: Tensor) -> Tensor:
        """(N, r) -> (*shape, r)."""
        return self.layout.factor(columns * self._scale_for(columns)[:, None])

    def _scale_for(self, values: Tensor) -> Tensor:
        return to_working_dtype(self.scale, values.device)


class MinibatchLoss:
    """The masked loss of standardised curves, with its mean and variance bound from a sample.

    A batch is centred on that mean and not on its own. So it may be of any size, and the gradients
    of its parts add up to that of the whole.
    """

    def __init__(self, model: BandedLowRankCovariance, sample: Tensor) -> None:
        self.units = units = Units.of_model(model, sample)
        self._mean, self._covariance = moments_of_curves(units.rows(sample), units.layout.width)
        self._bound = self._covariance.variance().nan_to_num(0)
        self.deviation = math.sqrt(self._bound.mean()) or 1.0
        if model.is_fitted:  # it may have had more to go on than the sample
            own = units.columns(model.factor.detach()).to(self._bound).square().sum(1)
            self._bound = self._bound.maximum(own)

    @classmethod
    def started(cls, model: BandedLowRankCovariance, sample: Tensor) -> "MinibatchLoss":
        """The loss for `model`. One that is not fitted gets the sample's principal components."""
        loss = cls(model, sample)
        if not model.is_fitted:
            start = Completion(loss._covariance, int(model.bandwidth)).start(int(model.rank))
            model.factor.detach().copy_(loss.units.factor(start))
            loss.clip(model.factor)
            model.fit_rough(sample, refine=False)
        return loss

    def __call__(self, factor: Tensor, curves: Tensor, bandwidth: int) -> Tensor:
        """The loss of a batch that holds at least one curve."""
        layout, mean = self.units.layout, to_working_dtype(self._mean, curves.device)
        with without_autocast(curves.device):
            factor = self.units.columns(factor) / self.deviation
            rows = (self.units.rows(curves) - mean) / self.deviation
            seen, root_n = ~rows.isnan(), math.sqrt(len(rows))
            shares = None if seen.all() else seen.to(rows) / root_n
            covariance = covariance_of_rows(rows.nan_to_num(0) / root_n, shares, layout.width)
            misfit, product = covariance.off_band(bandwidth).misfit_and_product(factor.detach())
            misfit = misfit - 4 * (product * (factor - factor.detach())).sum()  # adds the gradient
        beyond = layout.n_points - bandwidth
        return misfit / (layout.width**2 * beyond * (beyond - 1))

    @torch.no_grad()
    def clip(self, factor: Tensor) -> None:
        """Enforce `diag(C Cᵀ) ≤ diag(R)`, without which C can explode inside the band."""
        bound = to_working_dtype(self._bound, factor.device)
        factor.copy_(self.units.factor(within_variance(self.units.columns(factor), bound)))

    @torch.no_grad()
    def minimize(self, model: BandedLowRankCovariance, covariance: Covariance) -> None:
        """Set the factor to the minimum for a covariance of rows in `units`, by L-BFGS."""
        completion = Completion(covariance, int(model.bandwidth))
        minimum = completion.solve(completion.start(int(model.rank)))
        if not minimum.converged:
            warn("L-BFGS stopped short. Try a lower rank or a wider band.", ConvergenceWarning)
        model.factor.copy_(self.units.factor(minimum.point))
