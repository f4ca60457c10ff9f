"""A fit as named tensors, whose shapes follow from the grid size, the rank and the bandwidth.

Fixed shapes let torch stack, average, broadcast and shard models. A change to these entries needs
a new `VERSION`, and a migration from the old ones.
"""

import itertools
import json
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
    Refinement,
    sketch_size,
)
from torchfda._gaussian import Calibration, RoughCovariance, Spread
from torchfda._linalg import pad, precise
from torchfda.nn._stored import check_shapes

VERSION = 2

# Beside `factor`, `mean`, `format_version` and `grid_points`. All are zero until they apply.
FIT_ENTRIES = (
    "rough_band",
    "summary",  # the report, as numbers
    "history_counts",  # weight, unsolved weight
    "history_mean",
    "history_matrix",
    "history_band",
    "refinement_lower",
    "refinement_stiffness",
    "refinement_scalars",  # floor, kurtosis, smoothing or -1 for "auto"
    "function_variance",
    "calibration_scalars",  # scale and 1 / tails of the smooth and the rough part, leverage
)

_NEW_IN_VERSION_2 = ("function_variance", "calibration_scalars")
_METHODS = (None, "lbfgs", "adam", "stream", "external")
_N_SCALARS = 12
_MAX_EVIDENCE = 128  # of each kind; more than a search makes


def blank(n_points: int, rank: int, bandwidth: int | None, device: Any) -> dict[str, Tensor]:
    """The entries of a model that is not fitted. A bandwidth of None leaves no room for a band."""
    size = 0 if bandwidth is None else bandwidth + 1
    is_sketch = n_points > SHORT_GRID
    shapes = (
        (size, n_points),
        (_N_SCALARS + 6 * _MAX_EVIDENCE + rank,),
        (2,),
        (n_points,),
        (sketch_size(rank) if is_sketch else n_points, n_points),
        (size if is_sketch else 0, n_points),
        (size, n_points),
        (size,),
        (3,),
        (n_points,),
        (5,),
    )
    like = precise(torch.empty(0, device=device))
    return {name: like.new_zeros(shape) for name, shape in zip(FIT_ENTRIES, shapes, strict=True)}


def encode(fit: Fit) -> dict[str, Tensor]:
    """The entries of a fit. They hold no `rough_band` while its projection is put off."""
    history, size = fit.history, fit.report.bandwidth + 1
    spare_rows = sketch_size(fit.report.rank) - len(history.matrix) if history.is_sketch else 0
    like = history.mean
    lower, stiffness, floor, kurtosis, smoothing = fit.refinement or Refinement(
        like.new_zeros(size, len(like)), like.new_zeros(size), 0, 0, 0
    )
    variance, scalars = torch.zeros_like(like), [0.0] * 5
    if fit.calibration is not None:
        variance, smooth, rough, leverage = fit.calibration
        scalars = [smooth.scale, 1 / smooth.tails, rough.scale, 1 / rough.tails, leverage]
    entries = {
        "function_variance": variance,
        "calibration_scalars": like.new_tensor(scalars),
        "summary": _summary(fit.report, like),
        "history_counts": like.new_tensor([history.weight, fit.unsolved]),
        "history_mean": history.mean,
        "history_matrix": pad(history.matrix, (0, 0, 0, spare_rows)),
        "history_band": history.band,
        "refinement_lower": lower,
        "refinement_stiffness": stiffness,
        "refinement_scalars": like.new_tensor(
            [floor, kurtosis, -1 if smoothing is None else smoothing]
        ),
    }
    return entries if fit.rough is None else entries | {"rough_band": fit.rough}


def decode(entries: Mapping[str, Tensor], report: FitReport) -> Fit:
    """The fit that `entries` hold, with `factor` and `mean`."""
    weight, unsolved = entries["history_counts"].tolist()
    matrix, band = entries["history_matrix"], entries["history_band"]
    if len(band):
        matrix = matrix[: 1 + int((matrix.any(1).cumsum(0)).argmax())]  # without the padding
    refinement = None
    floor, kurtosis, smoothing = entries["refinement_scalars"].tolist()
    if floor > 0:
        lower, stiffness = entries["refinement_lower"], entries["refinement_stiffness"]
        refinement = Refinement(
            lower, stiffness, floor, kurtosis, None if smoothing < 0 else smoothing
        )
    history = History(weight, entries["history_mean"], matrix, band)
    rough = entries.get("rough_band")
    calibration = calibration_of(entries["function_variance"], entries["calibration_scalars"])
    return Fit(
        entries["mean"],
        entries["factor"],
        rough,
        refinement,
        history,
        unsolved,
        report,
        calibration,
    )


def calibration_of(function_variance: Tensor, scalars: Tensor) -> Calibration | None:
    """Read the calibration, unless it is blank."""
    smooth_scale, smooth_weight, rough_scale, rough_weight, leverage = scalars.tolist()
    if min(smooth_scale, smooth_weight, rough_scale, rough_weight) <= 0:
        return None
    spreads = Spread(smooth_scale, 1 / smooth_weight), Spread(rough_scale, 1 / rough_weight)
    return Calibration(function_variance, *spreads, leverage)


