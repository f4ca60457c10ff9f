"""Time-stamped logs, cut into a curve for each sensor and period."""

import re
from functools import partial

import numpy as np
import pandas as pd

from torchfda._input import check_count
from torchfda._warnings import warn
from torchfda.datasets._curve_set import CurveSet, assemble
from torchfda.datasets._reading.long import average, curve_targets, first_conflict
from torchfda.datasets._reading.names import CALENDAR_NAMES, has_time_word, is_id_name
from torchfda.datasets._reading.options import Options, Origin
from torchfda.datasets._reading.periods import Periods, cut
from torchfda.datasets._reading.table import Table
from torchfda.datasets._reading.times import Times, cycle_point, is_date, is_time, parse_stamps

_SENSORS = "sensor|station|site|device|meter|subject|patient|series|curve"
_SENSOR_NAME = re.compile(rf"id|({_SENSORS}|.*serial)[ _.]?(id|name|no|number|code)?")
_PLACE_NAMES = {"lat", "latitude", "lon", "lng", "longitude", "elevation", "altitude"}
_CLOCK_NAMES = CALENDAR_NAMES | {"time"}
_DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")
# Unix time from 2001 to 2065, in seconds or down to nanoseconds.
_UNIX = re.compile(r"[12]\d{9}(\d{3}){0,3}(\.\d+)?")


def read_log(table: Table, options: Options) -> tuple[CurveSet, Origin]:
    """Read a curve for each sensor and period, with a channel for each quantity."""
    if options.layout == "wide":
        options.refuse(["period"], "layout='wide'")
    keys, columns = table.find(options.ids, "ids"), table.find(options.values, "values")
    taken = (*keys, *columns, *table.find(options.targets, "targets"))
    free = [column for column in range(table.width) if column not in taken]
    timed = table.find(options.time, "time") or _stamp_columns(table, free, options)
    table = _dated_rows(table, timed)
    cells = [table.text(column) for column in timed] or [[""] * len(table.rows)]
    stamps = list(map(_joined, *cells)) if len(cells) > 1 else cells[0]
    clock, ahead = _read_clock(table, timed, stamps, options)
    shown, dated = clock, clock.dtype.kind == "M"
    if options.timezone and dated:
        clock, ahead = _in_zone(table, timed[0], shown, ahead, options.timezone)
    free = [column for column in free if column not in timed]
    if options.ids is None:
        keys = _sensor_columns(table, free, clock)
    sensors, names = table.groups(keys)
    if keys and not timed:
        clock = clock.groupby(sensors).cumcount()
    if options.timezone is None and ahead.nunique() > 1:
        _refuse_mixed_zones(table, sensors, clock - ahead, ahead)
    free = [column for column in free if column not in keys]
    columns = columns or _measured_columns(table, free, sensors)

    n_points = None if options.grid is None else check_count(options.grid, "With period=, grid", 2)
    # A log that writes 24:00 counts midnight to the day before.
    closing = any(" 24:00" in stamp or "T24:00" in stamp for stamp in stamps)
    periods, owners, places = cut(clock, sensors, str(options.period), n_points, closing)
    _warn_of_empty_periods(table, periods, owners, stamps)
    ids = [f"{names[i]} {x}".strip() for i, x in zip(periods.sensors, periods.names, strict=True)]
    values = table.numbers(columns)
    # The hour that a clock repeats in autumn is no fault of the log: its offset differs or is NaT.
    if n_points is None and (lines := first_conflict(table, [owners, places, ahead], values)):
        warn(
            f"Lines {lines[0]} and {lines[1]} give two values for one point of a curve, and such "
            "values are averaged. Pass ids= if a column tells sensors apart, grid= if the stamps "
            "are irregular, or timezone= if the clock went back.",
            UserWarning,
        )
    unused = [i for i in free if i not in columns and not any(map(is_time, table.sample(i)[:1]))]
    targets = curve_targets(table, options, owners, unused)
    channels = [table.names[column] for column in columns]
    curves = average(values, owners, places, len(periods.grid))
    if options.layout == "columns":  # each column is a sensor of its own
        ids = [f"{channel} {name}" for channel in channels for name in ids]
        targets = [x._replace(values=np.tile(x.values, len(channels))) for x in targets]
        curves, channels = np.concatenate(curves.swapaxes(0, 1)), []
    points, offsets = (x.to_numpy() for x in (clock, ahead / pd.Timedelta(1, "us")))
    points = (points.astype("M8[us]") if dated else points).astype(float)
    times = Times(points, "microseconds", pd.DatetimeIndex(shown) if dated else None, None, offsets)
    origin = Origin("long", table, keys, timed, columns, times, owners, places, periods)
    return assemble(curves, periods.grid, targets, ids, channels), origin


