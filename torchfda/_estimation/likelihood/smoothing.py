"""A roughness penalty on functions that were estimated with noise of covariance B / n.

The penalty is the integral of the squared third derivative, which is diagonal in a cosine basis
with the quadratics left free. Read as a Gaussian prior, its weight has a marginal likelihood in
closed form, so each function gets its own weight without any refitting.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._gaussian import RoughCovariance

_N_FREE, _MAX_COSINES = 3, 61
_N_WEIGHTS = 40
# Powers of the prior variances: from a first-derivative penalty, for jagged functions, to a fifth.
_POWERS = (1 / 3, 2 / 3, 1.0, 5 / 3)


class Smoothed(NamedTuple):
    """p smoothed functions, with the evidence for each."""

    columns: Tensor  # (K, p)
    degrees_of_freedom: Tensor  # (p,)


def smooth_basis(grid: Tensor) -> Tensor:
    """The quadratics, then cosines of rising frequency: (K,) -> (K, m)."""
    position = ((grid - grid[0]) / (grid[-1] - grid[0]) * (len(grid) - 1) + 0.5)[:, None] / len(
        grid
    )
    orders = torch.arange(_MAX_COSINES + 1, dtype=grid.dtype, device=grid.device)
    columns = [(2 * position - 1) ** orders[:_N_FREE], torch.cos(math.pi * position * orders[1:])]
    return torch.cat(columns, dim=1)[:, : len(grid)]


def smooth_afterwards(columns: Tensor, grid: Tensor, wavelength: float) -> Tensor:
    """Smooth finished estimates, (K, p), as if their noise were white."""
    if wavelength == 0:
        return columns
    white = RoughCovariance(torch.ones_like(grid)[None])
    return Smoother(smooth_basis(grid), white, 1).smooth(columns, wavelength).columns


class Smoother:
    """Coordinates in which the noise is white and the penalty diagonal."""

    def __init__(self, basis: Tensor, rough: RoughCovariance, n_curves: float) -> None:
        self._rough, self._root_n = rough, math.sqrt(n_curves)
        white, triangle = torch.linalg.qr(rough.cholesky.whiten(basis))
        self._free = white[:, :_N_FREE]
        orders = torch.arange(1, basis.shape[1] + 1, dtype=basis.dtype, device=basis.device)
        prior = triangle[_N_FREE:, _N_FREE:] / orders[:-_N_FREE] ** 3
        rotation, amplitude, _ = torch.linalg.svd(prior)
        self._axes = white[:, _N_FREE:] @ rotation
        # Scaled so that, in white noise, the cosine of k half-periods has amplitude 1 / k³.
        self._amplitude = (
            amplitude.clamp_min(1e-30) * (2 * rough.band[0].mean() / len(basis)).sqrt()
        )
        self._n_beyond = len(basis) - basis.shape[1]

    def smooth(self, columns: Tensor, wavelength: float | None = None) -> Smoothed:
        """Halve waves of `wavelength`, a share of the domain; None chooses for each column."""
        white = self._rough.cholesky.whiten(columns) * self._root_n
        free, along = self._free @ (self._free.mT @ white), self._axes.mT @ white
        beyond = white - free - self._axes @ along
        if wavelength is None:
            kept = self._posterior_shrinkage(along)
            # What the basis cannot hold stays as far as it stands out from the noise.
            noise = self._n_beyond + 2 * math.sqrt(2 * self._n_beyond)
            kept_beyond = (1 - noise / beyond.square().sum(0).clamp_min(1e-30)).clamp_min(0)
        else:
            kept = 1 / (1 + ((wavelength / 2) ** 3 / self._amplitude[:, None]).square())
            kept = kept.expand_as(along)
            kept_beyond = along.new_full((1,), 1 / (1 + (wavelength * _MAX_COSINES / 2) ** 6))
        smoothed = free + self._axes @ (kept * along) + kept_beyond * beyond
        return Smoothed(
            self._rough.colour(smoothed / self._root_n),
            _N_FREE + kept.sum(0) + kept_beyond * self._n_beyond,
        )

    def by_roughness(self, columns: Tensor) -> Tensor:
        """The rotation, (p, p), that parts smooth mixtures of `columns` from rough ones."""
        along = self._axes.mT @ self._rough.cholesky.whiten(columns) * self._root_n
        kept = self._posterior_shrinkage(
            along.square().mean(1, keepdim=True).sqrt(), along.shape[1]
        )
        rough = kept * along / self._amplitude[:, None]
        return torch.linalg.eigh(rough.mT @ rough).eigenvectors

    def _posterior_shrinkage(self, along: Tensor, copies: int = 1) -> Tensor:
        """The share of each coordinate to keep, averaged over priors by their likelihood."""
        if len(along) == 0:
            return along
        log_prior = 2 * self._amplitude.log()
        steps = torch.linspace(0, 1, _N_WEIGHTS, dtype=along.dtype, device=along.device)
        cutoffs = torch.lerp(log_prior[0] + 5, log_prior[-1] - 12, steps)
        log_ratio = torch.cat([power * (log_prior - cutoffs[:, None]) for power in _POWERS])
        kept, lost = log_ratio.sigmoid(), (-log_ratio).sigmoid()
        log_likelihood = (lost.log().sum(1, keepdim=True) - lost @ along.square()) / 2
        return kept.mT @ (copies * log_likelihood).softmax(0)
