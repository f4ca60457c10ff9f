"""Checking a stored state, and migrating an old one."""

import json

import torch
from torch import Tensor

from torchfda._estimation import SHORT_GRID, FitReport
from torchfda._gaussian import RoughCovariance
from torchfda._input import Layout
from torchfda._linalg import pad, to_working_dtype
from torchfda.nn._covariance.state import (
    FIT_ENTRIES,
    bandwidth_of,
    blank,
    holds_fit,
    report_of,
    summary_of,
)
from torchfda.nn._stored import check_shapes

_NEW_IN_VERSION_2 = ("function_variance", "calibration_scalars", "channel_scale")


def check_state(entries: dict[str, Tensor], layout: Layout) -> None:
    """Refuse a damaged state. It must have a `factor` and a `rough_band`."""
    factor, band = entries["factor"], entries["rough_band"]
    if (
        factor.ndim in (2, 3)
        and (saved := Layout(*factor.shape[-2::-1])).channels != layout.channels
    ):
        raise ValueError(f"it has channels={saved.channels}, but the module has {layout.channels}.")
    if factor.ndim != len(layout.shape) + 1 or band.ndim != 2:
        raise ValueError("it is damaged: factor or rough_band has the wrong shape.")
    rank, bandwidth = factor.shape[-1], bandwidth_of(band, layout)
    for name in ("factor", "fitted_factor", "mean", *FIT_ENTRIES):
        values = entries.get(name)
        if values is not None and not values.is_meta and not _whole(values).isfinite().all():
            raise ValueError(f"it is damaged: {name} is not finite.")
    if "summary" in entries and not entries["summary"].is_meta:
        try:
            report = report_of(entries["summary"])
        except (ValueError, TypeError, IndexError) as error:
            raise ValueError("it is damaged: the report cannot be read.") from error
        if report is not None:
            rank, bandwidth = report.rank, report.bandwidth
    shaped = blank(layout, rank, bandwidth, "meta")
    mean = torch.empty(layout.shape, device="meta")
    shaped |= dict.fromkeys(["factor", "fitted_factor"], mean.new_empty(*layout.shape, rank))
    check_shapes(entries, shaped | {"mean": mean})
    if holds_fit(band) and RoughCovariance(to_working_dtype(band)).cholesky.log_det().isnan():
        raise ValueError("it is damaged: rough_band is not positive definite.")


def _whole(values: Tensor) -> Tensor:
    """A tensor that may be sharded over processes, gathered."""
    return values.full_tensor() if hasattr(values, "full_tensor") else values


def migrate(entries: dict[str, Tensor], version: int, n_points: int) -> None:
    """Bring the entries of an older format up to date, in place. Any of them may be absent."""
    if version == 1:
        _migrate_version_1(entries, n_points)
    if version < 3 and "calibration_scalars" in entries:
        entries["calibration_gaps"] = _whole(entries["calibration_scalars"]).new_zeros(4)
    # Older formats, and entries picked by hand, do not say which factor B was estimated for.
    unrecorded = version < 3 or not entries.keys() & {"format_version", "fitted_factor"}
    if unrecorded and {"factor", "rough_band"} <= entries.keys():
        entries["fitted_factor"] = _whole(entries["factor"].detach()).clone()


def _migrate_version_1(entries: dict[str, Tensor], n_points: int) -> None:
    """Version 1 had the report as JSON, no padding, and empty entries where none applied."""
    if "grid" in entries:
        entries["grid_points"] = entries.pop("grid")
    if "report" not in entries:
        return
    text, rank, bandwidth = entries.pop("report"), 0, None
    if text.numel() > 0:
        try:
            report = FitReport(**json.loads(bytes(text.tolist())))
            like = torch.empty(0, dtype=torch.float64, device="cpu")
            entries["summary"] = summary_of(report, like)
        except (ValueError, TypeError) as error:
            raise ValueError("it is damaged: the report cannot be read.") from error
        rank, bandwidth = report.rank, report.bandwidth
    else:
        entries["summary"] = text
        if "factor" in entries and entries["factor"].ndim == 2:
            rank = entries["factor"].shape[1]
    for name, zeros in blank(Layout(n_points), rank, bandwidth, "cpu").items():
        if name in _NEW_IN_VERSION_2 or (name in entries and entries[name].numel() == 0):
            entries[name] = zeros
        elif name == "history_matrix" and name in entries and n_points > SHORT_GRID:
            entries[name] = pad(entries[name], (0, 0, 0, max(len(zeros) - len(entries[name]), 0)))
