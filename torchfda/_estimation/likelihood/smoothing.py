"""A roughness penalty on functions that were estimated with noise of covariance B / n.

The penalty is the integral of the squared third derivative, which is diagonal in a cosine basis
with the quadratics left free. Read as a Gaussian prior, its weight has a marginal likelihood in
closed form (empirical Bayes), so each function gets its own weight without any refitting.
"""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchfda._gaussian import RoughCovariance

_N_FREE, _MAX_COSINES = 3, 61
_MAX_FUNCTIONS = 192  # over all channels; an iteration costs their square
_N_WEIGHTS = 40
# Powers of the prior variances: from a first-derivative penalty, for jagged functions, to a fifth.
_POWERS = (1 / 3, 2 / 3, 1.0, 5 / 3)


class Noise(Protocol):
    """The covariance of the error that one curve puts on an estimated function."""

    @property
    def size(self) -> int:
        """The number of dimensions that it has."""

    @property
    def variance(self) -> Tensor:
        """Its mean variance."""

    def whiten(self, columns: Tensor) -> Tensor: ...

    def colour(self, white: Tensor) -> Tensor: ...


class Smoothed(NamedTuple):
    """p smoothed functions."""

    columns: Tensor  # (K, p)
    dof: Tensor  # (p,): their effective degrees of freedom
    dof_in_basis: Tensor  # (p,): the part of those that lies within the basis
    beyond: Tensor  # (n_white, p): what they had beyond the basis, whitened


class Basis(NamedTuple):
    """The quadratics, then cosines of rising frequency, each once for every channel."""

    functions: Tensor  # (K c, m)
    orders: Tensor  # (m,): the half-periods of each cosine, and 0 for a quadratic
    n_free: int


