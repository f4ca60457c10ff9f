"""Fisher scoring for the rough covariance `B = G Gᵀ + floor`, with G lower banded.

A prior pulls B toward a stationary process: the differences along each diagonal of G follow a
Student law with a stiffness of its own. Its tails let G jump, where squares would shrink a
non-stationary B.

The information of a Cholesky factor does not couple its columns and the prior couples only
neighbours, so a step is one block-tridiagonal solve. The same system re-estimates the stiffnesses.
"""

from functools import cached_property

import torch
from torch import Tensor

from torchfda._estimation.likelihood.tying import Coverage, Tying
from torchfda._linalg import at_both_ends, factor_block_tridiagonal

_TAILS = 2.0  # degrees of freedom of the Student prior on the differences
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

        self._give = (_TAILS + 1) / (_TAILS + self._strain(self.start))
        self._links = self._stationarity * self._give * self._linked
        self._system = factor_block_tridiagonal(self._information, self._links)

    def penalty(self, parameters: Tensor) -> Tensor:
        """The stationarity penalty on any G."""
        return (_TAILS + 1) / self._n_curves * (self._strain(parameters) / _TAILS).log1p().sum()

    def penalty_gradient(self, parameters: Tensor) -> Tensor:
        """Half its gradient."""
        give = (_TAILS + 1) / (_TAILS + self._strain(parameters))
        return at_both_ends(self._stationarity * give * self._linked * parameters.diff(dim=1), -1)

    def step(self, gradient: Tensor) -> Tensor:
        """The Newton step for half a gradient."""
        return -self._system.solve(gradient)

    def largest_move(self, step: Tensor) -> float:
        """The largest relative change that `step` makes to any column of G."""
        squares = step[..., None, :] @ self._information @ step[..., None]
        return float((squares.max() / self.tying.cell).sqrt())

    @cached_property
    def _dof(self) -> Tensor:
        """The effective number of parameters of each diagonal: -> (c, q)."""
        own, with_next = self._system.inverse_diagonals()
        penalised = (self._links * (own[:, 1:] + own[:, :-1] - 2 * with_next)).sum(1)
        return self.tying.free.sum(1) - penalised

    def dof_by_lag(self) -> Tensor:
        """The same at each lag in `tying.lags`."""
        return self._by_lag(self._dof)

    def updated_stationarity(self, parameters: Tensor) -> Tensor:
        """One Fellner-Schall step toward the stiffnesses of greatest marginal likelihood."""
        variation = (self._give * self._strain(parameters)).sum(1)
        growth = (self._dof - 1).clamp_min(1e-6) / variation.clamp_min(1e-30)
        # Toward a constant diagonal the plain step creeps, so growth is hurried.
        growth = (growth * growth.clamp(1, 3)).clamp(1 / 30, 30)
        at_knots = (self._stationarity * growth[:, None]).minimum(self._limit()) * self.tying.cell
        return self._all_stationarity.index_copy(2, self.tying.knots, at_knots).flatten()

    def _limit(self) -> Tensor:
        return _MAX_STATIONARITY * self._typical * max(self.start.shape[1] / 100, 0.1) ** 2

    def _strain(self, parameters: Tensor) -> Tensor:
        return self._n_curves * self._stationarity * self._linked * parameters.diff(dim=1).square()

    def _by_lag(self, values: Tensor) -> Tensor:
        return values.unflatten(1, (-1, self.tying.channels)).sum((0, 2))
