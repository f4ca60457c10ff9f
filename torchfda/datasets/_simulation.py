"""The simulation study of Descary and Panaretos, with the truth behind each sample."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfda._input import as_grid, check_choice, check_count, check_number
from torchfda._linalg import check_memory, to_dense
from torchfda.datasets._contamination import contaminant
from torchfda.datasets._rough import bridges, moving_average, triangles, white_noise
from torchfda.datasets._smooth import (
    analytic,
    fourier,
    legendre,
    orthonormalised,
    regime_eigenvalues,
)

_SCENARIOS = {
    "A": (fourier, moving_average),
    "B": (analytic, moving_average),
    "C": (legendre, moving_average),
    "D": (fourier, triangles),
    "E": (analytic, triangles),
    "F": (legendre, triangles),
    "G": (fourier, bridges),
    "H": (analytic, bridges),
    "I": (legendre, bridges),
    "white": (fourier, white_noise),
}
_VALUES_PER_CHUNK = 2**20


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Simulated curves, their parts, and the population that they were drawn from.

    Attributes:
        curves: `smooth + rough + noise`, (n, K).
        smooth: The smooth parts Y, (n, K).
        rough: The rough parts W, (n, K).
        noise: Measurement error plus contamination, (n, K).
        grid: The midpoints of K equal cells of [0, 1], (K,).
        factor: C, where the covariance of Y is `C Cᵀ`, (K, rank).
        rough_band: The covariance B of W plus the measurement error, stored as
            `rough_band[d, i] = B[i + d, i]`, (bandwidth + 1, K).
        eigenvalues: Those of the covariance operator of Y, largest first, (rank,).
        eigenfunctions: Its eigenfunctions, of unit L² norm, (rank, K).
    """

    curves: Tensor
    smooth: Tensor
    rough: Tensor
    noise: Tensor
    grid: Tensor
    factor: Tensor
    rough_band: Tensor
    eigenvalues: Tensor
    eigenfunctions: Tensor

    @property
    def rank(self) -> int:
        """The rank of the smooth covariance."""
        return self.factor.shape[1]

    @property
    def bandwidth(self) -> int:
        """The last lag, in grid steps, at which the rough covariance is not zero."""
        return len(self.rough_band) - 1

    def smooth_covariance(self) -> Tensor:
        """L, the covariance of `smooth`: (K, K)."""
        check_memory(len(self.grid) ** 2, "A dense covariance", "Use `factor` instead.")
        return self.factor @ self.factor.mT

    def rough_covariance(self) -> Tensor:
        """B, the covariance of `rough` plus the measurement error: (K, K)."""
        check_memory(3 * len(self.grid) ** 2, "A dense covariance", "Use `rough_band` instead.")
        return to_dense(self.rough_band)

    def covariance(self) -> Tensor:
        """L + B, the covariance of `curves` apart from any contamination: (K, K)."""
        return self.rough_covariance() + self.smooth_covariance()

    def __repr__(self) -> str:
        n_curves, n_points = self.curves.shape
        rank, bandwidth = self.rank, self.bandwidth
        return f"Simulation({n_curves=}, {n_points=}, {rank=}, {bandwidth=})"


