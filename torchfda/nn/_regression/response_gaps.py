"""Least squares on response curves with gaps, by the solver for complete ones."""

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


def pseudo_responses(targets: Tensor, fitted: Tensor) -> Tensor:
    """Complete responses from which to choose a penalty, by inverse-probability weighting.

    Filled gaps have no noise, and would lead to too weak a penalty. Dividing the observed residuals
    by the share observed is unbiased, whatever was fitted, and has the variance of so few values.
    """
    share = (~targets.isnan()).to(targets).mean(0)
    return fitted + ((targets - fitted) / share).nan_to_num()


def self_consistent_fill(
    targets: Tensor, start: Tensor, fit: Callable[[Tensor], Tensor], weights: Tensor
) -> Tensor:
    """Fill the gaps with what `fit` then predicts there, so that their residuals are zero.

    This is the fixed point of Healy and Westmacott's iteration for missing responses. `fit` is
    linear, and symmetric under `weights`, (Q,), so conjugate gradients apply.
    """
    gaps = targets.isnan()
    filled = start.where(gaps, targets)
    residual = direction = (fit(filled) - filled) * gaps
    norm = (weights * residual.square()).sum()
    enough = torch.finfo(norm.dtype).eps * (weights * (filled - filled.mean(0)).square()).sum()
    for _ in range(_MAX_STEPS):
        image = (direction - fit(direction)) * gaps
        curvature = (weights * direction * image).sum()
        if norm <= enough or curvature <= 0:
            break
        length = norm / curvature
        filled, residual = filled + length * direction, residual - length * image
        norm, before = (weights * residual.square()).sum(), norm
        direction = residual + norm / before * direction
    return filled
