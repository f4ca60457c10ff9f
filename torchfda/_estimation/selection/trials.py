"""Trial fits on the training curves of some folds, each scored on the held-out curves."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torchfda._estimation.completion import admissible_rank
from torchfda._estimation.likelihood import Estimate, Sample, adapted, first_estimate, refine
from torchfda._estimation.report import BandwidthTrial, RankTest
from torchfda._estimation.selection.criterion import LONG_GAPS, Model, log_error, price
from torchfda._estimation.selection.folds import folds_of
from torchfda._estimation.selection.rank_tests import LEVEL, Lacking, lacking_components

FEW = 4  # components, for which a band can stand in
_ENOUGH_CURVES = 32  # to score a fit, or to test it; of sparse ones it takes three times as many
_ENOUGH_VALUES = 2**14  # to score a fit, in however few curves
_TOLERANCE, _MAX_ITERATIONS = 0.5, 6  # an iteration on sparse curves has several steps, so fewer do
GLARING, _PRICE_OF_LACKING = 1e-20, 0.05  # a p-value, and a part of the criterion
_MAX_RANK = 40  # for one channel; more would no longer be a summary


class Request(NamedTuple):
    """The settings, with None for "auto", and the options of one fit."""

    rank: int | None
    bandwidth: int | None
    smoothing: float | None
    optimizer: str
    on_iteration: Callable[[], object]


class Trial(NamedTuple):
    """A roughly converged fit to each fold. A lower criterion is better."""

    fits: list[Estimate]
    price: float  # of all but its band
    criterion: float
    at_long_gaps: float  # its `log_error` there

    @property
    def estimate(self) -> Estimate:
        return self.fits[0]


class Trials:
    """Makes trial fits, and keeps the `best` one and the evidence."""

    best: Trial

    def __init__(self, sample: Sample, request: Request) -> None:
        self.sample, self.request, self.iterations = sample, request, 0
        self.is_sparse = sample.seen_values is not None
        self.is_scattered = self.is_sparse and sample.coverage.neighbours < 0.25
        enough = min(_ENOUGH_CURVES, _ENOUGH_VALUES // len(sample.mean))
        self._folds = folds_of(sample, 3 * _ENOUGH_CURVES if self.is_sparse else enough)
        self.training = self._folds[0].training
        self._lacking: dict[tuple[int, int], Lacking] = {}
        self.tests: list[RankTest] = []
        self.tried: list[BandwidthTrial] = []

    def fill(self, estimate: Estimate) -> None:
        """Fill the true gaps by this model, for all trials until the next call."""
        self.filled = [fold.filled(estimate) for fold in self._folds]

    def fit(self, start: Estimate) -> Trial:
        """Fit the first fold. From there, a single iteration adapts to each of the others."""
        (training, _), *others = self.filled
        # The floor comes down with B, which keeps the first iterations quick.
        floor = max(min(start.floor, 1e-3 * float(start.rough.variance)), training.floor)
        smoothing, most = self.request.smoothing, 2 if self.is_sparse else _MAX_ITERATIONS
        start = start.with_floor(floor)
        fit = refine(training, start, smoothing, _TOLERANCE, most, self.request.on_iteration)
        self.iterations, estimate = self.iterations + fit.iterations, fit.estimate
        fits = [estimate, *(adapted(other, estimate, smoothing) for other, _ in others)]
        size = float(fit.last.factor_dof.sum()) / len(estimate.mean)
        trial = self._scored(fits, price(size + estimate.rank / training.n_curves, 0))
        is_best = not self.tried or trial.criterion < self.best.criterion
        if is_best and self._is_incomplete(trial):  # others are spared the test
            lacking = trial.price + _PRICE_OF_LACKING, trial.criterion + _PRICE_OF_LACKING
            trial = Trial(fits, *lacking, trial.at_long_gaps)
        return self._recorded(trial)

    def narrowed(self, trial: Trial, bandwidth: int) -> Trial:
        """Drop the outer diagonals of G. Where they were noise, the rest needs no new fit."""
        if self.is_sparse and not self.is_scattered:  # these fits are far from converged
            return self.fit(trial.estimate.with_bandwidth(bandwidth))
        fits = [fit.with_bandwidth(bandwidth) for fit in trial.fits]
        return self._recorded(self._scored(fits, trial.price))

    def _scored(self, fits: list[Estimate], of_factor: float) -> Trial:
        errors = [
            gaps.squared_errors(Model.of(fit, sample.n_curves))
            for fit, (sample, gaps) in zip(fits, self.filled, strict=True)
        ]
        criterion = float(log_error(errors)) + of_factor + price(0, fits[0].bandwidth)
        return Trial(fits, of_factor, criterion, float(log_error(errors, LONG_GAPS)))

    def _recorded(self, trial: Trial) -> Trial:
        if not self.tried or trial.criterion < self.best.criterion:
            self.best = trial
        estimate = trial.estimate
        self.tried.append(BandwidthTrial(estimate.rank, estimate.bandwidth, trial.criterion))
        return trial

    def larger(self, trial: Trial) -> Trial | None:
        """Fit with components that the test finds lacking: singly at first, as some are local."""
        estimate, rank = trial.estimate, trial.estimate.rank
        most = min(max(rank // FEW, 1), self.highest_rank(estimate.bandwidth) - rank)
        if most <= 0 or self.passes(trial):
            return None
        start = self.loosened(estimate).extended(self.test(estimate).columns[:, :most])
        if self.training.has_gaps:
            self.fill(start)
        return self.fit(start)

    def loosened(self, estimate: Estimate) -> Estimate:
        """Under a weak prior, by which B soon lets go of components that it has stood in for."""
        if self.is_scattered:  # here only the prior holds B together
            return estimate
        weak = first_estimate(self.training, estimate.factor, 0).stationarity[0] / 30
        return estimate._replace(stationarity=estimate.stationarity.clamp_max(weak))

    def test(self, estimate: Estimate) -> Lacking:
        """The sharp off-band test, made once for each setting."""
        setting = estimate.rank, estimate.bandwidth
        if setting not in self._lacking:
            most = max(estimate.rank // 2, FEW)
            self._lacking[setting] = lacking_components(self.filled[0][0], estimate, most)
            self.tests.append(RankTest(*setting, self._lacking[setting].p_value))
        return self._lacking[setting]

    def passes(self, trial: Trial) -> bool:
        """Whether the rank is given, or the test finds no component lacking."""
        has_power = not self.is_sparse and self.training.n_curves >= _ENOUGH_CURVES
        level = LEVEL if has_power else 0.3
        return self.request.rank is not None or self.test(trial.estimate).p_value >= level

    def highest_rank(self, bandwidth: int) -> int:
        """That is identifiable, and leaves some curves to show B."""
        n_points, channels = len(self.training.grid), self.training.channels
        fewest = min(int(fold.training.n_curves) for fold in self._folds)
        limits = admissible_rank(n_points, bandwidth, channels), fewest - 2
        return max(min(*limits, round(_MAX_RANK * math.sqrt(channels))), 0)

    def _is_incomplete(self, trial: Trial) -> bool:
        """Whether the test finds a component lacking, and deserves a say beside the held-out error.

        It does if its verdict on dense curves is glaring, and at rank 0, which separates nothing.
        """
        if (estimate := trial.estimate).rank == 0 or self.request.rank is not None:
            return not self.passes(trial)
        is_telling = not self.is_sparse and estimate.bandwidth > 0  # or it may lack a band
        return is_telling and self.test(estimate).p_value < GLARING
