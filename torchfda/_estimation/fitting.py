"""A whole fit: complete and project, or choose the settings and refine."""

from dataclasses import replace

import torch
from torch import Tensor

from torchfda._estimation.completion import Completion, admissible_rank, completed, projected_rough
from torchfda._estimation.finishing import finish_calibrated
from torchfda._estimation.fit import Fit
from torchfda._estimation.likelihood import Sample, first_estimate, refine, smooth_afterwards
from torchfda._estimation.moments import first_history
from torchfda._estimation.report import FitReport
from torchfda._estimation.robust import cleaned, mismatch_of
from torchfda._estimation.selection import LEVEL, Request, misfit_p_value, select, widest_bandwidth
from torchfda._gaussian import Metric, principal_axes, quadrature_weights
from torchfda._linalg import check_memory
from torchfda._warnings import ConvergenceWarning, ModelMismatchWarning, warn

TOLERANCE, MAX_ITERATIONS = 0.02, 200


def fit_sample(sample: Sample, request: Request, *, refined: bool, robust: bool) -> Fit:
    """Estimate everything, with the factor on its principal axes."""
    given, band_was_given = sample, request.bandwidth is not None
    if sample.curves is None and sample.covariance.dense().isnan().any():
        return _fit_incomplete(sample, request, refined)
    if robust:
        sample, result = cleaned(sample, lambda rest: _selected(rest, request, True))
        request = request._replace(rank=result.report.rank, bandwidth=result.report.bandwidth)
    if not refined and request.rank is not None and request.bandwidth is not None:
        result = _published(sample, request.rank, request.bandwidth, request)
    elif not robust:
        result = _selected(sample, request, refined)
    if mismatch := mismatch_of(given, result, robust):
        warn(mismatch, ModelMismatchWarning)
    else:
        _warn_of_trouble(result.report, sample, band_was_given)
    return result._replace(factor=_on_principal_axes(sample, result.factor))


def fit_rough_part(
    sample: Sample, factor: Tensor, bandwidth: int, refined: bool, smoothing: float | None
) -> Fit:
    """Estimate the mean and B for a factor that was trained elsewhere."""
    if not refined:
        loss = float(sample.covariance.off_band(bandwidth).loss(factor))
        report = FitReport(
            "external", False, True, 0, loss, sample.n_curves, factor.shape[1], bandwidth
        )
        return _with_projection(sample, factor, report)
    check_refinable(sample, bandwidth)
    sample = sample.prepared()
    estimate = first_estimate(sample, factor, bandwidth).with_floor(sample.floor)
    final = refine(sample, estimate, 0, TOLERANCE, MAX_ITERATIONS, hold="factor")
    result = finish_calibrated(sample, final, smoothing, "external")
    _warn_of_trouble(result.report, sample, True)
    return result


def check_refinable(sample: Sample, bandwidth: int) -> None:
    entries = sample.channels * (bandwidth + 1)
    check_memory(
        12 * max(len(sample.grid), sample.channels) * entries**2,
        f"The likelihood at bandwidth {bandwidth} on {len(sample.grid):,} points",
        "Use a narrower band or a coarser grid, or give rank and bandwidth with refine=False.",
    )


@torch.inference_mode()  # which saves a tenth of the time
def _selected(sample: Sample, request: Request, refined: bool) -> Fit:
    check_refinable(sample, request.bandwidth or 0)
    sample, (_, _, smoothing, optimizer, on_iteration) = sample.prepared(), request
    estimate, iterations, tests, trials = select(sample, request)
    if refined:
        estimate = estimate.with_floor(sample.floor)
        final = refine(sample, estimate, smoothing, TOLERANCE, MAX_ITERATIONS, on_iteration)
        final = final._replace(iterations=iterations + final.iterations)
        result = finish_calibrated(sample, final, smoothing, optimizer)
    else:
        result = _published(sample, estimate.rank, estimate.bandwidth, request)
    report = replace(result.report, rank_evidence=tests, bandwidth_evidence=trials)
    return result._replace(report=report)


