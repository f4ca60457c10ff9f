"""The curves of a file, with the file's own names and the rows that result.csv gets."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfda._separate.stamps import stamps_like
from torchfda.datasets import CurveSet, Origin

_MICROSECONDS = {"microseconds": 1, "hours": 3600e6, "days": 86400e6}


@dataclass(frozen=True, eq=False)
class Source:
    """The input of the command.

    Attributes:
        data: The curves. Their `channel_names` also name a lone channel.
        layout: The shape of result.csv: "wide", "columns" or "long", as that of a log is.
        header: The file's header, or None; in a long table only the names of `cells`.
        cells: The columns that are copied to result.csv, by their position there.
        places: The grid position of each row of result.csv, or of each other column if it is wide.
        axis: What the grid measures, as the label of an axis.
        columns: The names of the measured columns of a long table or a log, if it has any.
        first_date: The date that is 0 on a grid of days.
        curves: The curve of each row of a long result.csv, or of each other column of "columns".
        measured: The values that the file has for each row of a long result.csv, (rows, columns).
        id_columns: Those of the `cells` that name the curves or sensors.
        runs: For a log, the slices of the curves that are consecutive periods of one id, in order.
            They cover all curves. An id has several if its log is taken in bursts.
        times: For a log, the time of each row of result.csv, as a date or a number.
        sensors: For a log, the number of the id of each such row.
    """

    data: CurveSet
    layout: str
    header: list[str] | None
    cells: dict[int, np.ndarray]
    places: np.ndarray
    axis: str
    columns: tuple[str, ...] = ()
    first_date: str | None = None
    curves: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    measured: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    id_columns: tuple[int, ...] = ()
    runs: tuple[slice, ...] = ()
    times: np.ndarray = field(default_factory=lambda: np.empty(0))
    sensors: np.ndarray = field(default_factory=lambda: np.empty(0, int))

    @classmethod
    def of(cls, data: CurveSet, origin: Origin | None) -> "Source":
        if origin is None:
            return _of_arrays(data)
        table, times, periods = origin.table, origin.times, origin.periods
        name = " ".join(table.names[i] for i in origin.time if table.header).strip()
        unit = times.unit if times else "position"
        if periods:
            unit = f"{periods.unit} since the start of the period".strip()
        elif times and times.first_date:
            unit = f"days from {times.first_date}"
        axis = f"{name} ({unit})" if name and unit else name or unit or "grid point"
        source = (_of_rows if origin.layout == "long" else _of_wide)(data, origin)
        data = replace(data, channel_names=channel_names(data, origin))
        return replace(source, data=data, axis=axis, first_date=times.first_date if times else None)

    @property
    def points(self) -> np.ndarray:
        """The grid, or else positions."""
        return grid_of(self.data)

    def point_name(self, point: float) -> str:
        """A point of the grid as text, which is a date on a grid of dates."""
        if self.first_date is None:
            return f"{point:g}"
        date = pd.Timestamp(self.first_date) + pd.Timedelta(days=point)
        return str(date.round("s")).removesuffix(" 00:00:00")

    def describe(self, grid: np.ndarray) -> str:
        return (
            f"{len(grid):,} points from {self.point_name(grid[0])} to {self.point_name(grid[-1])}"
        )

    def by_row(self, values: np.ndarray, column: int) -> np.ndarray:
        """One measured column of a long result.csv, from an array like the curves, (n, c, K)."""
        if values.shape[1] < (count := self.measured.shape[1]):  # each column is an id of its own
            values = values.reshape(count, -1, values.shape[2]).swapaxes(0, 1)
        return values[self.curves, column, self.places]

    def gaps_longer_than(self, limit: int | str | None) -> Tensor:
        """Flags like the curves. In a log a gap runs on from one period to the next."""
        missing = self.data.curves.isnan()
        if limit is None:
            return torch.zeros_like(missing)
        most, n_points = self._in_steps(limit), missing.shape[-1]
        flags = missing.reshape(len(missing), -1, n_points).transpose(0, 1).flatten(1)
        has_row = torch.full_like(flags[0], not self.runs)
        if self.runs:  # what pads the first and the last period is no part of an outage
            by_column = has_row.view(-1, int(self.curves.max()) + 1, n_points)
            by_column[:, self.curves, self.places] = True
        for run in self.runs or [slice(i, i + 1) for i in range(len(missing))]:
            steps = slice(run.start * n_points, run.stop * n_points)
            series = flags[:, steps]
            gap = (~series).cumsum(1)  # the same number along each
            lengths = gap.new_zeros(len(gap), gap.shape[1] + 1)
            lengths.scatter_add_(1, gap, (series & has_row[steps]).long())
            series &= lengths.gather(1, gap) > most
        return flags.unflatten(1, (-1, n_points)).transpose(0, 1).reshape(missing.shape)

    def _in_steps(self, limit: int | str) -> float:
        steps = float(limit) if isinstance(limit, int) else np.nan
        if isinstance(limit, str) and limit[-1:].isalpha() and self.times.dtype.kind == "M":
            slots, rows = np.unique(self.curves * len(self.points) + self.places, return_index=True)
            with suppress(ValueError):
                step = pd.Series(np.diff(self.times[rows]) / np.diff(slots)).abs().median()
                steps = pd.Timedelta(limit) / step + 0.01  # for stamps that jitter
        if not steps >= 0:
            raise ValueError(
                "--max-gap takes a number of steps or, for a log with dates, a time such as 90min, "
                f"6h or 2D, got {limit}."
            )
        return steps


def channel_names(data: CurveSet, origin: Origin | None) -> tuple[str, ...]:
    """The names by which the channels are matched, also of a lone one."""
    if origin is None or origin.layout != "long" or len(origin.values) > 1:
        return data.channel_names
    return (origin.table.names[origin.values[0]],) if origin.table.header else ()


def grid_of(data: CurveSet) -> np.ndarray:
    return np.arange(data.curves.shape[-1]) if data.grid is None else data.grid.numpy()


def ids_of(data: CurveSet) -> np.ndarray:
    return np.array(data.ids or [*map(str, range(len(data.curves)))], object)


def plain(numbers: np.ndarray) -> np.ndarray:
    """As Python's numbers, with whole ones as integers."""
    values = np.asarray(numbers, float).tolist()
    return np.array([int(x) if x.is_integer() and abs(x) < 2**53 else x for x in values], object)


