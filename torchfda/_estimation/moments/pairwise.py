"""Exact moments of curves that come in batches, from centred sums that pool without loss."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfda._estimation.moments.covariance import Covariance, DenseCovariance, moments_of_curves

# Beyond this many curves for each grid point, three K × K sums take less room than the curves.
_CURVES_PER_POINT = 3


class PairwiseSums(NamedTuple):
    """With d the deviation from `centre`, entry (i, j) sums over the curves that have i and j."""

    centre: Tensor  # (K,): the mean of each point
    weight: Tensor  # (K, K): of 1
    deviations: Tensor  # (K, K): of d[i]
    products: Tensor  # (K, K): of d[i] d[j]

    def about(self, centre: Tensor) -> "PairwiseSums":
        """The sums of the same curves about another centre."""
        shift = (self.centre - centre)[:, None]
        cross = self.deviations * shift.mT
        products = self.products + (cross + cross.mT) + self.weight * (shift * shift.mT)
        return PairwiseSums(centre, self.weight, self.deviations + self.weight * shift, products)


def sums_of_curves(curves: Tensor, weights: Tensor) -> PairwiseSums:
    """The sums of curves, (n, K), with NaN at gaps and with weights, (n,)."""
    root = weights.sqrt()[:, None]
    seen, filled = root * ~curves.isnan(), curves.nan_to_num()
    totals = seen.square().sum(0)
    centre = weights @ filled / totals.where(totals > 0, 1)
    deviations = (filled - centre) * seen
    return PairwiseSums(centre, seen.mT @ seen, deviations.mT @ seen, deviations.mT @ deviations)


def pooled(old: PairwiseSums, new: PairwiseSums, decay: float) -> PairwiseSums:
    """The sums of both sets of curves, with the old weights multiplied by `decay`."""
    totals = decay * old.weight.diagonal() + new.weight.diagonal()
    centre = old.centre.lerp(new.centre, new.weight.diagonal() / totals.where(totals > 0, 1))
    pairs = zip(old.about(centre)[1:], new.about(centre)[1:], strict=True)
    return PairwiseSums(centre, *(decay * before + after for before, after in pairs))


class PooledCovariance:
    """The exact covariance of batches. It holds the curves or their sums, whichever is less."""

    def __init__(self, channels: int) -> None:
        self.count, self.channels = 0, channels
        self._curves: list[Tensor] = []
        self._sums: PairwiseSums | None = None

    def add(self, curves: Tensor) -> None:
        """Count a batch, (n, K), with NaN at gaps."""
        self._curves.append(curves)
        self.count += len(curves)
        if self.count > _CURVES_PER_POINT * curves.shape[1]:
            held = torch.cat(self._curves)
            self._add_sums(sums_of_curves(held, held.new_ones(len(held))))
            self._curves = [curves[:0]]

    def covariance(self) -> Covariance:
        """The pairwise covariance, as `moments_of_curves` gives it for all curves at once."""
        if self._sums is None:
            return moments_of_curves(torch.cat(self._curves), self.channels)[1]
        centre, weight, deviations, _ = self._sums
        sums = self._sums.about(centre + deviations.diagonal() / weight.diagonal().clamp_min(1))
        matrix = sums.products / weight.clamp_min(1)
        return DenseCovariance(matrix, weight / self.count, self.channels)

    def state(self) -> dict[str, Any]:
        """Plain values on the CPU for `merge`, with curves and sums taken about `centre`."""
        curves = torch.cat(self._curves).cpu()
        centre, *sums = (part.cpu() for part in self._sums or [curves.new_zeros(curves.shape[1])])
        state = {"count": self.count, "centre": centre, "curves": curves - centre}
        return state | {"sums": sums or None}

    def merge(self, state: dict[str, Any], device: torch.device) -> None:
        """Count the curves of another process, or of a checkpoint."""
        if state["sums"] is not None:
            self._add_sums(PairwiseSums(*(x.to(device) for x in (state["centre"], *state["sums"]))))
        self.count += state["count"] - len(state["curves"])
        self.add((state["curves"] + state["centre"]).to(device))

    def _add_sums(self, sums: PairwiseSums) -> None:
        self._sums = sums if self._sums is None else pooled(self._sums, sums, 1.0)
