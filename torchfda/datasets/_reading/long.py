"""Tables with one observation a row: curve, time, and a value for each channel.

Here and for logs, `owners` numbers each row's curve, and `places` gives its position on the grid.
"""

import numbers

import numpy as np
import pandas as pd

from torchfda._input import as_float_tensor, as_grid, check_count
from torchfda.datasets._curve_set import CurveSet, Target, assemble
from torchfda.datasets._reading.layout import long_columns
from torchfda.datasets._reading.options import Options, Origin, check_size
from torchfda.datasets._reading.table import Table

# Times that this many curves share, on average, are planned times of measurement.
_SHARED_BY = 10
_MOST_JITTER = 0.2  # in grid steps; random times are 0.25 from the nearest point, on average
_CELLS = 200  # irregular times move by less than their range over this
_FEWER = "Pass a smaller number of points as grid=."


def read_long(table: Table, options: Options) -> tuple[CurveSet, Origin]:
    """Gather the rows of each curve on a common grid. Curves keep the order of the file."""
    keys, time, columns = long_columns(table, options)
    values = table.numbers(columns)
    owners, ids = table.groups(keys)
    parsed = table.times(time, options, owners)
    times = parsed.points
    if options.grid is None:
        if lines := first_conflict(table, [owners, times], values):
            raise ValueError(
                f"lines {lines[0]} and {lines[1]} give one curve two values at one time. Pass the "
                "columns that name the curves as ids=, or grid= to average such values."
            )
        grid, places = _natural_grid(owners, times)
    else:
        if isinstance(options.grid, numbers.Integral):
            check_size(len(ids) * int(options.grid), remedy=_FEWER)
            grid = np.linspace(times.min(), times.max(), check_count(options.grid, "grid", 2))
        else:
            points = as_float_tensor(options.grid, "grid")
            points = points.flip(0) if points.ndim == 1 and (points.diff() < 0).all() else points
            grid = as_grid(points, check_count(points.numel(), "The length of grid", 2)).numpy()
        low, high = grid[0] - (grid[1] - grid[0]) / 2, grid[-1] + (grid[-1] - grid[-2]) / 2
        outside = abs(times - times.clip(low, high)) > 1e-9 * (high - low)
        for position in np.flatnonzero(outside).tolist():
            raise ValueError(
                f"{table.place(position, time)}: the time {times[position]:g} is outside the grid, "
                f"which runs from {grid[0]:g} to {grid[-1]:g}. Pass a grid= that covers it."
            )
        places = _nearest(grid, times)
    unused = [column for column in range(table.width) if column not in (*keys, time, *columns)]
    curves, channels = average(values, owners, places, len(grid)), [table.names[i] for i in columns]
    data = assemble(curves, grid, curve_targets(table, options, owners, unused), ids, channels)
    return data, Origin("long", table, keys, [time], columns, parsed, owners, places)


def average(values: np.ndarray, owners: np.ndarray, places: np.ndarray, length: int) -> np.ndarray:
    """Put each row at its curve and grid position, (rows, c) -> (n, c, K), averaging repeats."""
    shape = int(owners.max()) + 1, values.shape[1], length
    check_size(np.prod(shape, dtype=float), remedy=_FEWER)
    means, curves = pd.DataFrame(values).groupby([owners, places]).mean(), np.full(shape, np.nan)
    curves[means.index.get_level_values(0), :, means.index.get_level_values(1)] = means.to_numpy()
    return curves


def curve_targets(
    table: Table, options: Options, owners: np.ndarray, unused: list[int]
) -> list[Target]:
    """The columns asked for, or else all `unused` ones that have one value for each curve."""
    others = [column for column in unused if column in table.named]
    targets = []
    for column in others if options.targets is None else table.find(options.targets, "targets"):
        target = table.target(column)
        first = pd.Series(target.values).groupby(owners).first()
        first = first.reindex(range(owners.max() + 1)).to_numpy()
        differs = np.flatnonzero(abs(target.values - first[owners]) > 0)
        if not len(differs):
            targets.append(target._replace(values=first))
        elif options.targets is not None:
            raise ValueError(
                f"{table.place(differs[0], column)}: {table.text(column)[differs[0]]!r} differs "
                "from earlier rows, but a target has one value a curve. Change targets=."
            )
    return targets


