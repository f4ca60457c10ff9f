"""Batches that are the same whatever the number of processes: each takes a slice, unpadded."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torchfda.lightning._batch import Batch, affordable, as_batch, first_curves
from torchfda.lightning._processes import ALONE, Processes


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
        loading: dict[str, Any] | None = None,
    ) -> None:
        self._read, self._rows = read, rows
        self._batch_size, self._seed = batch_size, seed
        self.n_curves, self.position = len(rows), 0
        self._workers: DataLoader[Any] | None = None
        if loading is not None:
            self._workers = DataLoader(
                _Reads(read), None, sampler=_Again(self._shares), collate_fn=_as_it_is, **loading
            )

    def __len__(self) -> int:
        return -(-len(self._rows) // self._batch_size)

    def __iter__(self) -> Iterator[Batch]:
        if self._workers is None:
            yield from map(self._read, self._shares())
        else:
            # It seeds the workers, whose draws must differ by epoch and by process.
            seed = hash((self._seed or 0, self.position, self.processes.own)) % 2**63
            self._workers.generator = torch.Generator().manual_seed(seed)
            yield from self._workers

    def sample(self, size: int) -> Batch:
        """Evenly spaced rows, or all if they are few. Every process gets the same."""
        if self.n_curves == 0:
            raise ValueError("No curves are left for training. Lower `validation` or `test`.")
        with torch.random.fork_rng(devices=[]):  # a Dataset may draw, and differently in each
            size = min(affordable(size, self._read(self._rows[:1])), self.n_curves)
            rows = self._rows[np.arange(size) * self.n_curves // size]
            return self._read(rows[self.processes.share(size)]).map(self.processes.gathered)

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


@dataclass
class _Reads(Dataset[Batch]):
    read: Callable[[np.ndarray], Batch]

    def __getitem__(self, rows: np.ndarray) -> Batch:
        return self.read(rows)


@dataclass
class _Again:
    """A generator that starts afresh in each epoch."""

    start: Callable[[], Iterator[np.ndarray]]

    def __iter__(self) -> Iterator[np.ndarray]:
        return self.start()


def _as_it_is(batch: Any) -> Any:
    return batch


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


def comes_again(loader: Any, by_default: bool) -> bool:
    """Whether each epoch brings the same curves. An iterable without a length does not tell."""
    items = loader._items if isinstance(loader, StreamBatches) else loader
    items = items.dataset if isinstance(items, DataLoader) else items
    return not isinstance(items, Iterator) and (isinstance(items, Sized) or by_default)


def _detached_copy(values: Tensor) -> Tensor:
    return values.detach().to("cpu", copy=True)  # a view would be sent with all of its base
