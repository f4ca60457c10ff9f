"""Tall matrices of a few columns: products, rotations, and the leading eigenvectors."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfda._linalg.band import add_diagonal, band_matmul, both_sides, to_dense
from torchfda._linalg.cholesky import BandCholesky
from torchfda._linalg.precision import eigh
from torchfda._warnings import ConvergenceWarning, warn

_OVERSAMPLING = 6
_DENSE_POINTS = 512
_BISECTIONS, _MAX_RESTARTS = 20, 100


def thin_product(matrix: Tensor, columns: Tensor) -> Tensor:
    """`matrix @ columns`, transposed for BLAS, which is then up to four times as fast on a CPU."""
    return (columns.mT.contiguous() @ matrix.mT).mT


def gram_product(rows: Tensor, columns: Tensor) -> Tensor:
    """`rowsᵀ rows columns`: (n, K), (K, p) -> (K, p)."""
    return thin_product(rows.mT, thin_product(rows, columns))


def fixed_noise(*shape: int, like: Tensor, seed: int = 0) -> Tensor:
    """Standard normal numbers that are the same on every call and device."""
    generator = torch.Generator("cpu").manual_seed(seed)
    return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(like)


def leading_eigenpairs(
    times: Callable[[Tensor], Tensor], like: Tensor, count: int, depth: int = 3
) -> tuple[Tensor, Tensor]:
    """Approximate the largest eigenvalues (count,) and their vectors (K, count).

    `times` multiplies (K, p) by the symmetric matrix, and `like` is any (K,) tensor on its device.
    The pairs come from a randomised block Krylov space of `depth` blocks.
    """
    block = fixed_noise(len(like), min(count + _OVERSAMPLING, len(like)), like=like)
    blocks = []
    for _ in range(depth):
        block = torch.linalg.qr(times(block)).Q
        blocks.append(block)
    basis = torch.linalg.qr(torch.cat(blocks, dim=1)).Q
    values, vectors = eigh(basis.mT @ times(basis))
    return values.flip(0)[:count], basis @ vectors.flip(1)[:, :count]


def leading_eigenpairs_of_band(band: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The largest eigenvalues (count,) and their vectors (K, count) of a banded PSD matrix.

    Those of a long, nearly stationary band crowd together. Shift-and-invert, with a shift that
    bisection puts just above them, spreads them apart for a restarted block Krylov method.
    """
    if band.shape[1] <= max(_DENSE_POINTS, 8 * count):
        values, vectors = eigh(to_dense(band))
        return values.flip(0)[:count], vectors.flip(1)[:, :count]
    low, high = float(band[0].max()), 1.01 * float(both_sides(band).abs().sum(1).max())
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_above = BandCholesky(add_diagonal(-band, middle)).log_det().isfinite()
        low, high = (low, middle) if is_above else (middle, high)
    shifted = BandCholesky(add_diagonal(-band, high))
    vectors = fixed_noise(band.shape[1], 2 * count + _OVERSAMPLING, like=band)
    for _ in range(_MAX_RESTARTS):
        blocks = [vectors]
        for _ in range(3):
            blocks.append(torch.linalg.qr(shifted.solve(blocks[-1])).Q)
        basis = torch.linalg.qr(torch.cat(blocks, dim=1)).Q
        image = band_matmul(band, basis)
        values, axes = eigh(basis.mT @ image)
        values, axes = values.flip(0)[:count], axes.flip(1)[:, : vectors.shape[1]]
        vectors = basis @ axes
        residual = image @ axes[:, :count] - vectors[:, :count] * values
        if residual.norm(dim=0).max() <= torch.finfo(band.dtype).eps ** 0.5 * high:
            break
    else:
        warn("The last components are inexact. Ask for fewer.", ConvergenceWarning)
    return values, vectors[:, :count]


def aligned(factor: Tensor, reference: Tensor) -> Tensor:
    """Rotate `factor`, (K, r), as near to `reference` as it goes: orthogonal Procrustes."""
    left, _, right = torch.linalg.svd(factor.mT @ reference)
    return factor @ (left @ right)
