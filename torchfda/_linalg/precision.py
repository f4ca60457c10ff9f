"""Where and how sensitive arithmetic runs."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch
from torch import Tensor


def working_dtype(device: torch.device) -> torch.dtype:
    """Return float64, or float32 on a device without it."""
    return torch.float32 if device.type == "mps" else torch.float64


def to_working_dtype(values: Tensor, device: torch.device | None = None) -> Tensor:
    """Return `values` in the working dtype, on `device` if one is given."""
    device = device or values.device
    dtype = working_dtype(device)
    return values if (values.dtype, values.device) == (dtype, device) else values.to(device, dtype)


def for_fitting(values: Tensor) -> Tensor:
    """Move `values` to the CPU from a device without float64, which lacks `eigh` too."""
    return values.cpu() if values.device.type == "mps" else values


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    """Switch autocast off: in half precision `C Cᵀ` is indefinite."""
    if device.type == "meta":
        return nullcontext()
    return torch.autocast(device.type, enabled=False)


@contextmanager
def no_grad_no_autocast(device: torch.device) -> Iterator[None]:
    """Compute tensors to keep: no graph, no autocast, and usable after inference mode has ended."""
    with torch.inference_mode(False), torch.no_grad(), without_autocast(device):
        yield
