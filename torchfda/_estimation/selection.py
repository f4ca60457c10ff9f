"""Choosing the rank and the bandwidth while refining.

A missing component looks like a wide band, and a band too narrow looks like spare components. So
the rank is settled first, under a generous band. Then the band is narrowed, which sharpens the
rank test.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfda._estimation.completion import Completion
from torchfda._estimation.rank_tests import Residual, misfit_p_value, residual_test
from torchfda._estimation.refinement import (
    Estimate,
    Refined,
    first_estimate,
    refine,
    updated_factor,
)
from torchfda._estimation.report import BandwidthTrial, RankTest
from torchfda._estimation.sample import Sample
from torchfda._estimation.smoothing import smooth_basis

LEVEL = 0.01
_GROSS_LEVEL = 1e-4  # the cheap test only skips ranks that are clearly too low
_GLARING = 1e-25
_MAX_RANK = 30
_COARSE_POINTS = 128


def admissible_rank(n_points: int, bandwidth: int) -> int:
    """The largest rank that is identifiable: `K ≥ 2 (r + b + 1)`. The roles may be swapped."""
    return n_points // 2 - bandwidth - 1


class Search:
    """Settles whichever of `rank`, `bandwidth` and `smoothing` is None, and keeps the evidence."""

    def __init__(
        self,
        sample: Sample,
        rank: int | None,
        bandwidth: int | None,
        smoothing: float | None,
        optimizer: str,
        on_turn: Callable[[], object],
    ) -> None:
        self.sample = sample if rank is not None and bandwidth is not None else sample.tamed()
        self._rank, self._bandwidth, self._smoothing = rank, bandwidth, smoothing
        self._optimizer, self._on_turn = optimizer, on_turn
        self.turns = 0
        self.rank_tests: list[RankTest] = []
        self.bandwidth_trials: list[BandwidthTrial] = []

    def run(self) -> Estimate:
        """Return a roughly converged estimate at the chosen rank and bandwidth."""
        bandwidth, least_rank = self._starting_point()
        factor = self._screen(bandwidth, least_rank)
        if self._bandwidth is not None and factor.shape[1] == self._rank:
            return first_estimate(self.sample, factor, bandwidth)
        fit = self._fresh_fit(factor, bandwidth)
        if self._rank is not None and factor.shape[1] < self._rank:
            fit = self._fresh_fit(self._filled_factor(fit.estimate, self._rank), bandwidth)
        fit = self._with_enough_rank(fit)
        if self._bandwidth is None:
            fit = self._with_best_bandwidth(fit)
        return fit.estimate

    def _fresh_fit(self, factor: Tensor, bandwidth: int) -> Refined:
        """B starts anew: one that has stood in for a missing component is slow to let go of it."""
        estimate = first_estimate(self.sample, factor, bandwidth)
        if self._rank is not None or factor.shape[1] >= self._most_rank(bandwidth):
            return self._rough_fit(estimate)
        # Once B has stopped falling fast, a rank that fails badly is not worth converging.
        fit = self.refine(estimate, tolerance=4, max_turns=20)
        if residual_test(self.sample, fit.estimate).p_value < self._sure() ** 1.3:
            return fit
        return self._rough_fit(fit.estimate)

    def _sure(self) -> float:
        """A p-value that misfit inside the band does not reach. That misfit grows with K."""
        return _GLARING ** max(1.2, len(self.sample.grid) / 75)

    def _rough_fit(self, estimate: Estimate) -> Refined:
        return self.refine(estimate, tolerance=0.15, max_turns=20)

    def _filled_factor(self, estimate: Estimate, rank: int) -> Tensor:
        """Reach a given rank by the clearest residual directions.

        The masked loss cannot tell weak components from noise, and would start them jagged.
        """
        sample, basis = self.sample, smooth_basis(self.sample.grid)
        rows = sample.filled(estimate.mean, estimate.factor, estimate.rough).root
        while estimate.factor.shape[1] < rank:
            factor = torch.cat([estimate.factor, residual_test(sample, estimate).direction], dim=1)
            factor, _ = updated_factor(
                factor, estimate.rough, rows, basis, sample.n_curves, self._smoothing
            )
            estimate = estimate._replace(factor=factor)
            self._on_turn()
        return estimate.factor

    def _with_enough_rank(self, fit: Refined) -> Refined:
        while (residual := self._missing_component(fit.estimate)) is not None:
            fit = self._with_column(fit, residual)
        return fit

    def _with_best_bandwidth(self, fit: Refined) -> Refined:
        """Widen the band while its last lag pays, then narrow it while that costs nothing."""
        while True:
            bandwidth, widest = (
                len(fit.estimate.lower) - 1,
                self._widest(fit.estimate.factor.shape[1]),
            )
            if bandwidth >= widest or self._lags_that_pay(fit) < bandwidth:
                break
            fit = self._rough_fit(fit.estimate.with_bandwidth(min(2 * bandwidth + 1, widest)))
        self._record(fit)
        while (narrower := self._narrower(fit)) is not None:
            fit = self._with_enough_rank(narrower)
        return fit

    def _narrower(self, fit: Refined) -> Refined | None:
        """Refit at the bandwidths that Wald's statistics suggest, and judge by the likelihood.

        They hold C fixed, which overstates the far lags, so sterner readings go first.
        """
        bandwidth = len(fit.estimate.lower) - 1
        plain = self._lags_that_pay(fit)
        stern = {self._lags_that_pay(fit, sternness) for sternness in (3, 8)}
        proposals = sorted(proposal for proposal in stern if 1.5 * proposal < plain - 1)
        proposals += [plain] * (plain < bandwidth) + [(plain + bandwidth) // 2] * (
            plain + 4 < bandwidth
        )
        for proposal in proposals:
            trial = self._rough_fit(fit.estimate.with_bandwidth(proposal))
            if self._criterion(trial) > self._criterion(fit):
                trial = self._with_freed_component(trial)
            self._record(trial)
            if self._criterion(trial) <= self._criterion(fit):
                return trial
        return None

    def _with_freed_component(self, fit: Refined) -> Refined:
        """Add the weak component, if any, that a wider band was standing in for."""
        rank, bandwidth = fit.estimate.factor.shape[1], len(fit.estimate.lower) - 1
        if rank >= self._most_rank(bandwidth):
            return fit
        residual = self._confirmed_test(fit.estimate)
        if residual.p_value >= LEVEL:
            return fit
        return self._with_column(fit, residual)

    def _with_column(self, fit: Refined, residual: Residual) -> Refined:
        factor = torch.cat([fit.estimate.factor, residual.direction], dim=1)
        if residual.p_value < _GLARING:
            return self._fresh_fit(factor, len(fit.estimate.lower) - 1)
        return self._rough_fit(fit.estimate._replace(factor=factor))

    def _record(self, fit: Refined) -> None:
        rank, bandwidth = fit.estimate.factor.shape[1], len(fit.estimate.lower) - 1
        self.bandwidth_trials.append(BandwidthTrial(rank, bandwidth, self._criterion(fit)))

    def _criterion(self, fit: Refined) -> float:
        """Akaike's criterion, with a margin for the narrower band."""
        freedom = (fit.scoring.lag_freedom + 1).sum() + fit.factor_freedom.sum()
        return self.sample.n_for_variances * fit.misfit + 2 * float(freedom)

    def refine(
        self, estimate: Estimate, *, tolerance: float, max_turns: int, hold_stiffness: bool = False
    ) -> Refined:
        fit = refine(
            self.sample,
            estimate,
            self._smoothing,
            tolerance=tolerance,
            max_turns=max_turns,
            on_turn=self._on_turn,
            hold_stiffness=hold_stiffness,
        )
        self.turns += fit.turns
        return fit

    def _most_rank(self, bandwidth: int) -> int:
        if self._rank is not None:
            return self._rank
        limit = min(_MAX_RANK, int(self.sample.n_curves) // 3)
        return min(limit, admissible_rank(len(self.sample.grid), bandwidth))

    def _widest(self, rank: int) -> int:
        """The paper's K / 4, as far as identifiability and the cost K b³ of a turn allow."""
        n_points = len(self.sample.grid)
        affordable = max(12, int(min((1e9 / n_points) ** (1 / 3), (2e7 / n_points) ** 0.5)))
        return min(n_points // 4, admissible_rank(n_points, rank), affordable)

    def _starting_point(self) -> tuple[int, int]:
        """A generous bandwidth and a rank to start from. A long grid asks a thinned copy."""
        if self._bandwidth is not None:
            return self._bandwidth, 0
        stride = len(self.sample.grid) // _COARSE_POINTS
        if stride < 2 or (self._rank or 0) > _MAX_RANK:
            return self._widest(self._rank or 0), 0
        thinned = self.sample.thinned(stride).with_kurtosis()
        coarse = Search(thinned, self._rank, None, self._smoothing, "lbfgs", self._on_turn).run()
        rank, reach = coarse.factor.shape[1], len(coarse.lower) - 1
        return min(stride * (reach + 2) if reach else 12, self._widest(rank)), rank

    def _screen(self, bandwidth: int, least_rank: int) -> Tensor:
        """Complete the band at the first rank whose off-band misfit is not grossly too large."""
        completion = Completion(self.sample.covariance, bandwidth)
        off_band = completion.off_band
        factor = completion.start(least_rank)
        while True:
            factor = completion.solve(factor, self._optimizer, 200, tolerance=1e-3).point
            self._on_turn()
            if factor.shape[1] >= self._most_rank(bandwidth):
                return factor
            p_value = misfit_p_value(self.sample, off_band, factor, float(off_band.loss(factor)))
            if p_value >= _GROSS_LEVEL:
                return factor
            if self._rank is None:
                self.rank_tests.append(RankTest(factor.shape[1], bandwidth, p_value))
            factor = completion.grown(factor)

    def _missing_component(self, estimate: Estimate) -> Residual | None:
        """The component to add, if the rank is open and the data ask for one."""
        rank, bandwidth = estimate.factor.shape[1], len(estimate.lower) - 1
        if self._rank is not None:
            return None
        residual = self._confirmed_test(estimate)
        self.rank_tests.append(RankTest(rank, bandwidth, residual.p_value))
        return residual if residual.p_value < LEVEL and rank < self._most_rank(bandwidth) else None

    def _confirmed_test(self, estimate: Estimate) -> Residual:
        """The pull toward stationarity leaves misfit inside the band, so retest with it slack."""
        residual = residual_test(self.sample, estimate)
        if not self._sure() < residual.p_value < LEVEL:
            return residual
        slack = estimate._replace(stiffness=estimate.stiffness / 30)
        slack = self.refine(slack, tolerance=0.02, max_turns=12, hold_stiffness=True).estimate
        return residual._replace(p_value=residual_test(self.sample, slack).p_value)

    def _lags_that_pay(self, fit: Refined, sternness: float = 1) -> int:
        """The bandwidth up to which the evidence for the lags most exceeds their noise."""
        evidence = fit.scoring.evidence_by_lag() * self.sample.n_for_variances
        freedom = fit.scoring.lag_freedom.clamp_min(1)
        # Noise alone gives a lag evidence of about its freedom, with twice that variance.
        scores = (evidence - freedom) / (2 * freedom).sqrt()
        surplus = (scores - 3 * sternness) * freedom.sqrt()
        return int(surplus.cumsum(0).argmax())
