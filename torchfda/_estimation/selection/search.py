"""Choosing the rank and the bandwidth: of all trial fits, the one of least criterion wins.

Trial fits are dear, so a grid of stationary models, which are not, shows where to start them. From
there the search adds components while they pay, and in the end it narrows the band.
"""

import math
from typing import NamedTuple

from torchfda._estimation.likelihood import Estimate, Sample, first_estimate
from torchfda._estimation.report import BandwidthTrial, RankTest
from torchfda._estimation.selection import rank_tests
from torchfda._estimation.selection.folds import with_surrogate_curves, without_repeats
from torchfda._estimation.selection.stationary import MovingAverages, best_stationary
from torchfda._estimation.selection.trials import FEW, GLARING, Request, Trial, Trials

# Leads in the criterion: one that a rough model may yet make up, and one that no fit can.
_CLOSE, _HOPELESS = 0.15, 3
_SHORT_BAND = 10  # which costs little more than none
_MOST_ENTRIES = 160  # in a column of the band; time and memory go with their square

# A start for the final fit, the iterations spent, and the evidence for its rank and bandwidth.
Selection = tuple[Estimate, int, tuple[RankTest, ...], tuple[BandwidthTrial, ...]]


class Settings(NamedTuple):
    """What the user asked of a module. None stands for "auto"."""

    rank: int | None
    bandwidth: int | None
    smoothing: float | None


