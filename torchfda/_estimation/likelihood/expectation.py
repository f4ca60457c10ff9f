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


class Filled(NamedTuple):
    """Expected moments."""

    mean: Tensor  # (K,)
    root: Tensor  # (p, K): the covariance is `rootᵀ root`


def expected_moments(
    curves: Tensor, mean: Tensor, factor: Tensor, rough: RoughCovariance
) -> Filled:
    """Exact where the dense precision is affordable, and else by drawing."""
    if not _is_short(curves):
        mean, rows = drawn_moments(curves, mean, factor, rough)
        return Filled(mean, rows if len(rows) <= len(mean) else covariance_of_rows(rows).root())
    centred, uncertainty = curves - mean, mean.new_zeros(len(mean), len(mean))
    for _, gaps in _fill_in_place(centred, factor, rough):
        uncertainty += gaps.summed_covariance()
    shift = centred.mean(0)
    centred -= shift
    covariance = torch.addmm(uncertainty, centred.mT, centred) / len(curves)
    return Filled(mean + shift, DenseCovariance(covariance).root())


def drawn_curves(curves: Tensor, mean: Tensor, factor: Tensor, rough: RoughCovariance) -> Tensor:
    """A root of the covariance with the gaps drawn, which is as noisy as that of whole curves."""
    if not _is_short(curves) and curves.isnan().any():
        rows, gappy = drawn_moments(curves, mean, factor, rough).root, curves.isnan().any(1)
        return rows[: len(curves)].index_add(0, gappy.nonzero()[:, 0], rows[len(curves) :])
    centred, noise = curves - mean, fixed_noise(*curves.shape, like=curves)
    for rows, gaps in _fill_in_place(centred, factor, rough):
        centred[rows] += gaps.errors(noise[rows])
    return (centred - centred.mean(0)) / math.sqrt(len(curves))


def _is_short(curves: Tensor) -> bool:
    """Whether the grid is short, or draws would give as many rows as a dense root has."""
    return curves.shape[1] <= min(max(SHORT_GRID, 2 * len(curves)), 2 * SHORT_GRID)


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
) -> Filled:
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
    return Filled(mean + shift, rows.div_(math.sqrt(len(curves))))
