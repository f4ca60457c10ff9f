"""Time-stamped logs, cut into a curve for each sensor and period."""

import re

import numpy as np
import pandas as pd

from torchfda._input import check_count
from torchfda._warnings import warn
from torchfda.datasets._curve_set import CurveSet
from torchfda.datasets._reading.labels import AXIS_NAMES, CALENDAR_NAMES, bare_name, is_index_name
from torchfda.datasets._reading.long import first_clash, gather
from torchfda.datasets._reading.options import Options
from torchfda.datasets._reading.periods import cut
from torchfda.datasets._reading.table import Table
from torchfda.datasets._reading.times import is_date, is_time, parse_stamps

_SENSOR_NAME = re.compile(
    r"(.+[ _.])?id|(sensor|station|site|device|meter|subject|patient|series|curve)[ _.]?"
    r"(id|name|no|number|code)?"
)
_DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")


def read_log(table: Table, options: Options) -> CurveSet:
    """Read a curve for each sensor and period that has a row, with a channel for each quantity."""
    assert options.period is not None
    if options.layout in ("wide", "columns"):
        options.refuse(["period"], f"layout={options.layout!r}")
    named = [
        table.find(given, role)
        for role in ("values", "targets")
        for given in vars(options)[role] or ()
    ]
    stamp_columns = table.find_all(options.time, "time") or _stamp_columns(table, named)
    clock, instants = _read_stamps(table, stamp_columns, options)
    free = [i for i in range(table.width) if i not in (*stamp_columns, *named)]
    keys = table.find_all(options.ids, "ids")
    if options.ids is None:
        keys = _sensor_columns(table, free, instants)
    sensors, names = table.groups(keys)
    if not stamp_columns and keys:
        clock = instants = clock.groupby(sensors).cumcount()
    if options.timezone is None and clock.dtype.kind == "M":
        _refuse_mixed_zones(table, sensors, instants, clock - instants)
    free = [column for column in free if column not in keys]
    columns = table.find_all(options.values, "values") or _measured_columns(table, free, sensors)

    n_points = None if options.grid is None else check_count(options.grid, "With period=, grid", 2)
    periods, starts, places, grid = cut(clock, sensors, options.period, n_points)
    curves, owners = np.unique(sensors * len(starts) + periods, return_inverse=True)
    ids = [f"{names[i // len(starts)]} {starts[i % len(starts)]}".strip() for i in curves]
    values = table.numbers(columns)
    # The hour that a clock repeats in autumn is no fault of the log.
    ahead = pd.factorize(clock - instants)[0]
    if n_points is None and (lines := first_clash(table, [owners, places, ahead], values)):
        warn(
            f"Lines {lines[0]} and {lines[1]} give two values for one point of a curve, and such "
            "values are averaged. If a column tells sensors apart, pass it as ids=.",
            UserWarning,
        )
    unused = [i for i in free if i not in columns and not is_time(table.rows[0].cells[i])]
    return gather(table, options, ids, owners, grid, places, columns, values, unused)


def _stamp_columns(table: Table, taken: list[int]) -> list[int]:
    """A column of dates and one of clock times, or the parts of a date, or a count of time."""
    names = {bare_name(name): i for i, name in enumerate(table.names) if i not in taken}
    timed = [i for i, cell in enumerate(table.rows[0].cells) if is_time(cell)]
    dates = [column for column in timed if is_date(table.rows[0].cells[column])]
    stamps = [column for column in dates if any(":" in cell for cell in table.text(column))]
    parts = [names[part] for part in _DATE_PARTS if part in names]
    if dates:
        hours = [column for column in parts if bare_name(table.names[column]) in _DATE_PARTS[3:]]
        return stamps[:1] or dates[:1] + ([i for i in timed if i not in dates][:1] or hours)
    if len(parts) > 1 and all(part in names for part in _DATE_PARTS[: len(parts)]):
        return parts
    return ([i for name, i in names.items() if name in AXIS_NAMES | CALENDAR_NAMES] or timed)[:1]