def widest_bandwidth(n_points: int, rank: int, channels: int = 1) -> int:
    """The paper's K / 4, as far as identifiability and the cost of an iteration allow."""
    affordable = max(12, int(min((1e9 / n_points) ** (1 / 3), (2e7 / n_points) ** 0.5)))
    identifiable = n_points // 2 - 1 - math.ceil(rank / channels)
    return max(min(n_points // 4, identifiable, affordable, _MOST_ENTRIES // channels - 1), 0)


def select(sample: Sample, request: Request) -> Selection:
    """Settle what `request` leaves open."""
    rank, bandwidth = request.rank, request.bandwidth
    if rank is not None and bandwidth is not None:
        return rank_tests.starting_estimate(sample, rank, bandwidth, request.optimizer), 0, (), ()
    sample = with_surrogate_curves(sample) if sample.curves is None else without_repeats(sample)
    search = _Search(sample, request)
    best, tests = search.run(), []
    if rank is None:  # the test of the chosen setting comes last
        own = RankTest(best.rank, best.bandwidth, search.test(best).p_value)
        tests = [test for test in search.tests if test != own] + [own]
    return best, search.iterations, tuple(tests), tuple(search.tried)


class _Search(Trials):
    """The order in which settings are tried."""

    def run(self) -> Estimate:
        rank = self.request.rank
        if self.is_sparse or (rank or 0) > self.highest_rank(0):
            self._from_scratch(self._widest(rank or 1))
        else:
            self._from_stationary_models(self._widest(rank or 1))
        if self.request.bandwidth is None:
            self._narrow(self.best)
        return self.best.estimate

    def _from_scratch(self, widest: int) -> None:
        """In scattered values a band would hide weak components, so the first few precede it."""
        rank, bandwidth, _, optimizer, _ = self.request
        first = 0 if self.is_scattered and bandwidth is None else widest
        self.fill(start := rank_tests.starting_estimate(self.training, rank or 0, first, optimizer))
        found = self._grow(self.fit(start), FEW if first < widest else math.inf).estimate
        if first < widest:
            self.fit(found.with_bandwidth(self._widest(found.rank)))
            if self.best.estimate.rank == FEW:
                self._grow(self.best)

    def _from_stationary_models(self, widest: int) -> None:
        """Look for a few components beside a band, and failing that, take many."""
        scree = self._scree(widest)
        models = self._stationary_models(scree, widest)
        best, few = min(models, key=lambda model: model.criterion), None
        start, has_few = best.estimate, best.estimate.rank <= scree.rank + FEW
        # No band reaches far into a long gap, so a large lead there is due to true components.
        if models[0].at_long_gaps < best.at_long_gaps + _HOPELESS:
            few = self._few_components(start, has_few, scree)
            is_hopeless = best.at_long_gaps > few.at_long_gaps + _HOPELESS
            if has_few or is_hopeless or few.criterion < best.criterion - _CLOSE:
                return
        # Many components blur the stationary estimate of a band, which then looks worse than it is.
        short = min(_SHORT_BAND, self._widest(start.rank))
        many = self.fit(start.with_bandwidth(max(start.bandwidth, short)))
        # They can stand in for any band, so they must lead clearly, and not at short gaps alone.
        leads = not few or many.criterion < few.criterion - _CLOSE
        if few and not (leads and many.at_long_gaps < few.at_long_gaps + _CLOSE):
            self.best = few

    def _few_components(self, start: Estimate, has_few: bool, scree: Estimate) -> Trial:
        """Grow from the stationary `start`, and from the scree if that start lacks band."""
        generous = self._widest(scree.rank)
        if self.request.bandwidth is None:
            generous = rank_tests.generous_bandwidth(self.filled[0][0], generous)
        # A band with more lags than there are curves can only be learnt as a stationary one.
        bandwidth = max(min(generous, int(self.training.n_effective)), start.bandwidth)
        is_narrow = 2 * start.bandwidth < bandwidth
        if has_few:
            self._grow(self.fit(start if is_narrow else start.with_bandwidth(bandwidth)))
        if not has_few or (is_narrow and not self.passes(self.best)):
            plain = first_estimate(self.training, scree.factor, bandwidth)
            self._grow(self.fit(self.loosened(plain)))
        # The weakest component, the first, may be doing what a better fit of B would.
        while (found := self.best.estimate).rank > scree.rank and self.test(found).p_value > 1e-4:
            if self.fit(found._replace(factor=found.factor[:, 1:])) is not self.best:
                break
        # A band that is wider than it need be hides weak components from the test.
        if 3 * generous < 2 * self.best.estimate.bandwidth and self.passes(self.best):
            self._grow(self.fit(self.best.estimate.with_bandwidth(generous)))
        return self.best

    def _scree(self, widest: int) -> Estimate:
        """At the given rank, or the lowest that is not grossly too low."""
        rank, optimizer = self.request.rank, self.request.optimizer
        if rank is not None:
            return rank_tests.starting_estimate(self.training, rank, widest, optimizer)
        most = min(self.highest_rank(widest), FEW + 1)
        factor = rank_tests.screened_factor(self.sample, widest, most, optimizer, self.tests)
        return first_estimate(self.training, factor, 0)

    def _stationary_models(self, scree: Estimate, bandwidth: int) -> list[Trial]:
        """The best at `bandwidth`, at a third of it and so on, until they fall behind."""
        for _ in range(2 if self.sample.has_gaps else 0):  # white noise fills gaps too roughly
            filled = self.training.filled_once(scree.mean, scree.factor, scree.rough)
            scree = scree._replace(rough=MovingAverages(filled, bandwidth).rough(bandwidth))
        self.fill(scree)
        folds, found = [(MovingAverages(x, bandwidth), gaps) for x, gaps in self.filled], []
        while True:
            ranks = [self.highest_rank(bandwidth) if self.request.rank is None else scree.rank]
            while ranks[0] > scree.rank:
                ranks.insert(0, max(ranks[0] - max(ranks[0] // 4, 1), scree.rank))
            found.append(best_stationary(folds, bandwidth, ranks, self.request.smoothing))
            is_behind = found[-1].criterion > min(x.criterion for x in found) + _CLOSE
            if is_behind or bandwidth == 0 or self.request.bandwidth is not None:
                return found
            bandwidth //= 3

    def _grow(self, trial: Trial, most: float = math.inf) -> Trial:
        """Add components while they pay.

        Among the first few, one can fail and the next succeed, so there a clear test has the say.
        """
        while trial.estimate.rank < most and (larger := self.larger(trial)):
            level = rank_tests.LEVEL if self.is_sparse else GLARING
            goes_on = trial.estimate.rank < FEW and self.test(larger.estimate).p_value < level
            if larger.criterion > trial.criterion and not goes_on:
                break
            trial = larger
        return trial

    def _narrow(self, wide: Trial) -> None:
        """Halve the band while that pays, and then bisect. A narrower band sharpens the test."""
        too_narrow = -1
        while (bandwidth := self.best.estimate.bandwidth) - too_narrow > 1 + bandwidth // 6:
            trial = self.narrowed(self.best, (too_narrow + bandwidth + 1) // 2)
            too_narrow = too_narrow if trial is self.best else trial.estimate.bandwidth
        if self.best is not wide and wide.estimate.rank <= 2 * FEW and self.passes(wide):
            self.best = narrow = self.fit(self.best.estimate)
            if self._grow(narrow) is not narrow:  # or does the component make up for lost lags?
                wider = min(3 * bandwidth // 2 + 1, wide.estimate.bandwidth)
                self.fit(narrow.estimate.with_bandwidth(wider))

    def _widest(self, rank: int) -> int:
        widest = widest_bandwidth(len(self.sample.grid), rank, self.sample.channels)
        return widest if self.request.bandwidth is None else self.request.bandwidth
