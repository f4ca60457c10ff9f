"""From the last iteration of a refinement to a fit that can predict and go on learning."""

import statistics
from dataclasses import replace

from torch import Tensor

from torchfda._estimation.calibration import calibrate
from torchfda._estimation.fit import Fit, RefinementState
from torchfda._estimation.likelihood import Refined, Sample, Smoother, with_jitter
from torchfda._estimation.moments import covariance_of_rows, first_history
from torchfda._estimation.report import FitReport
from torchfda._gaussian import RoughCovariance, with_flat_power


def finish_calibrated(sample: Sample, final: Refined, smoothing: float | None, method: str) -> Fit:
    """Finish, and calibrate on held-out curves."""
    hold = "factor" if method == "external" else None
    calibration = calibrate(sample, final.last, 0 if hold else smoothing, hold)
    result = finish_refined(sample, final, smoothing, method, calibration.jitter)
    if sample.curves is not None and result.rough is not None:
        model = result.mean, result.factor, RoughCovariance(result.rough, plain=True)
        curves = sample.curves.unflatten(1, (-1, sample.channels))
        calibration = calibration._replace(rough=with_flat_power(*model, calibration.rough, curves))
    return result._replace(calibration=calibration)


def finish_refined(
    sample: Sample, final: Refined, smoothing: float | None, method: str, jitter: float
) -> Fit:
    """Smooth the mean, and keep what a stream will need."""
    mean, factor, lower, stationarity, floor, rough = final.estimate
    bandwidth, covariance = final.estimate.bandwidth, sample.covariance
    loss = float(covariance.off_band(bandwidth).loss(factor))
    plain_mean = mean
    if sample.has_gaps:
        plain_mean, rows = sample.filled(mean, factor, rough)
        covariance = covariance_of_rows(rows, None, sample.channels)
    if sample.seen_values is None and not sample.mean_is_given:
        mean = smooth_mean(plain_mean, sample, rough)
    history = first_history(sample.weight, plain_mean, covariance, bandwidth, factor)
    rank, n_curves = factor.shape[1], sample.weight or None
    progress = final.converged, final.iterations, loss
    report = FitReport(method, True, *progress, n_curves, rank, bandwidth)
    report = with_smoothing(report, smoothing, final.last.factor_dof)
    band = with_jitter(rough.band, rank, sample.n_curves, jitter)
    state = RefinementState(lower, stationarity, floor, sample.kurtosis, smoothing)
    return Fit(
        mean, factor, band, state, history.compressed(rough.cholesky.solve(factor)), 0.0, report
    )


def smooth_mean(mean: Tensor, sample: Sample, rough: RoughCovariance) -> Tensor:
    """Smooth the mean as a column of C, whose noise it shares."""
    level = mean.view(-1, sample.channels).mean(0).repeat(len(sample.grid))
    smoother = Smoother(sample.basis, rough, sample.n_effective)
    return smoother.smooth((mean - level)[:, None]).columns[:, 0] + level


def with_smoothing(report: FitReport, smoothing: float | None, dof: Tensor) -> FitReport:
    """Record the smoothing. A function with f degrees of freedom holds about f / 2 waves."""
    if smoothing == 0 or len(dof) == 0 or report.method == "external":
        return report
    evidence = tuple(sorted(dof.tolist()))
    wavelength = smoothing or 2 / statistics.median(evidence)
    return replace(report, smoothing=wavelength, smoothing_evidence=evidence)
