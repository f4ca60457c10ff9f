"""Choosing the rank and the bandwidth: of all trial fits, the one of least criterion wins.

Components and band can stand in for each other, so good settings lie along a ridge, and the search
walks in from both ends. From the wide end it adds components while they pay, and then halves the
band. If plain principal components predict about as well, it also starts from those, and doubles a
narrow band. Each fit starts from the last.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from torchfda._estimation.likelihood import Estimate, Sample, first_estimate
from torchfda._estimation.report import BandwidthTrial, RankTest
from torchfda._estimation.selection.folds import with_surrogate_curves
from torchfda._estimation.selection.rank_tests import screened_factor
from torchfda._estimation.selection.trials import FEW, Trial, Trials, starting_estimate

_CLOSE = 0.15  # in the criterion; a rough fit that is this near the best may yet pass it
_COARSE_POINTS = 128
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
    sample = with_surrogate_curves(sample) if sample.curves is None else sample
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
        self._is_scattered = self.is_sparse and sample.coverage.neighbours < 0.25

    def run(self, is_coarse: bool = False) -> None:
        """Find `best`. On a coarse grid, the narrow end is left for the full grid to search."""
        stride = len(self._sample.grid) * (2 if self.is_sparse else 1) // _COARSE_POINTS
        if self._settings.bandwidth is not None:
            self._grow(self.fit(self._first(self._settings.bandwidth), True), refill=True)
        elif stride >= 2:
            self._from_coarse_grid(stride)
        elif self._is_scattered:
            # Scattered values show no local variation for components to take, and a wide band
            # would hide weak ones. So here the rank is settled first.
            narrow = self._grow(self.fit(self._first(0), True)).estimate
            if (wide := self.fit(narrow.with_bandwidth(self._widest(narrow.rank)))) is self.best:
                self._narrow(wide)
        else:
            start = self._first(self._widest(self._settings.rank or 1))
            rival = self.principal_components(start)
            wide = self._grow(self.fit(start), refill=True, rival=rival)
            # Where components are many for the curves, a wide band fails on the full grid.
            needed = max(10 * wide.estimate.rank, 2 * rival.estimate.rank)
            lead = 1.0 if is_coarse and needed > self.training.n_curves else _CLOSE
            if is_coarse and rival.criterion < wide.criterion + lead:
                self.best = rival
            elif rival.criterion < wide.criterion + lead:
                self._widen(rival.estimate)
            if wide is self.best:
                self._narrow(wide)

    def _from_coarse_grid(self, stride: int) -> None:
        """Wide bands are dear on a long grid, so a thinned copy proposes one."""
        thinned = self._sample.thinned(stride)
        coarse = _Search(thinned, self._settings, self._optimizer, self._on_iteration)
        coarse.run(is_coarse=True)
        self.iterations, found = coarse.iterations, coarse.best.estimate
        widened = min(stride * (found.bandwidth + 1) - 1, self._widest(found.rank))
        bandwidth = widened if found.bandwidth else 0
        start = starting_estimate(self.training, found.rank, bandwidth, self._optimizer)
        if self._is_scattered:  # the thinned copy had nearly all values
            self.fit(start, refill=True)
        elif bandwidth == 0:  # which may hide a band below the stride
            self._widen(self.principal_components(start).estimate)
        else:
            trial = self.fit(start, refill=True)
            if coarse.passes(coarse.best):  # more points may show a weaker component
                self._grow(trial, refill=True)
            self._bisect(stride * found.bandwidth - 1)

    def _grow(self, trial: Trial, refill: bool = False, rival: Trial | None = None) -> Trial:
        """Add components while they pay: singly at first, as a second one is often local.

        Among the first few, one can fail and the next succeed. So failures are passed over while
        a `rival` is ahead, as long as that needs three times as many components.
        """
        while True:
            rank = trial.estimate.rank
            behind = rival is not None and rival.criterion < trial.criterion
            if rival is not None and behind and 3 * rank >= max(rival.estimate.rank, 1):
                return trial
            larger = self.larger(trial, max(rank // 2, 1), refill)
            if larger is None or (larger.criterion > trial.criterion and not behind):
                return trial
            trial = larger

    def _narrow(self, trial: Trial) -> None:
        """Halve the band while that costs little, or nothing that a few components cannot mend."""
        has_passed = self.passes(trial)
        while trial.estimate.bandwidth > 0:
            trial = self.fit(trial.estimate.with_bandwidth(trial.estimate.bandwidth // 2))
            if trial is not self.best:
                trial = self.larger(trial, FEW) or trial
                if trial.criterion < self.best.criterion + _CLOSE / 10:  # it has caught up
                    trial = self._grow(trial)
            is_close = trial.criterion < self.best.criterion + _CLOSE
            if trial is not self.best and not (is_close and self.passes(trial)):
                break
        self._bisect()
        if has_passed:  # and a narrower band sharpens the test
            self._grow(self.best)

    def _widen(self, start: Estimate) -> None:
        """Double the band while that pays, or while it costs little and the test finds fault."""
        trial = self._grow(self.fit(start))
        while (bandwidth := 2 * trial.estimate.bandwidth + 2) <= self._widest(trial.estimate.rank):
            last, trial = trial, self.fit(trial.estimate.with_bandwidth(bandwidth))
            if trial.criterion > last.criterion + _CLOSE / 10 * (-1 if self.passes(last) else 1):
                break
        self._bisect()

    def _bisect(self, too_narrow: int = -1) -> None:
        """Try halfway between the best bandwidth and the next below, unless they are alike."""
        best = self.best.estimate
        below = [trial.bandwidth for trial in self.tried if trial.bandwidth < best.bandwidth]
        middle = (max(too_narrow, -1, *below) + best.bandwidth + 1) // 2
        if middle < 0.9 * best.bandwidth:
            self.fit(best.with_bandwidth(middle))

    def _first(self, bandwidth: int) -> Estimate:
        """The start at a bandwidth: the given rank, or the lowest that is not grossly too low."""
        rank = self._settings.rank
        if rank is not None or self.is_sparse:
            return starting_estimate(self.training, rank or 0, bandwidth, self._optimizer)
        most = min(self.highest_rank(bandwidth), FEW + 1)
        factor = screened_factor(self._sample, bandwidth, most, self._optimizer, self.tests)
        return first_estimate(self.training, factor, bandwidth)

    def _widest(self, rank: int) -> int:
        return widest_bandwidth(len(self._sample.grid), rank, self._sample.channels)
