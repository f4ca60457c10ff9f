"""The rough covariance from what the completed band leaves."""

import torch
from torch import Tensor

from torchfda._estimation.moments import Covariance
from torchfda._linalg import add_diagonal, approximate_projection, band_of_gram


def floor_of(variance: Tensor) -> float:
    """The least eigenvalue of B: a share of the mean variance that the dtype can resolve."""
    return max(1e-8, 100 * torch.finfo(variance.dtype).eps) * float(variance.mean())


def projected_rough(covariance: Covariance, factor: Tensor, bandwidth: int) -> Tensor:
    """The banded PSD projection of `R - C Cᵀ`, on a floor that keeps it invertible."""
    band = covariance.band(bandwidth)
    rough = approximate_projection(
        band - band_of_gram(factor.mT, len(band) - 1), covariance.channels
    )
    # Before a stream has shown any variance, any B serves.
    floor = 1e-3 * float(rough[0].mean()) + floor_of(band[0]) or 1.0
    return add_diagonal(rough, floor)
