"""The expectation step: the moments that curves would have without their gaps."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._estimation.moments import SHORT_GRID, DenseCovariance, covariance_of_rows
from torchfda._gaussian import (
    GapPrecision,
    RoughCovariance,
    by_count,
    condition,
    draw,
    in_chunks,
    residual_precision,
)
from torchfda._linalg import fixed_noise


class Filled(NamedTuple):
    """Expected moments."""

    mean: Tensor  # (K,)
    root: Tensor  # (p, K): the covariance is `rootᵀ root`


def expected_moments(
    curves: Tensor, mean: Tensor, factor: Tensor, rough: RoughCovariance
) -> Filled:
    """Exact on a short grid, and by drawing on a long one."""
    n_points = len(mean)
    if n_points > SHORT_GRID:
        mean, rows = drawn_moments(curves, mean, factor, rough)
        return Filled(mean, rows if len(rows) <= n_points else covariance_of_rows(rows).root())
    precision = residual_precision(factor, rough, torch.ones_like(mean).diag())
    precision = (precision + precision.mT) / 2
    missing = curves.isnan()
    centred, uncertainty = (curves - mean).masked_fill_(missing, 0), torch.zeros_like(precision)
    for group, most in by_count(missing):
        for chunk in in_chunks(group, most**2 + n_points) if most else ():
            gaps = GapPrecision(precision, missing[chunk], most)
            centred[chunk] = gaps.extend(centred[chunk]).where(missing[chunk], centred[chunk])
            uncertainty += gaps.summed_covariance()
    shift = centred.mean(0)
    centred -= shift
    covariance = torch.addmm(uncertainty, centred.mT, centred) / len(curves)
    return Filled(mean + shift, DenseCovariance(covariance).root())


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
