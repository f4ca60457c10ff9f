"""The exact covariance of one pass over curves that are spread over batches and processes."""

from typing import Any

import torch
from torch import Tensor

from torchfda._estimation import (
    Covariance,
    DenseCovariance,
    PairwiseSums,
    moments_of_curves,
    sums_of_curves,
)
from torchfda._linalg import for_fitting, to_working_dtype
from torchfda.lightning._processes import ALONE, Processes

# Beyond this many curves for each grid point, three K × K sums take less room than the curves.
_CURVES_PER_POINT = 3


class PassMoments:
    """Keeps the curves or their sums of products, whichever is smaller.

    Curves are flat rows of K values. `centre`, (K,), must be near the mean and the same in every
    process. Sums about it lose no digits, and those of several processes simply add up.
    """

    _count: int
    _kept: list[Tensor]
    _sums: Tensor | None

    def __init__(self, centre: Tensor, processes: Processes = ALONE, channels: int = 1) -> None:
        self._centre, self._processes = (
            to_working_dtype(for_fitting(centre.detach())).clone(),
            processes,
        )
        self._channels = channels
        self._clear()

    def add(self, curves: Tensor) -> None:
        """Count a batch, (n, K)."""
        self._kept.append(to_working_dtype(for_fitting(curves), self._centre.device) - self._centre)
        self._count += len(curves)
        if self._count > _CURVES_PER_POINT * len(self._centre):
            self._fold()

    def pooled(self) -> Covariance | None:
        """The covariance over all processes, or None below two curves. All must call this.

        The first process then holds everything, so its `state` is that of the pass.
        """
        count = self._processes.total(self._count)
        covariance: Covariance | None
        if count > _CURVES_PER_POINT * len(self._centre):
            self._sums = self._processes.summed(self._fold())
            covariance = _centred(self._sums, count, self._channels)
        else:
            self._kept = [self._processes.gathered(self._curves())]
            covariance = moments_of_curves(self._kept[0], self._channels)[1] if count > 1 else None
        self._count = count
        if self._processes.own > 0:
            self._clear()
        return covariance

    def state(self) -> dict[str, Any]:
        curves = self._curves()
        return {"centre": self._centre, "count": self._count, "curves": curves, "sums": self._sums}

    def restore(self, state: dict[str, Any]) -> None:
        device = self._centre.device
        self._centre = to_working_dtype(state["centre"], device)
        if self._processes.own == 0:
            self._count, self._kept = state["count"], [to_working_dtype(state["curves"], device)]
            self._sums = None if state["sums"] is None else to_working_dtype(state["sums"], device)

    def _clear(self) -> None:
        self._count = 0
        self._kept, self._sums = [], None

    def _curves(self) -> Tensor:
        return torch.cat(self._kept) if self._kept else self._centre[None][:0]

    def _fold(self) -> Tensor:
        """Add the kept curves to the sums, (3, K, K), which are laid out as in `PairwiseSums`."""
        curves = self._curves()
        own = sums_of_curves(curves, curves.new_ones(len(curves)))
        sums = torch.stack(own.about(torch.zeros_like(self._centre))[1:])
        self._kept, self._sums = [], sums if self._sums is None else self._sums + sums
        return self._sums


def _centred(sums: Tensor, count: int, channels: int) -> DenseCovariance:
    weight, deviations, _ = sums
    mean = deviations.diagonal() / weight.diagonal().clamp_min(1)
    products = PairwiseSums(torch.zeros_like(mean), *sums).about(mean).products
    return DenseCovariance(products / weight.clamp_min(1), weight / count, channels)
