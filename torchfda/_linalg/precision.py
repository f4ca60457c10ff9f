"""Where and how sensitive arithmetic runs."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor


def working_dtype(device: torch.device) -> torch.dtype:
    """Return float64, or float32 on a device without it."""
    return torch.float32 if device.type == "mps" else torch.float64


def precise(values: Tensor, device: torch.device | None = None) -> Tensor:
    """Return `values` in the working dtype, on `device` if one is given."""
    device = device or values.device
    return values.to(device, working_dtype(device))


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    """Switch autocast off: in half precision `C Cᵀ` is indefinite."""
    if device.type == "meta":
        return nullcontext()
    return torch.autocast(device.type, enabled=False)
