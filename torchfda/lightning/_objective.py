"""The masked loss of a minibatch, in a form whose gradient adds up over processes."""

import math
from typing import Any

import torch
from torch import Tensor

from torchfda._estimation import covariance_of_rows, moments_of_curves, within_variance
from torchfda._linalg import to_working_dtype
from torchfda.lightning._units import Units


class BatchObjective:
    """Takes the mean, the variance bound and the units from a sample of curves.

    A batch is centred on that mean and not on its own, so it may be of any size and be cut up in
    any way. `mean` and `covariance` are of rows in `units`, by default those of the sample.
    """

    def __init__(self, sample: Tensor, units: Units | None = None) -> None:
        self.units = units = units or Units.of_curves(sample)
        self.mean, self.covariance = moments_of_curves(units.rows(sample), units.layout.width)
        self._bound = self.covariance.variance().nan_to_num(0)
        self.scale = math.sqrt(self._bound.mean()) or 1.0

    def loss(self, factor: Tensor, curves: Tensor, bandwidth: int) -> Tensor:
        """The loss of a batch, free of units."""
        factor, layout = self.units.columns(factor) / self.scale, self.units.layout
        if len(curves) == 0:
            return 0 * factor.sum()
        rows = (self.units.rows(curves) - to_working_dtype(self.mean, curves.device)) / self.scale
        seen, root_n = ~rows.isnan(), math.sqrt(len(rows))
        shares = None if seen.all() else seen.to(rows) / root_n
        covariance = covariance_of_rows(rows.nan_to_num(0) / root_n, shares, layout.width)
        misfit, pull = covariance.off_band(bandwidth).misfit_and_pull(factor.detach())
        misfit = misfit - 4 * (pull * (factor - factor.detach())).sum()  # the known gradient
        beyond = layout.n_points - bandwidth
        return misfit / (layout.width**2 * beyond * (beyond - 1))

    def admit(self, factor: Tensor) -> None:
        """Widen the bound to hold `factor`, which was fitted with more to go on than the sample."""
        columns = self.units.columns(factor.detach()).to(self._bound)
        self._bound = self._bound.maximum(columns.square().sum(1))

    @torch.no_grad()
    def clip(self, factor: Tensor) -> None:
        """Enforce `diag(C Cᵀ) ≤ diag(R)`, without which C can explode inside the band."""
        columns = within_variance(
            self.units.columns(factor), to_working_dtype(self._bound, factor.device)
        )
        factor.copy_(self.units.factor(columns))

    def parameter_group(self, factor: Tensor) -> dict[str, Any]:
        """Adam's settings for C, whose entries are about `unit` times their channel's scale."""
        unit = self.scale / math.sqrt(max(factor.shape[-1], 1))
        group = {"params": [factor], "unit": unit, "eps": 1e-12 / unit}
        return group | {"channel_scale": self.units.scale.tolist()}
