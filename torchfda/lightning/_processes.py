"""Exchanges between processes, whose shares of a batch may be unequal or empty."""

import torch
from torch import Tensor, distributed

from torchfda._linalg import gathered_shares


def place() -> tuple[int, int]:
    """The index of this process, and the number of processes."""
    if distributed.is_available() and distributed.is_initialized():
        return distributed.get_rank(), distributed.get_world_size()
    return 0, 1


def own_share(length: int) -> slice:
    """The consecutive rows of a batch that fall to this process."""
    index, count = place()
    return slice(length * index // count, length * (index + 1) // count)


def summed(values: Tensor) -> Tensor:
    """The sum over all processes."""
    if place()[1] == 1:
        return values
    total = values.detach().to(_exchange_device(), copy=True).contiguous()
    distributed.all_reduce(total)
    return total.to(values.device)


def total(count: int) -> int:
    """The sum of an integer over all processes."""
    return int(summed(torch.tensor(count, device="cpu")))


def gathered(rows: Tensor) -> Tensor:
    """The rows of all processes, in the order of the processes."""
    return rows if place()[1] == 1 else torch.cat(gathered_shares(rows))


def _exchange_device() -> torch.device:
    return torch.device("cuda" if distributed.get_backend() == "nccl" else "cpu")
