"""The likelihood of complete curves, or of the moments that curves with gaps are expected to have.

Fitted μ and C absorb some of the noise. As in restricted maximum likelihood (REML), a complexity
penalty makes up for that; without it, B collapses when curves are few and components many.
"""

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._gaussian import RoughCovariance, in_chunks
from torchfda._linalg import band_of_gram, cholesky


class ComplexityPenalty(NamedTuple):
    """What integrating out μ and C adds to the deviance, approximately."""

    of_mean: float  # times -log det B
    weight: float  # times log det(I + Cᵀ B⁻¹ C), for the part of C within the smooth basis
    detail: Tensor  # (K, p): tr(detailᵀ B⁻¹ detail), for the part beyond that basis


class Likelihood:
    """The Gaussian likelihood of `Σ = C Cᵀ + B`, for a covariance `R = rowsᵀ rows`.

    `deviance` is `log det Σ + tr(Σ⁻¹ R)`, and `value` adds the complexity penalty.
    """

    def __init__(
        self,
        factor: Tensor,
        rough: RoughCovariance,
        rows: Tensor,
        complexity: ComplexityPenalty | None = None,
    ) -> None:
        self.complexity = complexity or ComplexityPenalty(0, 0, factor[:, :0])
        self.rows, self._cholesky, self._bandwidth = rows, rough.cholesky, len(rough.band) - 1
        chunks = in_chunks(rows, rows.shape[1])
        self._white = [self._cholesky.whiten(chunk.mT) for chunk in chunks]
        distance = sum(torch.linalg.vector_norm(white).square() for white in self._white)
        self._log_det = self._cholesky.log_det()
        self._without_factor = self._log_det + distance
        self._set_factor(factor)

    def with_factor(self, factor: Tensor, complexity: ComplexityPenalty) -> "Likelihood":
        """The same B and R with another C."""
        other = copy.copy(self)
        other.complexity = complexity
        other._set_factor(factor)
        return other

    def _set_factor(self, factor: Tensor) -> None:
        both = self._cholesky.whiten(torch.cat([factor, self.complexity.detail], dim=1))
        white_factor, self._detail = both[:, : factor.shape[1]], both[:, factor.shape[1] :]
        precision = white_factor.mT @ white_factor
        precision.diagonal().add_(1)
        root = cholesky(precision)
        # Woodbury's identity: in coordinates that whiten B, Σ⁻¹ = I - explained explainedᵀ.
        self._explained = torch.linalg.solve_triangular(root, white_factor.mT, upper=False).mT
        explained = sum((self._explained.mT @ white).square().sum() for white in self._white)
        log_det_ratio = 2 * root.diagonal().log().sum()
        self.deviance = self._without_factor + log_det_ratio - explained
        self.value = self.deviance + (
            self.complexity.weight * log_det_ratio
            - self.complexity.of_mean * self._log_det
            + self._detail.square().sum()
        )

    def bands(self) -> tuple[Tensor, Tensor]:
        """The bands of Σ⁻¹ and of the gradient in B: `Σ⁻¹ - Σ⁻¹ R Σ⁻¹`, plus the penalty's."""
        explained = self._band(self._explained)
        inverse = self._cholesky.inverse_band(self._bandwidth)
        precision = inverse - explained
        residuals = (w - self._explained @ (self._explained.mT @ w) for w in self._white)
        observed = sum(map(self._band, residuals))
        if self._detail.shape[1]:
            observed = observed + self._band(self._detail)
        of_mean, weight, _ = self.complexity
        return precision, precision - of_mean * inverse - weight * explained - observed

    def _band(self, white: Tensor) -> Tensor:
        return band_of_gram(self._cholesky.whiten_transposed(white).mT, self._bandwidth)
