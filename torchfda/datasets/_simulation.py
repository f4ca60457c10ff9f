"""The simulation study of Descary and Panaretos, with the truth behind each sample."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfda._input import Layout, as_grid, check_choice, check_count, check_number
from torchfda._linalg import check_memory, to_dense
from torchfda.datasets import _parts

_FAMILIES = itertools.product(
    (_parts.moving_average, _parts.triangles, _parts.bridges),
    (_parts.fourier, _parts.analytic, _parts.legendre),
)
_SCENARIOS = dict(zip("ABCDEFGHI", _FAMILIES, strict=True))
_SCENARIOS["white"] = lambda grid, _, rng: _parts.moving_average(grid, 0.0, rng), _parts.fourier
_VALUES_PER_CHUNK = 2**20


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Simulated curves, their parts, and the population that they were drawn from.

    With c channels, (c, K) stands in place of K, and covariances are of `curves.flatten(-2)`.

    Attributes:
        curves: `smooth + rough + noise`, (n, K).
        smooth: The smooth parts Y, (n, K).
        rough: The rough parts W, (n, K).
        noise: Measurement error plus contamination, (n, K).
        grid: The midpoints of K equal cells of [0, 1], (K,).
        factor: C, where the covariance of Y is `C Cᵀ`, (K, rank).
        rough_band: The covariance B of W plus the measurement error, stored as
            `rough_band[d, i] = B[i + d, i]`, (bandwidth + 1, K). With channels, B is ordered by
            time and then by channel, as in the model: (c (bandwidth + 1), c K).
        eigenvalues: Those of the covariance operator of Y, largest first, (rank,).
        eigenfunctions: Its eigenfunctions, of unit L² norm over all channels, (rank, K).

    Example:
        >>> data = simulate("A", n_curves=5, n_points=20)
        >>> data.curves.allclose(data.smooth + data.rough), data.covariance().shape
        (True, torch.Size([20, 20]))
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
        return self.factor.shape[-1]

    @property
    def channels(self) -> int | None:
        """The number of channels, or None if the curves have no such axis."""
        return self.curves.shape[1] if self.curves.ndim == 3 else None

    @property
    def bandwidth(self) -> int:
        """The last lag, in grid steps, at which the rough covariance is not zero."""
        return len(self.rough_band) // self._layout.width - 1

    def smooth_covariance(self) -> Tensor:
        """Return the true covariance L of the smooth part as a dense matrix, (K, K)."""
        check_memory(self._layout.size**2, "A dense covariance", "Use `factor` instead.")
        factor = self.factor.flatten(0, -2)
        return factor @ factor.mT

    def rough_covariance(self) -> Tensor:
        """Return the true covariance B of the rough part plus the measurement error, (K, K)."""
        check_memory(3 * self._layout.size**2, "A dense covariance", "Use `rough_band` instead.")
        return self._layout.covariance(to_dense(self.rough_band))

    def covariance(self) -> Tensor:
        """Return the true covariance L + B of the curves, without any contamination, (K, K)."""
        return self.rough_covariance() + self.smooth_covariance()

    @property
    def _layout(self) -> Layout:
        return Layout(len(self.grid), self.channels)

    def __repr__(self) -> str:
        n_curves, n_points = len(self.curves), len(self.grid)
        channels = f", channels={self.channels}" * (self.channels is not None)
        rank, bandwidth = self.rank, self.bandwidth
        return f"Simulation({n_curves=}, {n_points=}, {rank=}, {bandwidth=}{channels})"


def simulate(
    scenario: str = "A",
    n_curves: int = 300,
    n_points: int = 100,
    *,
    channels: int | None = None,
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
        channels: With c channels, curves are (n, c, K). They share the smooth scores, and the
            rough parts of channels a and b have the correlation 0.6^|a - b|.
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

    Returns:
        A `Simulation`: the curves, (n, K), their parts, and the true covariances.

    Example:
        >>> simulate("D", 50, rank=3, delta=0.1)
        Simulation(n_curves=50, n_points=100, rank=3, bandwidth=9)
    """
    check_choice(scenario, "scenario", tuple(_SCENARIOS))
    n_curves = check_count(n_curves, "n_curves", 1)
    layout = Layout.checked(n_points, channels)
    n_points, width = layout.n_points, layout.width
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
    streams = np.random.default_rng(check_count(seed, "seed")).spawn(5)
    population_rng, smooth_rng, rough_rng, error_rng, contamination_rng = streams
    grid = as_grid(None, n_points).numpy()
    rough_family, smooth_family = _SCENARIOS[scenario]
    eigenvalues = _parts.regime_eigenvalues(check_count(rank, "rank"), regime, top_eigenvalue)
    functions = _parts.orthonormalised(smooth_family(grid, rank))
    band, draw_rough = _parts.correlated(rough_family(grid, delta, population_rng), width)
    functions = _parts.shared_functions(functions, width, population_rng)
    factor = functions.T * np.sqrt(eigenvalues)
    band[0] += noise_variance
    draw_noise = _parts.contaminant(contamination, grid, eigenvalues) if contamination else None

    def tensor(values: np.ndarray) -> Tensor:
        return torch.as_tensor(np.ascontiguousarray(values), dtype=dtype, device=device)

    def curves(values: np.ndarray) -> Tensor:
        return tensor(values.reshape(-1, *layout.shape))

    smooth = torch.zeros(n_curves, *layout.shape, dtype=dtype, device=device)
    rough, noise = torch.zeros_like(smooth), torch.zeros_like(smooth)
    chunk = max(1, _VALUES_PER_CHUNK // layout.size)
    for start in range(0, n_curves, chunk):
        rows, count = slice(start, start + chunk), min(chunk, n_curves - start)
        smooth[rows] = curves(smooth_rng.standard_normal((count, rank)) @ factor.T)
        rough[rows] = curves(draw_rough(count, rough_rng))
        if noise_variance:
            errors = error_rng.normal(0, math.sqrt(noise_variance), count * layout.size)
            noise[rows] = curves(errors)
        if draw_noise:
            noise[rows] += curves(draw_noise(count * width, contamination_rng))
    return Simulation(
        curves=(smooth + rough).add_(noise),
        smooth=smooth,
        rough=rough,
        noise=noise,
        grid=tensor(grid),
        factor=tensor(factor.reshape(*layout.shape, rank)),
        rough_band=tensor(band),
        eigenvalues=tensor(width * eigenvalues),
        eigenfunctions=curves(functions / math.sqrt(width)),
    )
