"""Observed curves, with what is known about them."""

from dataclasses import dataclass, field

from torch import Tensor


@dataclass(frozen=True, eq=False, repr=False)
class CurveSet:
    """Curves on a common grid, as CPU tensors.

    Attributes:
        curves: One curve a row, with NaN where a value is missing, (n, K).
        grid: The increasing grid points in float64, (K,), or None if the source has none.
        targets: What goes with each curve, with NaN where it is missing, (n, m), or None.
        target_names: The name of each column of `targets`.
        class_names: For each target given as text, its labels: `targets` holds their positions.
        ids: The name of each curve, or None if the source has none.
    """

    curves: Tensor
    grid: Tensor | None = None
    targets: Tensor | None = None
    target_names: tuple[str, ...] = ()
    class_names: dict[str, tuple[str, ...]] = field(default_factory=dict)
    ids: tuple[str, ...] | None = None

    def __repr__(self) -> str:
        n_curves, n_points = self.curves.shape
        return f"CurveSet({n_curves=}, {n_points=}, target_names={self.target_names})"
