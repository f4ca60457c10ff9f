"""Observed curves, with what is known about them."""

from dataclasses import dataclass, field

from torch import Tensor


@dataclass(frozen=True, eq=False, repr=False)
class CurveSet:
    """Curves on a common grid, as CPU tensors.

    Attributes:
        curves: One curve a row, with NaN where a value is missing, (n, K) or (n, c, K).
        grid: The increasing grid points in float64, (K,), or None if the source has none.
        targets: What goes with each curve, with NaN where it is missing, (n, m), or None.
        target_names: The name of each column of `targets`.
        class_names: For each target given as text, its labels: `targets` holds their positions.
        ids: The name of each curve, or None if the source has none.
        channel_names: The name of each channel, if the source names any.
    """

    curves: Tensor
    grid: Tensor | None = None
    targets: Tensor | None = None
    target_names: tuple[str, ...] = ()
    class_names: dict[str, tuple[str, ...]] = field(default_factory=dict)
    ids: tuple[str, ...] | None = None
    channel_names: tuple[str, ...] = ()

    def __repr__(self) -> str:
        n_curves, n_points = len(self.curves), self.curves.shape[-1]
        channels = f", channels={self.curves.shape[1]}" * (self.curves.ndim == 3)
        return f"CurveSet({n_curves=}, {n_points=}{channels}, target_names={self.target_names})"
