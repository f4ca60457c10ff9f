"""Correlated channels, each of which has the spectra of a one-channel simulation."""

import numpy as np
from numpy.random import Generator

from torchfda._linalg import check_memory
from torchfda.datasets._rough import RoughProcess

_CORRELATION = 0.6  # between the rough parts of neighbouring channels


def shared_functions(functions: np.ndarray, channels: int, rng: Generator) -> np.ndarray:
    """Give each later channel a random rotation of orthonormal functions: (r, K) -> (r, c K)."""
    normals = rng.standard_normal((channels - 1, len(functions), len(functions)))
    return np.hstack([functions, *(np.linalg.qr(normal)[0] @ functions for normal in normals)])


def correlated(process: RoughProcess, channels: int) -> RoughProcess:
    """Mix independent copies. Draws are (n, c, K), and the band runs by time and then channel."""
    n_lags, n_points = process.band.shape
    check_memory(
        3 * n_lags * n_points * channels**2,
        f"A bandwidth of {n_lags - 1:,} on {channels} channels of {n_points:,} points",
        "Pass a smaller delta: it is a fraction of the domain.",
    )
    index = np.arange(channels)
    correlation = _CORRELATION ** np.abs(index[:, None] - index)
    band = np.zeros((n_lags * channels, n_points, channels))
    for first in index:
        lags, second = np.divmod(np.arange(first, len(band)), channels)
        band[: len(lags), :, first] = correlation[first, second, None] * process.band[lags]
    mixing = np.linalg.cholesky(correlation)

    def draw(n_curves: int, rng: Generator) -> np.ndarray:
        return mixing @ process.draw(n_curves * channels, rng).reshape(n_curves, channels, -1)

    return RoughProcess(band.reshape(len(band), -1), draw)