def report_of(summary: Tensor) -> FitReport | None:
    """Read the report. Counts are rounded, since tools that average models average them too."""
    numbers = iter(summary.tolist())
    method, refined, converged, iterations, loss, n_curves, rank, bandwidth, smoothing, *counts = (
        itertools.islice(numbers, _N_SCALARS)
    )
    if (name := _METHODS[round(method)]) is None:
        return None
    rows = [
        (round(next(numbers)), round(next(numbers)), next(numbers))
        for _ in range(2 * _MAX_EVIDENCE)
    ]
    n_tests, n_trials, n_smoothed = map(round, counts)
    return FitReport(
        name,
        refined > 0.5,
        converged > 0.5,
        round(iterations),
        loss,
        (int(n_curves) if n_curves.is_integer() else n_curves) or None,
        round(rank),
        round(bandwidth),
        smoothing,
        tuple(RankTest(*row) for row in rows[:n_tests]),
        tuple(BandwidthTrial(*row) for row in rows[_MAX_EVIDENCE:][:n_trials]),
        tuple(itertools.islice(numbers, n_smoothed)),
    )


def _summary(report: FitReport, like: Tensor) -> Tensor:
    method, *scalars, tests, trials, freedom = vars(report).values()
    tests, trials = tests[-_MAX_EVIDENCE:], trials[-_MAX_EVIDENCE:]
    numbers = [_METHODS.index(method), *(x or 0 for x in scalars)]
    numbers += [len(tests), len(trials), len(freedom)]
    for rows in (tests, trials):
        numbers += [*itertools.chain(*rows), *[0] * 3 * (_MAX_EVIDENCE - len(rows))]
    return like.new_tensor([*numbers, *freedom, *[0] * (report.rank - len(freedom))])


def holds_fit(band: Tensor) -> bool:
    """Whether a `rough_band` has been set."""
    return band.numel() > 0 and not band.is_meta and bool(band.flatten()[0] != 0)


def check(entries: dict[str, Tensor], n_points: int) -> None:
    """Refuse a damaged state. It must have a `factor` and a `rough_band`."""
    factor, band = entries["factor"], entries["rough_band"]
    if factor.ndim != 2 or band.ndim != 2:
        raise ValueError("it is damaged: factor or rough_band has the wrong shape.")
    rank, bandwidth = factor.shape[1], len(band) - 1 if len(band) else None
    for name in ("factor", "mean", *FIT_ENTRIES):
        values = entries.get(name)
        if values is not None and not values.is_meta and not whole(values).isfinite().all():
            raise ValueError(f"it is damaged: {name} is not finite.")
    if "summary" in entries and not entries["summary"].is_meta:
        try:
            report = report_of(entries["summary"])
        except (ValueError, TypeError, IndexError, StopIteration) as error:
            raise ValueError("it is damaged: the report cannot be read.") from error
        if report is not None:
            rank, bandwidth = report.rank, report.bandwidth
    shaped = blank(n_points, rank, bandwidth, "meta")
    mean = shaped["history_mean"]
    check_shapes(entries, {"factor": mean.new_empty(n_points, rank), "mean": mean} | shaped)
    try:
        if holds_fit(band):
            RoughCovariance(precise(band))
    except torch.linalg.LinAlgError as error:
        raise ValueError("it is damaged: rough_band is not positive definite.") from error


def whole(values: Tensor) -> Tensor:
    """A tensor that may be sharded over processes, gathered."""
    return values.full_tensor() if hasattr(values, "full_tensor") else values


def migrate_version_1(entries: dict[str, Tensor], n_points: int) -> None:
    """Version 1 had the report as JSON, no padding or calibration, and empty entries where none applied."""
    if "grid" in entries:
        entries["grid_points"] = entries.pop("grid")
    if "report" not in entries:
        return
    text, rank, bandwidth = entries.pop("report"), 0, None
    if text.numel() > 0:
        try:
            report = FitReport(**json.loads(bytes(text.tolist())))
            entries["summary"] = _summary(report, torch.empty(0, dtype=torch.float64, device="cpu"))
        except (ValueError, TypeError) as error:
            raise ValueError("it is damaged: the report cannot be read.") from error
        rank, bandwidth = report.rank, report.bandwidth
    else:
        entries["summary"] = text
        if "factor" in entries and entries["factor"].ndim == 2:
            rank = entries["factor"].shape[1]
    for name, zeros in blank(n_points, rank, bandwidth, "cpu").items():
        if name in _NEW_IN_VERSION_2 or (name in entries and entries[name].numel() == 0):
            entries[name] = zeros
        elif name == "history_matrix" and name in entries and n_points > SHORT_GRID:
            entries[name] = pad(entries[name], (0, 0, 0, max(len(zeros) - len(entries[name]), 0)))
