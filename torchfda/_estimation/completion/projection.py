"""The rough covariance from what the completed band leaves."""

from torch import Tensor

from torchfda._estimation.moments import Covariance
from torchfda._linalg import add_diagonal, approximate_projection, band_of_gram

# The least eigenvalue of B, as a share of the mean variance of the curves.
FLOOR = 1e-8


def projected_rough(covariance: Covariance, factor: Tensor, bandwidth: int) -> Tensor:
    """The banded PSD projection of `R - C Cᵀ`, on a floor that keeps it invertible."""
    band = covariance.band(bandwidth)
    rough = approximate_projection(band - band_of_gram(factor.mT, bandwidth))
    # Before a stream has shown any variance, any B serves.
    floor = float(1e-3 * rough[0].mean() + FLOOR * band[0].mean()) or 1.0
    return add_diagonal(rough, floor)