def _of_arrays(data: CurveSet) -> Source:
    """Curves without a table are laid out as filled.csv is."""
    ids, points, axis = ids_of(data), plain(grid_of(data)), "grid point"
    axis = "position" if data.grid is None else axis
    if data.curves.ndim == 2:
        return Source(
            data, "wide", ["id", *map(str, points)], {0: ids}, np.arange(len(points)), axis
        )
    curves, places = np.indices((len(ids), len(points))).reshape(2, -1)
    measured = data.curves.mT.flatten(0, 1).double().numpy()
    source = Source(data, "long", ["id", "time"], {0: ids[curves], 1: points[places]}, places, axis)
    return replace(source, columns=data.channel_names, curves=curves, measured=measured)


def _copied(origin: Origin, column: int) -> np.ndarray:
    """A column as the file spells it, but for decimal commas, which result.csv does not have."""
    table = origin.table
    cells = np.array(table.text(column), object)
    if column not in origin.ids and (table.format.decimal == "," or table.format.grouped):
        numbers = np.array([table.format.parse(cell) for cell in cells], float)
        written = np.array(["," in cell or "." in cell for cell in cells]) & ~np.isnan(numbers)
        cells[written] = [*map(str, plain(numbers[written]))]
    return cells


def _of_wide(data: CurveSet, origin: Origin) -> Source:
    """A table with a curve in each row or in each column comes back whole."""
    table, order = origin.table, np.argsort(origin.values)
    places = origin.times.points.argsort().argsort() if origin.times else np.arange(len(order))
    cells = {i: _copied(origin, i) for i in set(range(table.width)) - set(origin.values)}
    places = places[order] if origin.layout == "wide" else places
    header = table.names if table.header else None
    return Source(data, origin.layout, header, cells, places, "", curves=order)


