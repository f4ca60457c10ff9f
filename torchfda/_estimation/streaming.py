"""Bringing a fit up to date with one more batch.

Each batch is pooled into the history, and the estimate takes a Newton-like step toward the optimum
of all curves so far. Such steps have a natural length, so there is no learning rate.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._estimation.completion import Completion, projected_rough
from torchfda._estimation.finishing import finish_refined, smooth_mean, with_smoothing
from torchfda._estimation.fit import Fit
from torchfda._estimation.likelihood import (
    Estimate,
    Likelihood,
    Sample,
    Scoring,
    drawn_moments,
    refine,
    rough_of,
    updated_factor,
    with_jitter,
)
from torchfda._estimation.moments import (
    SHORT_GRID,
    Covariance,
    DenseOffBand,
    History,
    ThinCovariance,
    first_history,
)
from torchfda._estimation.report import FitReport
from torchfda._gaussian import RoughCovariance, predictor_gain
from torchfda._linalg import add_diagonal, aligned

# Single steps lag where the masked loss is ill-conditioned, so it is minimised in full whenever
# this share of the history is new.
_RESOLVE_SHARE = 0.65
# An iteration of the likelihood costs as much as ten small batches. Until this share of the history
# is new, such batches update only the mean and the covariance of the scores.
_REFINE_SHARE, _SMALL_BATCH = 0.15, 100
_TOLERANCE = 0.1  # looser than that of a fit, as the next update takes up what is left
_MAX_MOVE = 0.5  # the largest relative change of a column of G, where B = G Gᵀ


class BatchMoments(NamedTuple):
    """The size, the mean and the covariance of a batch of curves."""

    n_curves: int
    mean: Tensor
    covariance: Covariance


def batch_of_curves(curves: Tensor, channels: int, fit: Fit | None) -> BatchMoments:
    """Fill any gaps from the present fit, and take moments. No curve may be empty."""
    mean = curves.mean(0)
    if not math.isnan(mean.sum()):
        rows = (curves - mean) / math.sqrt(len(curves))
    elif fit is None:
        # Points not seen yet take the level of the others, which later batches outweigh.
        level = curves.reshape(-1, channels).nanmean(0).nan_to_num().repeat(len(mean) // channels)
        mean = curves.nanmean(0).where(~curves.isnan().all(0), level)
        rows = (curves - mean).nan_to_num() / math.sqrt(len(curves))
    else:
        # Every batch needs its own draws, or their errors would add up.
        seed = hash((fit.history.weight, fit.unsolved, *curves.isnan().sum(1).tolist())) % 2**31
        rough = RoughCovariance(_band_for_filling(fit), plain=True)
        mean, rows = drawn_moments(curves, fit.history.mean, fit.factor, rough, seed)
    return BatchMoments(len(curves), mean, ThinCovariance(rows, channels=channels))


def _band_for_filling(fit: Fit) -> Tensor:
    """B, with jitter if it is a projection, which is nearly singular and so overconfident."""
    if fit.refinement is not None and fit.rough is not None:
        return fit.rough
    covariance, weight = fit.history.covariance, fit.history.weight
    band = projected_rough(covariance, fit.factor, fit.report.bandwidth)
    jitter = covariance.variance().mean() / weight + band[0].mean() / math.sqrt(weight)
    return add_diagonal(band, jitter)


def start_stream(batch: BatchMoments, rank: int, bandwidth: int) -> Fit:
    """Fit the first batch, however small."""
    zero = batch.mean.new_zeros(len(batch.mean), rank)
    history = first_history(batch.n_curves, batch.mean, batch.covariance, bandwidth, zero)
    fit = _step_masked_loss(history, zero, bandwidth, batch.n_curves)
    loss = float(batch.covariance.off_band(bandwidth).loss(fit.factor))
    return fit._replace(report=replace(fit.report, loss=loss))


def updated_fit(fit: Fit, batch: BatchMoments, half_life: float | None, grid: Tensor) -> Fit:
    """A refined fit goes on maximising the likelihood, any other minimising the masked loss."""
    decay = 1.0 if half_life is None else 0.5 ** (batch.n_curves / half_life)
    history, unsolved = fit.history.extended(*batch, decay), fit.unsolved + batch.n_curves
    if fit.refinement is None:
        result = _step_masked_loss(history, fit.factor, fit.report.bandwidth, unsolved)
    else:
        result = _step_likelihood(fit, batch, history, unsolved, grid)
    if not history.is_sketch:
        return result
    loss = _loss_from_sketch(fit, history, result.factor, 1 - batch.n_curves / history.weight)
    return result._replace(report=replace(result.report, loss=loss))


def _loss_from_sketch(old: Fit, history: History, factor: Tensor, old_share: float) -> float:
    """Estimate the masked loss on all curves, from a `history` that is not yet compressed.

    The sketch lacks most of the sampling noise of the earlier curves. The old loss tells how much
    that adds, and it enters with the square of their share. Evenly spaced times stand for the grid.
    """
    channels, stride = history.channels, math.ceil(len(factor) / SHORT_GRID)

    def loss_of(rows: Tensor, factor: Tensor) -> float:
        by_time = (x.unflatten(1, (-1, channels)) for x in (rows, factor.mT))
        rows, factor = (x[:, ::stride].flatten(1) for x in by_time)
        off_band = DenseOffBand(rows.mT @ rows, None, old.report.bandwidth // stride, channels)
        return float(off_band.loss(factor.mT))

    lacking = old.report.loss - loss_of(old.history.matrix, old.factor)
    return max(loss_of(history.matrix, factor) + old_share**2 * lacking, 0.0)


def _step_likelihood(
    fit: Fit, batch: BatchMoments, history: History, unsolved: float, grid: Tensor
) -> Fit:
    assert fit.refinement is not None
    # The prior on B and the errors of the estimate both count for less as curves are added.
    share = fit.history.weight / history.weight
    refinement = fit.refinement._replace(stationarity=share * fit.refinement.stationarity)
    fit, calibration = fit._replace(refinement=refinement), fit.calibration
    may_wait = fit.report.method == "stream" and batch.n_curves < _SMALL_BATCH
    if history.is_sketch:
        result = _step_on_sketch(fit, batch, history, grid)._replace(unsolved=unsolved)
    elif may_wait and unsolved < _REFINE_SHARE * history.weight:
        result = _step_scores(fit, history)._replace(unsolved=unsolved)
    else:
        sample, estimate, smoothing = _resumed(fit, history, grid)
        iterations = 1 + int(30 * unsolved / history.weight)
        final = refine(sample, estimate, smoothing, tolerance=_TOLERANCE, max_iterations=iterations)
        result = finish_refined(sample, final, smoothing, "stream", _jitter(fit))
        result = result._replace(factor=aligned(result.factor, fit.factor))
    evidence = {x: getattr(fit.report, x) for x in ("rank_evidence", "bandwidth_evidence")}
    # A stream never waits for its optimum, which moves.
    report = replace(result.report, converged=True, **evidence)
    if calibration is not None:
        widening = calibration.widening
        calibration = calibration._replace(
            function_variance=share * calibration.function_variance,
            leverage=share * calibration.leverage,
            widening=widening and (widening[0] ** share, widening[1] ** share),
        )
    return result._replace(report=report, calibration=calibration)


def _jitter(fit: Fit) -> float:
    return 1.0 if fit.calibration is None else fit.calibration.jitter


def _step_masked_loss(history: History, factor: Tensor, bandwidth: int, unsolved: float) -> Fit:
    rank, weight, iterations, converged = factor.shape[1], history.weight, 1, True
    if unsolved >= _RESOLVE_SHARE * weight:
        completion = Completion(history.covariance, bandwidth)
        solved, iterations, converged = completion.solve(completion.start(rank), tolerance=1e-3)
        factor = aligned(solved, factor) if factor.any() else solved
        loss, unsolved = float(completion.off_band.loss(factor)), 0.0
        history = history.compressed(factor)
    else:
        history = history.compressed(factor)
        factor, loss = Completion(history.covariance, bandwidth).step(factor)
    report = FitReport("stream", False, converged, iterations, loss, weight, rank, bandwidth)
    return Fit(history.mean, factor, None, None, history, unsolved, report)


def _resumed(fit: Fit, history: History, grid: Tensor) -> tuple[Sample, Estimate, float | None]:
    """The sample, the start and the smoothing with which the likelihood's iterations go on."""
    assert fit.refinement is not None
    lower, stationarity, floor, kurtosis, smoothing = fit.refinement
    sample = Sample(grid, history.mean, history.covariance, history.weight, kurtosis=kurtosis)
    start = Estimate(history.mean, fit.factor, lower, stationarity, floor, rough_of(lower, floor))
    return sample, start, smoothing


