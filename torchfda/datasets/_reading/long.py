"""Tables with one observation a row: curve, time, and a value for each channel."""

import math
import numbers
from dataclasses import replace

import numpy as np
import torch

from torchfda._input import as_float_tensor, as_grid, check_count
from torchfda._linalg import check_memory
from torchfda.datasets._curve_set import CurveSet
from torchfda.datasets._reading.assembly import Target, assemble
from torchfda.datasets._reading.labels import is_index_name, read_target
from torchfda.datasets._reading.layout import long_columns, read_times
from torchfda.datasets._reading.options import Options
from torchfda.datasets._reading.table import Table

# Times that this many curves share, on average, are a design and not chance.
_SHARED_BY = 10
_PUNCTUAL = 0.2  # steps; times at random are 0.25 from the nearest point, on average
_CELLS = 200  # other times move by less than this share of their range


def read_long(table: Table, options: Options) -> CurveSet:
    """Gather the rows of each curve on a common grid. Curves keep the order of the file."""
    id_column, time_column, *value_columns = used = long_columns(table, options)
    values = table.numbers(value_columns).T
    times = read_times(table, time_column, options.date_format)
    names = table.text(id_column)
    if "" in names:
        position = names.index("")
        raise ValueError(
            f"{table.place(position, id_column)}: the curve has no name. Fill it in, or pass "
            f"skip_lines=[{table.rows[position].line}]."
        )
    ids = {name: number for number, name in enumerate(dict.fromkeys(names))}
    owners = np.array([ids[name] for name in names])

    places = None
    if options.grid is None:
        for channel in values:
            _refuse_repeats(table, owners, times, channel, time_column)
        grid, places = _natural_grid(owners, times)
    elif isinstance(options.grid, numbers.Integral):
        grid = np.linspace(times.min(), times.max(), check_count(options.grid, "grid", 2))
    else:
        points = as_float_tensor(options.grid, "grid")
        grid = as_grid(points, check_count(points.numel(), "The length of grid", 2)).numpy()
    shape = len(ids), len(values), len(grid)
    check_memory(3 * math.prod(shape), "This grid", "Pass a smaller number of points as grid=.")

    if places is None:
        places = _nearest_points(table, grid, times, time_column)
    cells = (owners * len(values) + np.arange(len(values))[:, None]) * len(grid) + places
    seen = ~np.isnan(values)
    sums = np.bincount(cells[seen], values[seen], math.prod(shape))
    counts = np.bincount(cells[seen], minlength=len(sums))
    curves = (sums / np.where(counts, counts, np.nan)).reshape(shape)
    targets = _targets(table, owners, used, options)
    data = assemble(torch.from_numpy(curves).squeeze(1), grid, targets, list(ids))
    channel_names = tuple(table.names[column] for column in value_columns)
    return replace(data, channel_names=channel_names) if len(values) > 1 else data


def _refuse_repeats(
    table: Table, owners: np.ndarray, times: np.ndarray, values: np.ndarray, time_column: int
) -> None:
    """Two values at one time usually mean that another column tells curves apart."""
    order = np.flatnonzero(~np.isnan(values))
    order = order[np.lexsort((times[order], owners[order]))]
    clash = (np.diff(owners[order]) == 0) & (np.diff(times[order]) == 0)
    clash &= np.diff(values[order]) != 0
    if clash.any():
        first, second = (table.rows[i] for i in order[clash.argmax() :][:2])
        raise ValueError(
            f"lines {first.line} and {second.line} give one curve two values at time "
            f"{first.cells[time_column]!r}. Pass the column that names the curves as ids=, or "
            "grid= to average such values."
        )


def _natural_grid(owners: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """A grid on which no two times of a curve meet, and each row's place if not the nearest."""
    ordered, extent = np.unique(times), np.ptp(times)
    if extent == 0:
        raise ValueError("all rows have the same time. Pass the column of the times as time=.")
    distinct = ordered[np.diff(ordered, prepend=-np.inf) > 1e-12 * extent]
    sizes = np.bincount(owners)
    by_curve = np.split(times[np.argsort(owners)], sizes.cumsum()[:-1])
    spans = np.array([np.ptp(curve) for curve in by_curve])
    if np.median(spans) < 0.1 * extent or spans.sum() < extent * (1 - 1e-9):
        raise ValueError(
            "the curves cover separate periods, so a common grid would be mostly empty. Count time "
            "from the start of each curve, or pass grid= to keep these times."
        )
    curves_per_time = len(times) / len(distinct)
    if curves_per_time > len(sizes) / 2 or curves_per_time >= _SHARED_BY:
        return distinct, None
    # Times may be those of an even grid, taken a little early or late.
    even = np.linspace(ordered[0], ordered[-1], max(2, round(np.median(sizes))))
    steps = (times - even[0]) / (even[1] - even[0])
    meet = len(np.unique(owners * len(even) + steps.round())) < len(times)
    if not meet and np.abs(steps - steps.round()).mean() < _PUNCTUAL:
        return even, None
    return _merged_times(owners, times, extent / _CELLS)


def _merged_times(
    owners: np.ndarray, times: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """Merge runs of times up to `width` long into their mean, unless a curve has two of them."""
    distinct, which = np.unique(times, return_inverse=True)
    order = np.lexsort((which, owners))
    # For each distinct time, the latest earlier one that some curve has together with it.
    clashes = np.full(len(distinct), -1)
    follows = (np.diff(owners[order]) == 0) & (np.diff(which[order]) > 0)
    np.maximum.at(clashes, which[order][1:][follows], which[order][:-1][follows])
    cells, first, count = np.empty(len(distinct), int), 0, 0
    for index, time in enumerate(distinct):
        if time - distinct[first] > width or clashes[index] >= first:
            first, count = index, count + 1
        cells[index] = count
    places = cells[which]
    return np.bincount(places, times) / np.bincount(places), places


def _nearest_points(table: Table, grid: np.ndarray, times: np.ndarray, column: int) -> np.ndarray:
    low, high = grid[0] - (grid[1] - grid[0]) / 2, grid[-1] + (grid[-1] - grid[-2]) / 2
    slack = 1e-9 * (high - low)
    outside = (times < low - slack) | (times > high + slack)
    if outside.any():
        position = int(outside.argmax())
        raise ValueError(
            f"{table.place(position, column)}: the time {times[position]:g} is outside the grid, "
            f"which runs from {grid[0]:g} to {grid[-1]:g}. Pass a grid= that covers it."
        )
    return np.searchsorted((grid[1:] + grid[:-1]) / 2, times)


def _targets(
    table: Table, owners: np.ndarray, used: tuple[int, ...], options: Options
) -> list[Target]:
    """The columns asked for, or else all others that have one value for each curve."""
    if options.targets is not None:
        columns = [table.find(target, "targets") for target in options.targets]
    else:
        columns = [i for i, name in enumerate(table.names) if not is_index_name(name)]
        columns = [column for column in columns if column not in used]
    targets = []
    for column in columns:
        values, classes = read_target(table, column)
        seen = ~np.isnan(values)
        per_curve = np.full(owners.max() + 1, np.nan)
        per_curve[owners[seen][::-1]] = values[seen][::-1]
        varies = seen & (values != per_curve[owners])
        if not varies.any():
            targets.append(Target(table.names[column], per_curve, classes))
        elif options.targets is not None:
            position = int(varies.argmax())
            raise ValueError(
                f"{table.place(position, column)}: {table.text(column)[position]!r} differs from "
                "the curve's earlier rows, but a target has one value a curve. Change targets=."
            )
    return targets
