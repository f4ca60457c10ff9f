"""Checking numbers and choices."""

import math
import numbers
from typing import Any

from torchfda._estimation import admissible_rank


def check_count(value: Any, name: str, minimum: int = 0) -> int:
    """Return `value` as an int of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")
    return int(value)


def check_number(value: Any, name: str, *, positive: bool = False) -> float:
    """Return `value` as a finite float that is not negative, or above zero if `positive`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    if not math.isfinite(value) or value < 0 or (positive and value == 0):
        bound = "positive" if positive else "not negative"
        raise ValueError(f"{name} must be finite and {bound}, got {value}.")
    return float(value)


def check_half_life(half_life: Any) -> float | None:
    """Return `half_life` as a positive float, or None for no forgetting."""
    return None if half_life is None else check_number(half_life, "half_life", positive=True)


def check_choice(value: Any, name: str, choices: tuple[str | None, ...]) -> None:
    """Refuse a value that is not one of `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")


def check_bandwidth(bandwidth: Any) -> int:
    """Return `bandwidth` as a count of grid steps."""
    if isinstance(bandwidth, numbers.Real) and not isinstance(bandwidth, numbers.Integral):
        raise TypeError(
            f"bandwidth must be an integer count of grid steps, got {bandwidth!r}. For a fraction "
            "delta of the domain, pass math.ceil(delta * n_points)."
        )
    return check_count(bandwidth, "bandwidth")


def check_identifiable(n_points: int, rank: int, bandwidth: int, channels: int = 1) -> None:
    """Refuse a rank that the entries beyond the band cannot determine."""
    most = admissible_rank(n_points, bandwidth, channels)
    if rank <= most:
        return
    advice = (
        f"the largest admissible rank is {most}"
        if most >= 0
        else f"no rank is admissible above bandwidth {admissible_rank(n_points, 0)}"
    )
    raise ValueError(
        f"Rank {rank} with bandwidth {bandwidth} is not identifiable on {n_points} points, as that "
        f"needs n_points >= 2 * (rank{' / channels' * (channels > 1)} + bandwidth + 1): {advice}."
    )


def check_level(level: Any) -> float:
    """Return `level` as a probability strictly between 0 and 1."""
    if check_number(level, "level", positive=True) >= 1:
        raise ValueError(f"level is a probability below 1, such as 0.95, got {level}.")
    return float(level)
