"""Reading curves, and putting new ones on the grid and the channels of a stored model."""

import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchfda._input import as_grid
from torchfda._separate.source import Source, channel_names
from torchfda._separate.stored import Stored
from torchfda._warnings import warn
from torchfda.datasets import CurveSet, Origin, load_humidity, read_with_origin

# Options that say what a curve is. The others describe one file, and could misread the next.
INHERITED = ("period", "timezone", "ids", "time", "values", "missing")


def read(file: Path | None, options: dict[str, Any]) -> Source:
    if file is None:
        source = Source.of(load_humidity(), None)
        return replace(source, axis="hours since Monday 00:00", columns=("relative humidity (%)",))
    return Source.of(*read_with_origin(file, **options))


def read_for(stored: Stored, file: Path | None, options: dict[str, Any]) -> Source:
    """Curves that `stored.model` can take, read as at its fit if the file is of that kind."""
    if "values" in options and len(stored.channel_names) == 1:  # the user chose its stand-in
        stored = stored._replace(channel_names=())
    period = stored.reading.get("period")
    if period is not None and options.get("period", period) != period:
        raise ValueError(f"The model is for curves of period={period}. Leave that flag out.")
    as_fitted = {**stored.reading, **options}
    plain = {name: x for name, x in as_fitted.items() if name in (*options, "missing")}
    if "period" in as_fitted.keys() - plain.keys():
        with suppress(ValueError):  # curves that are cut already may pass for a log
            return _attempt(stored, file, plain)
    try:
        return _on_dates(stored, file, as_fitted)
    except ValueError as error:
        if as_fitted == plain:
            raise
        flags = ", ".join(f"{name}={x!r}" for name, x in as_fitted.items() if name not in plain)
        try:
            source = _on_dates(stored, file, plain)
        except ValueError:
            raise ValueError(f"{error} (It was read as at the fit, with {flags}.)") from error
    warn(f"The file does not suit {flags} of the fit, and was read without that.", UserWarning)
    return source


def _on_dates(stored: Stored, file: Path | None, options: dict[str, Any]) -> Source:
    """A date keeps its place. Only dates from another time altogether are counted afresh."""
    try:
        source = _binned(stored, file, options | {"first_date": stored.first_date})
    except ValueError as error:
        if stored.first_date is None:
            raise
        try:
            source = _binned(stored, file, options)
        except ValueError:
            raise error from None
        shift = pd.Timestamp(source.first_date) - pd.Timestamp(stored.first_date)
        if not abs(shift / pd.Timedelta(days=1)) > stored.model.grid.max():
            raise
    if source.first_date not in (None, stored.first_date):
        cause = f"began on {stored.first_date}" if stored.first_date else "are not stored with it"
        warn(
            f"The model's dates {cause}, so {source.first_date} is taken as the first day.",
            UserWarning,
        )
    return source


def _binned(stored: Stored, file: Path | None, options: dict[str, Any]) -> Source:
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


def _attempt(stored: Stored, file: Path | None, options: dict[str, Any]) -> Source:
    """Read the file in one way. The warnings count only if that succeeds."""
    with warnings.catch_warnings(record=True) as caught:
        data, origin = read_with_origin(file, **options) if file else (load_humidity(), None)
        wanted = set(stored.channel_names)
        there = origin and origin.layout == "long" and wanted <= set(origin.table.names)
        if there and "values" not in options and not wanted <= set(channel_names(data, origin)):
            chosen = {"values": stored.channel_names, "layout": "long"}
            data, origin = read_with_origin(file, **options | chosen)
        source = _on_grid(Source.of(*_on_channels(data, origin, stored)), stored.model.grid)
    for warning in caught:
        warn(str(warning.message), warning.category)
    return source


def _on_channels(
    data: CurveSet, origin: Origin | None, stored: Stored
) -> tuple[CurveSet, Origin | None]:
    """Pick the model's channels by name, in its order."""
    curves = data.curves if data.curves.ndim == 3 else data.curves[:, None]
    found, wanted = channel_names(data, origin), stored.channel_names
    if len(found) == len(wanted) == 1 and found != wanted:
        warn(
            f"The model was fitted to the column {wanted[0]!r}, but the file has only "
            f"{found[0]!r}. If that is the same quantity, pass values={found[0]!r}.",
            UserWarning,
        )
    elif found and wanted and found != wanted:
        if absent := [name for name in wanted if name not in found]:
            raise ValueError(
                f"The model needs the channel {absent[0]!r}, but the file has only "
                f"{', '.join(map(repr, found))}."
            )
        if unused := [name for name in found if name not in wanted]:
            warn(f"The model does not know {', '.join(map(repr, unused))}: left out.", UserWarning)
        picked = [found.index(name) for name in wanted]
        curves = curves[:, picked]
        origin = origin and origin._replace(values=[origin.values[i] for i in picked])
    if curves.shape[1] != (count := stored.model.channels or 1):
        raise ValueError(
            f"The model has {count} channel{'s' * (count > 1)}, but the curves have "
            f"{curves.shape[1]}. Pick the columns with values=."
        )
    curves = curves if stored.model.channels else curves[:, 0]
    return replace(data, curves=curves, channel_names=wanted or found), origin


def _on_grid(source: Source, grid: Tensor) -> Source:
    """Move each value to its point of the grid. A log may lack some, which become gaps."""
    data, curves, points = source.data, source.data.curves, source.data.grid
    if points is None or not _is_given(grid):
        if curves.shape[-1] != len(grid):
            raise ValueError(
                f"The curves have {curves.shape[-1]} points, but the model's grid has {len(grid)}."
            )
        return replace(source, data=replace(data, grid=grid)) if _is_given(grid) else source
    # A log is counted in hours or in days, by its step, and one may pass for a part of the other.
    other_unit = not 1 / 8 < abs((points[-1] - points[0]) / (grid[-1] - grid[0])) < 8
    ascending, order = grid.sort()
    places = order[torch.bucketize(points, (ascending[1:] + ascending[:-1]) / 2)]
    source = replace(source, places=places.numpy()[source.places])
    if source.runs and (seen := ~curves.isnan().flatten(0, -2).all(0)).any():
        curves, points, places = curves[..., seen], points[seen], places[seen]
    # A twentieth of a step allows for points that were printed with few digits.
    astray = (points - grid[places]).abs() > torch.gradient(grid)[0][places].abs() / 20
    needed = len(places) if source.runs else max(len(places), len(grid))
    if other_unit or astray.any() or len(places.unique()) < needed:
        raise ValueError(
            f"The curves have {source.describe(points.numpy())}, which do not match the model's "
            f"grid of {source.describe(grid.numpy())}. Use the points of the fit, or fit anew."
        )
    placed = curves.new_full((*curves.shape[:-1], len(grid)), torch.nan)
    placed = placed.index_copy(-1, places, curves)
    return replace(source, data=replace(data, curves=placed, grid=grid))


def _is_given(grid: Tensor) -> bool:
    """The default grid stands for none."""
    return not torch.equal(grid, as_grid(None, len(grid)))
