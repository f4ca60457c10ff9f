"""Global, high-frequency noise, which belongs to neither part of the model."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from torchfda.datasets._smooth import waves

_REVERSION, _VOLATILITY = 0.7, 0.25
_SMOOTH_SHARE = 0.95


def contaminant(
    kind: str, grid: np.ndarray, eigenvalues: np.ndarray
) -> Callable[[int, Generator], np.ndarray]:
    """Return a way to draw n curves, (n, K), of the kind "OU", "SHF" or "RHF"."""
    if kind == "OU":
        return lambda n_curves, rng: _ornstein_uhlenbeck(grid, n_curves, rng)
    rank = len(eigenvalues)
    numbers = range(rank + 1, 12) if kind == "SHF" else range(22, 42)
    if rank == 0 or not numbers:
        raise ValueError(
            f"contamination={kind!r} is defined relative to a smooth part of rank "
            f"{'1 to 10' if kind == 'SHF' else '1 or more'}, got rank={rank}."
        )
    variance = eigenvalues.sum() * (1 / _SMOOTH_SHARE - 1) / len(numbers)
    loadings = np.sqrt(variance) * waves(grid, numbers)
    return lambda n_curves, rng: rng.standard_normal((n_curves, len(loadings))) @ loadings


def _ornstein_uhlenbeck(grid: np.ndarray, n_curves: int, rng: Generator) -> np.ndarray:
    """Exact paths from H(0) = 0, as a Brownian motion on a faster clock, damped."""
    clock = np.expm1(2 * _REVERSION * grid) / (2 * _REVERSION)
    steps = rng.standard_normal((n_curves, len(grid))) * np.sqrt(np.diff(clock, prepend=0))
    return _VOLATILITY * np.exp(-_REVERSION * grid) * steps.cumsum(axis=1)
