"""A fit as named tensors, whose shapes follow from the grid size, the rank and the bandwidth.

Fixed shapes let torch stack, average, broadcast and shard models. A change to these entries needs
a new `VERSION`, and a migration from the old ones.
"""

import itertools
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchfda._estimation import (
    SHORT_GRID,
    BandwidthTrial,
    Fit,
    FitReport,
    History,
    RankTest,
    RefinementState,
    rescaled,
    sketch_size,
)
from torchfda._gaussian import Calibration, DistanceLaw
from torchfda._input import Layout
from torchfda._linalg import pad, to_working_dtype

VERSION = 3

# Beside `factor`, `mean`, `format_version`, `grid_points` and `fitted_factor`, which is the factor
# that B was estimated for. Their values run by time, and then by channel. All but the last are
# zero until they apply.
FIT_ENTRIES = (
    "rough_band",
    "summary",  # the report, as numbers
    "history_counts",  # the weight of all curves, and of those since the last full solve
    "history_mean",
    "history_matrix",
    "history_band",
    "refinement_lower",  # a banded root of B
    "refinement_stiffness",  # the weights of the stationarity penalty
    "refinement_scalars",  # floor, kurtosis, smoothing or -1 for "auto"
    "function_variance",
    "calibration_scalars",  # scale and 1 / dof of both distance laws, leverage, live
    "calibration_gaps",  # the widening at short and long gaps, the jitter's multiple, flat_power
    "channel_scale",  # the units of the history and the refinement
)

CALIBRATION_SCALARS = "calibration_scalars", "calibration_gaps"
PREDICTOR_ENTRIES = "mean", "factor", "rough_band", "function_variance", *CALIBRATION_SCALARS

_METHODS = (None, "lbfgs", "adam", "stream", "external")
_N_SCALARS = 12
_EVIDENCE = 3 * 128  # numbers for the tests, and for the trials; more than a search makes


class StaleReport(FitReport):
    """The report of a model whose factor has moved since B was estimated."""

    stale = True

    def __repr__(self) -> str:
        return (
            f"{super().__repr__()}\n"
            "  STALE        the factor has moved since this fit; call fit_rough(curves)"
        )


def blank(layout: Layout, rank: int, bandwidth: int | None, device: Any) -> dict[str, Tensor]:
    """The entries of a model that is not fitted. A bandwidth of None leaves no room for a band."""
    n_points, channels = layout.size, layout.width
    size = 0 if bandwidth is None else channels * (bandwidth + 1)
    is_sketch = n_points > SHORT_GRID
    shapes = (
        (size, n_points),
        (_N_SCALARS + 2 * _EVIDENCE + rank,),
        (2,),
        (n_points,),
        (sketch_size(rank) if is_sketch else n_points, n_points),
        (size if is_sketch else 0, n_points),
        (size, n_points),
        (channels * size,),
        (3,),
        (n_points,),
        (6,),
        (4,),
        (channels,),
    )
    like = to_working_dtype(torch.empty(0, device=device))
    entries = {name: like.new_zeros(shape) for name, shape in zip(FIT_ENTRIES, shapes, strict=True)}
    return entries | {"channel_scale": like.new_ones(channels)}


def encode(fit: Fit, scale: Tensor) -> dict[str, Tensor]:
    """The entries of a fit in units of `scale`, with no `rough_band` until that is projected."""
    fit, history, size = rescaled(fit, scale), fit.history, len(scale) * (fit.report.bandwidth + 1)
    spare_rows = sketch_size(fit.report.rank) - len(history.matrix) if history.is_sketch else 0
    like = history.mean
    lower, stationarity, floor, kurtosis, smoothing = fit.refinement or RefinementState(
        like.new_zeros(size, len(like)), like.new_zeros(len(scale) * size), 0, 0, 0
    )
    variance, scalars = torch.zeros_like(like), [0.0] * 10
    if fit.calibration is not None:
        variance, smooth, rough, leverage, live, widening, jitter = fit.calibration
        laws = smooth.scale, 1 / smooth.student_dof, rough.scale, 1 / rough.student_dof
        scalars = [*laws, leverage, live, *(widening or (0, 0)), jitter, rough.flat_power]
    matrix = pad(history.matrix, (0, 0, 0, spare_rows)) if spare_rows else history.matrix
    entries = {
        "factor": fit.factor,
        "mean": fit.mean,
        "channel_scale": scale,
        "function_variance": variance,
        "calibration_scalars": like.new_tensor(scalars[:6]),
        "calibration_gaps": like.new_tensor(scalars[6:]),
        "summary": summary_of(fit.report, like),
        "history_counts": like.new_tensor([history.weight, fit.unsolved]),
        "history_mean": history.mean,
        "history_matrix": matrix,
        "history_band": history.band,
        "refinement_lower": lower,
        "refinement_stiffness": stationarity,
        "refinement_scalars": like.new_tensor(
            [floor, kurtosis, -1 if smoothing is None else smoothing]
        ),
    }
    return entries if fit.rough is None else entries | {"rough_band": fit.rough}


