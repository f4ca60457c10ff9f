"""Clock times, dates and the names of months as numbers."""

import re
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfda.datasets._reading.options import Options

Place = Callable[[int], str]  # where the cell at a position stands in the file

_HOUR = r"(\d+)(?=:| ?[ap]\.?m)(?::([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?)? ?(?:([ap])\.?m\.?)?"
# An interval stands for its start. A time offset may have a sign, or days as pandas writes them.
_CLOCK = re.compile(rf"(?:(-?\d+) days? )?([+-]?){_HOUR}(?: ?(?:[-–_ ]|to) ?{_HOUR})?", re.I)
# After an offset, the name of the zone says nothing more: [Europe/Paris], (CET) or CET.
_STAMP = re.compile(
    rf"(.+?)(?:,? +|(?<=\d)T)({_HOUR}) ?(Z|UTC|GMT)?(?:([+-])(\d\d):?(\d\d)?)?"
    r"(?(7)(?: ?\[[^]]+\])?)(?(8)(?: ?\[[^]]+\]| \([\w /]+\)| [A-Z]{2,5})?)",
    re.I,
)
_DATE = re.compile(
    r"\d{4}-\d\d$|\d{1,4}([-/.])\d\d?\1\d{1,4}"
    r"|\d\d?[- ][A-Z][a-z]+[- ]\d\d|[A-Z][a-z]+ \d\d?, \d{4}"
)
_DATE_ORDERS = ["%d/%m/%Y", "%m/%d/%Y", "%Y/%m/%d", "%d/%m/%y", "%m/%d/%y", "%y/%m/%d"]
_DATE_FORMATS = [order.replace("/", mark) for mark in "/.-" for order in _DATE_ORDERS]
_DATE_FORMATS += ["%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%B %d, %Y"]
_MONTHS = "january february march april may june july august september october november december"
WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"


class Times(NamedTuple):
    """Times as numbers, with what it takes to write others like them.

    Attributes:
        points: The numbers.
        unit: What they count, such as "hours", if that is known.
        shown: What the calendar and the clock in the file show, for dates and clock times.
        first_date: The date that is 0, if the points count days after it.
        ahead: In a log, how far the clock of `points` is ahead of UTC, in their unit.
    """

    points: np.ndarray
    unit: str = ""
    shown: pd.DatetimeIndex | None = None
    first_date: str | None = None
    ahead: np.ndarray | None = None


def is_date(cell: str) -> bool:
    return bool(_DATE.match(cell))


def is_time(cell: str) -> bool:
    """Whether `cell` looks like a clock time or a date."""
    return bool(_CLOCK.fullmatch(cell)) or is_date(cell)


def cycle_point(cell: str) -> tuple[float, int] | None:
    """The hour, month or weekday in `cell`, and the number of them after which they recur."""
    if clock := _CLOCK.fullmatch(cell):
        days, sign, hour, minute, second, half = clock.groups("0")[:6]
        hours = int(hour) if half == "0" else int(hour) % 12 + 12 * (half in "pP")
        time = hours + int(minute) / 60 + float(second.replace(",", ".")) / 3600
        return 24 * int(days) + (-time if sign == "-" else time), 24
    for names in (_MONTHS.split(), WEEKDAYS.split()):
        for number, name in enumerate(names, 1):
            if len(cell) > 2 and name.startswith(cell.lower().removesuffix(".")):
                return number, len(names)
    return None


def parse_times(
    cells: list[str], options: Options, place: Place, curves: np.ndarray | None = None
) -> Times:
    """Turn clock times into hours, months into 1 to 12, and dates into days after the first.

    The cells are one grid, or else `curves` numbers the curve of each. They go on past midnight.
    """
    if options.date_format or not (first := cycle_point(cells[0])):
        clock, ahead = parse_stamps(cells, options.date_format, place, not options.first_date)
        instants = clock - ahead.fillna(pd.Timedelta(0))
        start = pd.Timestamp(options.first_date or instants.min())
        days = np.asarray((instants - start) / pd.Timedelta(days=1))
        return Times(days, "days", clock, str(start).removesuffix(" 00:00:00"))
    points, cycle = np.empty(len(cells)), first[1]
    for position, point in enumerate(map(cache(cycle_point), cells)):
        if not point or point[1] != cycle:
            raise ValueError(f"{place(position)}: {cells[position]!r} is unlike {cells[0]!r}.")
        points[position] = point[0]
    cyclic = points.min() >= 0 and points.max() <= cycle
    unwrapped = _unwrapped(points, cycle, curves) if cyclic else points
    if cycle != 24:
        return Times(unwrapped, "month" if cycle == 12 else "weekday")
    return Times(unwrapped, "hours", pd.Timestamp(0) + _hours(points))