def _step_scores(fit: Fit, history: History) -> Fit:
    """A step of EM for the mean and the covariance of the scores, within the span of C."""
    assert fit.rough is not None
    factor, covariance = fit.factor, history.covariance
    gain = predictor_gain(factor, RoughCovariance(fit.rough, plain=True).cholesky.solve)
    mean = fit.mean + factor @ ((history.mean - fit.history.mean) @ gain)
    excess = gain.mT @ (covariance.times(gain) - factor)
    # C (I + excess)^½ to first order, damped so that one odd batch cannot overshoot.
    factor = factor + factor @ excess / (2 * (1 + torch.linalg.matrix_norm(excess)).sqrt())
    loss = float(covariance.off_band(fit.report.bandwidth).loss(factor))
    report = replace(fit.report, method="stream", iterations=1, loss=loss, n_curves=history.weight)
    return fit._replace(mean=mean, factor=factor, history=history, report=report)


def _step_on_sketch(fit: Fit, batch: BatchMoments, history: History, grid: Tensor) -> Fit:
    """Update C from the low-rank sketch, and B by Fisher scoring on the batch alone."""
    assert fit.refinement is not None
    sample, estimate, smoothing = _resumed(fit, history, grid)
    share = batch.n_curves / history.weight
    factor, dof, complexity = updated_factor(sample, estimate, history.matrix, smoothing)
    factor = aligned(factor, fit.factor)
    rows = torch.cat([batch.covariance.root(), (batch.mean - history.mean)[None]])
    precision, gradient = Likelihood(factor, estimate.rough, rows, complexity).bands()
    lower, tying = estimate.lower, sample.tying(estimate.lower)
    scoring = Scoring(tying, precision, lower, estimate.stationarity, sample.n_for_variances)
    step = scoring.step(share * tying.gradient(gradient, lower))
    step *= _MAX_MOVE / max(scoring.largest_move(step), _MAX_MOVE)
    estimate = estimate.with_lower(lower + tying.entries(step))
    report = replace(fit.report, method="stream", iterations=1, n_curves=history.weight)
    mean = smooth_mean(history.mean, sample, estimate.rough)
    band = with_jitter(estimate.rough.band, estimate.rank, history.weight, _jitter(fit))
    history = history.compressed(estimate.rough.cholesky.solve(factor))
    state = fit.refinement._replace(lower=estimate.lower)
    return Fit(mean, factor, band, state, history, 0.0, with_smoothing(report, smoothing, dof))
