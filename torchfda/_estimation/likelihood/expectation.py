"""The expectation step: the moments that curves would have without their gaps."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._estimation.moments import SHORT_GRID, DenseCovariance, covariance_of_rows
from torchfda._gaussian import (
    GapPrecision,
    RoughCovariance,
    by_count,
    condition,
    dense_precision,
    draw,
    gap_precisions,
)
from torchfda._linalg import fixed_noise


class ExpectedMoments(NamedTuple):
    """The mean and covariance of the complete curves, expected given their seen values."""

    mean: Tensor  # (K,)
    root: Tensor  # (p, K): the covariance is `rootᵀ root`


def expected_moments(
    curves: Tensor, mean: Tensor, factor: Tensor, rough: RoughCovariance
) -> ExpectedMoments:
    """The E step: exact where the dense precision is affordable, and else by Monte Carlo."""
    if not _exact_is_better(curves):
        mean, rows = drawn_moments(curves, mean, factor, rough)
        return ExpectedMoments(
            mean, rows if len(rows) <= len(mean) else covariance_of_rows(rows).root()
        )
    centred, uncertainty = curves - mean, mean.new_zeros(len(mean), len(mean))
    for _, gaps in _fill_in_place(centred, factor, rough):
        uncertainty += gaps.summed_covariance()
    shift = centred.mean(0)
    centred -= shift
    covariance = torch.addmm(uncertainty, centred.mT, centred) / len(curves)
    return ExpectedMoments(mean + shift, DenseCovariance(covariance).root())


def drawn_curves(curves: Tensor, mean: Tensor, factor: Tensor, rough: RoughCovariance) -> Tensor:
    """The curves with a draw from their conditional law at the gaps."""
    missing = curves.isnan()
    if not missing.any():
        return curves
    noise = fixed_noise(len(curves), factor.shape[1] + rough.cholesky.n_white, like=curves)
    drawn = mean + draw(factor, rough, noise)
    return (
        drawn + condition(factor, rough, (curves - drawn).nan_to_num(), missing, fill=True).filled
    )


def _exact_is_better(curves: Tensor) -> bool:
    """Whether exact moments are affordable, and draws would be no cheaper or too noisy."""
    n_curves, size = curves.shape
    draws_fail = 2 * n_curves >= size or 4 * int(curves.isnan().sum()) > curves.numel()
    return size <= SHORT_GRID * (2 if draws_fail else 1)


def _fill_in_place(
    centred: Tensor, factor: Tensor, rough: RoughCovariance
) -> Iterator[tuple[Tensor, GapPrecision]]:
    """Put conditional means at the gaps, a few rows at a time, and yield their precision."""
    missing = centred.isnan()
    groups = by_count(missing)
    if groups[-1][2] == 0:
        return
    centred.nan_to_num_()
    for rows, gaps in gap_precisions(dense_precision(factor, rough), missing, groups):
        centred[rows] = gaps.extend(centred[rows])
        yield rows, gaps


def drawn_moments(
    curves: Tensor, mean: Tensor, factor: Tensor, rough: RoughCovariance, seed: int = 0
) -> ExpectedMoments:
    """Fill gaps by their conditional mean, and add a row for the uncertainty of each filled curve.

    That row is a draw of the error of the filling, which keeps the cost linear in K where its
    covariance would not. The draws are fixed by `seed`.
    """
    gappy = curves.isnan().any(1)
    count = int(gappy.sum())
    missing = curves[gappy].isnan().repeat(2, 1)
    noise = fixed_noise(count, factor.shape[1] + rough.cholesky.n_white, like=curves, seed=seed)
    drawn = draw(factor, rough, noise)
    centred = curves - mean
    both = torch.cat([centred[gappy], drawn]).masked_fill_(missing, 0)
    filled = condition(factor, rough, both, missing, fill=True).filled
    centred[gappy] = filled[:count]
    shift = centred.mean(0)
    rows = torch.cat([centred - shift, drawn - filled[count:]])
    return ExpectedMoments(mean + shift, rows.div_(math.sqrt(len(curves))))
