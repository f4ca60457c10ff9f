"""Fisher scoring for the rough covariance `B = G Gᵀ + floor`, with G lower banded.

The objective is `log det Σ + tr(Σ⁻¹ R)` with `Σ = C Cᵀ + B`, plus two priors. One pulls B toward a
stationary process: the differences along each diagonal of G follow a Student law with a stiffness
of its own. Its tails let G jump, where squares would shrink a non-stationary B. The other charges
for the information in the scores, `log det(I + Cᵀ B⁻¹ C)`: the data say little about B in the
directions of C, and without it the estimate drifts toward too little noise there.

The information of a Cholesky factor does not couple its columns and the prior couples only
neighbours, so a step is one block-tridiagonal solve. The same system re-estimates the stiffnesses.
"""

import copy
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfda._gaussian import RoughCovariance, in_chunks
from torchfda._linalg import BandCholesky, ahead, band_of_gram, principal_blocks

_TAILS = 2.0  # degrees of freedom of the Student prior on the differences
_CAUTION = 20.0  # the weight of the charge for information, in curves
_MAX_STIFFNESS = 1e4  # relative to the information; beyond it a diagonal is constant anyway


class Likelihood:
    """For one Σ and `R = rowsᵀ rows`: `misfit` is `log det Σ + tr(Σ⁻¹ R)`, and `value` adds the
    charge for information.
    """

    def __init__(
        self, factor: Tensor, rough: RoughCovariance, rows: Tensor, n_curves: float
    ) -> None:
        self._caution = _CAUTION / max(n_curves, 10 * _CAUTION)
        self._cholesky, self._bandwidth = rough.cholesky, len(rough.band) - 1
        chunks = in_chunks(rows, rows.shape[1])
        self._white = [self._cholesky.whiten(chunk.mT) for chunk in chunks]
        distance = sum(torch.linalg.vector_norm(white).square() for white in self._white)
        self._without_factor = self._cholesky.log_det() + distance
        self._set_factor(factor)

    def with_factor(self, factor: Tensor) -> "Likelihood":
        """The same B and R with another C."""
        other = copy.copy(self)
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
        self.value = self.misfit + self._caution * float(information)

    def bands(self) -> tuple[Tensor, Tensor]:
        """The bands of Σ⁻¹ and of the gradient, `Σ⁻¹ - Σ⁻¹ R Σ⁻¹`."""
        explained = self._band(self._explained)
        precision = self._cholesky.inverse_band(self._bandwidth) - explained
        residuals = (w - self._explained @ (self._explained.mT @ w) for w in self._white)
        return precision, precision - self._caution * explained - sum(map(self._band, residuals))

    def _band(self, white: Tensor) -> Tensor:
        return band_of_gram(self._cholesky.whiten_transposed(white).mT, self._bandwidth)


class Scoring:
    """The quadratic model of half the objective around G, given as `lower`, (b + 1, K)."""

    def __init__(
        self, likelihood: Likelihood, lower: Tensor, stiffness: Tensor, n_curves: float
    ) -> None:
        precision, gradient = likelihood.bands()
        self._lower, self._stiffness, self.n_curves = lower, stiffness, n_curves
        self._inside = ahead(torch.ones_like(lower[0]), len(lower) - 1)
        self._typical = precision[0].mean()
        columns = lower.mT[..., None]
        self.gradient = (principal_blocks(gradient) @ columns)[..., 0].mT

        blocks = principal_blocks(precision)
        pulled = blocks @ columns
        self._information = torch.addcmul(blocks, pulled, pulled.mT)
        # Places past the end of a diagonal get any curvature, and stay zero.
        self._information.diagonal(0, 1, 2).add_((1 + 1e-10 - self._inside.mT) * self._typical)

        self._give = (_TAILS + 1) / (_TAILS + n_curves * stiffness[:, None] * _squared_steps(lower))
        links = stiffness[:, None] * self._give * self._inside[:, 1:]
        self._degrees = pad(links, (1, 0)) + pad(links, (0, 1))
        self._links = links
        self._system = BandCholesky.of_blocks(
            self._information + self._degrees.mT.diag_embed(), (-links).mT.diag_embed()
        )

    def penalty(self, lower: Tensor) -> float:
        """The stationarity penalty on any G."""
        strain = self.n_curves * self._stiffness[:, None] * _squared_steps(lower)
        return (_TAILS + 1) / self.n_curves * float((strain / _TAILS).log1p().sum())

    def penalty_gradient(self) -> Tensor:
        tension = self._links * self._lower.diff(dim=1)
        return pad(tension, (1, 0)) - pad(tension, (0, 1))

    def step(self, gradient: Tensor) -> Tensor:
        """The Newton step for a gradient shaped like G."""
        return -self._system.solve(gradient.mT.reshape(-1, 1)).view(-1, len(gradient)).mT

    def largest_move(self, step: Tensor) -> float:
        """The largest relative change that `step` makes to any column of G."""
        columns = step.mT[..., None]
        return float((columns.mT @ self._information @ columns).max().sqrt())

    @cached_property
    def lag_freedom(self) -> Tensor:
        """The effective number of parameters of each diagonal: -> (b + 1,)."""
        blocks = self._system.inverse_blocks(len(self._lower))
        own, with_next = (block.diagonal(0, 1, 2).mT for block in blocks)
        penalised = (self._degrees * own).sum(1) - 2 * (self._links * with_next).sum(1)
        return self._inside.sum(1) - penalised

    def updated_stiffness(self, lower: Tensor) -> Tensor:
        """One Fellner-Schall step toward the stiffnesses of greatest marginal likelihood."""
        variation = self.n_curves * (self._give * _squared_steps(lower)).sum(1)
        wanted = (self.lag_freedom - 1).clamp_min(1e-6) / variation.clamp_min(1e-30)
        limit = _MAX_STIFFNESS * self._typical * (lower.shape[1] / 100) ** 2
        growth = wanted / self._stiffness
        # Toward a constant diagonal the plain step creeps, so growth is hurried.
        growth = growth * growth.clamp(1, 3)
        return (self._stiffness * growth.clamp(1 / 30, 30)).minimum(limit)

    def evidence_by_lag(self) -> Tensor:
        """Wald's statistic per curve for each diagonal, given all nearer ones: -> (b + 1,)."""
        root = torch.linalg.cholesky(self._information)
        return (self._lower.mT[:, None] @ root).square().sum((0, 1))


def _squared_steps(lower: Tensor) -> Tensor:
    """The squared differences along each diagonal: (b + 1, K) -> (b + 1, K - 1)."""
    inside = ahead(torch.ones_like(lower[0]), len(lower) - 1)
    return (lower.diff(dim=1) * inside[:, 1:]).square()