def _unwrapped(points: np.ndarray, cycle: int, owners: np.ndarray | None) -> np.ndarray:
    """Add a cycle to the points after midnight or the turn of the year: 23, 0, 1 -> 23, 24, 25."""
    if owners is None:
        # Points that merely stand in another order would take long steps, over several cycles.
        wraps = np.diff(points) < 0
        steps = np.diff(points) + cycle * wraps
        brief = steps.sum() <= cycle or steps.max() < cycle / 2
        onward = brief and (steps[wraps] <= cycle / 2).all()
        return points + cycle * np.cumsum([0, *wraps]) * onward
    curves = pd.Series(points).groupby(owners)
    later = points + cycle * (points <= curves.transform("last")[curves.diff() < 0].max())
    in_order = not (pd.Series(later).groupby(owners).diff() < 0).any()
    return later if in_order and (curves.diff() < -cycle / 2).any() else points


def parse_stamps(
    cells: list[str], date_format: str | None, place: Place, relative: bool = False
) -> tuple[pd.DatetimeIndex, pd.TimedeltaIndex]:
    """Return the times as their clocks show them, and how far ahead of UTC; NaT if not stated.

    With `relative`, only differences matter, so formats that agree on them are not ambiguous.
    """
    # pandas reads neither 24:00 nor the local times of mixed offsets, so it gets only the dates.
    dates, hours, ahead = list(cells), np.zeros(len(cells)), np.full(len(cells), np.nan)
    clock = cache(cycle_point)
    for position, stamp in enumerate(map(_STAMP.fullmatch, cells)):
        if stamp and (point := clock(stamp[2].strip())) and point[0] <= 24:
            dates[position], hours[position] = stamp[1], point[0]
            zone, sign, hour, minute = stamp.groups("")[6:]
            if zone or sign:
                ahead[position] = int(f"{sign}1") * (int(hour or 0) + int(minute or 0) / 60)
    offsets = _hours(ahead)
    if date_format and (whole := _dates(cells, date_format)).notna().all():
        if "%z" not in date_format.lower():
            return whole, offsets
        if offsets.hasnans:
            zoned = (pd.to_datetime(cell, format=date_format) for cell in cells)
            offsets = pd.TimedeltaIndex([stamp.utcoffset() for stamp in zoned])
        return whole + offsets, offsets

    iso = ["ISO8601"] if re.match(r"\d{4}-", cells[0]) else []
    formats = [date_format] if date_format else iso or _DATE_FORMATS
    readings = {form: _dates(dates, form) for form in formats if _dates(dates[:1], form).notna()[0]}
    complete = {form: days for form, days in readings.items() if days.notna().all()}
    if not complete:
        failed = [*readings.values(), *([whole] if date_format else [])]
        position = max((int(days.isna().argmax()) for days in failed), default=0)
        raise ValueError(
            f"{place(position)}: cannot read {cells[position]!r} as a date like the others. "
            "Correct it, or pass date_format= in the codes of strptime."
        )
    (form, days), *others = complete.items()
    for other_form, other_days in others:
        if (days - other_days).nunique() > 1 or not (relative or days[0] == other_days[0]):
            raise ValueError(
                f"{place(0)}: dates like {cells[0]!r} can be read in more than one order. "
                f"Pass date_format={form!r} or date_format={other_form!r}."
            )
    return days + _hours(hours), offsets


def _dates(cells: list[str], form: str) -> pd.DatetimeIndex:
    return pd.to_datetime(cells, format=form, errors="coerce", utc=True).tz_localize(None)


def _hours(hours: np.ndarray) -> pd.TimedeltaIndex:
    return pd.TimedeltaIndex(np.round(hours * 3600e6).astype("m8[us]"))
