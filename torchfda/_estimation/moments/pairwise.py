"""Centred sums over the curves that have both points of a pair, which pool exactly."""

from typing import NamedTuple

from torch import Tensor


class PairwiseSums(NamedTuple):
    """With d the deviation from `centre`, entry (i, j) sums over the curves that have i and j."""

    centre: Tensor  # (K,): the mean of each point
    weight: Tensor  # (K, K): of 1
    deviations: Tensor  # (K, K): of d[i]
    products: Tensor  # (K, K): of d[i] d[j]

    def about(self, centre: Tensor) -> "PairwiseSums":
        """The same sums about another centre."""
        shift = (self.centre - centre)[:, None]
        cross = self.deviations * shift.mT
        products = self.products + (cross + cross.mT) + self.weight * (shift * shift.mT)
        return PairwiseSums(centre, self.weight, self.deviations + self.weight * shift, products)


def sums_of_curves(curves: Tensor, weights: Tensor) -> PairwiseSums:
    """From (n, K) curves with NaN at gaps, and their (n,) weights."""
    root = weights.sqrt()[:, None]
    seen, filled = root * ~curves.isnan(), curves.nan_to_num()
    totals = seen.square().sum(0)
    centre = weights @ filled / totals.where(totals > 0, 1)
    deviations = (filled - centre) * seen
    return PairwiseSums(centre, seen.mT @ seen, deviations.mT @ seen, deviations.mT @ deviations)


def pooled(old: PairwiseSums, new: PairwiseSums, decay: float) -> PairwiseSums:
    """Both sets of curves together, with the old weights multiplied by `decay`."""
    totals = decay * old.weight.diagonal() + new.weight.diagonal()
    centre = old.centre.lerp(new.centre, new.weight.diagonal() / totals.where(totals > 0, 1))
    pairs = zip(old.about(centre)[1:], new.about(centre)[1:], strict=True)
    return PairwiseSums(centre, *(decay * before + after for before, after in pairs))