def _published(sample: Sample, rank: int, bandwidth: int, request: Request) -> Fit:
    smoothing, optimizer = request.smoothing or 0.0, request.optimizer
    completion = Completion(sample.covariance, bandwidth, request.on_iteration)
    factor, iterations, converged = completion.solve(completion.start(rank), optimizer)
    factor = smooth_afterwards(factor, sample.grid, smoothing)
    loss, n_curves = float(completion.off_band.loss(factor)), sample.weight or None
    report = FitReport(
        optimizer, False, converged, iterations, loss, n_curves, rank, bandwidth, smoothing
    )
    return _with_projection(sample, factor, report)


def _with_projection(sample: Sample, factor: Tensor, report: FitReport) -> Fit:
    rough = projected_rough(sample.covariance, factor, report.bandwidth)
    history = first_history(sample.weight, sample.mean, sample.covariance, report.bandwidth, factor)
    return Fit(sample.mean, factor, rough, None, history.compressed(factor), 0.0, report)


def _warn_of_trouble(report: FitReport, sample: Sample, band_was_given: bool) -> None:
    if not report.converged:
        other = "a lower rank, or a narrower band"
        if report.method == "adam" and not report.refined:
            other = 'optimizer="lbfgs", or a lower rank'
        warn(
            f"The fit stopped after {report.iterations} iterations, short of its tolerance. The "
            f"estimate is usable, but may not be the best. Try {other}.",
            ConvergenceWarning,
        )
    # With the band left open, the fit is the best approximation that there is to be had.
    tests = report.rank_evidence
    is_highest = report.rank >= admissible_rank(len(sample.grid), report.bandwidth, sample.channels)
    if band_was_given and is_highest and tests and tests[-1].p_value < LEVEL**2:
        warn(
            f"No admissible rank explains the covariance beyond bandwidth {report.bandwidth}: rank "
            f"{report.rank}, the highest, is rejected (p = {tests[-1].p_value:.1g}). Try a "
            'wider bandwidth or "auto", or give a rank to accept an approximation.',
            ModelMismatchWarning,
        )


def _fit_incomplete(sample: Sample, request: Request, refined: bool) -> Fit:
    """From a covariance with NaN entries. Without the variances there is no likelihood."""
    given, (rank, bandwidth, smoothing, optimizer, _) = sample.covariance, request
    widest = widest_bandwidth(len(sample.grid), rank or 1, sample.channels)
    band = widest if bandwidth is None else bandwidth
    most = max(admissible_rank(len(sample.grid), band, sample.channels), 1)
    # An open rank is filled in at the lowest one that is not grossly wrong.
    for tried in range(1, most + 1) if rank is None else [rank]:
        filled, (factor, iterations, converged), off_band = completed(given, tried, band, optimizer)
        sample, loss = replace(sample, covariance=filled), float(off_band.loss(factor))
        if rank is None and misfit_p_value(sample, off_band, band, factor) >= LEVEL:
            break
    has_variances = not given.dense().diagonal().isnan().any()
    if rank is None or bandwidth is None or (refined and has_variances):
        return fit_sample(sample, request, refined=refined, robust=False)
    factor = smooth_afterwards(factor, sample.grid, smoothing or 0.0)
    n_curves = sample.weight or None
    report = FitReport(
        optimizer, False, converged, iterations, loss, n_curves, rank, band, smoothing or 0.0
    )
    _warn_of_trouble(report, sample, True)
    return _with_projection(sample, _on_principal_axes(sample, factor), report)


def _on_principal_axes(sample: Sample, factor: Tensor) -> Tensor:
    metric = Metric.of(quadrature_weights(sample.grid), factor.new_ones(sample.channels))
    return factor @ principal_axes(factor, metric)