def decode(entries: Mapping[str, Tensor], report: FitReport) -> Fit:
    """The fit that `entries` hold, with a flat `factor` and `mean`, in units of their scale."""
    scalars = [entries[x] for x in ("history_counts", "refinement_scalars", *CALIBRATION_SCALARS)]
    weight, unsolved, floor, kurtosis, smoothing, *of_calibration = torch.cat(scalars).tolist()
    matrix, band = entries["history_matrix"], entries["history_band"]
    if len(band):
        matrix = matrix[: 1 + int((matrix.any(1).cumsum(0)).argmax())]  # without the padding
    refinement = None
    if floor > 0:
        lower, stationarity = entries["refinement_lower"], entries["refinement_stiffness"]
        refinement = RefinementState(
            lower, stationarity, floor, kurtosis, None if smoothing < 0 else smoothing
        )
    scale = entries["channel_scale"]
    history = History(weight, entries["history_mean"], matrix, band, len(scale))
    parts = entries["mean"], entries["factor"], entries.get("rough_band")
    calibration = calibration_of(entries["function_variance"], of_calibration)
    fit = Fit(*parts, refinement, history, unsolved, report, calibration)
    return rescaled(fit, 1 / scale)


def calibration_of(function_variance: Tensor, scalars: list[float]) -> Calibration | None:
    """Read the calibration, unless it is blank."""
    smooth_scale, smooth_inverse_dof, rough_scale, rough_inverse_dof, leverage, live = scalars[:6]
    short, long, jitter, flat_power = scalars[6:]
    if min(smooth_scale, smooth_inverse_dof, rough_scale, rough_inverse_dof) <= 0:
        return None
    smooth = DistanceLaw(smooth_scale, 1 / smooth_inverse_dof)
    rough = DistanceLaw(rough_scale, 1 / rough_inverse_dof, flat_power or 1.0)
    widening = (short, long) if short else None
    return Calibration(function_variance, smooth, rough, leverage, live, widening, jitter or 1.0)


def report_of(summary: Tensor) -> FitReport | None:
    """Read the report. Counts are rounded, since tools that average models average them too."""
    numbers = summary.tolist()
    method, refined, converged, iterations, loss, n_curves, rank, bandwidth, smoothing, *counts = (
        numbers[:_N_SCALARS]
    )
    if (name := _METHODS[round(method)]) is None:
        return None
    tests, trials, dof = (
        numbers[_N_SCALARS + part * _EVIDENCE :][: round(count)]
        for part, count in enumerate(counts)
    )
    progress = refined > 0.5, converged > 0.5, round(iterations), loss
    n_curves = (int(n_curves) if n_curves.is_integer() else n_curves) or None
    settings = round(rank), round(bandwidth), smoothing
    ranks = tuple(itertools.starmap(RankTest, _triples(tests)))
    bandwidths = tuple(itertools.starmap(BandwidthTrial, _triples(trials)))
    return FitReport(name, *progress, n_curves, *settings, ranks, bandwidths, tuple(dof))


def _triples(numbers: list[float]) -> list[tuple[int, int, float]]:
    starts = range(0, len(numbers) - 2, 3)
    return [(round(numbers[i]), round(numbers[i + 1]), numbers[i + 2]) for i in starts]


def summary_of(report: FitReport, like: Tensor) -> Tensor:
    """The scalars of the report, the lengths of its three lists, and each in a place of its own."""
    method, *scalars, tests, trials, dof = vars(report).values()
    lists = [list(itertools.chain(*rows))[-_EVIDENCE:] for rows in (tests, trials)] + [dof]
    head = [_METHODS.index(method), *(x or 0 for x in scalars), *map(len, lists)]
    summary = pad(like.new_tensor(head), (0, 2 * _EVIDENCE + report.rank))
    for part, numbers in enumerate(lists):
        if numbers:
            summary[_N_SCALARS + part * _EVIDENCE :][: len(numbers)] = like.new_tensor(numbers)
    return summary


def holds_fit(band: Tensor) -> bool:
    """Whether a `rough_band` has been set."""
    return band.numel() > 0 and not band.is_meta and bool(band.flatten()[0] != 0)


def require_fit(is_fitted: bool) -> None:
    """Refuse to use a model without a fit."""
    if not is_fitted:
        raise RuntimeError(
            "This BandedLowRankCovariance is not fitted. Call fit(curves), fit_covariance or "
            "partial_fit first, or fit_rough(curves) after training `factor` yourself."
        )


def bandwidth_of(band: Tensor, layout: Layout) -> int | None:
    """In grid steps, if `band` has room for one."""
    return len(band) // layout.width - 1 if len(band) else None
