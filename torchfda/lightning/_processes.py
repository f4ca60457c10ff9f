"""Exchanges between processes, whose shares of a batch may be unequal or empty."""

from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, distributed

from torchfda._estimation import PooledCovariance
from torchfda._linalg import gathered_shares

T = TypeVar("T")


class Processes(NamedTuple):
    """This process among those of a run."""

    own: int = 0
    size: int = 1

    @classmethod
    def of(cls, owner: Any) -> "Processes":
        """Ask a module's or a data module's trainer, as torch's process group outlives its run."""
        with suppress(RuntimeError):  # a module may have no trainer
            if (trainer := owner.trainer) and distributed.is_initialized():
                return cls(trainer.global_rank, trainer.world_size)
        return cls()

    def share(self, length: int) -> slice:
        """The consecutive rows of a batch that fall to this process."""
        return slice(length * self.own // self.size, length * (self.own + 1) // self.size)

    def weight(self, n_own: int) -> float:
        """Multiplies a mean over this process's rows, so that DDP gives the mean over all rows."""
        return self.size * n_own / max(self.total(n_own), 1)

    def summed(self, values: Tensor) -> Tensor:
        """The sum over all processes."""
        if self.size == 1:
            return values
        device = "cuda" if distributed.get_backend() == "nccl" else "cpu"
        total = values.detach().to(device, copy=True).contiguous()
        distributed.all_reduce(total)
        return total.to(values.device)

    def total(self, count: int) -> int:
        """The sum of an integer over all processes."""
        return int(self.summed(torch.tensor(count, device="cpu")))

    def gathered(self, rows: Tensor) -> Tensor:
        """The rows of all processes, in the order of the processes."""
        return rows if self.size == 1 else torch.cat(gathered_shares(rows))

    def pooled(self, moments: PooledCovariance) -> PooledCovariance:
        """The moments of the curves of all processes, on the CPU if there are several."""
        if self.size == 1:
            return moments
        states: list[Any] = [None] * self.size
        distributed.all_gather_object(states, moments.state())
        total = PooledCovariance(moments.channels)
        for state in states:
            total.merge(state, torch.device("cpu"))
        return total

    def broadcast(self, value: T) -> T:
        """The value that the first process passes."""
        box = [value]
        if self.size > 1:
            distributed.broadcast_object_list(box)
        return box[0]
