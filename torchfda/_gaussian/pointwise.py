"""What the seen values say about single points: each seen one given the others, and each gap."""

import torch
from torch import Tensor

from torchfda._gaussian.conditioning import covariance_root
from torchfda._gaussian.restriction import Restriction, restrictions
from torchfda._gaussian.rough import RoughCovariance
from torchfda._linalg import band_matmul


def standardised_residuals(
    factor: Tensor, rough: RoughCovariance, centred: Tensor, missing: Tensor
) -> Tensor:
    """Leave-one-out residuals over their standard deviations: (n, K) -> (n, K), and 0 at gaps.

    That is `(Σ⁻¹ x)ᵢ / √(Σ⁻¹)ᵢᵢ` over the seen points, with Σ⁻¹ by Woodbury's identity.
    """
    residuals, tiny = centred.new_zeros(centred.shape), torch.finfo(centred.dtype).tiny
    for rows, restricted in restrictions(rough, missing, factor.numel()):
        solved, curves = restricted.solve(factor), centred[rows, :, None]
        low_rank = solved @ covariance_root(factor.mT @ solved)  # Σ⁻¹ = B⁻¹ - low_rank low_rankᵀ
        weighted = restricted.solve(curves) - low_rank @ (low_rank.mT @ curves)
        precision = restricted.precision_diagonal() - low_rank.square().sum(-1)
        residuals[rows] = weighted[..., 0] / precision.clamp_min(tiny).sqrt()
    return residuals.masked_fill(missing, 0)


def gap_variance(factor: Tensor, rough: RoughCovariance, missing: Tensor) -> Tensor:
    """The conditional (kriging) variance of each gap: (n, K) -> (n, K), and 0 at seen points."""
    variance = factor.new_zeros(missing.shape)
    for rows, restricted in restrictions(rough, missing, factor.numel()):
        variance[rows] = gap_variance_by(restricted, factor)
    return variance.where(missing, 0)


def gap_variance_by(restricted: Restriction, factor: Tensor) -> Tensor:
    """The kriging variance by a given route: -> (..., K), of which only the gaps count."""
    solved = restricted.solve(factor)
    # An error in z moves a gap only by the part of C that kriging the rough part does not restore.
    leftover = factor - band_matmul(restricted.band, solved)
    of_latent = (leftover @ covariance_root(factor.mT @ solved)).square().sum(-1)
    return restricted.gap_variance().clamp_min(0) + of_latent
