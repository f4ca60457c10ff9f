"""What a model makes of the curves of a file."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchfda import BandedLowRankCovariance
from torchfda._separate.progress import counted
from torchfda._separate.stored import Stored
from torchfda.datasets import CurveSet

LEVEL = 0.01  # a p-value below this marks a curve as odd
_VALUES_AT_ONCE = 1_000_000  # bounds the working memory


@dataclass(frozen=True, eq=False)
class Results:
    """Arrays of curves are (n, c, K), also with one channel."""

    stored: Stored
    data: CurveSet
    smooth: np.ndarray
    filled: np.ndarray
    z_scores: np.ndarray
    scores: np.ndarray  # (n, rank)
    p_values: np.ndarray  # (n, 2): of the smooth and the rough part

    @classmethod
    @torch.no_grad()
    def of(cls, stored: Stored, data: CurveSet) -> "Results":
        batches = data.curves.double().split(max(1, _VALUES_AT_ONCE // stored.model.mean.numel()))
        parts = [_separated(stored, batch) for batch in counted(batches, "Separating")]
        return cls(stored, data, *(torch.cat(part).numpy() for part in zip(*parts, strict=True)))

    @property
    def model(self) -> BandedLowRankCovariance:
        return self.stored.model

    @cached_property
    def curves(self) -> np.ndarray:
        return self.data.curves.double().numpy().reshape(self.smooth.shape)

    @cached_property
    def ids(self) -> tuple[str, ...]:
        return self.data.ids or tuple(map(str, range(len(self.curves))))

    @cached_property
    def points(self) -> np.ndarray:
        """The file's grid, or else positions."""
        return np.arange(self.model.n_points) if self.data.grid is None else self.data.grid.numpy()

    @cached_property
    def channels(self) -> tuple[str, ...]:
        return self.data.channel_names or tuple(f"channel {i}" for i in range(self.curves.shape[1]))

    @cached_property
    def n_seen(self) -> np.ndarray:
        return np.isfinite(self.curves).sum((1, 2))

    @cached_property
    def n_odd(self) -> int:
        return int((self.p_values.min(1) < LEVEL).sum())

    @cached_property
    def oddest(self) -> np.ndarray:
        """The positions of the curves that have values, oddest first."""
        order = np.lexsort((-np.abs(self.z_scores).max((1, 2)), self.p_values.min(1)))
        return order[self.n_seen[order] > 0]

    def worst_value(self, index: int) -> tuple[float, float, int]:
        """The largest z-score of a curve, its grid point and its channel."""
        z = self.z_scores[index]
        channel, place = divmod(int(np.abs(z).argmax()), z.shape[1])
        return float(z[channel, place]), float(self.points[place]), channel


def _separated(stored: Stored, curves: Tensor) -> tuple[Tensor, ...]:
    model, shape = stored.model, (len(curves), -1, stored.model.n_points)
    # A spike stays in the filled curve and its rough part, but sways nothing else.
    parts = model.separate(stored.cleaned(curves))
    filled = curves.where(~curves.isnan(), parts.smooth + parts.rough)
    odd = model.outliers(curves)
    arrays = (values.reshape(shape) for values in (parts.smooth, filled, odd.points))
    return *arrays, parts.scores, torch.stack([odd.smooth, odd.rough], 1)
