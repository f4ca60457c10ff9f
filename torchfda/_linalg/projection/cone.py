"""Tests and repairs of membership in the cone of banded PSD matrices."""

import torch
from torch import Tensor

from torchfda._linalg.band import add_diagonal, both_sides, inner
from torchfda._linalg.cholesky import BandCholesky


def norm(band: Tensor) -> Tensor:
    """The Frobenius norm: (..., b + 1, K) -> (...)."""
    return inner(band, band).sqrt()


def typical_eigenvalue(band: Tensor) -> Tensor:
    """The root mean square of the eigenvalues, without overflow: (..., b + 1, K) -> (..., 1, 1)."""
    tiny = torch.finfo(band.dtype).tiny
    largest = band.abs().amax((-2, -1), keepdim=True).clamp(min=tiny)
    ratio = norm(band / largest)[..., None, None] / band.shape[-1] ** 0.5
    return (largest * ratio).clamp(min=tiny)


def small_shift(band: Tensor, limit: float) -> float | None:
    """About the least s that makes `band + s I` PSD, or None if that is above `limit`.

    `band` is (b + 1, K) with a typical eigenvalue of 1. A shift within rounding counts as 0. The
    shifted matrix is within a relative distance s of the projection.
    """
    rounding = 256 * torch.finfo(band.dtype).eps
    shift = max(limit, rounding)
    if not _is_definite(band, shift):
        return None
    if _is_definite(band, rounding):
        return 0.0
    while shift > 10 * rounding and _is_definite(band, shift / 10):
        shift /= 10
    return shift


def _is_definite(band: Tensor, shift: float) -> bool:
    try:
        BandCholesky.of_band(add_diagonal(band, shift))
    except torch.linalg.LinAlgError:
        return False
    return True


def round_into_cone(band: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast a PSD band so that it stays PSD: the change is diagonally dominant."""
    rounded = band.to(dtype)
    if dtype == band.dtype:
        return rounded
    lost = (rounded[..., 1:, :] - band[..., 1:, :]).abs()
    lost = torch.cat([torch.zeros_like(band[..., :1, :]), lost], dim=-2)
    needed = band[..., 0, :] + both_sides(lost).sum(-1)
    diagonal = needed.to(dtype)
    above = diagonal.nextafter(torch.full_like(diagonal, torch.inf))
    rounded[..., 0, :] = torch.where(diagonal < needed, above, diagonal)
    return rounded
