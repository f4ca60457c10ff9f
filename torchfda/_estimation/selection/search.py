"""Choosing the rank and the bandwidth: of all trial fits, the one of least `criterion` wins.

Components and band can stand in for each other, so good settings lie along a ridge, and the search
walks in from both ends. From the wide end it adds components while they pay, and then halves the
band. If plain principal components predict about as well, it also starts from those, and doubles a
narrow band. Each fit starts from the last, and is only roughly converged.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._estimation.completion import Completion, admissible_rank
from torchfda._estimation.likelihood import Estimate, Sample, adapted, first_estimate, refine
from torchfda._estimation.moments import covariance_of_rows
from torchfda._estimation.report import BandwidthTrial, RankTest
from torchfda._estimation.selection.criterion import Model, log_error, price
from torchfda._estimation.selection.folds import folds_of, with_surrogate_curves
from torchfda._estimation.selection.rank_tests import (
    LEVEL,
    Lacking,
    lacking_components,
    screened_factor,
)
from torchfda._gaussian import RoughCovariance
from torchfda._linalg import leading_eigenpairs

_ENOUGH_HELD_OUT = 32  # complete curves, or three times as many sparse ones
_TOLERANCE, _MAX_ITERATIONS = 0.5, 6  # of a trial fit
_CLOSE = 0.15  # in the criterion; a rough fit that is this near the best may yet pass it
_FEW = 4  # components, which a band can stand in for; more are left to the narrow end
_COARSE_POINTS = 128
_MAX_RANK = 40  # for one channel; more would no longer be a summary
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


class _Trial(NamedTuple):
    estimate: Estimate
    criterion: float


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
        return Selection(_start(sample, settings.rank, settings.bandwidth, optimizer))
    if sample.curves is None:
        sample = with_surrogate_curves(sample)
    search = _Search(sample, settings, optimizer, on_iteration)
    search.run()
    return search.selection()


def _start(sample: Sample, rank: int, bandwidth: int, optimizer: str) -> Estimate:
    """A first estimate: from the paper's completion, unless too few pairs of values back it."""
    if sample.seen_values is None:
        completion = Completion(sample.covariance, bandwidth)
        factor = completion.solve(completion.start(rank), optimizer, 30, tolerance=1e-3).point
        return first_estimate(sample, factor, bandwidth)
    estimate = first_estimate(sample, sample.mean.new_zeros(len(sample.mean), 0), bandwidth)
    while estimate.rank < rank:
        estimate = _extended(estimate, lacking_components(sample, estimate, 1).columns)
    return first_estimate(sample, estimate.factor, bandwidth)


def _extended(estimate: Estimate, columns: Tensor) -> Estimate:
    return estimate._replace(factor=torch.cat([estimate.factor, columns], dim=1))


