"""Batches of curves, which do not depend on the number of processes: each takes a slice."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sized
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler

from torchfda._input import as_float_tensor
from torchfda._linalg import to_working_dtype
from torchfda.lightning._processes import Processes
from torchfda.nn._covariance import capped_count


class Batch(NamedTuple):
    """Curves, (n, K) or (n, c, K), and their targets, (n, m), if they have any."""

    curves: Tensor
    targets: Tensor | None = None

    def map(self, change: Callable[[Tensor], Tensor]) -> "Batch":
        return Batch(change(self.curves), None if self.targets is None else change(self.targets))

    def take(self, rows: slice) -> "Batch":
        return self.map(lambda values: values[rows])

    def cast_for(self, device: torch.device) -> "Batch":
        """Cast to float32 if `device` lacks float64. Nothing is moved."""
        return self if has_float64(device) else self.map(Tensor.float)


def has_float64(device: torch.device) -> bool:
    return to_working_dtype(torch.empty(0, device=device)).dtype == torch.float64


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
        size = capped_count(size, batch.curves)
        if count >= size:
            break
    if count == 0:
        raise ValueError("The training data hold no curves.")
    return concatenated(taken).take(slice(size))


def concatenated(batches: list[Batch]) -> Batch:
    if len(shapes := {tuple(batch.curves.shape[1:-1]) for batch in batches}) > 1:
        raise ValueError(f"All curves must have the same channels, got axes {sorted(shapes)}.")
    if len(sizes := {batch.curves.shape[-1] for batch in batches}) > 1:
        raise ValueError(f"All curves must have one length, got {sorted(sizes)}. Pad with NaN.")
    targets = [batch.targets for batch in batches if batch.targets is not None]
    curves = torch.cat([batch.curves for batch in batches])
    return as_batch((curves, torch.cat(targets) if targets else None))


class ArrayBatches:
    """Batches of some `rows` of a source, which gives a `Batch` when indexed by an array of rows.

    A batch depends only on how many came before it, so `position` is all that a resumed run needs.
    """

    processes = Processes()

    def __init__(
        self, source: Any, rows: np.ndarray, batch_size: int, seed: int | None, loading: Any
    ) -> None:
        self._source, self._rows, self._batch_size, self._seed = source, rows, batch_size, seed
        self.n_curves, self.position = len(rows), 0
        self._epoch: list[np.ndarray] = []  # the sampler of the workers
        self._workers = loading and DataLoader(source, None, sampler=self._epoch, **loading)

    def __len__(self) -> int:
        return -(-len(self._rows) // self._batch_size)

    def __iter__(self) -> Iterator[Batch]:
        if self._workers is None:
            yield from (self._source[rows] for rows in self._shares())
            return
        # It seeds the workers, whose draws must differ by epoch and by process.
        seed = hash((self._seed or 0, self.position, self.processes.own)) % 2**63
        self._epoch[:] = self._shares()
        self._workers.generator = torch.Generator().manual_seed(seed)
        yield from self._workers

    def sample(self, size: int) -> Batch:
        """Evenly spaced rows, or all if they are few. Every process gets the same."""
        if self.n_curves == 0:
            raise ValueError("No curves are left for training. Lower `validation` or `test`.")
        size = capped_count(min(size, self.n_curves), self._source[self._rows[:1]].curves)
        rows = self._rows[np.arange(size) * self.n_curves // size]
        return self._source[rows[self.processes.share(size)]].map(self.processes.gathered)

    def state_dict(self) -> dict[str, int]:
        return {"position": self.position}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self.position = state.get("position", 0)

    def _shares(self) -> Iterator[np.ndarray]:
        """This process's rows of each batch of an epoch."""
        order = None
        for position in range(self.position, self.position + len(self)):
            epoch, index = divmod(position, len(self))
            if order is None or index == 0:
                order = self._rows
                if self._seed is not None:
                    order = np.random.default_rng([self._seed, epoch]).permutation(order)
            rows = np.sort(order[index * self._batch_size :][: self._batch_size])
            yield rows[self.processes.share(len(rows))]


class StreamBatches:
    """The items of the first process's iterable, or if it is `sharded` those of every process."""

    processes = Processes()

    def __init__(self, items: Iterable[Any], sharded: bool = False) -> None:
        self._items, self._sharded = items, sharded
        self.is_iterator = isinstance(items, Iterator)
        self._ahead: list[Batch] = []  # what the sample took from an iterator
        self._empty: Batch | None = None

    def __iter__(self) -> Iterator[Batch]:
        ahead, self._ahead = self._ahead, []
        yield from itertools.chain(ahead, self._shares())

    def sample(self, size: int) -> Batch:
        """The first curves, which training will still see. Every process gets the same."""

        def whole_batches() -> Iterator[Batch]:
            yield from (share.map(self.processes.gathered) for share in list(self._ahead))
            for share in self._shares():
                if self.is_iterator:
                    self._ahead.append(share)
                yield share.map(self.processes.gathered)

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
            # A view would be sent with all of its base.
            copies = (batch.map(lambda x: x.detach().to("cpu", copy=True)) for batch in batches)
            while (batch := processes.broadcast(next(copies, None))) is not None:
                yield batch.take(processes.share(len(batch.curves)))

    def _own_batches(self) -> Iterator[Batch]:
        batches = map(as_batch, self._items)
        # A process whose shard has run out keeps step with empty batches.
        while self.processes.total((batch := next(batches, None)) is not None):
            if batch is not None:
                self._empty = batch.take(slice(0))
            if self._empty is None:
                raise ValueError("With sharded=True, every process needs at least one batch.")
            yield batch or self._empty


def repeats_its_curves(loader: Any, by_default: bool) -> bool:
    """Whether each epoch brings the same curves. An iterable without a length does not tell."""
    items = loader._items if isinstance(loader, StreamBatches) else loader
    items = items.dataset if isinstance(items, DataLoader) else items
    return not isinstance(items, Iterator) and (isinstance(items, Sized) or by_default)
