"""The dtype, device and mode in which sensitive arithmetic runs."""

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
    if values.device != device:  # a cast to or from float64 must happen on the side that has it
        values = (values if dtype == torch.float64 else values.to(dtype)).to(device)
    return values if values.dtype == dtype else values.to(dtype)


def for_fitting(values: Tensor) -> Tensor:
    """Move `values` to the CPU from a device without float64, which lacks `eigh` too."""
    return values.cpu() if values.device.type == "mps" else values


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh`, by way of the CPU on a device that lacks it."""
    values, vectors = torch.linalg.eigh(for_fitting(matrices))
    return values.to(matrices.device), vectors.to(matrices.device)


def check_finite(values: Tensor, name: str) -> None:
    """Refuse NaN and infinities."""
    if not values.isfinite().all():
        raise ValueError(f"{name} must be finite, but holds NaN or an infinity.")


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