class _Search:
    """Trial fits on the training curves of some folds, scored on their held-out curves."""

    best: _Trial

    def __init__(
        self, sample: Sample, settings: Settings, optimizer: str, on_iteration: Callable[[], object]
    ) -> None:
        self._sample, self._settings = sample, settings
        self._optimizer, self._on_iteration = optimizer, on_iteration
        self._is_sparse = sample.seen_values is not None
        self._is_scattered = self._is_sparse and sample.coverage.neighbours < 0.25
        self._folds = folds_of(sample, _ENOUGH_HELD_OUT * (3 if self._is_sparse else 1))
        self._training = self._folds[0].training
        self._tests: list[RankTest] = []
        self._lacking: dict[tuple[int, int], Lacking] = {}
        self._trials: list[BandwidthTrial] = []
        self.iterations = 0

    def run(self, stride: int = 1) -> None:
        """On a grid that is thinned by `stride`, `best` only marks the narrow end, if that wins."""
        thinning = len(self._sample.grid) // (
            _COARSE_POINTS // 2 if self._is_sparse else _COARSE_POINTS
        )
        if self._settings.bandwidth is not None:
            self._grown(self._first(self._settings.bandwidth), refill=True)
        elif thinning >= 2:
            self._from_coarse_grid(thinning)
        elif self._is_scattered:
            # Scattered values show no local variation for components to take, and a wide band
            # would hide weak ones. So here the rank is settled first.
            narrow = self._grown(self._first(0), refill=True).estimate
            if (wide := self._fit(narrow.with_bandwidth(self._widest(narrow.rank)))) is self.best:
                self._narrow(wide)
        else:
            start = self._first(self._widest(self._settings.rank or 1))
            rival = self._principal_components(start)
            wide = self._grown(start, refill=True, rival=rival)
            # Where components are many for the curves, a wide band fails on the full grid.
            needed = max(10 * wide.estimate.rank, 2 * rival.estimate.rank)
            lead = 1.0 if stride > 1 and needed > self._training.n_curves else _CLOSE
            if rival.criterion < wide.criterion + lead:
                if stride > 1:
                    self.best = rival
                    return
                self._widen(rival.estimate)
            if wide is self.best:
                self._narrow(wide)

    def selection(self) -> Selection:
        """The best fit. Its own test comes last in the evidence."""
        best, tests = self.best.estimate, []
        if self._settings.rank is None:
            own = RankTest(best.rank, best.bandwidth, self._test(best).p_value)
            tests = [test for test in self._tests if test != own] + [own]
        return Selection(best, self.iterations, tuple(tests), tuple(self._trials))

    def _from_coarse_grid(self, stride: int) -> None:
        """Wide bands are dear on a long grid, so a thinned copy proposes one."""
        thinned = self._sample.thinned(stride)
        coarse = _Search(thinned, self._settings, self._optimizer, self._on_iteration)
        coarse.run(stride)
        self.iterations, found = coarse.iterations, coarse.best.estimate
        bandwidth = min(stride * (found.bandwidth + 1) - 1, self._widest(found.rank))
        bandwidth *= found.bandwidth > 0
        start = _start(self._training, found.rank, bandwidth, self._optimizer)
        if self._is_scattered:  # the thinned copy had nearly all values
            self._fit(start, refill=True)
        elif bandwidth == 0:  # which may hide a band below the stride
            self._widen(self._principal_components(start).estimate)
        else:
            self._grown(start, refill=True)
            self._bisect(stride * found.bandwidth - 1)

    def _narrow(self, trial: _Trial) -> None:
        """Halve the band while that costs little, or nothing that a few components cannot mend."""
        while trial.estimate.bandwidth > 0:
            trial = self._fit(trial.estimate.with_bandwidth(trial.estimate.bandwidth // 2))
            if trial is not self.best:
                trial = self._larger(trial, _FEW) or trial
            if trial is not self.best and not (self._is_close(trial) and self._passes(trial)):
                break
        self._bisect()
        self._grown(self.best)

    def _widen(self, start: Estimate) -> None:
        """Double the band while that pays, or while it costs little and the test finds fault."""
        trial = self._grown(start)
        while (bandwidth := 2 * trial.estimate.bandwidth + 2) <= self._widest(trial.estimate.rank):
            last, trial = trial, self._fit(trial.estimate.with_bandwidth(bandwidth))
            if trial.criterion > last.criterion + _CLOSE / 10 * (-1 if self._passes(last) else 1):
                break
        self._bisect()

    def _bisect(self, too_narrow: int = -1) -> None:
        """Try halfway between the best bandwidth and the next below, unless they are alike."""
        best = self.best.estimate
        below = [trial.bandwidth for trial in self._trials if trial.bandwidth < best.bandwidth]
        middle = (max(too_narrow, -1, *below) + best.bandwidth + 1) // 2
        if middle < 0.9 * best.bandwidth:
            self._fit(best.with_bandwidth(middle))

    def _grown(
        self, start: Estimate | _Trial, *, refill: bool = False, rival: _Trial | None = None
    ) -> _Trial:
        """Add components while they pay: singly at first, as a second one is often local.

        Among the first few, one can fail and the next succeed. So failures are passed over while
        a `rival` is ahead, as long as that needs three times as many components.
        """
        trial = start if isinstance(start, _Trial) else self._fit(start, refill)
        while True:
            rank = trial.estimate.rank
            behind = rival is not None and rival.criterion < trial.criterion
            if rival is not None and behind and 3 * rank >= rival.estimate.rank:
                return trial
            larger = self._larger(trial, max(rank // 2, 1), refill)
            if larger is None or (larger.criterion > trial.criterion and not behind):
                return trial
            trial = larger

    def _larger(self, trial: _Trial, most: int, refill: bool = False) -> _Trial | None:
        """With up to `most` of the components that the test finds lacking, if any."""
        estimate = trial.estimate
        rank, bandwidth = estimate.rank, estimate.bandwidth
        most = min(most, self._highest_rank(bandwidth) - rank)
        is_tried = any(x.rank > rank and x.bandwidth == bandwidth for x in self._trials)
        if most <= 0 or is_tried or self._passes(trial):
            return None
        columns = self._test(estimate).columns[:, :most]
        # A B that has stood in for these columns lets go of them only under a weak prior.
        weak = first_estimate(self._training, estimate.factor, 0).stationarity[0] / 10
        estimate = estimate._replace(stationarity=estimate.stationarity.clamp_max(weak))
        return self._fit(_extended(estimate, columns), refill)

    def _is_close(self, trial: _Trial) -> bool:
        return trial.criterion < self.best.criterion + _CLOSE

    def _passes(self, trial: _Trial) -> bool:
        """Whether the rank is given, or the test finds no component lacking."""
        has_power = not self._is_sparse and self._training.n_curves >= _ENOUGH_HELD_OUT
        level = LEVEL if has_power else 0.3
        return self._settings.rank is not None or self._test(trial.estimate).p_value >= level

    def _test(self, estimate: Estimate) -> Lacking:
        setting = estimate.rank, estimate.bandwidth
        if setting not in self._lacking:
            most = max(estimate.rank // 2, _FEW)
            self._lacking[setting] = found = lacking_components(self._filled[0][0], estimate, most)
            self._tests.append(RankTest(*setting, found.p_value))
        return self._lacking[setting]

    def _fit(self, start: Estimate, refill: bool = False) -> _Trial:
        """Fit the first fold. From there, a single iteration adapts to each of the others."""
        if refill:
            self._filled = [fold.filled(start) for fold in self._folds]
        (training, _), *others = self._filled
        smoothing = self._settings.smoothing
        # The floor comes down with B, which keeps the first iterations quick.
        floor = min(start.floor, 1e-3 * float(start.rough.variance))
        fit = refine(
            training,
            start.with_floor(max(floor, training.floor)),
            smoothing,
            tolerance=_TOLERANCE,
            max_iterations=2 if self._is_sparse else _MAX_ITERATIONS,  # those have several steps
            on_iteration=self._on_iteration,
        )
        self.iterations, estimate = self.iterations + fit.iterations, fit.estimate
        fits = [estimate, *(adapted(x, estimate, smoothing) for x, _ in others)]
        errors = [
            gaps.squared_errors(Model.of(own, x.n_curves), estimate.rank)
            for own, (x, gaps) in zip(fits, self._filled, strict=True)
        ]
        size = float(fit.last.factor_dof.sum()) / len(estimate.mean)
        size += estimate.rank / training.n_curves
        trial = _Trial(estimate, float(log_error(errors)) + price(size, estimate.bandwidth))
        if not self._trials or trial.criterion < self.best.criterion:
            self.best = trial
        self._trials.append(BandwidthTrial(estimate.rank, estimate.bandwidth, trial.criterion))
        return trial

    def _principal_components(self, start: Estimate) -> _Trial:
        """The best rank for plain components and white noise. All ranks take one prediction."""
        self._filled = [fold.filled(start) for fold in self._folds]
        most, factors = self._highest_rank(0), []
        if self._settings.rank is not None or self._is_sparse or most == 0:
            return _Trial(start, math.inf)
        errors: dict[int, list[Tensor]] = {1: [], 30: []}  # by the multiple of the noise
        for training, gaps in self._filled:
            mean, rows = training.filled(start.mean, start.factor, start.rough)
            values, vectors = leading_eigenpairs(covariance_of_rows(rows).times, mean, most, 2)
            factors.append(vectors * values.clamp_min(0).sqrt())
            noise = ((rows.square().sum() - values.sum()) / (len(mean) - most)).clamp_min(
                training.floor
            )
            for multiple, found in errors.items():
                rough = RoughCovariance((multiple * noise).repeat(1, len(mean)), plain=True)
                found.append(gaps.squared_errors(Model(mean, factors[-1], rough), 0))
        by_rank = torch.stack([log_error(found) for found in errors.values()]).amin(0).tolist()
        criterion, rank = min((x + price(rank, 0), rank) for rank, x in enumerate(by_rank))
        return _Trial(first_estimate(self._training, factors[0][:, :rank], 0), criterion)

    def _first(self, bandwidth: int) -> Estimate:
        """The start at a bandwidth: the given rank, or the lowest that is not grossly too low."""
        rank = self._settings.rank
        if rank is not None or self._is_sparse:
            return _start(self._training, rank or 0, bandwidth, self._optimizer)
        most = min(self._highest_rank(bandwidth), 5)
        factor = screened_factor(self._sample, bandwidth, most, self._optimizer, self._tests)
        return first_estimate(self._training, factor, bandwidth)

    def _highest_rank(self, bandwidth: int) -> int:
        n_points, channels = len(self._sample.grid), self._sample.channels
        fewest = min(int(fold.training.n_curves) for fold in self._folds)
        limits = admissible_rank(n_points, bandwidth, channels), fewest - 2
        return max(min(*limits, round(_MAX_RANK * math.sqrt(channels))), 0)

    def _widest(self, rank: int) -> int:
        return widest_bandwidth(len(self._sample.grid), rank, self._sample.channels)
