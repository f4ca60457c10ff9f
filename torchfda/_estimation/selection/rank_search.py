"""Growing the rank at a fixed bandwidth, by trial fits that are only roughly converged."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from torchfda._estimation.completion import Completion, admissible_rank
from torchfda._estimation.likelihood import (
    Estimate,
    Refined,
    Sample,
    first_estimate,
    iterates_from,
    refine,
)
from torchfda._estimation.report import RankTest
from torchfda._estimation.selection.rank_tests import (
    LEVEL,
    Residual,
    misfit_p_value,
    residual_test,
    sparse_direction,
)

MAX_RANK = 40  # more would no longer be a summary
_SMALL_RANK = 10  # beyond it the question is prediction, and components are not worth counting
CURVES_SPENT = 0.6  # on components, at most; the rest must show B
NARROW_BAND = 12  # for such ranks: a wider one takes over what C would carry farther
_GLARING = 1e-30  # a p-value at which B has been standing in for a component
_FILLINGS = 6  # with every value missing; each leaves the missing share of the error
_SLACK = 300  # so much less stiff, B matches any band; at 30 its pull still passed for components
_SLACK_TOLERANCE, _SLACK_TURNS = 1.0, 6  # a slack fit is only tested, never compared
_CLEARED = 0.5  # misfit that lies inside the band vanishes under slack, and leaves p near 1
_STALLED = 1.3  # slack turns have settled once log p changes by less than this factor
_TOLERANCE, _MAX_ITERATIONS = 0.15, 12  # of a trial: far less than what a wrong setting loses


class Settings(NamedTuple):
    """What the user asked for. None stands for "auto"."""

    rank: int | None
    bandwidth: int | None
    smoothing: float | None


def small_rank(channels: int) -> int:
    """Channels share some of their components, so limits on the rank grow with their root."""
    return round(_SMALL_RANK * math.sqrt(channels))


def criterion(sample: Sample, fit: Refined) -> float:
    """Akaike's, with margins for the narrower band and for the lower rank."""
    of_rough, each = (fit.last.scoring.dof_by_lag() + 1).sum(), fit.last.factor_dof
    # Few values show a true component only faintly, and a spare one does little harm unless it
    # is wiggly enough to soak up local variation.
    price = (1.3 + each / 12).clamp_max(3) if sample.seen_values else 3
    return sample.n_for_likelihood * fit.last.misfit + float(2 * of_rough + (price * each).sum())


