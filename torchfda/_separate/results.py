"""What a model makes of the curves of a file."""

import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchfda import BandedLowRankCovariance, fill_series
from torchfda._separate.source import Source, ids_of
from torchfda._separate.stored import Stored

LEVEL = 0.01  # of each of the two tests that mark a curve as odd
FLAT_LEVEL = 0.001  # lower, since calm curves are no fault
COVERAGE = 0.95  # of the intervals
_VALUES_AT_ONCE = 1_000_000  # bounds the working memory

_Item = TypeVar("_Item")


class Filled(NamedTuple):
    """Whole curves, (n, c, K), with an interval for each value. A measured value is its own.

    Gaps that are too long to fill stay NaN, here and in the smooth part.
    """

    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True, eq=False)
class Results:
    """Arrays of curves are (n, c, K), also with one channel, and on the scale of the file."""

    stored: Stored
    source: Source
    scaled: Tensor  # the curves in their own shape, on the scale of the model
    trusted: Tensor  # the same, with gaps for their spikes if robust
    scales: tuple[str, ...]  # of each channel in the model
    n_unfilled: int
    spikes: np.ndarray
    filled: Filled
    smooth: np.ndarray
    smooth_std: np.ndarray
    z_scores: np.ndarray
    scores: np.ndarray  # (n, rank)
    p_values: np.ndarray  # (n, 2): of the smooth and the rough part
    flat_p: np.ndarray  # (n,): the p-value of varying too little

    @classmethod
    @torch.no_grad()
    def of(cls, stored: Stored, source: Source, too_long: Tensor) -> "Results":
        """`too_long` flags the gaps to leave empty."""
        given = source.data.curves.double()
        model, scaler = stored.model, stored.scaler_for(given)
        curves = scaler(given)

        def restored(values: Tensor) -> Tensor:
            return scaler.inverse(values).masked_fill(too_long, torch.nan)

        def test(batch: Tensor) -> tuple[Tensor, ...]:
            odd, spikes = model.outliers(batch), model.despike(batch).isnan() & ~batch.isnan()
            return odd.points, torch.stack([odd.smooth, odd.rough], 1), odd.flat, spikes

        def separate(batch: Tensor) -> tuple[Tensor, ...]:
            parts = model.separate(batch)
            return parts.smooth, parts.smooth_std, parts.scores

        def predict(batch: Tensor) -> tuple[Tensor, ...]:
            law = fill_series(batch, model) if source.runs else model.conditional(batch)
            return law.mean, *law.interval(COVERAGE)

        z_scores, p_values, flat_p, spikes = _in_batches(test, curves, "Testing")
        # A spike stays in the filled curve and its rough part, but sways nothing else.
        trusted = curves.masked_fill(spikes, torch.nan) if stored.robust else curves
        predicted = _in_batches(predict, trusted, "Filling", source.runs)
        filled = Filled(*(_by_channel(restored(x).where(given.isnan(), given)) for x in predicted))
        smooth, smooth_std, scores = _in_batches(separate, trusted, "Separating")
        # A lost period of a log has the smooth part of what its neighbours suggest.
        if source.runs and (lost := trusted.isnan().flatten(1).all(1)).any():
            smooth[lost], _, scores[lost] = _in_batches(separate, predicted[0][lost], "Separating")
        if set(scaler.kinds) != {"identity"}:
            smooth_std = (restored(smooth + smooth_std) - restored(smooth - smooth_std)) / 2
        parts = restored(smooth), smooth_std.masked_fill(too_long, torch.nan), z_scores
        arrays = *map(_by_channel, parts), scores.numpy(), p_values.numpy(), flat_p.numpy()
        inputs = stored, source, curves, trusted, scaler.kinds, int(too_long.sum())
        return cls(*inputs, _by_channel(spikes), filled, *arrays)

    @property
    def model(self) -> BandedLowRankCovariance:
        return self.stored.model

    @cached_property
    def curves(self) -> np.ndarray:
        return _by_channel(self.source.data.curves.double())

    @cached_property
    def ids(self) -> np.ndarray:
        return ids_of(self.source.data)

    def name(self, index: int) -> str:
        return self.ids[index] if self.source.data.ids else f"curve {index}"

    @cached_property
    def channels(self) -> tuple[str, ...]:
        names, count = self.source.data.channel_names or self.source.columns, self.curves.shape[1]
        numbered = tuple(f"channel {i}" for i in range(count)) if count > 1 else ("value",)
        return names if len(names) == count else numbered

    def named(self, scales: Sequence[str]) -> str:
        """The channels whose scale is not the identity, in words."""
        pairs = zip(scales, self.channels, strict=True)
        return ", ".join(f"{scale} for {name}" for scale, name in pairs if scale != "identity")

    @cached_property
    def n_seen(self) -> np.ndarray:
        return np.isfinite(self.curves).sum((1, 2))

    @cached_property
    def odd(self) -> np.ndarray:
        return (self.p_values.min(1) < LEVEL) & (self.n_seen > 0)

    @cached_property
    def least_typical(self) -> np.ndarray:
        """The positions of the curves that have values, by their smaller p-value."""
        order = np.lexsort((-np.abs(self.largest_z[0]), self.p_values.min(1)))
        return order[self.n_seen[order] > 0]

    @cached_property
    def largest_z(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The z-score of each curve that is largest in size, its grid point and its channel."""
        z = self.z_scores.reshape(len(self.z_scores), -1)
        channel, place = np.divmod(largest := np.abs(z).argmax(1), self.z_scores.shape[2])
        return z[np.arange(len(z)), largest], self.source.points[place], channel


def with_progress(items: Sequence[_Item], doing: str) -> Iterable[_Item]:
    """Show a progress bar, on a terminal only."""
    return tqdm(items, doing, unit="", disable=not sys.stderr.isatty(), leave=False)


def _in_batches(
    function: Callable[[Tensor], tuple], curves: Tensor, doing: str, runs: Sequence[slice] = ()
) -> list[Tensor]:
    size = max(1, _VALUES_AT_ONCE // curves[0].numel())
    batches = [curves[run] for run in runs] or curves.split(size)
    parts = map(function, with_progress(batches, doing))
    return [torch.cat(part) for part in zip(*parts, strict=True)]


def _by_channel(curves: Tensor) -> np.ndarray:
    return curves.reshape(len(curves), -1, curves.shape[-1]).numpy()