def _dated_rows(table: Table, timed: list[int]) -> Table:
    """Leave out the rows without a time, such as a device's notes above its readings."""
    blank = {cell for i in timed for cell in set(table.text(i)) if not table.format.has_value(cell)}
    dated = ~np.any([pd.Index(table.text(i), object).isin(blank) for i in timed], axis=0)
    if dated.all() or not dated.any():
        return table
    lines = [str(table.rows[i].line) for i in np.flatnonzero(~dated)[:6]]
    warn(
        f"Rows without a time are left out: {(~dated).sum()} of them, on line"
        f"{'s' * (len(lines) > 1)} {', '.join(lines[:5])}{', ...' * (len(lines) > 5)}.",
        UserWarning,
    )
    return table.with_rows(np.flatnonzero(dated))


def _warn_of_empty_periods(
    table: Table, periods: Periods, owners: np.ndarray, stamps: list[str]
) -> None:
    """Name the stamp on the side of the longest break that has fewer rows, as it may be wrong."""
    breaks = (np.diff(periods.numbers) - 1) * (np.diff(periods.sensors) == 0)
    if breaks.any():
        own = owners[periods.sensors[owners] == periods.sensors[last := breaks.argmax()]]
        row = int((owners == last + ((own <= last).mean() > 0.5)).argmax())
        line = table.rows[row].line
        warn(
            f"{breaks.sum()} periods have no row and only {len(periods.names)} have, so the empty "
            f"ones give no curve. Unless the log is taken in bursts, check {stamps[row]!r} on "
            f"line {line}, next to the longest break, or pass skip_lines=[{line}].",
            UserWarning,
        )


def _stamp_columns(table: Table, free: list[int], options: Options) -> list[int]:
    """A column of stamps, a date and its clock time, the parts of a date, or a count of time."""
    first = [next(iter(table.sample(i)), "") for i in range(table.width)]
    names = {table.bare_names[i]: i for i in free}
    dates = [i for i in free if is_date(first[i])]
    clocks = [i for i in free if is_time(first[i]) and i not in dates]
    if dates:
        stamps = [i for i in dates if any(":" in cell for cell in table.text(i))]
        hours = [names[part] for part in _DATE_PARTS[3:] if part in names]
        # A clock such as 18.00.00 looks like none, but must not be left out.
        unread = [i for i in free if table.bare_names[i] == "time" and i != dates[0]]
        return stamps[:1] or dates[:1] + (clocks[:1] or hours or unread[:1])
    parts = [names[part] for part in _DATE_PARTS if part in names]
    if len(parts) > 1 and all(part in names for part in _DATE_PARTS[: len(parts)]):
        return parts
    named = [i for i in free if table.bare_names[i] in _CLOCK_NAMES or table.names[i] == "t"]
    if form := options.date_format:
        fits = pd.to_datetime(first, format=form, errors="coerce", utc=True).notna()
        named += [i for i in free if fits[i]]
    # T may be a temperature and 1500000000 a count of bytes, so these must rise as time does.
    unix = [i for i in free if _UNIX.fullmatch(first[i])]
    hinted = [i for name, i in names.items() if name == "t" or has_time_word(table.names[i])]
    rising = [i for i in unix + hinted if _rises(table, i)]
    return (named + clocks + rising + unix * (not str(options.period).isdigit()))[:1]


def _rises(table: Table, column: int) -> bool:
    """Whether numbers go up far more often than down, as they may at each new sensor."""
    steps = np.diff(np.array(list(map(table.format.parse, table.text(column))), float))
    return bool((steps > 0).sum() > 3 * (steps < 0).sum())