def _read_stamps(table: Table, columns: list[int], options: Options) -> tuple[pd.Series, pd.Series]:
    """Each row's time on its own clock and in UTC; or, twice, a number that stands for time."""
    if not columns:  # then a blank line is a missing value
        lines = pd.Series([row.line - table.rows[0].line for row in table.rows])
        return lines, lines
    cells = [_joined([row.cells[column] for column in columns]) for row in table.rows]
    if options.date_format or is_date(cells[0]):
        instants, ahead = parse_stamps(cells, options.date_format, table.placer(columns[0]))
    else:
        numbers = pd.Series(table.times(columns[0], None))
        if str(options.period).isdigit() or not numbers.between(1e8, 1e13).all():
            return numbers, numbers
        # Unix time, in seconds or milliseconds, unless the digits spell a date and an hour.
        spelt = pd.to_datetime(cells, format="%Y%m%d%H%M"[: len(cells[0]) - 2], errors="coerce")
        instants = pd.to_datetime(numbers.to_numpy(), unit="s" if numbers.max() < 1e11 else "ms")
        instants, ahead = instants if spelt.hasnans else spelt, pd.Timedelta(0)
    if options.timezone is None:
        return pd.Series(instants + ahead), pd.Series(instants)
    try:
        local = instants.tz_localize("UTC").tz_convert(options.timezone)
    except (LookupError, ValueError, OSError):
        raise ValueError(f"timezone={options.timezone!r} is no zone like 'Europe/Paris'.") from None
    return pd.Series(local.tz_localize(None)), pd.Series(instants)


def _joined(parts: list[str]) -> str:
    """One stamp from a date or its year, month and day, and from a clock time or its parts."""
    if len(parts) == 1:
        return parts[0]
    split = 3 if len(parts[0]) == 4 else 1
    clock = [part.zfill(2) for part in parts[split:]]
    clock += ["00"] * (len(clock) == 1 and clock[0].isdigit())
    return f"{'-'.join(part.zfill(2) for part in parts[:split])} {':'.join(clock)}".strip()


def _sensor_columns(table: Table, free: list[int], times: pd.Series) -> list[int]:
    """The columns that are named so, or that tell apart the rows of one time."""
    free = [column for column in free if table.repeats(column)]
    keys = [column for column in free if _SENSOR_NAME.fullmatch(bare_name(table.names[column]))]
    times = times.sort_values()

    def gaps(columns: list[int]) -> np.ndarray:
        sensors = table.groups(columns, quiet=True)[0][times.index]
        return times.groupby(sensors).diff().dropna().to_numpy().astype(float)

    for column in sorted(set(free) - set(keys), key=lambda i: (not table.holds_text(i), i)):
        cells, text = set(table.text(column)), table.holds_text(column)
        if not text and (len(cells) * times.nunique() > 2 * len(times) or "" in cells):
            continue
        before, after = gaps(keys), gaps([*keys, column])
        if not len(after) or not (text or all(map(str.isdigit, cells))):
            continue
        parts = (before == 0).mean() - (after == 0).mean() > 0.1
        # Sensors may also take turns, each at its own steady pace.
        pace = np.median(after)
        steady = (abs(after - pace) < 0.2 * pace).mean() > 0.5
        if parts or (text and steady and pace > 1.5 * np.quantile(before, 0.25)):
            keys.append(column)
    return sorted(keys)


def _measured_columns(table: Table, free: list[int], sensors: np.ndarray) -> list[int]:
    """The numeric columns, but for counters and for constants of a sensor, such as its latitude."""
    counters = CALENDAR_NAMES | {"id", "no", "weekday"}
    free = [i for i in free if bare_name(table.names[i]) not in counters and any(table.text(i))]
    free = [i for i in free if not is_index_name(table.names[i]) and not table.holds_text(i)]
    if not free:
        raise ValueError("found no column of measured numbers. Pass values=.")
    return [column for column in free if table.varies(column, sensors)] or free


def _refuse_mixed_zones(
    table: Table, sensors: np.ndarray, instants: pd.Series, ahead: pd.Series
) -> None:
    """A sensor's clock may change by an hour with the seasons, but not back and forth."""
    rows = pd.DataFrame({"sensor": sensors, "at": instants, "ahead": ahead}).sort_values("at")
    rows["jump"] = rows.groupby("sensor")["ahead"].diff().abs()
    changes = rows[rows["jump"] > pd.Timedelta(0)]
    soon = changes.groupby("sensor")["at"].diff() < pd.Timedelta(days=7)
    for position in changes.index[soon | (changes["jump"] > pd.Timedelta(hours=1))]:
        raise ValueError(
            f"line {table.rows[position].line}: the stamps are in several time zones. Pass the "
            "one whose clock should cut them, such as timezone='UTC' or 'Europe/Paris'."
        )
