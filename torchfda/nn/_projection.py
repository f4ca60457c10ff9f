"""The public projection: it checks the input and converts its storage."""

from typing import Literal

import torch
from torch import Tensor

from torchfda._input import (
    Layout,
    TensorLike,
    as_float_tensor,
    check_bandwidth,
    check_choice,
    check_count,
    check_number,
)
from torchfda._linalg import (
    Projection,
    ahead,
    block_pattern,
    check_size,
    to_band,
    to_dense,
    to_working_dtype,
    with_bandwidth,
    without_autocast,
)

_MOST_ROWS_WITH_CHANNELS = 256  # with many channels, each step is a dense eigendecomposition


def project_banded_psd(
    matrix: TensorLike,
    bandwidth: int,
    *,
    tol: float = 1e-6,
    storage: Literal["dense", "band"] = "dense",
    channels: int | None = None,
) -> Tensor:
    """The nearest banded, positive semidefinite matrix in the Frobenius norm.

    The result is symmetric, zero outside the band and PSD at every tolerance. It is differentiable
    once, through the optimality conditions.

    Args:
        matrix: (..., K, K). One that is not symmetric has the projection of its symmetric part.
        bandwidth: Entries more than this many steps from the diagonal become zero.
        tol: The distance allowed from the true projection, relative to the norm of that
            projection (or to 1% of the norm of the input's band, if that is more). The solver
            estimates the distance with a margin, and gives a `ConvergenceWarning` if it stops
            short. Rounding to the dtype of `matrix` comes on top.
        storage: With "band", input and result are (..., bandwidth + 1, K), and `band[d, i]` holds
            `matrix[i + d, i]`. The last d places of row d are ignored, and zero in the result.
        channels: With c channels, `matrix` is (..., c K, c K), ordered as `curves.flatten(-2)`.
            The result is banded in time and free across channels. Several channels need dense
            storage and c K ≤ 256.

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
    block = 1 if channels is None else check_count(channels, "channels", 1)
    if block > 1:
        _check_channels(matrix.shape[-1], block, storage)
    if matrix.numel() == 0 or matrix.is_meta:
        return matrix.clone()
    width = min(block * (bandwidth + 1), matrix.shape[-1]) - 1
    check_size(matrix.shape[-1], width)

    if matrix.is_mps:  # the solvers need float64 and `eigh`
        on_cpu = matrix.cpu()
        found = project_banded_psd(on_cpu, bandwidth, tol=tol, storage=storage, channels=block)
        return found.to(matrix.device)

    with without_autocast(matrix.device):
        if storage == "band":
            inside = ahead(matrix.new_ones(matrix.shape[-1]), width) > 0
            band = to_working_dtype(with_bandwidth(matrix, width)).where(inside, 0)
            return with_bandwidth(_project(band, tol, matrix.dtype), bandwidth)
        layout = Layout(matrix.shape[-1] // block, block)
        matrix = layout.row_covariance(matrix)  # in order of time, it is a band of blocks
        lower, upper = (to_working_dtype(to_band(x, width)) for x in (matrix, matrix.mT))
        # vmap allows no branch on values here, so pass a NaN outside the band on to the check.
        band = lower.lerp(upper, 0.5) + (0 * matrix.detach()).sum()
        pattern = block_pattern(matrix.new_ones(layout.size), width // block, block)
        band = _project(band * pattern, tol, matrix.dtype, block) * pattern
        return layout.covariance(to_dense(band))


def _project(band: Tensor, tol: float, dtype: torch.dtype, block: int = 1) -> Tensor:
    # The solvers branch on values and catch failed factorisations, which a compiled graph cannot.
    apply = Projection.apply
    if torch.compiler.is_compiling():
        apply = torch.compiler.disable(apply)
    if band.shape[-2] > 1:
        return apply(band, tol, dtype, block)[0]
    # A diagonal is a batch of 1 × 1 matrices.
    return apply(band.mT[..., None], tol, dtype, 1)[0][..., 0].mT


def _check_channels(size: int, channels: int, storage: str) -> None:
    if storage != "dense":
        raise ValueError('With several channels, storage must be "dense".')
    if size % channels:
        raise ValueError(f"With {channels=}, matrix must have {channels} K rows, got {size}.")
    if size > _MOST_ROWS_WITH_CHANNELS:
        raise ValueError(
            f"With several channels, matrix can have at most {_MOST_ROWS_WITH_CHANNELS} rows, got "
            f"{size}. Use a coarser grid, or write the matrix as G Gᵀ with G lower banded in time."
        )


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
