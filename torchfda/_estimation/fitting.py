"""A whole fit: complete and project, or choose the settings and refine."""

import statistics
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from torchfda._estimation.completion import Completion, completed, projected_rough
from torchfda._estimation.fit import Fit, Refinement
from torchfda._estimation.likelihood import (
    Refined,
    Sample,
    Smoother,
    calibrate,
    first_estimate,
    refine,
    smooth_afterwards,
)
from torchfda._estimation.moments import (
    DenseCovariance,
    DenseOffBand,
    covariance_of_rows,
    first_history,
)
from torchfda._estimation.report import FitReport
from torchfda._estimation.robust import cleaned, has_gross_outliers
from torchfda._estimation.selection import LEVEL, Settings, select, widest_bandwidth
from torchfda._gaussian import RoughCovariance, principal_axes, quadrature_weights
from torchfda._linalg import add_diagonal, check_memory
from torchfda._warnings import ConvergenceWarning, ModelMismatchWarning, warn

TOLERANCE, MAX_TURNS = 0.01, 200


def fit_sample(
    sample: Sample,
    settings: Settings,
    optimizer: str,
    on_turn: Callable[[], object],
    *,
    refined: bool,
    robust: bool,
) -> Fit:
    """Estimate everything, with the factor on its principal axes."""
    rank, bandwidth, smoothing = settings
    if sample.curves is None and sample.covariance.dense().isnan().any():
        return _fit_incomplete(sample, settings, optimizer, on_turn, refined)
    if robust:
        sample, result = cleaned(
            sample, lambda rest: _selected(rest, settings, optimizer, True, on_turn)
        )
        rank, bandwidth = result.report.rank, result.report.bandwidth
    if not refined and rank is not None and bandwidth is not None:
        result = _published(sample, rank, bandwidth, smoothing or 0.0, optimizer, on_turn)
    elif not robust:
        result = _selected(sample, settings, optimizer, refined, on_turn)
    if not robust and has_gross_outliers(sample, result):
        warn(
            "A few extreme values hold much of the variation, and distort the fit. If they are "
            "spikes or codes for missing values, pass robust=True, or mark them as NaN.",
            ModelMismatchWarning,
        )
    else:
        _warn_of_trouble(result.report, settings.bandwidth is not None)
    axes = principal_axes(result.factor, quadrature_weights(sample.grid))
    return result._replace(factor=result.factor @ axes)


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
    sample = sample.with_pooled_mean().with_kurtosis()
    estimate = first_estimate(sample, factor, bandwidth).with_floor(sample.floor)
    final = refine(sample, estimate, 0, tolerance=TOLERANCE, max_turns=MAX_TURNS, hold="factor")
    result = _calibrated(sample, final, smoothing, "external", final.turns)
    _warn_of_trouble(result.report, True)
    return result


def finish_refined(
    sample: Sample, final: Refined, smoothing: float | None, method: str, turns: int
) -> Fit:
    """Smooth the mean, and keep what a stream will need."""
    mean, factor, lower, stiffness, floor, rough = final.estimate
    bandwidth, covariance = len(lower) - 1, sample.covariance
    loss = float(covariance.off_band(bandwidth).loss(factor))
    plain_mean = mean
    if sample.has_gaps:
        plain_mean, rows = sample.filled(mean, factor, rough)
        covariance = covariance_of_rows(rows)
    if sample.seen_values is None and not sample.mean_is_given:
        mean = smooth_mean(plain_mean, sample, rough)
    history = first_history(sample.weight, plain_mean, covariance, bandwidth, factor)
    report = FitReport(
        method,
        True,
        final.converged,
        turns,
        loss,
        sample.weight or None,
        factor.shape[1],
        bandwidth,
    )
    return Fit(
        mean,
        factor,
        with_doubt(rough.band, factor.shape[1], sample.n_curves),
        Refinement(lower, stiffness, floor, sample.kurtosis, smoothing),
        history.compressed(rough.cholesky.solve(factor)),
        0.0,
        with_smoothing(report, smoothing, final.last.factor_freedom),
    )


def with_doubt(band: Tensor, rank: int, n_curves: float) -> Tensor:
    """Add white noise where components are many for the curves: 1% of B at two curves to each.

    The finest detail of C is then mostly error, which a far prediction would amplify.
    """
    return add_diagonal(band, band[0].mean() * min(rank / n_curves, 1) ** 2 / 25)


