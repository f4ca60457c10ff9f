"""Tables with one observation a row: curve, time, and a value for each channel."""

import numbers

import numpy as np
import pandas as pd

from torchfda._input import as_float_tensor, as_grid, check_count
from torchfda.datasets._curve_set import CurveSet
from torchfda.datasets._reading.assembly import assemble
from torchfda.datasets._reading.labels import is_index_name
from torchfda.datasets._reading.layout import long_columns
from torchfda.datasets._reading.options import Options, check_size
from torchfda.datasets._reading.table import Table

# Times that this many curves share, on average, are a design and not chance.
_SHARED_BY = 10
_PUNCTUAL = 0.2  # steps; times at random are 0.25 from the nearest point, on average
_CELLS = 200  # other times move by less than this share of their range
_FEWER = "Pass a smaller number of points as grid=."


def read_long(table: Table, options: Options) -> CurveSet:
    """Gather the rows of each curve on a common grid. Curves keep the order of the file."""
    keys, time, columns = long_columns(table, options)
    values = table.numbers(columns)
    owners, ids = table.groups(keys)
    times = table.times(time, options.date_format, owners)
    if options.grid is None:
        if lines := first_clash(table, [owners, times], values):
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
        for position in np.flatnonzero(abs(times - times.clip(low, high)) > 1e-9 * (high - low)):
            raise ValueError(
                f"{table.place(position, time)}: the time {times[position]:g} is outside the grid, "
                f"which runs from {grid[0]:g} to {grid[-1]:g}. Pass a grid= that covers it."
            )
        places = _nearest(grid, times)
    unused = [column for column in range(table.width) if column not in (*keys, time, *columns)]
    return gather(table, options, ids, owners, grid, places, columns, values, unused)


def gather(
    table: Table,
    options: Options,
    ids: list[str],
    owners: np.ndarray,
    grid: np.ndarray,
    places: np.ndarray,
    columns: list[int],
    values: np.ndarray,
    unused: list[int],
) -> CurveSet:
    """Average the `values` of each curve and place. Columns with one value a curve are targets."""
    check_size(len(ids) * len(columns) * len(grid), remedy=_FEWER)
    means = pd.DataFrame(values).groupby([owners, places]).mean()
    curves = np.full((len(ids), len(columns), len(grid)), np.nan)
    curves[means.index.get_level_values(0), :, means.index.get_level_values(1)] = means.to_numpy()
    others = [column for column in unused if not is_index_name(table.names[column])]
    targets = []
    for column in others if options.targets is None else table.find_all(options.targets, "targets"):
        target = table.target(column)
        first = pd.Series(target.values).groupby(owners).first().to_numpy()
        differs = np.flatnonzero(abs(target.values - first[owners]) > 0)
        if not len(differs):
            targets.append(target._replace(values=first))
        elif options.targets is not None:
            raise ValueError(
                f"{table.place(differs[0], column)}: {table.text(column)[differs[0]]!r} differs "
                "from earlier rows, but a target has one value a curve. Change targets=."
            )
    return assemble(curves, grid, targets, ids, [table.names[column] for column in columns])


def first_clash(table: Table, keys: list[np.ndarray], values: np.ndarray) -> list[int]:
    """The lines of the first two rows that have the same keys but other values, if any."""
    groups = pd.DataFrame(values).groupby(keys)
    for row in np.flatnonzero((abs(groups.transform("first") - values) > 0).any(axis=1)):
        return [
            table.rows[i].line for i in (groups.ngroup().eq(groups.ngroup()[row]).argmax(), row)
        ]
    return []


def _nearest(grid: np.ndarray, times: np.ndarray) -> np.ndarray:
    return np.searchsorted((grid[1:] + grid[:-1]) / 2, times)


def _natural_grid(owners: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A grid on which no two times of a curve meet, and each row's place on it."""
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
        places = np.searchsorted(np.sort(starts), which, "right") - 1
        return np.bincount(places, times) / np.bincount(places), places

    def is_shared(grid: np.ndarray, least: float = 0) -> bool:
        sharing = len(times) / len(grid)
        return sharing > max(len(spans) / 2, least) or sharing >= _SHARED_BY

    # Times may be those of a design, taken a little early or late.
    design, places = merged(_clusters(distinct, clashes))
    spacing = np.minimum(np.diff(design, prepend=-np.inf), np.diff(design, append=np.inf))
    jitter = abs(times - design[places])
    late = jitter / spacing[places]
    planned = len(design) < len(distinct) and is_shared(design, 1.5)
    planned = planned and late.mean() < _PUNCTUAL / 2 and late.max() < 0.5
    # Times that most curves share already are merged only if they all but coincide.
    if len(times) / len(distinct) > len(spans) / 2:
        planned = planned and late.max() < _PUNCTUAL / 4
    if is_shared(distinct):
        return (design, places) if planned else (distinct, which)
    even = np.linspace(ordered[0], ordered[-1], max(2, round(curves.size().median())))
    nearest = _nearest(even, times)
    moved = abs(times - even[nearest]).mean()
    fits = moved < _PUNCTUAL * (even[1] - even[0]) and not (planned and moved > 3 * jitter.mean())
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
    starts = list(np.flatnonzero(clashes == np.arange(len(times)) - 1))
    runs = list(zip(starts, [*starts[1:], len(times)], strict=True))
    while runs:
        start, end = runs.pop()
        if end - start > 1 and clashes[start:end].max() >= start:
            starts.append(start + 1 + np.diff(times[start:end]).argmax())
            runs += [(start, starts[-1]), (starts[-1], end)]
    return starts