def simulate(
    scenario: str = "A",
    n_curves: int = 300,
    n_points: int = 100,
    *,
    rank: int = 3,
    delta: float = 0.05,
    regime: int = 1,
    noise_variance: float = 0.0,
    contamination: str | None = None,
    top_eigenvalue: float | None = None,
    seed: int = 0,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str | None = None,
) -> Simulation:
    """Draw Gaussian curves of mean zero from the simulation study of Descary and Panaretos.

    Time and memory are linear in `n_points` at a fixed bandwidth. The population depends on `seed`
    but not on `n_curves`, so for held-out curves draw more and split them. `docs/data.md` lists the
    choices that the paper leaves open.

    Args:
        scenario: "A" to "I", or "white". The smooth eigenfunctions are Fourier (A, D, G, white),
            analytic (B, E, H) or Legendre (C, F, I). The rough part is a moving average (A to C),
            triangles (D to F), reflected Brownian bridges (G to I) or white noise.
        n_curves: The number of curves, n.
        n_points: The number of grid points, K.
        rank: The number of smooth components; 0 gives none. The analytic family has five.
        delta: The scale of the rough part, as a fraction of the domain.
        regime: 1 spaces the smooth eigenvalues from 1.45 to 0.25, above the top rough one of 0.09.
            2 spaces them from 1 to 0.04, so that the two spectra interlace.
        noise_variance: The variance of independent measurement errors.
        contamination: Global noise: "OU" (Ornstein-Uhlenbeck), "SHF" (the Fourier functions up to
            the 11th) or "RHF" (waves of 11 to 20 cycles).
        top_eigenvalue: Replaces the first smooth eigenvalue, which at rank 1 in regime 1 is 0.25.
        seed: Gives the same curves on every device. The global random state is not used.
        dtype: The floating type of the results.
        device: Where the results go; by default, torch's default device.

    Example:
        >>> simulate("D", 50, rank=3, delta=0.1)
        Simulation(n_curves=50, n_points=100, rank=3, bandwidth=9)
    """
    check_choice(scenario, "scenario", tuple(_SCENARIOS))
    n_curves = check_count(n_curves, "n_curves", 1)
    n_points = check_count(n_points, "n_points", 2)
    noise_variance = check_number(noise_variance, "noise_variance")
    if check_number(delta, "delta", positive=True) > 1:
        raise ValueError(f"delta is a fraction of the domain, at most 1, got {delta}.")
    if regime not in (1, 2):
        raise ValueError(f"regime must be 1 or 2, got {regime!r}.")
    if contamination is not None:
        check_choice(contamination, "contamination", ("OU", "SHF", "RHF"))
    if top_eigenvalue is not None:
        check_number(top_eigenvalue, "top_eigenvalue", positive=True)
    if not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
        raise TypeError(f"dtype must be a floating torch.dtype, got {dtype!r}.")

    # One stream for each ingredient, so that changing one option leaves the other parts alone.
    population_rng, smooth_rng, rough_rng, error_rng, contamination_rng = np.random.default_rng(
        check_count(seed, "seed")
    ).spawn(5)
    grid = as_grid(None, n_points).numpy()
    smooth_family, rough_family = _SCENARIOS[scenario]
    eigenvalues = regime_eigenvalues(check_count(rank, "rank"), regime, top_eigenvalue)
    eigenfunctions = orthonormalised(smooth_family(grid, rank))
    factor = eigenfunctions.T * np.sqrt(eigenvalues)
    band, draw_rough = rough_family(grid, delta, population_rng)
    band[0] += noise_variance
    draw_contamination = contaminant(contamination, grid, eigenvalues) if contamination else None

    def tensor(values: np.ndarray) -> Tensor:
        return torch.as_tensor(np.ascontiguousarray(values), dtype=dtype, device=device)

    smooth, rough, noise = (
        torch.zeros(n_curves, n_points, dtype=dtype, device=device) for _ in range(3)
    )
    chunk = max(1, _VALUES_PER_CHUNK // n_points)
    for start in range(0, n_curves, chunk):
        rows, count = slice(start, start + chunk), min(chunk, n_curves - start)
        smooth[rows] = tensor(smooth_rng.standard_normal((count, rank)) @ factor.T)
        rough[rows] = tensor(draw_rough(count, rough_rng))
        if noise_variance:
            noise[rows] = tensor(error_rng.normal(0, math.sqrt(noise_variance), (count, n_points)))
        if draw_contamination:
            noise[rows] += tensor(draw_contamination(count, contamination_rng))
    return Simulation(
        curves=(smooth + rough).add_(noise),
        smooth=smooth,
        rough=rough,
        noise=noise,
        grid=tensor(grid),
        factor=tensor(factor),
        rough_band=tensor(band),
        eigenvalues=tensor(eigenvalues),
        eigenfunctions=tensor(eigenfunctions),
    )
