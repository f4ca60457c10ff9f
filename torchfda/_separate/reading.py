"""Reading curves, and putting new ones on the grid and the channels of a stored model."""

import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchfda._input import as_grid
from torchfda._separate.stored import Stored
from torchfda._warnings import warn
from torchfda.datasets import CurveSet, load_humidity, read_curves

# Options that say what a curve is. The others describe one file, and could misread the next.
INHERITED = ("period", "timezone", "ids", "time", "values", "missing")


def read(file: Path | None, options: dict[str, Any]) -> CurveSet:
    return load_humidity() if file is None else read_curves(file, **options)


def read_for(stored: Stored, file: Path | None, options: dict[str, Any]) -> CurveSet:
    """Curves that `stored.model` can take, read as at its fit if the file is of that kind."""
    period = stored.reading.get("period")
    if period is not None and options.get("period", period) != period:
        raise ValueError(f"The model is for curves of period={period}. Leave that flag out.")
    as_fitted = stored.reading | options
    plain = {name: x for name, x in as_fitted.items() if name in (*options, "missing")}
    if "period" in as_fitted.keys() - plain.keys():
        with suppress(ValueError):  # curves that are cut already may pass for a log
            return _attempt(stored, file, plain)
    try:
        return _landed(stored, file, as_fitted)
    except ValueError as error:
        if as_fitted == plain:
            raise
        flags = ", ".join(f"{name}={x!r}" for name, x in as_fitted.items() if name not in plain)
        try:
            data = _landed(stored, file, plain)
        except ValueError:
            raise ValueError(f"{error} (It was read as at the fit, with {flags}.)") from error
    warn(f"The file does not suit {flags} of the fit, and was read without that.", UserWarning)
    return data


def _landed(stored: Stored, file: Path | None, options: dict[str, Any]) -> CurveSet:
    """Only the reader knows whether a file has times to bin, so it is tried both ways."""
    grid = stored.model.grid
    if "period" not in options:
        if _is_given(grid):
            with suppress(ValueError):
                return _attempt(stored, file, options | {"grid": grid.sort().values.tolist()})
        return _attempt(stored, file, options)
    try:
        return _attempt(stored, file, options)
    except ValueError:  # the log may have another step than the model
        with suppress(ValueError):
            return _attempt(stored, file, options | {"grid": len(grid)})
        raise


def _attempt(stored: Stored, file: Path | None, options: dict[str, Any]) -> CurveSet:
    """Its warnings count only if it succeeds."""
    with warnings.catch_warnings(record=True) as caught:
        data = _on_channels(read(file, options), stored)
        data = _on_grid(data, stored.model.grid, is_log="period" in options)
    for warning in caught:
        warn(str(warning.message), warning.category)
    return data


def _on_channels(data: CurveSet, stored: Stored) -> CurveSet:
    curves = data.curves if data.curves.ndim == 3 else data.curves[:, None]
    found, wanted = data.channel_names, stored.channel_names
    if found and wanted and found != wanted:
        if absent := [name for name in wanted if name not in found]:
            raise ValueError(
                f"The model needs the channel {absent[0]!r}, but the file has only "
                f"{', '.join(map(repr, found))}."
            )
        if unused := [name for name in found if name not in wanted]:
            warn(f"The model does not know {', '.join(map(repr, unused))}: left out.", UserWarning)
        curves = curves[:, [found.index(name) for name in wanted]]
    if curves.shape[1] != (count := stored.model.channels or 1):
        raise ValueError(
            f"The model has {count} channel{'s' * (count > 1)}, but the curves have "
            f"{curves.shape[1]}. Pick the columns with values=."
        )
    curves = curves if stored.model.channels else curves[:, 0]
    return replace(data, curves=curves, channel_names=wanted or found)


def _on_grid(data: CurveSet, grid: Tensor, is_log: bool) -> CurveSet:
    """Move each value to its point of the grid. A log may lack some, which become gaps."""
    curves, points = data.curves, data.grid
    if points is None or not _is_given(grid):
        if curves.shape[-1] != len(grid):
            raise ValueError(
                f"The curves have {curves.shape[-1]} points, but the model's grid has {len(grid)}."
            )
        return replace(data, grid=grid) if _is_given(grid) else data
    # A log is counted in hours or in days, by its step, and one may pass for a part of the other.
    other_unit = not 1 / 8 < abs((points[-1] - points[0]) / (grid[-1] - grid[0])) < 8
    if is_log and (seen := ~curves.isnan().flatten(0, -2).all(0)).any():
        curves, points = curves[..., seen], points[seen]
    ascending, order = grid.sort()
    places = order[torch.bucketize(points, (ascending[1:] + ascending[:-1]) / 2)]
    # A twentieth of a step allows for points that were printed with few digits.
    astray = (points - grid[places]).abs() > torch.gradient(grid)[0][places].abs() / 20
    needed = len(places) if is_log else max(len(places), len(grid))
    if other_unit or astray.any() or len(places.unique()) < needed:
        raise ValueError(
            f"The curves have {_described(points)}, which do not match the model's grid of "
            f"{_described(grid)}. Use the units and points of the fit, or fit anew."
        )
    placed = curves.new_full((*curves.shape[:-1], len(grid)), torch.nan)
    return replace(data, curves=placed.index_copy(-1, places, curves), grid=grid)


def _is_given(grid: Tensor) -> bool:
    """The default grid stands for none."""
    return not torch.equal(grid, as_grid(None, len(grid)))


def _described(grid: Tensor) -> str:
    return f"{len(grid)} points from {grid[0]:g} to {grid[-1]:g}"
