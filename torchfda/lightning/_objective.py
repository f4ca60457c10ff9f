"""The masked loss of a minibatch, in a form whose gradient adds up over processes."""

import math

import torch
from torch import Tensor

from torchfda._estimation import covariance_of_rows, moments_of_curves, within_variance
from torchfda._linalg import precise
from torchfda.lightning._processes import place, total

# After this many steps a learning rate has halved. Falling as 1/t, it averages out the batches.
_HALVING_STEPS = 50


class BatchObjective:
    """Takes the mean, the variance bound and the units from a sample of curves, (n, K).

    A batch is centred on that mean and not on its own, so it may be of any size and be cut up in
    any way.
    """

    def __init__(self, sample: Tensor) -> None:
        self.mean, self.covariance = moments_of_curves(precise(sample))
        self._bound = self.covariance.variance().nan_to_num(0)
        self.scale = math.sqrt(self._bound.mean()) or 1.0

    def loss(self, factor: Tensor, curves: Tensor, bandwidth: int) -> Tensor:
        """This process's part of the loss, free of units. DDP averages the parts."""
        weight = share_weight(len(curves))
        factor = precise(factor) / self.scale
        if len(curves) == 0:
            return 0 * factor.sum()
        rows = (precise(curves) - self.mean.to(curves.device)) / self.scale
        seen, root_n = ~rows.isnan(), math.sqrt(len(rows))
        shares = None if seen.all() else seen.to(rows) / root_n
        off_band = covariance_of_rows(rows.nan_to_num(0) / root_n, shares).off_band(bandwidth)
        misfit, pull = off_band.misfit_and_pull(factor.detach())
        misfit = misfit - 4 * (pull * (factor - factor.detach())).sum()  # the known gradient
        return weight * misfit / ((len(factor) - bandwidth) * (len(factor) - bandwidth - 1))

    def admit(self, factor: Tensor) -> None:
        """Widen the bound to hold `factor`, which was fitted with more to go on than the sample."""
        self._bound = self._bound.maximum(factor.detach().to(self._bound).square().sum(1))

    @torch.no_grad()
    def clip(self, factor: Tensor) -> None:
        """Enforce `diag(C Cᵀ) ≤ diag(R)`, without which C can explode inside the band."""
        factor.copy_(within_variance(precise(factor), self._bound.to(factor.device)))

    def parameter_group(self, factor: Tensor, learning_rate: float) -> dict[str, object]:
        """Adam's settings for C, in the units of the data."""
        entry = self.scale / math.sqrt(max(factor.shape[1], 1))
        return {"params": [factor], "lr": learning_rate * entry, "eps": 1e-12 / entry}


def share_weight(n_own: int) -> float:
    """Multiplies a mean over this process's rows, so that DDP gives the mean over all rows."""
    return place()[1] * n_own / max(total(n_own), 1)


def decaying_adam(groups: list[dict[str, object]]) -> dict[str, object]:
    """Adam with a rate that depends on the step alone, so that a run can be extended."""
    optimizer = torch.optim.Adam(groups)
    decay = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda t: 1 / (1 + t / _HALVING_STEPS))
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}
