"""The public projection: it checks the input and converts its storage."""

from typing import Literal

import torch
from torch import Tensor

from torchfda._input import TensorLike, as_float_tensor, check_bandwidth, check_choice, check_number
from torchfda._linalg import (
    Projection,
    ahead,
    check_size,
    precise,
    to_band,
    to_dense,
    with_bandwidth,
    without_autocast,
)


def project_banded_psd(
    matrix: TensorLike,
    bandwidth: int,
    *,
    tol: float = 1e-6,
    storage: Literal["dense", "band"] = "dense",
) -> Tensor:
    """The nearest banded, positive semidefinite matrix in the Frobenius norm.

    The result is symmetric, zero outside the band and PSD at every tolerance. It is differentiable
    once, through the optimality conditions.

    Args:
        matrix: (..., K, K). One that is not symmetric has the projection of its symmetric part.
        bandwidth: entries more than this many steps from the diagonal become zero.
        tol: the distance allowed from the true projection, relative to the norm of that
            projection (or to 1% of the norm of the input's band, if that is more). The solver
            estimates the distance with a margin, and gives a `ConvergenceWarning` if it stops
            short. Rounding to the dtype of `matrix` comes on top.
        storage: with "band", input and result are (..., bandwidth + 1, K), and `band[d, i]` holds
            `matrix[i + d, i]`. The last d places of row d are ignored, and zero in the result.

    Returns:
        A tensor with the shape, floating dtype and device of `matrix`.

    Example:
        >>> project_banded_psd(torch.ones(3, 3), 1).round(decimals=2)
        tensor([[1.1200, 0.8300, 0.0000],
                [0.8300, 1.2300, 0.8300],
                [0.0000, 0.8300, 1.1200]])
    """
    matrix = as_float_tensor(matrix, "matrix")
    bandwidth = check_bandwidth(bandwidth)
    tol = check_number(tol, "tol", positive=True)
    check_choice(storage, "storage", ("dense", "band"))
    _check_shape(matrix, bandwidth, storage)
    if matrix.numel() == 0 or matrix.is_meta:
        return matrix.clone()
    width = min(bandwidth, matrix.shape[-1] - 1)
    check_size(matrix.shape[-1], width)

    with without_autocast(matrix.device):
        if storage == "band":
            inside = ahead(matrix.new_ones(matrix.shape[-1]), width) > 0
            band = precise(with_bandwidth(matrix, width)).where(inside, 0)
            return with_bandwidth(_project(band, tol, matrix.dtype), bandwidth)
        band = precise(to_band(matrix, width)).lerp(precise(to_band(matrix.mT, width)), 0.5)
        # vmap allows no branch on values here, so hand a fault outside the band on to the check.
        band = band.where(matrix.isfinite().all(), torch.nan)
        return to_dense(_project(band, tol, matrix.dtype))


def _project(band: Tensor, tol: float, dtype: torch.dtype) -> Tensor:
    # The solvers branch on values and catch failed factorisations, which a compiled graph cannot.
    apply = Projection.apply
    if torch.compiler.is_compiling():
        apply = torch.compiler.disable(apply)
    if band.shape[-2] > 1:
        return apply(band, tol, dtype)[0]
    # A diagonal is a batch of 1 × 1 matrices.
    return apply(band.mT[..., None], tol, dtype)[0][..., 0].mT


def _check_shape(matrix: Tensor, bandwidth: int, storage: str) -> None:
    shape = tuple(matrix.shape)
    is_band = len(shape) >= 2 and shape[-2] == bandwidth + 1
    if storage == "band" and not is_band:
        raise ValueError(
            f'With storage="band", matrix must have shape (..., {bandwidth + 1}, K), one row for '
            f"each diagonal, got {shape}."
        )
    if storage == "dense" and (len(shape) < 2 or shape[-2] != shape[-1]):
        hint = ' If it holds the diagonals, pass storage="band".' * is_band
        raise ValueError(f"matrix must be square, of shape (..., K, K), got {shape}.{hint}")
