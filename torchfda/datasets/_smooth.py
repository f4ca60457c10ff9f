"""The smooth parts of the simulation study: eigenvalues and three families of eigenfunctions."""

import numpy as np
from numpy.polynomial import Legendre
from numpy.random import Generator

# The first and last eigenvalue of each regime.
_REGIMES = {1: (1.45, 0.25), 2: (1.0, 0.04)}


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
