"""What the user asked for. None stands for "auto"."""

from collections.abc import Callable
from typing import NamedTuple


class Settings(NamedTuple):
    """Those of a module."""

    rank: int | None
    bandwidth: int | None
    smoothing: float | None


class Request(NamedTuple):
    """The settings, and the options of one fit."""

    rank: int | None
    bandwidth: int | None
    smoothing: float | None
    optimizer: str
    on_iteration: Callable[[], object]
