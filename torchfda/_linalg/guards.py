"""Refusing work that cannot succeed."""

from torch import Tensor

_MAX_BYTES = 8 * 2**30


def check_finite(values: Tensor, name: str) -> None:
    """Refuse NaN and infinities."""
    if not values.isfinite().all():
        raise ValueError(f"{name} must be finite, but holds NaN or an infinity.")


def within_memory(n_numbers: float) -> bool:
    """Whether so many float64 numbers are within reach."""
    return 8 * n_numbers <= _MAX_BYTES


def check_memory(n_numbers: float, request: str, remedy: str) -> None:
    """Refuse at once a request whose working memory, in float64 numbers, is out of reach."""
    if not within_memory(n_numbers):
        raise MemoryError(f"{request} needs about {8 * n_numbers / 2**30:,.0f} GB. {remedy}")
