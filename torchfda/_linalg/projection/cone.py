"""The cone of banded PSD matrices: distances to it, and tests and repairs of membership."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._linalg.band import add_diagonal, both_sides, inner, pad
from torchfda._linalg.lapack import fastest_cholesky


class Projected(NamedTuple):
    """The projections of B bands."""

    band: Tensor  # (B, b + 1, K), PSD
    error: Tensor  # (B,): the estimated distance to the true projection, over `error_scale`
    state: Tensor  # (B, m): what the solver's `differentiate` needs


def error_scale(norm: Tensor, n_points: int) -> Tensor:
    """What errors are relative to: the result's `norm`, or 1% of the input's if that is more.

    The solvers take input with a typical eigenvalue of 1, so its norm is √K.
    """
    return norm.clamp(min=0.01 * n_points**0.5)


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
    return fastest_cholesky(add_diagonal(bands, shift)).log_det().isfinite()


def round_into_cone(band: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast a PSD band so that it stays PSD: the change is diagonally dominant (Gershgorin)."""
    rounded = band.to(dtype)
    if dtype == band.dtype:
        return rounded
    off_diagonal = pad((rounded - band)[..., 1:, :].abs(), (0, 0, 1, 0))
    needed = band[..., 0, :] + both_sides(off_diagonal).sum(-1)
    diagonal = needed.to(dtype)
    above = diagonal.nextafter(torch.full_like(diagonal, torch.inf))
    rounded[..., 0, :] = torch.where(diagonal < needed, above, diagonal)
    return rounded
