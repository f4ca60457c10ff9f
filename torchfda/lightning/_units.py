"""Curves and factors as the estimators take them: flat, with each channel in its own unit."""

from typing import NamedTuple

from torch import Tensor

from torchfda import BandedLowRankCovariance
from torchfda._input import Layout, channel_scale
from torchfda._linalg import to_working_dtype


def layout_of(curves: Tensor) -> Layout:
    """That of a batch, (n, K) or (n, c, K)."""
    return Layout(curves.shape[-1], curves.shape[1] if curves.ndim == 3 else None)


class Units(NamedTuple):
    """A layout of N values, and the unit of each channel, (c,)."""

    layout: Layout
    scale: Tensor

    @classmethod
    def of_model(cls, model: BandedLowRankCovariance) -> "Units":
        return cls(Layout(model.n_points, model.channels), model.channel_scale.clone())

    @classmethod
    def of_curves(cls, curves: Tensor) -> "Units":
        """The units that a model takes when it is first fitted to `curves`."""
        layout = layout_of(curves)
        return cls(layout, channel_scale(to_working_dtype(layout.rows(curves)), layout.width))

    def rows(self, curves: Tensor) -> Tensor:
        """(..., *shape) -> (n, N)."""
        return to_working_dtype(self.layout.rows(curves)) / self._of_values(curves)

    def columns(self, factor: Tensor) -> Tensor:
        """(*shape, r) -> (N, r)."""
        return to_working_dtype(self.layout.columns(factor)) / self._of_values(factor)[:, None]

    def factor(self, columns: Tensor) -> Tensor:
        """(N, r) -> (*shape, r)."""
        return self.layout.factor(columns * self._of_values(columns)[:, None])

    def _of_values(self, like: Tensor) -> Tensor:
        return to_working_dtype(self.scale, like.device).repeat(self.layout.n_points)
