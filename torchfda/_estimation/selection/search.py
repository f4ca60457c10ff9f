"""Choosing the rank and the bandwidth: of all trial fits, the one of least criterion wins.

Components and band can stand in for each other, so good settings lie along a ridge, and the search
walks in from both ends. From the wide end it adds components while they pay, and then halves the
band. If plain principal components predict about as well, it also starts from those, and widens a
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

    def run(self) -> None:
        """Find `best`."""
        stride = len(self._sample.grid) * (2 if self.is_sparse else 1) // _COARSE_POINTS
        if self._settings.bandwidth is not None:
            self._grow(self.fit(self._first(self._settings.bandwidth), True), refill=True)
        elif stride >= 2:
            self._from_coarse_grid(stride)
        else:
            wide, rival = self._both_ends()
            if self._is_rivalled(wide, rival, _CLOSE):
                self._widen(rival.estimate)
            if wide.estimate.bandwidth == self.best.estimate.bandwidth:
                self._narrow(wide)

    def _both_ends(self) -> tuple[Trial, Trial]:
        """A fit under the widest band, and plain principal components."""
        widest = self._widest(self._settings.rank or 1)
        start = self._first(0 if self.is_scattered else widest)
        rival = self.principal_components(start)
        trial = self._grow(self.fit(start), refill=True, rival=rival)
        # Scattered values show no local variation for components to take, and a wide band would
        # hide weak ones. So there the rank was settled first.
        if self.is_scattered:
            trial = self.fit(trial.estimate.with_bandwidth(self._widest(trial.estimate.rank)))
        return trial, rival

    def _is_rivalled(self, wide: Trial, rival: Trial, lead: float) -> bool:
        """Whether the narrow end is near, or has a few components that the band may be hiding."""
        rank = wide.estimate.rank
        hides = 0 < rival.estimate.rank - rank <= FEW and (rank == 0 or not self.passes(wide))
        return hides or rival.criterion < wide.criterion + lead

    def _from_coarse_grid(self, stride: int) -> None:
        """Wide bands are dear on a long grid, so a thinned copy proposes one."""
        thinned = self._sample.thinned(stride)
        coarse = _Search(thinned, self._settings, self._optimizer, self._on_iteration)
        wide, rival = coarse._both_ends()
        if coarse.best.estimate.bandwidth > 0 and wide.criterion < rival.criterion:
            coarse._narrow(wide)
        self.iterations, found = coarse.iterations, coarse.best
        rank, bandwidth = found.estimate.rank, found.estimate.bandwidth
        is_wide = bandwidth > 0 and found.criterion < rival.criterion
        widened = min(stride * (bandwidth + 1) - 1, self._widest(rank)) if is_wide else 0
        start = starting_estimate(self.training, rank, widened, self._optimizer)
        if self.is_scattered:  # the thinned copy had nearly all values
            self.fit(start, refill=True)
            return
        # Where components are many for the curves, a thinned grid understates the narrow end.
        are_many = max(10 * rank, 2 * rival.estimate.rank) > self.training.n_curves
        if not is_wide or coarse._is_rivalled(found, rival, 1.0 if are_many else _CLOSE):
            narrow = first_estimate(self.training, start.factor, 0)
            self._widen(self.principal_components(narrow).estimate)
        if is_wide and (trial := self.fit(start, refill=True)) is self.best:
            if coarse.passes(found):  # more points may show a weaker component
                self._grow(trial, refill=True)
            self._bisect(stride * bandwidth - 1)

    def _grow(self, trial: Trial, refill: bool = False, rival: Trial | None = None) -> Trial:
        """Add components while they pay: singly at first, as a second one is often local.

        Among the first few, one can fail and the next succeed. So failures are passed over while
        the test is glaring, or a `rival` with three times as many components is ahead.
        """
        while True:
            rank = trial.estimate.rank
            behind = rival is not None and rival.criterion < trial.criterion
            if rival is not None and behind and 3 * rank >= max(rival.estimate.rank, 1):
                return trial
            larger = self.larger(trial, max(rank // 2, 1), refill)
            goes_on = behind or (larger is not None and rank < FEW and self.is_incomplete(larger))
            if larger is None or (larger.criterion > trial.criterion and not goes_on):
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
        """Triple the band while that pays. The first step may fail, as a few lags hold little."""
        trial = self._grow(self.fit(start))
        widest, leeway = self._widest(trial.estimate.rank), _CLOSE
        while (bandwidth := trial.estimate.bandwidth) < widest:
            last, trial = (
                trial,
                self.fit(trial.estimate.with_bandwidth(min(3 * bandwidth + 3, widest))),
            )
            if trial.criterion > last.criterion + leeway:
                break
            leeway = -_CLOSE / 10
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
