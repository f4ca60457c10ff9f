"""The paper's three competitors, written from its descriptions. Each maps R, (K, K), to its L."""

from functools import cache

import torch
from torch import Tensor


def truncated_kl(covariance: Tensor, explained: float = 0.95) -> Tensor:
    """Keep as many eigenfunctions as explain the given share of the variance."""
    values, vectors = torch.linalg.eigh(covariance)
    dropped = int((values.cumsum(0) <= (1 - explained) * values.sum()).sum())
    return vectors[:, dropped:] * values[dropped:] @ vectors[:, dropped:].T


def spline_smoothing(covariance: Tensor) -> Tensor:
    """The covariance of the curves after a cubic smoothing spline, whose penalty is set by GCV."""
    roughness, modes = _spline_modes(len(covariance))
    rotated = modes.T @ covariance @ modes
    kept = 1 / (1 + torch.logspace(-3, 8, 56, dtype=torch.float64)[:, None] * roughness)
    scores = (1 - kept).square() @ rotated.diagonal() / (1 - kept.mean(1)).square()
    smoother = modes * kept[scores.argmin()]
    return smoother @ rotated @ smoother.T


def pace(covariance: Tensor) -> Tensor:
    """Delete the diagonal and smooth the rest by local planes, with a kernel width set by GCV.

    This is the covariance estimator of Yao, Müller and Wang on a common grid, not their software.
    """
    off_diagonal = 1 - torch.eye(len(covariance), dtype=torch.float64)
    widths = (len(covariance) / 4) ** torch.linspace(0, 1, 10)  # in grid steps
    candidates = []
    for width in widths.tolist():
        surface, leverage = local_planes(covariance, width)
        misfit = ((surface - covariance) * off_diagonal).square().sum()
        candidates.append((float(misfit / (1 - leverage) ** 2), surface))
    return min(candidates, key=lambda candidate: candidate[0])[1]


def local_planes(covariance: Tensor, width: float) -> tuple[Tensor, float]:
    """The local linear fit to the off-diagonal entries, and their mean leverage."""
    kernels, weights = _plane_weights(len(covariance), width)
    off_diagonal = 1 - torch.eye(len(covariance), dtype=torch.float64)
    sums = [kernels[a] @ (covariance * off_diagonal) @ kernels[b].T for a, b in _PLANE_POWERS]
    leverage = (weights[..., 0] * off_diagonal).sum() / off_diagonal.sum()
    return (torch.stack(sums, -1) * weights).sum(-1), float(leverage)


_PLANE_POWERS = ((0, 0), (1, 0), (0, 1))  # of the two offsets, in a + b s + c t


@cache
def _plane_weights(n_points: int, width: float) -> tuple[list[Tensor], Tensor]:
    """Gaussian kernels times powers of the offset, and the intercept's row of each inverse Gram."""
    index = torch.arange(n_points, dtype=torch.float64)
    offsets = (index - index[:, None]) / width
    kernels = [torch.exp(-offsets.square() / 2) * offsets**power for power in range(3)]
    off_diagonal = 1 - torch.eye(n_points, dtype=torch.float64)
    entries = [
        kernels[a + c] @ off_diagonal @ kernels[b + d].T
        for a, b in _PLANE_POWERS
        for c, d in _PLANE_POWERS
    ]
    return kernels, torch.stack(entries, -1).unflatten(-1, (3, 3)).inverse()[..., 0]


@cache
def _spline_modes(n_points: int) -> tuple[Tensor, Tensor]:
    """The eigenpairs of the penalty ∫ f''² on the values of a natural spline with unit steps."""
    differences = torch.eye(n_points, dtype=torch.float64).diff(n=2, dim=0)
    lags = (torch.arange(n_points - 2) - torch.arange(n_points - 2)[:, None]).abs()
    overlap = (4 * (lags == 0) + (lags == 1)).double() / 6
    values, vectors = torch.linalg.eigh(differences.T @ torch.linalg.solve(overlap, differences))
    return values.clamp(min=0), vectors
