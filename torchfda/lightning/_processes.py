"""Exchanges between processes, whose shares of a batch may be unequal or empty."""

from typing import NamedTuple, TypeVar

import torch
from lightning.pytorch import Trainer
from torch import Tensor, distributed

from torchfda._linalg import gathered_shares

T = TypeVar("T")


class Processes(NamedTuple):
    """This process among those of a run."""

    own: int = 0
    size: int = 1

    @classmethod
    def of(cls, trainer: Trainer | None) -> "Processes":
        """Ask the trainer, because torch's process group outlives the run that made it."""
        if trainer is None or trainer.world_size == 1 or not distributed.is_initialized():
            return cls()
        return cls(trainer.global_rank, trainer.world_size)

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

    def of_first(self, value: T) -> T:
        """The value that the first process passes."""
        box = [value]
        if self.size > 1:
            distributed.broadcast_object_list(box)
        return box[0]


ALONE = Processes()
