"""Gathering rows from processes whose shares may be unequal or empty."""

import torch
from torch import Tensor, distributed


def gathered_shares(rows: Tensor, group: "distributed.ProcessGroup | None" = None) -> list[Tensor]:
    """The rows of each process of `group`, in order, on the device of `rows`."""
    device = "cuda" if distributed.get_backend(group) == "nccl" else "cpu"
    own = torch.tensor([len(rows)], device=device)
    counts = [torch.empty_like(own) for _ in range(distributed.get_world_size(group))]
    distributed.all_gather(counts, own, group)
    lengths = torch.cat(counts).tolist()
    padded = rows.new_zeros(max(lengths), *rows.shape[1:], device=device)
    padded[: len(rows)] = rows.detach()
    parts = [torch.empty_like(padded) for _ in lengths]
    distributed.all_gather(parts, padded, group)
    return [part[:length].to(rows.device) for part, length in zip(parts, lengths, strict=True)]
