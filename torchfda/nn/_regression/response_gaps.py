"""Least squares on the seen values of response curves, by the solver for whole ones."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfda._gaussian import interpolate

_MAX_STEPS = 200  # a bound for responses so sparse that the fit is barely determined


def mean_responses(targets: Tensor, grid: Tensor) -> Tensor:
    """The mean of each point of (n, Q), borrowed from its neighbours where nothing was seen."""
    means = targets.nanmean(0)
    known = ~means.isnan().cpu()
    if known.sum() < 2:
        raise ValueError("targets must have values at two or more points of the output grid.")
    inside = grid.clamp(grid[known].min(), grid[known].max())
    return means.where(~means.isnan(), interpolate(means[known], grid[known], inside))


def as_noisy_as_seen(targets: Tensor, fitted: Tensor) -> Tensor:
    """Whole responses from which to choose a penalty.

    Filled gaps have no noise, and would ask for too little. Scaling up the seen residuals by the
    share seen keeps the mean right, whatever was fitted, and gives the noise of so few values.
    """
    share = (~targets.isnan()).to(targets).mean(0)
    return fitted + ((targets - fitted) / share).nan_to_num()


def self_consistent(
    targets: Tensor, start: Tensor, fit: Callable[[Tensor], Tensor], weights: Tensor
) -> Tensor:
    """Fill the gaps with what `fit` then predicts there, so that they have no say in it.

    `fit` is linear, and symmetric under `weights`, (Q,), so conjugate gradients apply.
    """
    gaps = targets.isnan()
    filled = start.where(gaps, targets)
    residual = direction = (fit(filled) - filled) * gaps
    size = (weights * residual.square()).sum()
    enough = torch.finfo(size.dtype).eps * (weights * (filled - filled.mean(0)).square()).sum()
    for _ in range(_MAX_STEPS):
        image = (direction - fit(direction)) * gaps
        curvature = (weights * direction * image).sum()
        if size <= enough or curvature <= 0:
            break
        filled, residual = (
            filled + size / curvature * direction,
            residual - size / curvature * image,
        )
        size, before = (weights * residual.square()).sum(), size
        direction = residual + size / before * direction
    return filled
