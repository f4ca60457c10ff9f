"""The timer and the result row that the speed benchmarks share."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import torch

Result = TypeVar("Result")


@dataclass(frozen=True)
class Row:
    """One piece of work, done by torchfda and by a peer. An error is None where none applies."""

    work: str
    peer: str
    seconds: float
    peer_seconds: float
    error: float | None = None
    peer_error: float | None = None
    target: str = ""

    @property
    def speedup(self) -> float:
        """How many times faster torchfda is than the peer."""
        return self.peer_seconds / self.seconds

    def __str__(self) -> str:
        ours, theirs = (
            "" if e is None else f", error {e:.1e}" for e in (self.error, self.peer_error)
        )
        return (
            f"{self.work}: {self.seconds:.3g} s{ours} | {self.peer}: {self.peer_seconds:.3g} s"
            f"{theirs} | {self.speedup:.3g} times as fast | target: {self.target or 'none'}"
        )


def best_time(
    work: Callable[[], Result], device: torch.device, *, repeats: int = 5, budget: float = 5.0
) -> tuple[float, Result]:
    """The shortest of `repeats` runs in seconds, and the last result.

    No further run starts once `budget` seconds are spent, so slow work runs once.
    """
    times: list[float] = []
    while True:
        _synchronise(device)
        start = time.perf_counter()
        result = work()
        _synchronise(device)
        times.append(time.perf_counter() - start)
        if len(times) >= repeats or sum(times) >= budget:
            return min(times), result


def _synchronise(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
