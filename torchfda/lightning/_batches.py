"""Batches that are the same whatever the number of processes: each takes a slice, unpadded."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfda._input import as_float_tensor
from torchfda.lightning._processes import gathered, own_share, total

# On long grids a sample is cut down to about this many values.
_SAMPLE_VALUES, _LEAST_SAMPLE = 2**24, 128


class Batch(NamedTuple):
    """Curves, (n, K), and their targets, (n, m), if they have any."""

    curves: Tensor
    targets: Tensor | None = None

    def take(self, rows: slice) -> "Batch":
        return Batch(self.curves[rows], None if self.targets is None else self.targets[rows])

    def gathered(self) -> "Batch":
        curves = gathered(self.curves)
        return Batch(curves, None if self.targets is None else gathered(self.targets))


def as_batch(item: Any) -> Batch:
    """Accept a curve, a matrix of curves, or either of them paired with targets."""
    paired = isinstance(item, tuple | list) and len(item) in (1, 2) and np.ndim(item[0]) > 0
    targets = item[1] if paired and len(item) == 2 else None
    curves = torch.atleast_2d(as_float_tensor(item[0] if paired else item, "curves"))
    if curves.ndim != 2:
        raise ValueError(f"A batch of curves must have shape (n, K), got {tuple(curves.shape)}.")
    if curves.isinf().any():
        raise ValueError("curves hold an infinity. Mark a missing value with NaN.")
    curves = curves.to(torch.promote_types(curves.dtype, torch.float32))
    if targets is None:
        return Batch(curves)
    targets = as_float_tensor(targets, "targets", curves.device)
    if targets.ndim < 2:
        targets = targets.reshape(1, -1) if len(curves) == 1 else targets.reshape(-1, 1)
    if targets.ndim != 2 or len(targets) != len(curves):
        raise ValueError(
            f"targets must have one row for each of {len(curves)} curves, got shape "
            f"{tuple(targets.shape)}."
        )
    if targets.isinf().any():
        raise ValueError("targets hold an infinity. Mark a missing label with NaN.")
    return Batch(curves, targets)


def first_curves(batches: Iterable[Batch], size: int) -> Batch:
    """Join batches until they hold `size` curves, or fewer on a long grid."""
    taken, count = [], 0
    for batch in batches:
        taken.append(batch)
        count += len(batch.curves)
        size = _affordable(size, batch.curves.shape[1])
        if count >= size:
            break
    if count == 0:
        raise ValueError("The training data hold no curves.")
    targets = [batch.targets for batch in taken if batch.targets is not None]
    curves = torch.cat([batch.curves for batch in taken])
    return Batch(curves, torch.cat(targets) if targets else None).take(slice(size))


def _affordable(size: int, n_points: int) -> int:
    return min(size, max(_LEAST_SAMPLE, _SAMPLE_VALUES // n_points))


class ArrayBatches:
    """Batches of some rows of an array, which may be a memory map.

    A batch depends only on how many came before it, so `position` is all that a resumed run needs.
    """

    def __init__(
        self, curves: Any, targets: Any, rows: np.ndarray, batch_size: int, seed: int | None = None
    ) -> None:
        self._curves, self._targets, self._rows = curves, targets, rows
        self._batch_size, self._seed = batch_size, seed
        self.n_curves, self.position = len(rows), 0

    def __len__(self) -> int:
        return -(-len(self._rows) // self._batch_size)

    def __iter__(self) -> Iterator[Batch]:
        order = None
        for position in range(self.position, self.position + len(self)):
            epoch, index = divmod(position, len(self))
            if order is None or index == 0:
                order = self._rows
                if self._seed is not None:
                    order = np.random.default_rng([self._seed, epoch]).permutation(order)
            rows = np.sort(order[index * self._batch_size :][: self._batch_size])
            yield self._read(rows[own_share(len(rows))])

    def sample(self, size: int) -> Batch:
        """Evenly spaced rows, or all if they are few. Every process gets the same."""
        size = min(_affordable(size, self._curves.shape[1]), len(self._rows))
        if size == 0:
            raise ValueError("No curves are left for training. Lower `validation` or `test`.")
        return self._read(self._rows[np.arange(size) * len(self._rows) // size])

    def state_dict(self) -> dict[str, int]:
        return {"position": self.position}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self.position = state["position"]

    def _read(self, rows: np.ndarray) -> Batch:
        targets = None if self._targets is None else self._targets[rows]
        return as_batch((self._curves[rows], targets))


class StreamBatches:
    """The items of an iterable, which is the same in every process unless it is `sharded`."""

    def __init__(self, items: Iterable[Any], sharded: bool = False) -> None:
        self._items, self._sharded = items, sharded
        self._one_shot = isinstance(items, Iterator)
        self._ahead: list[Batch] = []  # drawn from a one-shot iterator for the sample
        self._empty: Batch | None = None

    def __iter__(self) -> Iterator[Batch]:
        ahead, self._ahead = self._ahead, []
        yield from itertools.chain(ahead, self._shares())

    def sample(self, size: int) -> Batch:
        """The first curves, which training will still see. Every process gets the same."""

        def whole_batches() -> Iterator[Batch]:
            yield from (share.gathered() for share in list(self._ahead))
            for share in self._shares():
                if self._one_shot:
                    self._ahead.append(share)
                yield share.gathered()

        with torch.random.fork_rng(devices=[]):  # a DataLoader draws a seed
            return first_curves(whole_batches(), size)

    def _shares(self) -> Iterator[Batch]:
        batches = map(as_batch, self._items)
        if not self._sharded:
            yield from (batch.take(own_share(len(batch.curves))) for batch in batches)
            return
        # A process whose shard has run out keeps step with empty batches.
        while total((batch := next(batches, None)) is not None):
            if batch is not None:
                self._empty = batch.take(slice(0))
                yield batch
            elif self._empty is not None:
                yield self._empty
            else:
                raise ValueError("With sharded=True, every process needs at least one batch.")
