"""Time-stamped logs, cut into a curve for each sensor and period."""

import re

import numpy as np
import pandas as pd

from torchfda._input import check_count
from torchfda._warnings import warn
from torchfda.datasets._curve_set import CurveSet
from torchfda.datasets._reading.assembly import assemble
from torchfda.datasets._reading.labels import AXIS_NAMES, CALENDAR_NAMES, is_id_name
from torchfda.datasets._reading.long import average, curve_targets, first_clash
from torchfda.datasets._reading.options import Options
from torchfda.datasets._reading.periods import cut
from torchfda.datasets._reading.table import Table
from torchfda.datasets._reading.times import cycle_point, is_date, is_time, parse_stamps

_SENSORS = "sensor|station|site|device|meter|subject|patient|series|curve"
_SENSOR_NAME = re.compile(rf"id|({_SENSORS})[ _.]?(id|name|no|number|code)?")
_DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")


def read_log(table: Table, options: Options) -> CurveSet:
    """Read a curve for each sensor and period that has a row, with a channel for each quantity."""
    if options.layout == "wide":
        options.refuse(["period"], "layout='wide'")
    named = table.find_all(options.values, "values") + table.find_all(options.targets, "targets")
    stamp_columns = table.find_all(options.time, "time") or _stamp_columns(table, named)
    stamps = [_joined([row.cells[i] for i in stamp_columns]) for row in table.rows]
    clock, instants = _read_stamps(table, stamp_columns, stamps, options)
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
    # A log that writes 24:00 counts midnight to the day before.
    closing = any(re.search(r"[T ]24:00", stamp) for stamp in stamps)
    periods, starts, places, grid = cut(clock, sensors, str(options.period), n_points, closing)
    pairs, owners = np.unique(sensors * len(starts) + periods, return_inverse=True)
    ids = [f"{names[i // len(starts)]} {starts[i % len(starts)]}".strip() for i in pairs]
    values = table.numbers(columns)
    # The hour that a clock repeats in autumn is no fault of the log.
    ahead = pd.factorize(clock - instants)[0]
    if n_points is None and (lines := first_clash(table, [owners, places, ahead], values)):
        warn(
            f"Lines {lines[0]} and {lines[1]} give two values for one point of a curve, and such "
            "values are averaged. Pass ids= if a column tells sensors apart, or set grid=.",
            UserWarning,
        )
    unused = [i for i in free if i not in columns and not is_time(table.rows[0].cells[i])]
    targets = curve_targets(table, options, owners, unused)
    channels = [table.names[column] for column in columns]
    curves = average(values, owners, places, len(grid))
    if options.layout != "columns":
        return assemble(curves, grid, targets, ids, channels)
    # Each column is a sensor of its own.
    ids = [f"{channel} {name}" for channel in channels for name in ids]
    targets = [target._replace(values=np.tile(target.values, len(channels))) for target in targets]
    return assemble(np.concatenate(curves.swapaxes(0, 1)), grid, targets, ids)


def _stamp_columns(table: Table, taken: list[int]) -> list[int]:
    """A column of dates and one of clock times, or the parts of a date, or a count of time."""
    names = {name: i for i, name in enumerate(table.bare_names) if i not in taken}
    timed = [i for i, cell in enumerate(table.rows[0].cells) if is_time(cell)]
    dates = [column for column in timed if is_date(table.rows[0].cells[column])]
    stamps = [column for column in dates if any(":" in cell for cell in table.text(column))]
    parts = [names[part] for part in _DATE_PARTS if part in names]
    if dates:
        hours = [column for column in parts if table.bare_names[column] in _DATE_PARTS[3:]]
        return stamps[:1] or dates[:1] + ([i for i in timed if i not in dates][:1] or hours)
    if len(parts) > 1 and all(part in names for part in _DATE_PARTS[: len(parts)]):
        return parts
    return ([i for name, i in names.items() if name in AXIS_NAMES | CALENDAR_NAMES] or timed)[:1]