def smooth_basis(grid: Tensor, channels: int = 1, most: int = _N_FREE + _MAX_COSINES) -> Basis:
    """The basis on a grid, (K,)."""
    share = (grid - grid[0]) / (grid[-1] - grid[0])
    position = (share * (len(grid) - 1) + 0.5)[:, None] / len(grid)
    most = min(most, _N_FREE + _MAX_COSINES, _MAX_FUNCTIONS // channels)
    count = min(len(grid), max(most, 2 * _N_FREE))
    places = torch.arange(count, dtype=grid.dtype, device=grid.device)
    orders = (places - _N_FREE + 1).clamp_min(0)
    functions = torch.where(
        orders > 0, torch.cos(math.pi * position * orders), (2 * position - 1) ** places
    )
    each = torch.kron(functions, grid.new_ones(channels).diag())
    return Basis(each, orders.repeat_interleave(channels), min(count, _N_FREE) * channels)


def smooth_afterwards(columns: Tensor, grid: Tensor, wavelength: float) -> Tensor:
    """Smooth finished estimates, (K, p), as if their noise were white."""
    if wavelength == 0:
        return columns
    smoother = Smoother(smooth_basis(grid), RoughCovariance(torch.ones_like(grid)[None]), 1)
    by_time = columns.unflatten(0, (len(grid), -1))
    return smoother.smooth(by_time.flatten(1), wavelength).columns.reshape(columns.shape)


class Smoother:
    """The Demmler-Reinsch coordinates, in which the noise is white and the penalty diagonal."""

    def __init__(self, basis: Basis, noise: Noise, n_curves: float) -> None:
        self._noise, self._root_n, free = noise, math.sqrt(n_curves), basis.n_free
        white, triangle = torch.linalg.qr(noise.whiten(basis.functions))
        rotation, amplitude, _ = torch.linalg.svd(triangle[free:, free:] / basis.orders[free:] ** 3)
        self._axes = torch.cat([white[:, :free], white[:, free:] @ rotation], dim=1)
        # Scaled so that, in white noise, the cosine of k half-periods has amplitude 1 / k³.
        n_times = len(basis.functions) * _N_FREE / max(free, _N_FREE)
        self._amplitude = amplitude.clamp_min(1e-30) * (2 * noise.variance / n_times).sqrt()
        self._n_free, self._highest = free, basis.orders[-1]
        self._n_beyond = noise.size - len(basis.orders)

    def coordinates(self, columns: Tensor) -> Tensor:
        """The coordinates of `columns`, (K, p), within the basis: -> (m, p)."""
        return self._axes.mT @ self._noise.whiten(columns) * self._root_n

    def functions(self) -> Tensor:
        """The function of each coordinate, (K, m)."""
        return self._noise.colour(self._axes) / self._root_n

    def shrinkage(self, coordinates: Tensor, wavelength: float | None) -> Tensor:
        """The shrinkage factor of each coordinate: 1 keeps it, and 0 removes it."""
        along = coordinates[self._n_free :]
        if wavelength is None:
            factors = self._posterior_shrinkage(along)
        else:
            factors = 1 / (1 + ((wavelength / 2) ** 3 / self._amplitude[:, None]).square())
        return torch.cat([torch.ones_like(coordinates[: self._n_free]), factors.expand_as(along)])

    def smooth(self, columns: Tensor, wavelength: float | None = None) -> Smoothed:
        """Halve waves of `wavelength`, a share of the domain; None chooses for each column."""
        white = self._noise.whiten(columns) * self._root_n
        along = self._axes.mT @ white
        beyond, factors = white - self._axes @ along, self.shrinkage(along, wavelength)
        if wavelength is None:
            # Positive-part James-Stein shrinkage, two standard errors above the noise level.
            noise = self._n_beyond + 2 * math.sqrt(2 * self._n_beyond)
            factor_beyond = (1 - noise / beyond.square().sum(0).clamp_min(1e-30)).clamp_min(0)
        else:
            factor_beyond = 1 / (1 + (wavelength * self._highest / 2) ** 6)
        smoothed = self._axes @ (factors * along) + factor_beyond * beyond
        dof = factors.sum(0) + factor_beyond * self._n_beyond
        return Smoothed(self._noise.colour(smoothed / self._root_n), dof, factors.sum(0), beyond)

    def errors(self, dof: float) -> tuple[Tensor, float]:
        """The error of a function smoothed to `dof` effective degrees of freedom.

        Returns a root of its posterior covariance, (K, m), and the shrinkage beyond the basis.
        """
        along, count = self._amplitude, len(self._amplitude) + self._n_free
        halved = along[min(round(dof) - self._n_free, len(along) - 1) :][:1]
        factors = 1 / (1 + (halved / along).square() * (dof < count))
        factors = torch.cat([factors.new_ones(self._n_free), factors])
        return self.functions() * factors.sqrt(), max(dof - count, 0) / max(self._n_beyond, 1)

    def by_roughness(self, columns: Tensor) -> Tensor:
        """The rotation, (p, p), that separates smooth mixtures of `columns` from rough ones."""
        along = self.coordinates(columns)[self._n_free :]
        pooled = along.square().mean(1, keepdim=True).sqrt()
        factors = self._posterior_shrinkage(pooled, along.shape[1])
        rough = factors * along / self._amplitude[:, None]
        return torch.linalg.eigh(rough.mT @ rough).eigenvectors

    def _posterior_shrinkage(self, along: Tensor, copies: int = 1) -> Tensor:
        """The shrinkage factors, averaged over priors by their marginal likelihood."""
        if along.numel() == 0:
            return along
        log_prior = 2 * self._amplitude.log()
        steps = torch.linspace(0, 1, _N_WEIGHTS, dtype=along.dtype, device=along.device)
        cutoffs = torch.lerp(log_prior[0] + 5, log_prior[-1] - 12, steps)
        log_ratio = torch.cat([power * (log_prior - cutoffs[:, None]) for power in _POWERS])
        factors, noise_share = log_ratio.sigmoid(), (-log_ratio).sigmoid()
        log_likelihood = (noise_share.log().sum(1, keepdim=True) - noise_share @ along.square()) / 2
        return factors.mT @ (copies * log_likelihood).softmax(0)
