"""The likelihood of complete curves, or of the moments that curves with gaps are expected to have.

Fitting C takes some of the noise with it. Integrating C out charges for that: the information in
the scores, `log det(I + Cᵀ B⁻¹ C)`, is weighed by a column's degrees of freedom per curve. Without
the charge, B collapses when curves are few and components many.
"""

import copy

import torch
from torch import Tensor

from torchfda._gaussian import RoughCovariance, in_chunks
from torchfda._linalg import band_of_gram


class Likelihood:
    """For one Σ and `R = rowsᵀ rows`: `misfit` is `log det Σ + tr(Σ⁻¹ R)`, and `value` adds the
    charge for information.
    """

    def __init__(self, factor: Tensor, rough: RoughCovariance, rows: Tensor, charge: float) -> None:
        self.charge = charge
        self._cholesky, self._bandwidth = rough.cholesky, len(rough.band) - 1
        chunks = in_chunks(rows, rows.shape[1])
        self._white = [self._cholesky.whiten(chunk.mT) for chunk in chunks]
        distance = sum(torch.linalg.vector_norm(white).square() for white in self._white)
        self._without_factor = self._cholesky.log_det() + distance
        self._set_factor(factor)

    def with_factor(self, factor: Tensor, charge: float) -> "Likelihood":
        """The same B and R with another C."""
        other = copy.copy(self)
        other.charge = charge
        other._set_factor(factor)
        return other

    def _set_factor(self, factor: Tensor) -> None:
        white_factor = self._cholesky.whiten(factor)
        precision = white_factor.mT @ white_factor
        precision.diagonal().add_(1)
        root = torch.linalg.cholesky(precision)
        # In whitened coordinates Σ⁻¹ = I - explained explainedᵀ.
        self._explained = torch.linalg.solve_triangular(root, white_factor.mT, upper=False).mT
        explained = sum((self._explained.mT @ white).square().sum() for white in self._white)
        information = 2 * root.diagonal().log().sum()
        self.misfit = float(self._without_factor + information - explained)
        self.value = self.misfit + self.charge * float(information)

    def bands(self) -> tuple[Tensor, Tensor]:
        """The bands of Σ⁻¹ and of the gradient, `Σ⁻¹ - Σ⁻¹ R Σ⁻¹`."""
        explained = self._band(self._explained)
        precision = self._cholesky.inverse_band(self._bandwidth) - explained
        residuals = (w - self._explained @ (self._explained.mT @ w) for w in self._white)
        return precision, precision - self.charge * explained - sum(map(self._band, residuals))

    def _band(self, white: Tensor) -> Tensor:
        return band_of_gram(self._cholesky.whiten_transposed(white).mT, self._bandwidth)
