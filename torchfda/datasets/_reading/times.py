"""Clock times and dates as numbers."""

import re
from collections.abc import Callable

import numpy as np

_CLOCK = re.compile(r"(\d{1,3}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_DATE = re.compile(
    r"\d{4}-\d\d$|\d{1,4}([-/.])\d\d?\1\d{1,4}"
    r"|\d\d?[- ][A-Z][a-z]+[- ]\d\d|[A-Z][a-z]+ \d\d?, \d{4}"
)
_DATE_FORMATS = [
    *(
        mark.join(order)
        for mark in "/.-"
        for year in ("%Y", "%y")
        for order in (("%d", "%m", year), ("%m", "%d", year), (year, "%m", "%d"))
    ),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%B %d, %Y"),
]
_TIME_FORMATS = ["", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p"]


def is_time(cell: str) -> bool:
    """Whether `cell` looks like a clock time or a date."""
    return bool(_CLOCK.fullmatch(cell) or _DATE.match(cell))


def parse_times(
    cells: list[str], date_format: str | None, place: Callable[[int], str]
) -> np.ndarray:
    """Turn clock times into hours, and dates into days after the earliest.

    `place` says where the cell at a position stands in the file.
    """
    if date_format or not _CLOCK.fullmatch(cells[0]):
        return _days(cells, date_format, place)
    hours = np.empty(len(cells))
    for position, cell in enumerate(cells):
        if not (clock := _CLOCK.fullmatch(cell)):
            raise ValueError(f"{place(position)}: {cell!r} is not a clock time like {cells[0]!r}.")
        hours[position] = int(clock[1]) + int(clock[2]) / 60 + float(clock[3] or 0) / 3600
    return hours


def _days(cells: list[str], date_format: str | None, place: Callable[[int], str]) -> np.ndarray:
    import pandas as pd

    def days(texts: list[str], form: str) -> np.ndarray:
        dates = pd.to_datetime(texts, format=form, errors="coerce", utc=True)
        return np.asarray((dates - dates.min()) / pd.Timedelta(days=1))

    if date_format:
        formats = [date_format]
    elif re.match(r"\d{4}-", cells[0]):
        formats = ["ISO8601"]
    else:
        formats = [date + time for date in _DATE_FORMATS for time in _TIME_FORMATS]
    readings = {form: days(cells, form) for form in formats if np.isfinite(days(cells[:1], form))}
    complete = {form: values for form, values in readings.items() if np.isfinite(values).all()}
    if not complete:
        position = max((int(np.isnan(values).argmax()) for values in readings.values()), default=0)
        raise ValueError(
            f"{place(position)}: cannot read {cells[position]!r} as a date like the others. "
            "Correct it, or pass date_format= in the codes of strptime."
        )
    (form, values), *others = complete.items()
    for other_form, other_values in others:
        if not np.array_equal(values, other_values):
            raise ValueError(
                f"{place(0)}: dates like {cells[0]!r} can be read in more than one order. "
                f"Pass date_format={form!r} or date_format={other_form!r}."
            )
    return values
