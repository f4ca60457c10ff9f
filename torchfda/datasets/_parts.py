"""The smooth and the rough parts of the simulation study, and the noise that may contaminate it.

The covariance operator of each rough part has the top eigenvalue 0.09.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Legendre
from numpy.random import Generator

from torchfda._linalg import check_memory

# The first and last eigenvalue of each regime.
_REGIMES = {1: (1.45, 0.25), 2: (1.0, 0.04)}
_TOP_EIGENVALUE = 0.09
_SECOND_EIGENVALUE = 0.04
# Products such as 100 * 0.07 land just beside the whole number that they stand for.
_ROUNDING = 1e-12
_CORRELATION = 0.6  # between the rough parts of neighbouring channels
_REVERSION, _VOLATILITY = 0.7, 0.25  # of the Ornstein-Uhlenbeck noise
_SMOOTH_SHARE = 0.95  # of the variance of the smooth part and the high-frequency noise together
Draw = Callable[[int, Generator], np.ndarray]


def regime_eigenvalues(rank: int, regime: int, top: float | None) -> np.ndarray:
    """Equally spaced eigenvalues, largest first: (rank,)."""
    first, last = _REGIMES[regime]
    if top is None:
        top = last if (rank, regime) == (1, 1) else first
    if rank > 1 and top < last:
        raise ValueError(
            f"top_eigenvalue must be at least {last}, the last one of regime {regime}, got {top}."
        )
    return np.linspace(top, last, rank)


def waves(grid: np.ndarray, numbers: range) -> np.ndarray:
    """Members of the orthonormal system 1, √2 sin 2πt, √2 cos 2πt, ..., counted from 1: (m, K)."""
    number = np.array(numbers)[:, None]
    angle = 2 * np.pi * (number // 2) * grid
    return np.where(number > 1, np.sqrt(2), 1) * np.where(number % 2, np.cos(angle), np.sin(angle))


def fourier(grid: np.ndarray, rank: int) -> np.ndarray:
    """The first Fourier functions, or the first sine alone: (rank, K)."""
    return waves(grid, range(2, 3) if rank == 1 else range(1, rank + 1))


def analytic(grid: np.ndarray, rank: int) -> np.ndarray:
    """The first of the paper's five analytic functions: (rank, K)."""
    if rank > 5:
        raise ValueError(
            f"Scenarios B, E and H have five eigenfunctions, got rank={rank}. "
            "The other scenarios take higher ranks."
        )
    angle = 2 * np.pi * grid
    functions = [
        5 * grid * np.sin(angle),
        grid * np.cos(angle) - 3,
        5 * grid + np.sin(angle) - 2,
        np.cos(2 * angle) + (grid / 2) ** 2,
        6 * grid * (1 - grid),
    ]
    return np.stack(functions)[:rank]


def legendre(grid: np.ndarray, rank: int) -> np.ndarray:
    """Shifted Legendre polynomials in the paper's order of degrees, 2, 1, 0, 3, 4...: (rank, K)."""
    degrees = [2, 1, 0, *range(3, rank)][:rank]
    values = [Legendre.basis(degree)(2 * grid - 1) for degree in degrees]
    return np.reshape(values, (rank, len(grid)))


def orthonormalised(functions: np.ndarray) -> np.ndarray:
    """Gram-Schmidt under the midpoint rule, so that eigenvalues are exact on the grid: (r, K)."""
    rank, n_points = functions.shape
    if rank <= n_points:
        basis, triangle = np.linalg.qr(functions.T / np.sqrt(n_points))
        if (np.abs(triangle.diagonal()) > 1e-8).all():
            return (basis * np.sign(triangle.diagonal()) * np.sqrt(n_points)).T
    raise ValueError(f"n_points={n_points} is too few for {rank} independent eigenfunctions.")


def shared_functions(functions: np.ndarray, channels: int, rng: Generator) -> np.ndarray:
    """Give each later channel a random rotation of orthonormal functions: (r, K) -> (r, c K)."""
    normals = rng.standard_normal((channels - 1, len(functions), len(functions)))
    return np.hstack([functions, *(np.linalg.qr(normal)[0] @ functions for normal in normals)])


class RoughProcess(NamedTuple):
    """A covariance in band storage, (b + 1, K), and a way to draw n curves with it, (n, K)."""

    band: np.ndarray
    draw: Draw


def moving_average(grid: np.ndarray, delta: float, rng: Generator) -> RoughProcess:
    """A moving average of order ⌈K δ / 2⌉, with later weights uniform on (-1, 1)."""
    n_points = len(grid)
    order = math.ceil(n_points * delta / 2 * (1 - _ROUNDING))
    band = _empty_band(order, n_points)
    weights = np.append(1.0, rng.uniform(-1, 1, order))
    for lag, covariance in enumerate(np.correlate(weights, weights, "full")[order:]):
        band[lag, : n_points - lag] = covariance
    scale = _TOP_EIGENVALUE * n_points / _largest_eigenvalue(band)
    weights *= math.sqrt(scale)
    band *= scale

    def draw(n_curves: int, rng: Generator) -> np.ndarray:
        shocks = rng.standard_normal((n_curves, n_points + order))
        return np.stack([np.convolve(row, weights, "valid") for row in shocks])

    return RoughProcess(band, draw)


