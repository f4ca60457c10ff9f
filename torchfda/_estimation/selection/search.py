"""Choosing the rank and the bandwidth: of all trial fits, the one of least criterion wins.

Trial fits are dear, so a grid of stationary models, which are not, shows where to start them. From
a start the search adds components while they pay, and in the end it narrows the band.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from torchfda._estimation.likelihood import Estimate, Sample, first_estimate
from torchfda._estimation.report import BandwidthTrial, RankTest
from torchfda._estimation.selection.folds import with_surrogate_curves, without_repeats
from torchfda._estimation.selection.rank_tests import LEVEL, generous_bandwidth, screened_factor
from torchfda._estimation.selection.stationary import Candidate, MovingAverages, StationaryModels
from torchfda._estimation.selection.trials import FEW, GLARING, Trial, Trials, starting_estimate

# Leads in the criterion: one that a rough model may yet make up, and one that no fit can.
_CLOSE, _HOPELESS = 0.15, 3
_SHORT_BAND = 10  # which costs little more than none
_MOST_ENTRIES = 160  # in a column of the band; time and memory go with their square


class Settings(NamedTuple):
    """What the user asked for. None stands for "auto"."""

    rank: int | None
    bandwidth: int | None
    smoothing: float | None


class Selection(NamedTuple):
    """A start for the final fit, and the evidence for its rank and bandwidth."""

    estimate: Estimate
    iterations: int = 0
    rank_tests: tuple[RankTest, ...] = ()
    trials: tuple[BandwidthTrial, ...] = ()


def widest_bandwidth(n_points: int, rank: int, channels: int = 1) -> int:
    """The paper's K / 4, as far as identifiability and the cost of an iteration allow."""
    affordable = max(12, int(min((1e9 / n_points) ** (1 / 3), (2e7 / n_points) ** 0.5)))
    identifiable = n_points // 2 - 1 - math.ceil(rank / channels)
    return max(min(n_points // 4, identifiable, affordable, _MOST_ENTRIES // channels - 1), 0)


def select(
    sample: Sample, settings: Settings, optimizer: str, on_iteration: Callable[[], object]
) -> Selection:
    """Settle what `settings` leaves open."""
    if settings.rank is not None and settings.bandwidth is not None:
        return Selection(starting_estimate(sample, settings.rank, settings.bandwidth, optimizer))
    sample = with_surrogate_curves(sample) if sample.curves is None else without_repeats(sample)
    search = _Search(sample, settings, optimizer, on_iteration)
    search.run()
    best, tests = search.best.estimate, []
    if settings.rank is None:  # the test of the chosen setting comes last
        own = RankTest(best.rank, best.bandwidth, search.test(best).p_value)
        tests = [test for test in search.tests if test != own] + [own]
    return Selection(best, search.iterations, tuple(tests), tuple(search.tried))


class _Search(Trials):
    """The order in which settings are tried."""

    def __init__(
        self, sample: Sample, settings: Settings, optimizer: str, on_iteration: Callable[[], object]
    ) -> None:
        super().__init__(sample, settings.rank, settings.smoothing, on_iteration)
        self._sample, self._settings, self._optimizer = sample, settings, optimizer

    def run(self) -> None:
        """Find `best`."""
        rank, bandwidth, _ = self._settings
        widest = self._widest(rank or 1) if bandwidth is None else bandwidth
        if self.is_sparse or (rank or 0) > self.highest_rank(0):
            self._from_scratch(widest)
        else:
            self._from_stationary_models(widest)
        if bandwidth is None:
            self._narrow(self.best)

    def _from_scratch(self, widest: int) -> None:
        """In scattered values a band would hide weak components, so the first few come before it."""
        rank, bandwidth, _ = self._settings
        first = 0 if self.is_scattered and bandwidth is None else widest
        start = starting_estimate(self.training, rank or 0, first, self._optimizer)
        self.fill(start)
        found = self._grow(self.fit(start), FEW if first < widest else math.inf).estimate
        if first < widest:
            self.fit(found.with_bandwidth(self._widest(found.rank)))
            if self.best.estimate.rank == FEW:
                self._grow(self.best)

    def _from_stationary_models(self, widest: int) -> None:
        """Look for a few components beside a band, and failing that, take many."""
        scree = self._scree(widest)
        candidates = self._stationary_models(scree, widest)
        start, criterion, at_long_gaps = min(candidates, key=lambda candidate: candidate.criterion)
        has_few, few = start.rank <= scree.rank + FEW, None
        # No band reaches far into a long gap, so a large lead there is due to true components.
        if candidates[0].at_long_gaps < at_long_gaps + _HOPELESS:
            few = self._few_components(start, has_few, scree, widest)
            if has_few or few.criterion < criterion - _CLOSE:
                return
        # Many components blur the stationary estimate of a band, which then looks worse than it is.
        short = (
            min(_SHORT_BAND, self._widest(start.rank)) if self._settings.bandwidth is None else 0
        )
        many = self.fit(start.with_bandwidth(max(start.bandwidth, short)))
        # They can stand in for any band, so they must do clearly better, and not at short gaps alone.
        if (
            few
            and max(
                many.criterion - few.criterion + _CLOSE,
                many.at_long_gaps - few.at_long_gaps - _CLOSE,
            )
            > 0
        ):
            self.best = few

    def _few_components(
        self, start: Estimate, has_few: bool, scree: Estimate, widest: int
    ) -> Trial:
        """Grow from the stationary `start`, unless its components stand in for much of the band."""
        is_open = self._settings.bandwidth is None
        generous = generous_bandwidth(self.filled[0][0], widest) if is_open else widest
        # A band with more lags than there are curves can only be learnt as a stationary one.
        bandwidth = max(min(generous, int(self.training.n_effective)), start.bandwidth)
        if not has_few or 2 * start.bandwidth < bandwidth:
            start = self.loosened(first_estimate(self.training, scree.factor, bandwidth))
        self._grow(self.fit(start.with_bandwidth(bandwidth)))
        if 3 * generous < 2 * bandwidth and self.passes(self.best):  # the band may hide some
            self._grow(self.fit(self.best.estimate.with_bandwidth(generous)))
        return self.best

    def _scree(self, widest: int) -> Estimate:
        """At the given rank, or the lowest that is not grossly too low."""
        if (rank := self._settings.rank) is not None:
            return starting_estimate(self.training, rank, widest, self._optimizer)
        most = min(self.highest_rank(widest), FEW + 1)
        factor = screened_factor(self._sample, widest, most, self._optimizer, self.tests)
        return first_estimate(self.training, factor, 0)

    def _stationary_models(self, scree: Estimate, bandwidth: int) -> list[Candidate]:
        """The best at `bandwidth`, at a third of it and so on, until they fall behind."""
        for _ in range(2 if self._sample.has_gaps else 0):  # white noise fills gaps too roughly
            filled = self.training.filled_once(scree.mean, scree.factor, scree.rough)
            scree = scree._replace(rough=MovingAverages(filled, bandwidth).rough(bandwidth))
        self.fill(scree)
        models, found = StationaryModels(self.filled, bandwidth, self._settings.smoothing), []
        while True:
            ranks = [self.highest_rank(bandwidth) if self._rank is None else self._rank]
            while self._rank is None and ranks[0] > scree.rank:
                ranks.insert(0, max(min(ranks[0] - 1, round(0.75 * ranks[0])), scree.rank))
            found.append(models.best(bandwidth, ranks))
            is_behind = found[-1].criterion > min(x.criterion for x in found) + _CLOSE
            if is_behind or bandwidth == 0 or self._settings.bandwidth is not None:
                return found
            bandwidth //= 3

    def _grow(self, trial: Trial, most: float = math.inf) -> Trial:
        """Add components while they pay: singly at first, as a second one is often local.

        Among the first few, one can fail and the next succeed, so a glaring test has the say.
        """
        while (rank := trial.estimate.rank) < most and (
            larger := self.larger(trial, max(rank // FEW, 1))
        ):
            level = LEVEL if self.is_sparse else GLARING
            goes_on = rank < FEW and self.test(larger.estimate).p_value < level
            if larger.criterion > trial.criterion and not goes_on:
                break
            trial = larger
        return trial

    def _narrow(self, wide: Trial) -> None:
        """Halve the band while that pays, and then bisect."""
        best, too_narrow = wide, -1
        while (bandwidth := best.estimate.bandwidth) - too_narrow > 1 + bandwidth // 6:
            trial = self.narrowed(best, (too_narrow + bandwidth + 1) // 2)
            if trial.criterion < best.criterion:
                best = trial
            else:
                too_narrow = trial.estimate.bandwidth
        if (
            best is not wide and wide.estimate.rank <= 2 * FEW and self.passes(wide)
        ):  # a narrower band sharpens the test
            self.best = self.fit(best.estimate)
            self._grow(self.best)

    def _widest(self, rank: int) -> int:
        return widest_bandwidth(len(self._sample.grid), rank, self._sample.channels)
