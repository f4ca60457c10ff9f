"""Fisher scoring for the rough covariance `B = G Gᵀ + floor`, with G lower banded.

A penalty shrinks B toward a stationary process: the differences along each diagonal of G have a
Student prior, with a weight (an inverse squared scale) for that diagonal. Its heavy tails let G
jump, where a quadratic penalty would flatten a non-stationary B.

The Fisher information is taken as block diagonal over the columns of G, and the prior couples only
neighbours, so a step is one block-tridiagonal solve. The same system re-estimates the weights.
"""

import torch
from torch import Tensor

from torchfda._estimation.likelihood.tying import Coverage, Tying
from torchfda._linalg import at_both_ends, factor_block_tridiagonal

_STUDENT_DOF = 2.0  # of the prior on the differences
_MAX_STATIONARITY = 1e4  # relative to the information; beyond it a diagonal is constant anyway


class Scoring:
    """The quadratic model of half the objective around G, in the parameters of a `Tying`.

    `precision` is the band of the mean Σ⁻¹ of the curves; without `seen` they are complete.
    """

    def __init__(
        self,
        tying: Tying,
        precision: Tensor,
        lower: Tensor,
        stationarity: Tensor,
        n_curves: float,
        seen: Coverage | None = None,
    ) -> None:
        self.tying, self._n_curves = tying, n_curves
        self.start = tying.parameters(lower)
        self._all_stationarity = stationarity.view(tying.channels, 1, -1)
        self._stationarity = self._all_stationarity[..., tying.knots] / tying.cell
        self._linked = tying.free[:, 1:] * tying.free[:, :-1]
        self._typical = precision[0].mean() * tying.cell

        self._information = tying.information(precision, lower, seen or Coverage())
        # Parameters without an entry get any curvature, and stay zero.
        least = 1e3 * torch.finfo(lower.dtype).eps ** 0.75
        self._information.diagonal(0, 2, 3).add_((1 + least - tying.free) * self._typical)

        self._reweighting = self._student_weights(self.start)
        self._links = self._stationarity * self._reweighting * self._linked
        self._system = factor_block_tridiagonal(self._information, self._links)

    def penalty(self, parameters: Tensor) -> Tensor:
        """The stationarity penalty on any G."""
        logs = (self._squared_steps(parameters) / _STUDENT_DOF).log1p()
        return (_STUDENT_DOF + 1) / self._n_curves * logs.sum()

    def penalty_gradient(self, parameters: Tensor) -> Tensor:
        """Half the gradient of `penalty`."""
        links = self._stationarity * self._student_weights(parameters) * self._linked
        return at_both_ends(links * parameters.diff(dim=1), -1)

    def step(self, gradient: Tensor) -> Tensor:
        """The Fisher-scoring step for half a gradient."""
        return -self._system.solve(gradient)

    def largest_move(self, step: Tensor) -> float:
        """The largest relative change that `step` makes to any column of G."""
        squares = step[..., None, :] @ self._information @ step[..., None]
        return float((squares.max() / self.tying.cell).sqrt())

    def dof(self) -> Tensor:
        """The effective degrees of freedom of each diagonal of G: -> (c, q)."""
        own, with_next = self._system.inverse_diagonals()
        penalised = (self._links * (own[:, 1:] + own[:, :-1] - 2 * with_next)).sum(1)
        return self.tying.free.sum(1) - penalised

    def updated_stationarity(self, parameters: Tensor) -> Tensor:
        """One Fellner-Schall step toward the weights of greatest marginal likelihood."""
        variation = (self._reweighting * self._squared_steps(parameters)).sum(1)
        growth = (self.dof() - 1).clamp_min(1e-6) / variation.clamp_min(1e-30)
        # The plain update converges slowly toward a constant diagonal, so increases are enlarged.
        growth = (growth * growth.clamp(1, 3)).clamp(1 / 30, 30)
        limit = _MAX_STATIONARITY * self._typical * max(self.start.shape[1] / 100, 0.1) ** 2
        at_knots = (self._stationarity * growth[:, None]).minimum(limit) * self.tying.cell
        return self._all_stationarity.index_copy(2, self.tying.knots, at_knots).flatten()

    def _squared_steps(self, parameters: Tensor) -> Tensor:
        """The squared differences along the diagonals, over the squared scale of their prior."""
        return self._n_curves * self._stationarity * self._linked * parameters.diff(dim=1).square()

    def _student_weights(self, parameters: Tensor) -> Tensor:
        """The weights by which reweighted least squares stands for the Student prior."""
        return (_STUDENT_DOF + 1) / (_STUDENT_DOF + self._squared_steps(parameters))