def triangles(grid: np.ndarray, delta: float, rng: Generator) -> RoughProcess:
    """Random multiples of one triangle on each interval of length δ."""
    sizes = _interval_sizes(grid, delta)
    return _local_functions([1 - np.abs(2 * _midpoints(size) - 1) for size in sizes])


def bridges(grid: np.ndarray, delta: float, rng: Generator) -> RoughProcess:
    """Random multiples of one fixed, reflected Brownian bridge on each interval of length δ."""
    functions = []
    for size in _interval_sizes(grid, delta):
        half_steps = rng.standard_normal(2 * size).cumsum()
        functions.append(np.abs(half_steps[::2] - _midpoints(size) * half_steps[-1]))
    return _local_functions(functions)


def correlated(process: RoughProcess, channels: int) -> RoughProcess:
    """Mix independent copies. Draws are (n, c, K), and the band runs by time and then channel."""
    n_lags, n_points = process.band.shape
    index = np.arange(channels)
    correlation = _CORRELATION ** np.abs(index[:, None] - index)
    band = _empty_band(n_lags - 1, n_points, channels).reshape(-1, n_points, channels)
    for first in index:
        lags, second = np.divmod(np.arange(first, len(band)), channels)
        band[: len(lags), :, first] = correlation[first, second, None] * process.band[lags]
    mixing = np.linalg.cholesky(correlation)

    def draw(n_curves: int, rng: Generator) -> np.ndarray:
        return mixing @ process.draw(n_curves * channels, rng).reshape(n_curves, channels, -1)

    return RoughProcess(band.reshape(len(band), -1), draw)


def contaminant(kind: str, grid: np.ndarray, eigenvalues: np.ndarray) -> Draw:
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
    """Exact paths from H(0) = 0, by Doob's representation as a time-changed Brownian motion."""
    clock = np.expm1(2 * _REVERSION * grid) / (2 * _REVERSION)
    steps = rng.standard_normal((n_curves, len(grid))) * np.sqrt(np.diff(clock, prepend=0))
    return _VOLATILITY * np.exp(-_REVERSION * grid) * steps.cumsum(axis=1)


def _midpoints(size: int) -> np.ndarray:
    return (np.arange(size) + 0.5) / size


def _interval_sizes(grid: np.ndarray, delta: float) -> np.ndarray:
    """How many grid points each interval of length δ holds, without the empty ones."""
    return np.unique(np.floor(grid / delta * (1 + _ROUNDING)), return_counts=True)[1]


def _local_functions(functions: list[np.ndarray]) -> RoughProcess:
    """The process whose eigenfunctions are `functions`, laid end to end on the grid."""
    sizes = [len(function) for function in functions]
    n_points = sum(sizes)
    owner = np.repeat(np.arange(len(sizes)), sizes)
    eigenvalues = np.append(_TOP_EIGENVALUE, np.linspace(_SECOND_EIGENVALUE, 0, len(sizes))[:-1])
    loadings = np.concatenate(functions)
    loadings *= np.sqrt(eigenvalues * n_points / np.bincount(owner, loadings**2))[owner]
    band = _empty_band(max(sizes) - 1, n_points)
    for lag in range(len(band)):
        end = n_points - lag
        band[lag, :end] = loadings[:end] * loadings[lag:] * (owner[:end] == owner[lag:])

    def draw(n_curves: int, rng: Generator) -> np.ndarray:
        return rng.standard_normal((n_curves, len(sizes)))[:, owner] * loadings

    return RoughProcess(band, draw)


def _empty_band(bandwidth: int, n_points: int, channels: int = 1) -> np.ndarray:
    of_channels = f"{channels} channels of " * (channels > 1)
    check_memory(
        3 * (bandwidth + 1) * n_points * channels**2,
        f"A bandwidth of {bandwidth:,} on {of_channels}{n_points:,} points",
        "Pass a smaller delta: it is a fraction of the domain.",
    )
    return np.zeros(((bandwidth + 1) * channels, n_points * channels))


def _largest_eigenvalue(band: np.ndarray) -> float:
    """Bisect on whether `shift · I - B` is positive definite, which is linear in K."""
    from scipy.linalg import cholesky_banded

    low, high = band[0, 0], band[0, 0] + 2 * np.abs(band[1:, 0]).sum()
    while high - low > 1e-9 * high:
        shift = (low + high) / 2
        shifted = -band
        shifted[0] += shift
        try:
            cholesky_banded(shifted, lower=True, check_finite=False)
            high = shift
        except np.linalg.LinAlgError:
            low = shift
    return float(high)
