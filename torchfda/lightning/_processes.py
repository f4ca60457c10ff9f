"""Exchanges between processes, whose shares of a batch may be unequal or empty."""

import torch
from torch import Tensor, distributed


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
    index, count = place()
    if count == 1:
        return rows
    lengths = summed((torch.arange(count, device="cpu") == index) * len(rows)).tolist()
    padded = rows.new_zeros(max(lengths), *rows.shape[1:], device=_exchange_device())
    padded[: len(rows)] = rows.detach()
    parts = [torch.empty_like(padded) for _ in lengths]
    distributed.all_gather(parts, padded)
    return torch.cat([part[:n] for part, n in zip(parts, lengths, strict=True)]).to(rows.device)


def _exchange_device() -> torch.device:
    return torch.device("cuda" if distributed.get_backend() == "nccl" else "cpu")