def _read_stamps(
    table: Table, columns: list[int], cells: list[str], options: Options
) -> tuple[pd.Series, pd.Series]:
    """Each row's time on its own clock and in UTC; or, twice, a number that stands for time."""
    if not columns:  # then a blank line is a missing value
        lines = pd.Series([row.line - table.rows[0].line for row in table.rows])
        return lines, lines
    form, steps = options.date_format, str(options.period).isdigit()
    if not form and not steps and re.fullmatch(r"(19|20)\d\d(\d\d){2,5}", cells[0]):
        form = "%Y%m%d%H%M%S"[: len(cells[0]) - 2]
        form = None if pd.to_datetime(cells, format=form, errors="coerce").hasnans else form
    if form or is_date(cells[0]):
        instants, ahead = parse_stamps(cells, form, table.placer(columns[0]))
    else:
        numbers = table.times(columns[0], None)
        # Since 1973, Unix time has been past 1e8 seconds and 1e11 milliseconds.
        if steps or not 1e8 < numbers.min() <= numbers.max() < 1e13:
            return pd.Series(numbers), pd.Series(numbers)
        instants = pd.to_datetime(numbers, unit="s" if numbers.max() < 1e11 else "ms")
        ahead = pd.Timedelta(0)
    if options.timezone is None:
        return pd.Series(instants + ahead), pd.Series(instants)
    try:
        local = instants.tz_localize("UTC").tz_convert(options.timezone)
    except (LookupError, ValueError, OSError):
        raise ValueError(f"timezone={options.timezone!r} is no zone like 'Europe/Paris'.") from None
    zoned = re.search(r"(?i)utc|gmt|:\d.*[z+-]", f"{table.names[columns[0]]} {cells[0]}")
    if (form or is_date(cells[0])) and not zoned and options.timezone != "UTC":
        warn(
            "The stamps state no time zone, so they were taken as UTC. Leave out timezone= if "
            "they are local times already.",
            UserWarning,
        )
    return pd.Series(local.tz_localize(None)), pd.Series(instants)


def _joined(parts: list[str]) -> str:
    """One stamp from a date or its year, month and day, and from a clock time or its parts."""
    if len(parts) < 2:
        return "".join(parts)
    split = 3 if len(parts[0]) == 4 else 1
    if split == 3 and (month := cycle_point(parts[1])):
        parts[1] = str(month[0])
    clock = [part.zfill(2) for part in parts[split:]]
    clock += ["00"] * (len(clock) == 1 and clock[0].isdigit())
    return f"{'-'.join(part.zfill(2) for part in parts[:split])} {':'.join(clock)}".strip()


def _sensor_columns(table: Table, free: list[int], times: pd.Series) -> list[int]:
    """The columns that are named so, or that tell apart rows which come together or in turns."""
    cells = {column: set(table.text(column)) for column in free if table.repeats(column)}
    named = [column for column in cells if _SENSOR_NAME.fullmatch(table.bare_names[column])]
    labels = [i for i in cells if table.holds_text(i) or is_id_name(table.names[i])]
    # Whole numbers may be labels too, if there are about as many as rows of one time.
    few = [i for i in cells if len(cells[i]) * times.nunique() <= 2 * len(times)]
    keys = {*named, *labels, *(i for i in few if all(map(str.isdigit, cells[i])))}
    times = times.sort_values()

    def gaps(columns: set[int]) -> np.ndarray:
        sensors = table.groups(list(columns), quiet=True)[0][times.index]
        return times.groupby(sensors).diff().dropna().to_numpy().astype(float)

    # Drop each column without which hardly more rows coincide, the least likely first.
    for column in sorted(keys - set(named), key=lambda i: (-len(cells[i]), i in labels, -i)):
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
    """The numeric columns, but for counters and for constants of a sensor, such as its latitude."""
    counters = CALENDAR_NAMES | {"no", "weekday"}
    free = [
        i for i in free if table.bare_names[i] not in counters and not is_id_name(table.names[i])
    ]
    free = [i for i in free if i in table.named and table.holds_quantity(i)]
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
