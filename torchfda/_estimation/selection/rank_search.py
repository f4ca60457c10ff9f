"""Growing the rank at a fixed bandwidth, by trial fits that are only roughly converged."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfda._estimation.completion import Completion, admissible_rank
from torchfda._estimation.likelihood import (
    Estimate,
    Refined,
    Sample,
    first_estimate,
    refine,
    smooth_basis,
    updated_factor,
)
from torchfda._estimation.report import RankTest
from torchfda._estimation.selection.rank_tests import Residual, misfit_p_value, residual_test

LEVEL = 0.01
MAX_RANK = 30
_GROSS_LEVEL = 1e-4  # the cheap test only skips ranks that are clearly too low
_GLARING = 1e-25


class RankSearch:
    """Reaches `rank`, or if that is None the lowest that passes, and keeps the evidence."""

    def __init__(
        self,
        sample: Sample,
        rank: int | None,
        smoothing: float | None,
        on_turn: Callable[[], object],
    ) -> None:
        self.sample = sample
        self._rank, self._smoothing, self._on_turn = rank, smoothing, on_turn
        # Misfit inside the band, which grows with K, does not reach this p-value.
        self._sure = _GLARING ** max(1.2, len(sample.grid) / 75)
        self.turns = 0
        self.tests: list[RankTest] = []

    def screen(self, bandwidth: int, least_rank: int, optimizer: str) -> Tensor:
        """Complete the band at the first rank whose off-band misfit is not grossly too large."""
        completion = Completion(self.sample.covariance, bandwidth)
        off_band, factor = completion.off_band, completion.start(least_rank)
        while True:
            factor = completion.solve(factor, optimizer, 200, tolerance=1e-3).point
            self._on_turn()
            if factor.shape[1] >= self._most_rank(bandwidth):
                return factor
            p_value = misfit_p_value(self.sample, off_band, factor, float(off_band.loss(factor)))
            if p_value >= _GROSS_LEVEL:
                return factor
            if self._rank is None:
                self.tests.append(RankTest(factor.shape[1], bandwidth, p_value))
            factor = completion.grown(factor)

    def grow(self, factor: Tensor, bandwidth: int) -> Refined:
        """Go on from a screened factor."""
        if self._rank is not None and factor.shape[1] < self._rank:
            factor = self._filled_factor(self._fresh_fit(factor, bandwidth).estimate, self._rank)
        return self.with_enough_rank(self._fresh_fit(factor, bandwidth))

    def with_enough_rank(self, fit: Refined) -> Refined:
        """Add components to an open rank until the test passes or no more are admissible."""
        while self._rank is None:
            rank, bandwidth = fit.estimate.rank, fit.estimate.bandwidth
            residual = self._confirmed_test(fit.estimate)
            self.tests.append(RankTest(rank, bandwidth, residual.p_value))
            if residual.p_value >= LEVEL or rank >= self._most_rank(bandwidth):
                break
            fit = self._with_column(fit.estimate, residual)
        return fit

    def with_one_more(self, fit: Refined) -> Refined:
        """Add one component, if the rank is open and the test asks for it."""
        if fit.estimate.rank >= self._most_rank(fit.estimate.bandwidth):
            return fit
        residual = self._confirmed_test(fit.estimate)
        return fit if residual.p_value >= LEVEL else self._with_column(fit.estimate, residual)

    def trial(
        self, estimate: Estimate, tolerance: float = 0.15, *, hold_stiffness: bool = False
    ) -> Refined:
        """Refine far enough to test and compare."""
        fit = refine(
            self.sample,
            estimate,
            self._smoothing,
            tolerance=tolerance,
            max_turns=12 if hold_stiffness else 20,
            on_turn=self._on_turn,
            hold_stiffness=hold_stiffness,
        )
        self.turns += fit.turns
        return fit

    def _most_rank(self, bandwidth: int) -> int:
        if self._rank is not None:
            return self._rank
        limit = min(MAX_RANK, int(self.sample.n_curves) // 3)
        return min(limit, admissible_rank(len(self.sample.grid), bandwidth))

    def _with_column(self, estimate: Estimate, residual: Residual) -> Refined:
        factor = torch.cat([estimate.factor, residual.direction], dim=1)
        if residual.p_value < _GLARING:
            return self._fresh_fit(factor, estimate.bandwidth)
        return self.trial(estimate._replace(factor=factor))

    def _fresh_fit(self, factor: Tensor, bandwidth: int) -> Refined:
        """B starts anew: one that has stood in for a missing component is slow to let go of it."""
        estimate = first_estimate(self.sample, factor, bandwidth)
        if self._rank is not None or estimate.rank >= self._most_rank(bandwidth):
            return self.trial(estimate)
        # Once B has stopped falling fast, a rank that fails badly is not worth converging.
        fit = self.trial(estimate, tolerance=3 * min(1, self.sample.n_curves / 300) ** 2)
        if residual_test(self.sample, fit.estimate).p_value < self._sure**1.3:
            return fit
        return self.trial(fit.estimate)

    def _filled_factor(self, estimate: Estimate, rank: int) -> Tensor:
        """Reach a given rank by the clearest residual directions.

        The masked loss cannot tell weak components from noise, and would start them jagged.
        """
        sample, basis = self.sample, smooth_basis(self.sample.grid)
        rows = sample.filled(estimate.mean, estimate.factor, estimate.rough).root
        while estimate.rank < rank:
            factor = torch.cat([estimate.factor, residual_test(sample, estimate).direction], dim=1)
            factor, _ = updated_factor(
                factor, estimate.rough, rows, basis, sample.n_curves, self._smoothing
            )
            estimate = estimate._replace(factor=factor)
            self._on_turn()
        return estimate.factor

    def _confirmed_test(self, estimate: Estimate) -> Residual:
        """The pull toward stationarity leaves misfit inside the band, so retest with it slack."""
        residual = residual_test(self.sample, estimate)
        if not self._sure < residual.p_value < LEVEL:
            return residual
        slack = estimate._replace(stiffness=estimate.stiffness / 30)
        slack = self.trial(slack, tolerance=0.02, hold_stiffness=True).estimate
        return residual._replace(p_value=residual_test(self.sample, slack).p_value)