def _read_clock(
    table: Table, columns: list[int], cells: list[str], options: Options
) -> tuple[pd.Series, pd.Series]:
    """Each row's local time, or a number that stands for it, and how far it is ahead of UTC."""
    ahead = pd.Series(pd.Timedelta(0), range(len(table.rows)))
    if not columns:  # then a blank line is a missing value
        return pd.Series(table.rows.lines()) - table.rows[0].line, ahead
    form, steps = options.date_format, str(options.period).isdigit()
    if not form and not steps and re.fullmatch(r"(19|20)\d\d(\d\d){2,5}", cells[0]):
        form = "%Y%m%d%H%M%S"[: len(cells[0]) - 2]
        form = None if pd.to_datetime(cells, format=form, errors="coerce").hasnans else form
    place = partial(table.place, column=columns[0])
    if form or is_date(cells[0]):
        clock, ahead = map(pd.Series, parse_stamps(cells, form, place))
    else:
        clock = pd.Series(table.times(columns[0], options).points)
        # Since 1973, Unix time has been past 1e8 seconds, 1e11 milliseconds and so on.
        if steps or not 1e8 < clock.min() <= clock.max() < 9e18:
            return clock, ahead
        unit = ("s", "ms", "us", "ns")[int(np.log10(clock.max()) - 8) // 3]
        clock = pd.to_datetime(clock, unit=unit).dt.round("us")
    if not options.timezone or re.search("utc|gmt", table.names[columns[0]], re.IGNORECASE):
        ahead = ahead.fillna(pd.Timedelta(0))
    return clock, ahead


def _in_zone(
    table: Table, column: int, clock: pd.Series, ahead: pd.Series, zone: str
) -> tuple[pd.Series, pd.Series]:
    """Move stamps with an offset to the clock of `zone`. The others are taken to show it."""
    instants = (clock - ahead).dt.tz_localize("UTC")
    try:
        local = instants.dt.tz_convert(zone).dt.tz_localize(None).fillna(clock)
    except (LookupError, ValueError, OSError):
        raise ValueError(f"timezone={zone!r} is no zone like 'Europe/Paris'.") from None
    placed = partial(local.dt.tz_localize, zone, nonexistent="NaT")
    for position in np.flatnonzero(placed(ambiguous=np.ones(len(local), bool)).isna()).tolist():
        raise ValueError(
            f"{table.place(position, column)}: the clocks of {zone} skip {local[position]}. If the "
            "stamps are in UTC, name their column like 'time (UTC)'. Otherwise leave out timezone=."
        )
    return local, local - placed(ambiguous="NaT").dt.tz_convert(None)


def _joined(*cells: str) -> str:
    """One stamp from a date or its year, month and day, and from a clock time or its parts."""
    parts, split = list(cells), 3 if len(cells[0]) == 4 else 1
    if split == 3 and (month := cycle_point(parts[1])):
        parts[1] = str(month[0])
    clock = ":".join(part.zfill(2) for part in parts[split:])
    date = "-".join(part.zfill(2) for part in parts[:split])
    return f"{date} {clock}{':00' * (len(clock) == 2)}".strip()


def _sensor_columns(table: Table, free: list[int], times: pd.Series) -> list[int]:
    """The columns that are named so, or that tell apart rows which come together or in turns."""
    counts = {column: table.n_distinct(column) for column in free if table.repeats(column)}
    named = [column for column in counts if _SENSOR_NAME.fullmatch(table.bare_names[column])]
    labels = [i for i in counts if table.holds_text(i) or is_id_name(table.names[i])]
    # Whole numbers may be labels too, if there are about as many as rows of one time.
    few = [i for i in counts if counts[i] * times.nunique() <= 2 * len(times)]
    keys = {*named, *labels, *(i for i in few if table.holds_integers(i))}
    times = times.sort_values()

    def gaps(columns: set[int]) -> np.ndarray:
        sensors = table.codes(columns)[times.index]
        return times.groupby(sensors).diff().dropna().to_numpy().astype(float)

    # Drop each column without which hardly more rows coincide, the least likely first.
    for column in sorted(keys - set(named), key=lambda i: (-counts[i], i in labels, -i)):
        if (gaps(keys - {column}) == 0).sum() - (gaps(keys) == 0).sum() < 0.1 * len(times):
            keys.remove(column)
    for column in labels:
        before, after = gaps(keys), gaps(keys | {column})
        pace = np.median(after) if len(after) else 0
        steady = (abs(after - pace) < 0.2 * pace).sum() > len(after) / 2
        if steady and pace > 1.5 * np.quantile(before, 0.25):
            keys.add(column)
    return sorted(keys)


def _measured_columns(table: Table, free: list[int], sensors: np.ndarray) -> list[int]:
    """The numeric columns, but for counters and for what describes a sensor, as its floor does."""

    def is_counter(column: int) -> bool:
        name = table.bare_names[column]
        if name in ("no", "no.", "record", "row", "line"):  # NO is a gas as well
            return table.holds_integers(column) and _rises(table, column)
        index = column not in table.named and table.holds_integers(column)
        return index or is_id_name(name) or name in CALENDAR_NAMES | {"weekday"}

    def describes_sensor(column: int) -> bool:
        placed = table.bare_names[column] in _PLACE_NAMES
        # The same number everywhere may be measured, as no rain is, unless it is a long code.
        coded = all(len(cell) > 5 and cell.isdigit() for cell in table.sample(column) or [""])
        differs = table.varies(column, np.zeros_like(sensors))
        return (placed or coded or differs) and not table.varies(column, sensors)

    numeric = [column for column in free if table.holds_quantity(column) and not is_counter(column)]
    if not numeric:
        raise ValueError("found no column of measured numbers. Pass values=.")
    return [column for column in numeric if not describes_sensor(column)] or numeric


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