def _of_rows(data: CurveSet, origin: Origin) -> Source:
    """A row for each id and time of the file, and one for each point of a curve that has none."""
    table, times, periods, grid = origin.table, origin.times, origin.periods, grid_of(data)
    assert times is not None
    slots = origin.curves * len(grid) + origin.places
    # Rows that repeat an id and a time become one, so that a join adds no rows.
    codes = pd.factorize(slots * len(slots) + table.codes(origin.time))[0]
    own = np.unique(codes, return_index=True)[1]
    measured = pd.DataFrame(table.numbers(origin.values)).groupby(codes).mean().to_numpy()
    new, at, same_id, near = (_log_gaps if periods else _long_gaps)(origin, slots, grid)

    keys = sorted(origin.ids + origin.time)
    copied = {i: _copied(origin, i) for i in keys}
    added = {i: copied[i][same_id] for i in origin.ids}
    added |= _new_times(origin, copied, added, at, near)
    slots, at = np.r_[slots[own], new], np.r_[times.points[own], at]
    order = np.lexsort((at, slots))
    cells = [np.r_[copied[i][own], added[i]][order] for i in keys]
    measured = np.r_[measured, np.full((len(new), measured.shape[1]), np.nan)][order]
    (curves, places), at = np.divmod(slots[order], len(grid)), at[order]
    header = [table.names[i] for i in keys]
    if not origin.time:
        header, cells = [*header, "step"], [*cells, plain(at)]
    source = Source(data, "long", header, dict(enumerate(cells)), places, "")
    columns = tuple(table.names[i] for i in origin.values)
    source = replace(source, columns=columns, curves=curves, measured=measured)
    if periods is None:
        return source
    breaks = np.flatnonzero((np.diff(periods.numbers) != 1) | (np.diff(periods.sensors) != 0)) + 1
    # With layout="columns", the periods come once for each column.
    starts = (np.r_[0, breaks] + np.c_[: len(data.curves) : len(periods.names)]).ravel().tolist()
    runs = tuple(map(slice, starts, [*starts[1:], len(data.curves)]))
    at = at if times.shown is None else at.astype("M8[us]")
    return replace(
        source,
        id_columns=tuple(map(keys.index, origin.ids)),
        runs=runs,
        times=at,
        sensors=periods.sensors[curves],
    )


def _long_gaps(origin: Origin, slots: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, ...]:
    """The points of the curves that have no row, as flat positions in (n, K).

    Also their times, a row of the same curve for each, and a row that is near in time.
    """
    assert origin.times is not None
    firsts = np.unique(origin.curves, return_index=True)[1]
    new = np.setdiff1d(np.arange(len(firsts) * len(grid)), slots)
    order, at = origin.times.points.argsort(), grid[new % len(grid)]
    near = order[np.searchsorted(origin.times.points[order], at).clip(max=len(order) - 1)]
    return new, at, firsts[new // len(grid)], near


def _log_gaps(origin: Origin, slots: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, ...]:
    """The same for a log, between the first and the last row of each id."""
    assert origin.times is not None
    assert origin.periods is not None
    taken, rows = np.unique(slots, return_index=True)
    new = np.setdiff1d(np.arange(taken[0], taken[-1]), taken, assume_unique=True)
    before, after = (rows[np.searchsorted(taken, new) - i] for i in (1, 0))
    at, sensors = origin.periods.times.ravel()[new], origin.periods.sensors[slots // len(grid)]
    kept = (sensors[before] == sensors[after]) & ~np.isnan(at)
    if (ahead := origin.times.ahead) is not None:  # the hour that clocks skip in spring is no time
        skipped = ahead[after] - ahead[before]
        kept &= ~((skipped > 0) & (at >= origin.times.points[after] - skipped))
    return new[kept], at[kept], before[kept], before[kept]


def _new_times(
    origin: Origin,
    copied: dict[int, np.ndarray],
    ids: dict[int, np.ndarray],
    at: np.ndarray,
    near: np.ndarray,
) -> dict[int, np.ndarray]:
    """The cells of the time columns for the times `at`, modelled on the rows `near` them.

    `copied` holds the file's id and time columns, and `ids` the id columns of the new rows.
    """
    times = origin.times
    assert times is not None
    if times.shown is None or not len(at):
        numbers = np.array([f"{x:.15g}" for x in at.tolist()], object)
        known = np.isclose(at, times.points[near], rtol=1e-12, atol=0)
        return {i: np.where(known, copied[i][near], numbers) for i in origin.time}
    steps = np.round((at - times.points[near]) * _MICROSECONDS[times.unit])
    # The grid of irregular times is made of their means, whose microseconds mean nothing.
    steps = steps if origin.periods else steps.round(-3)
    wanted = times.shown[near] + pd.to_timedelta(steps, "us")
    closing = bool(origin.periods and origin.periods.closing)
    cells = {i: stamps_like(copied[i], times.shown, wanted, near, closing) for i in origin.time}
    # If the file's format is too coarse for the new times, or was not understood, they get ISO's.
    same = np.all([cells[i] == copied[i][near] for i in origin.time], axis=0) & (steps != 0)
    keys = pd.DataFrame({i: np.r_[copied[i], x] for i, x in (ids | cells).items()}, dtype=object)
    if same.any() or keys.duplicated()[-len(at) :].any():
        cells[origin.time[0]] = np.array(wanted.astype(str), object)
    return cells