class RankSearch:
    """Reaches the given rank, or else the lowest that passes, and keeps the evidence."""

    def __init__(
        self,
        sample: Sample,
        settings: Settings,
        small_only: bool,
        on_iteration: Callable[[], object],
    ) -> None:
        self.sample, self._on_iteration, self._small = (
            sample,
            on_iteration,
            small_rank(sample.channels),
        )
        self._max_rank = self._small if small_only else self._small * MAX_RANK // _SMALL_RANK
        self._rank, self._given_bandwidth, self._smoothing = self.settings = settings
        self.iterations = 0
        self.tests: list[RankTest] = []

    @property
    def is_predictive(self) -> bool:
        """Whether even a rank that is not small has failed by far."""
        return any(test.rank >= self._small and test.p_value < LEVEL**3 for test in self.tests)

    def screen(self, bandwidth: int, least_rank: int, optimizer: str) -> Tensor:
        """Complete the band at the first rank whose off-band misfit is not grossly too large."""
        if self.sample.seen_values is not None:  # too few pairs stand behind each entry
            return self.sample.mean.new_zeros(len(self.sample.mean), 0)
        completion = Completion(self.sample.covariance, bandwidth)
        off_band, factor = completion.off_band, completion.start(least_rank)
        too_low = factor
        while True:
            factor = completion.solve(factor, optimizer, 100, tolerance=1e-3).point
            self._on_iteration()
            p_value = misfit_p_value(self.sample, off_band, factor)
            if p_value >= LEVEL**2:  # this test is crude, so it only skips what is clearly too low
                overshot = self._rank is None and factor.shape[1] > too_low.shape[1] + 1
                return too_low if overshot else factor
            if not (step := self._step(factor.shape[1], bandwidth)):
                return factor
            step = step if factor.shape[1] >= self._small else 1
            too_low = factor
            if self._rank is None:
                self.tests.append(RankTest(factor.shape[1], bandwidth, p_value))
            factor = completion.grown(factor, step)

    def first_fit(self, factor: Tensor, bandwidth: int) -> Refined:
        """Go on from a screened factor. The more gaps, the more often they are filled anew."""
        estimate = first_estimate(self.sample, factor, bandwidth)
        missing = 0 if self.sample.seen_values else 1 - self.sample.share_seen
        if not self.sample.seen_values and self._may_slacken(estimate):
            estimate = self._climbed(estimate)
        for _ in range(1 + math.ceil(_FILLINGS * missing)):
            self._refill(estimate)
            estimate = (fit := self.trial(estimate)).estimate
        return fit

    def with_enough_rank(self, fit: Refined) -> Refined:
        """Add components until the rank is reached, the test passes or no more are admissible."""
        while (larger := self.with_more(fit, refill=True)) is not fit:
            fit = larger
        return fit

    def with_more(self, fit: Refined, *, refill: bool = False) -> Refined:
        """One step up in rank, or `fit` itself if there is no call for one."""
        estimate, is_open = fit.estimate, self._rank is None
        step, is_sparse = self._step(estimate.rank, estimate.bandwidth), self.sample.seen_values
        if not step and (is_sparse or not is_open):
            return fit
        if is_sparse:
            return self._with_one_tried(fit)
        p_value, directions, n_clear = self._confirmed_test(estimate, max(step, 1))
        if is_open:
            if not self.is_predictive:
                directions = directions[:, :n_clear]
            elif self._given_bandwidth is None:
                estimate = estimate.with_bandwidth(min(estimate.bandwidth, NARROW_BAND))
            self.tests.append(RankTest(estimate.rank, fit.estimate.bandwidth, p_value))
            if p_value >= LEVEL or not step:
                return fit
        if refill:
            self._refill(fit.estimate)
        return self._with_columns(estimate, directions, anew=p_value < _GLARING)

    def trial(self, estimate: Estimate, *, slack: bool = False) -> Refined:
        """Refine far enough to test and compare."""
        fit = refine(
            self.sample,
            estimate,
            self._smoothing,
            tolerance=_SLACK_TOLERANCE if slack else _TOLERANCE,
            max_iterations=_SLACK_TURNS if slack else _MAX_ITERATIONS,
            on_iteration=self._on_iteration,
            hold="stationarity" if slack else None,
        )
        self.iterations += fit.iterations
        return fit

    def _may_slacken(self, estimate: Estimate) -> bool:
        """With fewer curves than the band has entries, a slack B would swallow any component."""
        return estimate.rank < self._small and self.sample.n_effective >= len(estimate.lower)

    def _climbed(self, estimate: Estimate) -> Estimate:
        """Add the components that a slack B cannot hide. Such a B settles in a few cheap turns."""
        while True:
            self._refill(estimate)
            slack = self.trial(
                estimate._replace(stationarity=estimate.stationarity / _SLACK), slack=True
            )
            estimate = slack.estimate._replace(stationarity=estimate.stationarity)
            step = self._step(estimate.rank, estimate.bandwidth)
            if estimate.rank >= self._small or not step:
                break
            p_value, directions, n_clear = residual_test(self.sample, estimate, step)
            if p_value >= LEVEL / 10:  # nearer cases are left to the sharper fit
                break
            if self._rank is None:
                self.tests.append(RankTest(estimate.rank, estimate.bandwidth, p_value))
            estimate = self._restarted(estimate, directions[:, :n_clear]).with_lower(estimate.lower)
        scoring = slack.last.scoring
        parameters, stationarity = scoring.settled(
            scoring.tying.parameters(estimate.lower), estimate.stationarity
        )
        return estimate._replace(stationarity=stationarity).with_lower(
            scoring.tying.entries(parameters)
        )

    def _with_one_tried(self, fit: Refined) -> Refined:
        """The residuals of a few points hide a component, so it is fitted and then judged."""
        estimate = fit.estimate
        larger = self._with_columns(estimate, sparse_direction(self.sample, estimate), anew=True)
        if self._rank is not None:
            return larger
        gain = criterion(self.sample, fit) - criterion(self.sample, larger)
        # The gain before the price of the new column is about χ².
        dof = float(larger.last.factor_dof.min())
        p_value = float(special.chdtrc(dof, max(gain + 2 * dof, 0)))
        self.tests.append(RankTest(estimate.rank, estimate.bandwidth, p_value))
        return larger if gain > 0 else fit

    def _refill(self, estimate: Estimate) -> None:
        self.sample = self.sample.filled_once(estimate.mean, estimate.factor, estimate.rough)

    def _step(self, rank: int, bandwidth: int) -> int:
        """How many components may be added at once."""
        most = self._rank
        if most is None:
            most = min(self._max_rank, int(CURVES_SPENT * self.sample.n_curves))
            most = min(
                most, admissible_rank(len(self.sample.grid), bandwidth, self.sample.channels)
            )
        # Among the first few, a second direction is often local variation.
        few = max(1, rank * min(self.sample.channels, 2) // 4)
        return max(min(few if rank < self._small else rank, most - rank), 0)

    def _with_columns(self, estimate: Estimate, columns: Tensor, *, anew: bool) -> Refined:
        """B may start anew: one that has stood in for a component is slow to let go of it."""
        if anew:
            return self.trial(self._restarted(estimate, columns))
        return self.trial(estimate._replace(factor=torch.cat([estimate.factor, columns], dim=1)))

    def _restarted(self, estimate: Estimate, columns: Tensor) -> Estimate:
        factor = torch.cat([estimate.factor, columns], dim=1)
        return first_estimate(self.sample, factor, estimate.bandwidth)._replace(mean=estimate.mean)

    def _confirmed_test(self, estimate: Estimate, most: int) -> Residual:
        """The pull toward stationarity leaves misfit inside the band, so retest with it slack."""
        rows = self.sample.drawn_root(estimate.mean, estimate.factor, estimate.rough)
        residual = residual_test(self.sample, estimate, most, rows)
        if (
            self._rank is not None
            or not self._may_slacken(estimate)
            or residual.n_clear > 2
            or residual.p_value >= LEVEL
        ):
            return residual
        # Far lags can be stiff merely because they started at zero.
        slack = estimate._replace(
            stationarity=estimate.stationarity.minimum(estimate.stationarity.median()) / _SLACK
        )
        iterations = iterates_from(self.sample, slack, self._smoothing, "stationarity")
        p_value = residual.p_value
        # The first turn overshoots, and can hide a component by doing so.
        for iterate in itertools.islice(iterations, 1, _SLACK_TURNS):
            self._on_iteration()
            before, p_value = p_value, residual_test(self.sample, iterate.estimate, 1, rows).p_value
            has_settled = p_value**_STALLED <= before <= max(p_value, LEVEL) ** (1 / _STALLED)
            if p_value >= _CLEARED or has_settled:
                break
        # Slack costs power, so a clear rejection stands unless it is cleared outright.
        stands = LEVEL <= p_value < _CLEARED and residual.p_value < LEVEL**3
        return residual if stands else residual._replace(p_value=p_value)
