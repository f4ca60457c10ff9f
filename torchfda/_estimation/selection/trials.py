"""Trial fits on the training curves of some folds, each scored on the held-out curves."""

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
from torchfda._estimation.selection.folds import folds_of
from torchfda._estimation.selection.rank_tests import LEVEL, Lacking, lacking_components
from torchfda._gaussian import RoughCovariance
from torchfda._linalg import leading_eigenpairs

FEW = 4  # components, for which a band can stand in
_ENOUGH_CURVES = 32  # to score a fit, or to test it; of sparse ones it takes three times as many
_TOLERANCE, _MAX_ITERATIONS = 0.5, 6
_GLARING, _PRICE_OF_LACKING = 1e-20, 0.05  # a p-value, and a part of the criterion
_MAX_RANK = 40  # for one channel; more would no longer be a summary


class Trial(NamedTuple):
    """A roughly converged fit to the first fold. A lower criterion is better."""

    estimate: Estimate
    criterion: float


def starting_estimate(sample: Sample, rank: int, bandwidth: int, optimizer: str) -> Estimate:
    """From the paper's completion, unless too few pairs of values stand behind it."""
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


class Trials:
    """Makes trial fits, and keeps the `best` one and the evidence.

    With gaps, `refill` fills them from the start of a fit. Later fits keep that filling.
    """

    best: Trial

    def __init__(
        self,
        sample: Sample,
        rank: int | None,
        smoothing: float | None,
        on_iteration: Callable[[], object],
    ) -> None:
        self._rank, self._smoothing, self._on_iteration = rank, smoothing, on_iteration
        self.is_sparse = sample.seen_values is not None
        self.is_scattered = self.is_sparse and sample.coverage.neighbours < 0.25
        self._folds = folds_of(sample, _ENOUGH_CURVES * (3 if self.is_sparse else 1))
        self.training = self._folds[0].training
        self._lacking: dict[tuple[int, int], Lacking] = {}
        self.tests: list[RankTest] = []
        self.tried: list[BandwidthTrial] = []
        self.iterations = 0

    def fit(self, start: Estimate, refill: bool = False) -> Trial:
        """Fit the first fold. From there, a single iteration adapts to each of the others."""
        if refill:
            self._filled = [fold.filled(start) for fold in self._folds]
        (training, _), *others = self._filled
        # The floor comes down with B, which keeps the first iterations quick.
        floor = max(min(start.floor, 1e-3 * float(start.rough.variance)), training.floor)
        # An iteration on sparse curves has several steps, which cost little if they are scattered.
        most = 3 if self.is_scattered else 2 if self.is_sparse else _MAX_ITERATIONS
        fit = refine(
            training,
            start.with_floor(floor),
            self._smoothing,
            tolerance=_TOLERANCE,
            max_iterations=most,
            on_iteration=self._on_iteration,
        )
        self.iterations, estimate = self.iterations + fit.iterations, fit.estimate
        fits = [estimate, *(adapted(other, estimate, self._smoothing) for other, _ in others)]
        errors = [
            gaps.squared_errors(Model.of(own, sample.n_curves), estimate.rank)
            for own, (sample, gaps) in zip(fits, self._filled, strict=True)
        ]
        size = float(fit.last.factor_dof.sum()) / len(estimate.mean)
        size += estimate.rank / training.n_curves
        trial = Trial(estimate, float(log_error(errors)) + price(size, estimate.bandwidth))
        is_best = not self.tried or trial.criterion < self.best.criterion
        if is_best and self.is_incomplete(trial):  # others are spared the test
            trial = Trial(estimate, trial.criterion + _PRICE_OF_LACKING)
        if not self.tried or trial.criterion < self.best.criterion:
            self.best = trial
        self.tried.append(BandwidthTrial(estimate.rank, estimate.bandwidth, trial.criterion))
        return trial

    def larger(self, trial: Trial, most: int, refill: bool = False) -> Trial | None:
        """Fit with up to `most` of the components that the test finds lacking, if there are any."""
        estimate = trial.estimate
        rank, bandwidth = estimate.rank, estimate.bandwidth
        most = min(most, self.highest_rank(bandwidth) - rank)
        is_tried = any(x.rank > rank and x.bandwidth == bandwidth for x in self.tried)
        if most <= 0 or is_tried or self.passes(trial):
            return None
        start = estimate
        if not self.is_scattered:  # a B that has stood in for them lets go only under a weak prior
            weak = first_estimate(self.training, estimate.factor, 0).stationarity[0] / 10
            start = estimate._replace(stationarity=estimate.stationarity.clamp_max(weak))
        return self.fit(_extended(start, self.test(estimate).columns[:, :most]), refill)

    def principal_components(self, start: Estimate) -> Trial:
        """Probabilistic PCA at its best rank. All ranks are scored by one nested prediction."""
        self._filled = [fold.filled(start) for fold in self._folds]
        most, factors = self.highest_rank(0), []
        if self._rank is not None or self.is_sparse or most == 0:
            return Trial(start, math.inf)
        errors: dict[int, list[Tensor]] = {1: [], 30: []}  # few curves understate the noise
        for training, gaps in self._filled:
            mean, rows = training.filled(start.mean, start.factor, start.rough)
            values, vectors = leading_eigenpairs(covariance_of_rows(rows).times, mean, most, 2)
            factors.append(vectors * values.clamp_min(0).sqrt())
            noise = (rows.square().sum() - values.sum()) / (len(mean) - most)
            for multiple, found in errors.items():
                band = multiple * noise.clamp_min(training.floor).repeat(1, len(mean))
                model = Model(mean, factors[-1], RoughCovariance(band, plain=True))
                found.append(gaps.squared_errors(model, 0))
        by_rank = torch.stack([log_error(found) for found in errors.values()]).amin(0).tolist()
        criterion, rank = min((x + price(rank, 0), rank) for rank, x in enumerate(by_rank))
        return Trial(first_estimate(self.training, factors[0][:, :rank], 0), criterion)

    def test(self, estimate: Estimate) -> Lacking:
        """The sharp off-band test, made once for each setting."""
        setting = estimate.rank, estimate.bandwidth
        if setting not in self._lacking:
            most = max(estimate.rank // 2, FEW)
            self._lacking[setting] = lacking_components(self._filled[0][0], estimate, most)
            self.tests.append(RankTest(*setting, self._lacking[setting].p_value))
        return self._lacking[setting]

    def passes(self, trial: Trial) -> bool:
        """Whether the rank is given, or the test finds no component lacking."""
        has_power = not self.is_sparse and self.training.n_curves >= _ENOUGH_CURVES
        level = LEVEL if has_power else 0.3
        return self._rank is not None or self.test(trial.estimate).p_value >= level

    def highest_rank(self, bandwidth: int) -> int:
        """That is identifiable, and leaves some curves to show B."""
        n_points, channels = len(self.training.grid), self.training.channels
        fewest = min(int(fold.training.n_curves) for fold in self._folds)
        limits = admissible_rank(n_points, bandwidth, channels), fewest - 2
        return max(min(*limits, round(_MAX_RANK * math.sqrt(channels))), 0)

    def is_incomplete(self, trial: Trial) -> bool:
        """Whether the test finds a component lacking, and deserves a say beside the held-out error.

        It does if its verdict on dense curves is glaring, and at rank 0, which separates nothing.
        """
        if trial.estimate.rank == 0 or self._rank is not None:
            return not self.passes(trial)
        is_telling = not self.is_sparse and trial.estimate.bandwidth > 0  # or it may lack a band
        return is_telling and self.test(trial.estimate).p_value < _GLARING
