"""Tests and repairs of membership in the cone of banded PSD matrices."""

import torch
from torch import Tensor

from torchfda._linalg.band import add_diagonal, both_sides, inner, shear
from torchfda._linalg.cholesky import BandCholesky

_MOST_POINTS_DENSE = 100  # beyond, a dense factorisation costs more than the calls of a banded one


def norm(band: Tensor) -> Tensor:
    """The Frobenius norm: (..., b + 1, K) -> (...)."""
    return inner(band, band).sqrt()


def typical_eigenvalue(band: Tensor) -> Tensor:
    """The root mean square of the eigenvalues, without overflow: (..., b + 1, K) -> (..., 1, 1)."""
    tiny = torch.finfo(band.dtype).tiny
    largest = band.abs().amax((-2, -1), keepdim=True).clamp(min=tiny)
    ratio = norm(band / largest)[..., None, None] / band.shape[-1] ** 0.5
    return (largest * ratio).clamp(min=tiny)


def small_shifts(bands: Tensor, limit: float) -> Tensor:
    """About the least s that makes each `band + s I` PSD, or infinity if that is above `limit`.

    `bands` is (B, b + 1, K), each with a typical eigenvalue of 1. A shift within rounding counts as
    0. The shifted matrix is within a relative distance s of the projection.
    """
    rounding = 256 * torch.finfo(bands.dtype).eps
    shift, inside = limit, _are_definite(bands, rounding)
    shifts = bands.new_zeros(len(bands)).where(inside, torch.inf)
    items = (~inside).nonzero()[:, 0]
    while len(items) and shift > rounding:
        items = items[_are_definite(bands[items], shift)]
        shifts[items] = shift
        shift /= 10
    return shifts


def _are_definite(bands: Tensor, shift: float) -> Tensor:
    shifted = add_diagonal(bands, shift)
    if bands.shape[-1] <= _MOST_POINTS_DENSE:
        return torch.linalg.cholesky_ex(shear(shifted.mT)[..., : bands.shape[-1]].mT).info == 0
    return torch.tensor([_is_definite(band) for band in shifted], device=bands.device)


def _is_definite(band: Tensor) -> bool:
    try:
        BandCholesky.of_band(band)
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
