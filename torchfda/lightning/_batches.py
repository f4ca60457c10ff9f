"""Batches that are the same whatever the number of processes: each takes a slice, unpadded."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DistributedSampler

from torchfda._input import as_float_tensor
from torchfda._linalg import precise
from torchfda.lightning._processes import ALONE, Processes

# On long grids a sample is cut down to about this many values.
_SAMPLE_VALUES, _LEAST_SAMPLE = 2**24, 128


class Batch(NamedTuple):
    """Curves, (n, K) or (n, c, K), and their targets, (n, m), if they have any."""

    curves: Tensor
    targets: Tensor | None = None

    def map(self, change: Callable[[Tensor], Tensor]) -> "Batch":
        return Batch(change(self.curves), None if self.targets is None else change(self.targets))

    def take(self, rows: slice) -> "Batch":
        return self.map(lambda values: values[rows])

    def suited_to(self, device: torch.device) -> "Batch":
        """The same in float32, if that is all that `device` has. Nothing is moved."""
        return self if has_float64(device) else self.map(Tensor.float)


def has_float64(device: torch.device) -> bool:
    return precise(torch.empty(0, device=device)).dtype == torch.float64


def as_batch(item: Any, channels: int | None = None) -> Batch:
    """Accept a curve or a batch, alone or with targets. With `channels`, a matrix is one curve."""
    paired = isinstance(item, tuple | list) and len(item) in (1, 2) and np.ndim(item[0]) > 0
    targets = item[1] if paired and len(item) == 2 else None
    curves = torch.atleast_2d(as_float_tensor(item[0] if paired else item, "curves"))
    if curves.ndim > 3:
        raise ValueError(
            f"A batch of curves must have shape (n, K) or (n, c, K), got {tuple(curves.shape)}."
        )
    if channels is not None:
        if curves.shape[-2] != channels:
            raise ValueError(
                f"With channels={channels}, curves must have shape (..., {channels}, K), got "
                f"{tuple(curves.shape)}."
            )
        curves = curves if curves.ndim == 3 else curves[None]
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
        size = _affordable(size, batch)
        if count >= size:
            break
    if count == 0:
        raise ValueError("The training data hold no curves.")
    return joined(taken).take(slice(size))


def joined(batches: list[Batch]) -> Batch:
    if len(shapes := {tuple(batch.curves.shape[1:-1]) for batch in batches}) > 1:
        raise ValueError(f"All curves must have the same channels, got axes {sorted(shapes)}.")
    if len(sizes := {batch.curves.shape[-1] for batch in batches}) > 1:
        raise ValueError(f"All curves must have one length, got {sorted(sizes)}. Pad with NaN.")
    targets = [batch.targets for batch in batches if batch.targets is not None]
    curves = torch.cat([batch.curves for batch in batches])
    return as_batch((curves, torch.cat(targets) if targets else None))


def _affordable(size: int, like: Batch) -> int:
    return min(size, max(_LEAST_SAMPLE, _SAMPLE_VALUES // math.prod(like.curves.shape[1:])))


class ArrayBatches:
    """Batches of some rows of a source with random access, which `read` fetches.

    A batch depends only on how many came before it, so `position` is all that a resumed run needs.
    """

    processes: Processes = ALONE

    def __init__(
        self,
        read: Callable[[np.ndarray], Batch],
        rows: np.ndarray,
        batch_size: int,
        seed: int | None = None,
    ) -> None:
        self._read, self._rows = read, rows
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
            yield self._read(rows[self.processes.share(len(rows))])

    def sample(self, size: int) -> Batch:
        """Evenly spaced rows, or all if they are few. Every process gets the same."""
        if self.n_curves == 0:
            raise ValueError("No curves are left for training. Lower `validation` or `test`.")
        with torch.random.fork_rng(devices=[]):  # a Dataset may draw, and differently in each
            size = min(_affordable(size, self._read(self._rows[:1])), self.n_curves)
            rows = self._rows[np.arange(size) * self.n_curves // size]
            return self._read(rows[self.processes.share(size)]).map(self.processes.gathered)

    def state_dict(self) -> dict[str, int]:
        return {"position": self.position}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self.position = state.get("position", 0)


class StreamBatches:
    """The items of the first process's iterable, or if it is `sharded` those of every process."""

    processes: Processes = ALONE

    def __init__(self, items: Iterable[Any], sharded: bool = False) -> None:
        self._items, self._sharded = items, sharded
        self.one_shot = isinstance(items, Iterator)
        self._ahead: list[Batch] = []  # drawn from a one-shot iterator for the sample
        self._empty: Batch | None = None

    def __iter__(self) -> Iterator[Batch]:
        ahead, self._ahead = self._ahead, []
        yield from itertools.chain(ahead, self._shares())

    def sample(self, size: int) -> Batch:
        """The first curves, which training will still see. Every process gets the same."""

        def whole_batches() -> Iterator[Batch]:
            yield from (share.map(self.processes.gathered) for share in list(self._ahead))
            for share in self._shares():
                if self.one_shot:
                    self._ahead.append(share)
                yield share.map(self.processes.gathered)

        with torch.random.fork_rng(devices=[]):  # a DataLoader draws a seed
            return first_curves(whole_batches(), size)

    def _shares(self) -> Iterator[Batch]:
        processes = self.processes
        if processes.size == 1:
            yield from map(as_batch, self._items)
        elif self._sharded:
            yield from self._own_batches()
        elif isinstance(getattr(self._items, "sampler", None), DistributedSampler):
            raise ValueError(
                "A DistributedSampler hides curves from each process, and repeats some. Give the "
                "loader's dataset as the source."
            )
        else:
            # One process reads for all: each would shuffle a loader in its own way.
            batches = map(as_batch, self._items if processes.own == 0 else ())
            copies = (batch.map(_detached_copy) for batch in batches)
            while (batch := processes.of_first(next(copies, None))) is not None:
                yield batch.take(processes.share(len(batch.curves)))

    def _own_batches(self) -> Iterator[Batch]:
        batches = map(as_batch, self._items)
        # A process whose shard has run out keeps step with empty batches.
        while self.processes.total((batch := next(batches, None)) is not None):
            if batch is not None:
                self._empty = batch.take(slice(0))
                yield batch
            elif self._empty is not None:
                yield self._empty
            else:
                raise ValueError("With sharded=True, every process needs at least one batch.")


def _detached_copy(values: Tensor) -> Tensor:
    return values.detach().to("cpu", copy=True)  # a view would be sent with all of its base
