"""The exact mean and covariance of a stream of curves, as a module."""

import torch
from torch import Tensor
from typing_extensions import Self

from torchfda._estimation import PairwiseSums, pooled, sums_of_curves
from torchfda._input import (
    TensorLike,
    as_curves,
    check_count,
    check_half_life,
    checked_names,
    merged_names,
    refuse_infinity,
)
from torchfda._linalg import check_memory, no_grad_no_autocast, to_working_dtype
from torchfda.nn._covariance.context import is_shared
from torchfda.nn._stored import StoredModule, check_shapes


class RunningCovariance(StoredModule):
    """The mean and covariance of all curves so far, however they were cut into batches.

    With gaps, the mean of a point comes from the curves that have it, and the covariance of a pair,
    about those means, from the curves that have both. It holds three (K, K) matrices in float64;
    on long grids use `BandedLowRankCovariance.partial_fit`.

    Args:
        n_points: The size K of the grid.
        half_life: The number of curves after which an old one counts half; by default never.

    >>> moments = RunningCovariance(2).update([[0.0, 0.0]]).update([[2.0, 4.0]])
    >>> moments.covariance().tolist()
    [[1.0, 2.0], [2.0, 4.0]]
    """

    _EXACT = ("count", "bits", *PairwiseSums._fields)

    count: Tensor
    bits: Tensor  # of the widest floating dtype seen

    def __init__(self, n_points: int, half_life: float | None = None) -> None:
        super().__init__()
        self.n_points = check_count(n_points, "n_points", 1)
        self.half_life = check_half_life(half_life)
        check_memory(
            10 * n_points**2,
            f"A running covariance on {n_points:,} points",
            "Use BandedLowRankCovariance.partial_fit, which is linear in the grid size.",
        )
        for name in ("count", "bits"):
            self.register_buffer(name, torch.tensor(0))
        self._register_description(self.count.device)
        for name in PairwiseSums._fields:
            shape = (n_points,) if name == "centre" else (n_points, n_points)
            self.register_buffer(name, to_working_dtype(torch.zeros(shape)))

    @property
    def n_curves(self) -> int:
        """The number of curves that were added, however little weight they still have."""
        return int(self.count)

    def update(self, curves: TensorLike) -> Self:
        """Add a batch of curves to the moments.

        Args:
            curves: (..., K), with NaN at gaps. The moments move to their device.

        Returns:
            This module.
        """
        names = checked_names(curves, self._names)
        curves = as_curves(curves, self.n_points, self.count.device)
        with no_grad_no_autocast(curves.device):
            refuse_infinity(rows := to_working_dtype(curves.reshape(-1, self.n_points)))
            ages = torch.arange(len(rows), dtype=rows.dtype, device=rows.device).flip(0)
            sums = sums_of_curves(rows, self._decay(1) ** ages)
            self._add(sums, self._decay(len(rows)), len(rows), torch.finfo(curves.dtype).bits)
        self._names = names
        return self

    def merge(self, other: "RunningCovariance") -> Self:
        """Add the curves of another running covariance, each with the weight it has there.

        Args:
            other: One with the same `n_points` and `half_life`. It is left as it is.

        Returns:
            This module.

        >>> first, second = RunningCovariance(1).update([[0.0]]), RunningCovariance(1)
        >>> first.merge(second.update([[4.0]])).mean().tolist()
        [2.0]
        """
        if not isinstance(other, RunningCovariance):
            raise TypeError(f"other must be a RunningCovariance, got {type(other).__name__}.")
        if (other.n_points, other.half_life) != (self.n_points, self.half_life):
            raise ValueError(f"n_points and half_life must agree to merge {other} into {self}.")
        names = merged_names(self._names, other._names)
        with no_grad_no_autocast(self.count.device):
            self._add(other._sums(self.count.device), 1.0, other.n_curves, int(other.bits))
        self._names = names
        return self

    def mean(self) -> Tensor:
        """Compute the mean of the curves so far.

        Returns:
            The mean, (K,), with NaN at a point that was never seen.
        """
        sums = self._sums(self.count.device)
        return self._result(sums.centre.where(sums.weight.diagonal() > 0, torch.nan))

    def covariance(self) -> Tensor:
        """Compute the covariance of the curves so far, with the divisor n.

        Returns:
            The covariance, (K, K), with zero for a pair of points that was never seen.
        """
        sums = self._sums(self.count.device)
        return self._result(sums.products / sums.weight.where(sums.weight > 0, 1))

    def extra_repr(self) -> str:
        return f"n_points={self.n_points}, half_life={self.half_life}"

    def _prepare_load(self, entries: dict[str, Tensor], version: int) -> None:
        check_shapes(entries, self._buffers)

    def _decay(self, count: int) -> float:
        return 1.0 if self.half_life is None else 0.5 ** (count / self.half_life)

    def _sums(self, device: torch.device) -> PairwiseSums:
        return PairwiseSums(
            *(to_working_dtype(getattr(self, name), device) for name in PairwiseSums._fields)
        )

    def _add(self, sums: PairwiseSums, decay: float, count: int, bits: int) -> None:
        device = sums.centre.device
        total = pooled(self._sums(device), sums, decay)
        if not total.products.sum().isfinite():
            raise ValueError("The curves hold values too large to compute with. Rescale them.")
        counts = {"count": self.count.to(device) + count, "bits": self.bits.clamp_min(bits)}
        for name, values in (total._asdict() | counts).items():
            old = getattr(self, name)
            setattr(self, name, old.copy_(values) if is_shared(old) else values)

    def _result(self, values: Tensor) -> Tensor:
        if self.n_curves == 0:
            raise RuntimeError("No curves have been seen yet. Call update(curves) first.")
        return values if self.bits == 64 else values.float()