def smooth_mean(mean: Tensor, sample: Sample, rough: RoughCovariance) -> Tensor:
    """The mean carries the same noise as a column of C."""
    level = mean.mean()
    smoother = Smoother(sample.basis, rough, sample.n_effective)
    return smoother.smooth((mean - level)[:, None])[0][:, 0] + level


def with_smoothing(report: FitReport, smoothing: float | None, freedom: Tensor) -> FitReport:
    """Record the smoothing. A function with f degrees of freedom holds about f / 2 waves."""
    if smoothing == 0 or len(freedom) == 0 or report.method == "external":
        return report
    evidence = tuple(sorted(freedom.tolist()))
    wavelength = smoothing or 2 / statistics.median(evidence)
    return replace(report, smoothing=wavelength, smoothing_evidence=evidence)


def check_refinable(sample: Sample, bandwidth: int) -> None:
    check_memory(
        12 * len(sample.grid) * (bandwidth + 1) ** 2,
        f"The likelihood at bandwidth {bandwidth} on {len(sample.grid):,} points",
        "Use a narrower band or a coarser grid, or give rank and bandwidth with refine=False.",
    )


def _selected(
    sample: Sample, settings: Settings, optimizer: str, refined: bool, on_turn: Callable[[], object]
) -> Fit:
    check_refinable(sample, settings.bandwidth or 0)
    sample, smoothing = sample.with_pooled_mean().with_kurtosis(), settings.smoothing
    estimate, turns, tests, trials = select(sample, settings, optimizer, on_turn)
    if refined:
        estimate = estimate.with_floor(sample.floor)
        final = refine(
            sample, estimate, smoothing, tolerance=TOLERANCE, max_turns=MAX_TURNS, on_turn=on_turn
        )
        result = _calibrated(sample, final, smoothing, optimizer, turns + final.turns)
    else:
        chosen = estimate.rank, estimate.bandwidth
        result = _published(sample, *chosen, smoothing or 0.0, optimizer, on_turn)
    report = replace(result.report, rank_evidence=tests, bandwidth_evidence=trials)
    return result._replace(report=report)


def _calibrated(
    sample: Sample, final: Refined, smoothing: float | None, method: str, turns: int
) -> Fit:
    result = finish_refined(sample, final, smoothing, method, turns)
    assert result.rough is not None
    rough = RoughCovariance(result.rough)
    return result._replace(calibration=calibrate(sample, final.last, result.mean, rough))


def _published(
    sample: Sample,
    rank: int,
    bandwidth: int,
    smoothing: float,
    optimizer: str,
    on_turn: Callable[[], object],
) -> Fit:
    completion = Completion(sample.covariance, bandwidth, on_turn)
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


def _warn_of_trouble(report: FitReport, band_was_given: bool) -> None:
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
    if band_was_given and tests and tests[-1].rank == report.rank and tests[-1].p_value < LEVEL**2:
        warn(
            f"No admissible rank explains the covariance beyond bandwidth {report.bandwidth}: rank "
            f"{report.rank}, the highest tried, is rejected (p = {tests[-1].p_value:.1g}). Try a "
            'wider bandwidth or "auto", or give a rank to accept an approximation.',
            ModelMismatchWarning,
        )


def _fit_incomplete(
    sample: Sample, settings: Settings, optimizer: str, on_turn: Callable[[], object], refined: bool
) -> Fit:
    """From a covariance with NaN entries. Without the variances there is no likelihood."""
    matrix, (rank, bandwidth, smoothing) = sample.covariance.dense(), settings
    band = widest_bandwidth(len(matrix), rank or 1) if bandwidth is None else bandwidth
    filled, (factor, iterations, converged) = completed(matrix, rank, band, optimizer)
    sample = replace(sample, covariance=DenseCovariance(filled))
    settings = settings._replace(rank=factor.shape[1])  # a test would take filled entries for data
    if rank is None or bandwidth is None or (refined and not matrix.diagonal().isnan().any()):
        return fit_sample(sample, settings, optimizer, on_turn, refined=refined, robust=False)
    factor = smooth_afterwards(factor, sample.grid, smoothing or 0.0)
    loss = float(
        DenseOffBand(matrix.nan_to_num(), 1 - matrix.isnan().to(matrix), band).loss(factor)
    )
    report = FitReport(
        optimizer,
        False,
        converged,
        iterations,
        loss,
        sample.weight or None,
        rank,
        band,
        smoothing or 0.0,
    )
    _warn_of_trouble(report, True)
    factor = factor @ principal_axes(factor, quadrature_weights(sample.grid))
    return _with_projection(sample, factor, report)