def first_conflict(
    table: Table, keys: list[np.ndarray | pd.Series], values: np.ndarray
) -> list[int]:
    """The lines of the first two rows that have the same keys but other values, if any."""
    groups = pd.DataFrame(values).groupby(keys)
    for row in np.flatnonzero((abs(groups.transform("first") - values) > 0).any(axis=1)).tolist():
        group = groups.ngroup().to_numpy()
        return [table.rows[(group == group[row]).argmax()].line, table.rows[row].line]
    return []


def _nearest(grid: np.ndarray, times: np.ndarray) -> np.ndarray:
    return np.searchsorted((grid[1:] + grid[:-1]) / 2, times)


def _natural_grid(owners: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Choose a grid that keeps the times of each curve apart, and give each row's position."""
    ordered, extent = np.unique(times), np.ptp(times)
    if extent == 0:
        raise ValueError("all rows have the same time. Pass the column of the times as time=.")
    curves = pd.Series(times).groupby(owners)
    spans = curves.max() - curves.min()
    if spans.median() < 0.1 * extent or spans.sum() < extent * (1 - 1e-9):
        raise ValueError(
            "the curves cover separate periods, so a common grid would be mostly empty. Count time "
            "from the start of each curve, or pass grid= to keep these times, or period= for a log."
        )
    distinct = ordered[np.diff(ordered, prepend=-np.inf) > 1e-12 * extent]
    which = _nearest(distinct, times)
    # For each distinct time, the latest earlier one that some curve has together with it.
    earlier = pd.Series(which).sort_values().groupby(pd.Series(owners)).shift().sort_index()
    clashes = earlier.where(earlier < which).groupby(which).max().fillna(-1).to_numpy()

    def merged(starts: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The grid whose points are the means of the runs of times that begin at `starts`."""
        places = np.searchsorted(np.sort(starts), which, "right") - 1
        return np.bincount(places, times) / np.bincount(places), places

    def is_shared(grid: np.ndarray) -> bool:
        return len(times) / len(grid) > len(spans) / 2 or len(times) / len(grid) >= _SHARED_BY

    # Times may be those of a design, taken a little early or late.
    design, places = merged(_clusters(distinct, clashes))
    spacing = np.minimum(np.diff(design, prepend=-np.inf), np.diff(design, append=np.inf))
    jitter = abs(times - design[places])
    late = (jitter / spacing[places])[pd.Series(which).groupby(places).transform("nunique") > 1]
    # Times that most curves share already are merged only if they all but coincide.
    most = _MOST_JITTER / 4 if len(times) / len(distinct) > len(spans) / 2 else 0.5
    planned = len(late) and is_shared(design) and len(times) >= 2 * len(design)
    planned = planned and late.mean() < _MOST_JITTER / 2 and late.max() < most
    if is_shared(distinct):
        return (design, places) if planned else (distinct, which)
    even = np.linspace(ordered[0], ordered[-1], max(2, round(curves.size().median())))
    nearest = _nearest(even, times)
    moved = abs(times - even[nearest]).mean()
    design_is_nearer = planned and moved > 3 * jitter.mean()
    fits = moved < _MOST_JITTER * (even[1] - even[0]) and not design_is_nearer
    if fits and len(np.unique(owners * len(even) + nearest)) == len(times):
        return even, nearest
    if planned:
        return design, places
    starts = [0]
    for index, time in enumerate(distinct):
        if time - distinct[starts[-1]] > extent / _CELLS or clashes[index] >= starts[-1]:
            starts.append(index)
    return merged(starts)


def _clusters(times: np.ndarray, clashes: np.ndarray) -> list[int]:
    """Split at the widest gaps until no curve has two times in a run. Return the runs' starts."""
    starts = np.flatnonzero(clashes == np.arange(len(times)) - 1).tolist()
    runs = list(zip(starts, [*starts[1:], len(times)], strict=True))
    while runs:
        start, end = runs.pop()
        if end - start > 1 and clashes[start:end].max() >= start:
            starts.append(start + 1 + int(np.diff(times[start:end]).argmax()))
            runs += [(start, starts[-1]), (starts[-1], end)]
    return starts
