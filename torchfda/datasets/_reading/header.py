"""Whether the first row is a header, and which grid it spells out."""

import re
from collections import defaultdict
from functools import cache

import numpy as np
import pandas as pd

from torchfda.datasets._reading.names import bare_name, is_id_name, is_label_name
from torchfda.datasets._reading.numbers import NumberFormat, is_number, is_text
from torchfda.datasets._reading.options import Options
from torchfda.datasets._reading.rows import spread
from torchfda.datasets._reading.table import Table
from torchfda.datasets._reading.times import Times, cycle_point, is_date, is_time, parse_times

# X850, t_0.5, 850 nm, 4000 cm-1: a number with the same text around it in every column.
_NUMBERED = re.compile(r"(.*?)(-?\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)(\D*|\s*cm\^?-1\)?)")
# Durations in seconds, for a grid in several units: 6 Mo, 1 Yr.
_DURATIONS = {"s|sec|second": 1, "min|minute": 60, "h|hr|hour": 3600, "d|day": 86400}
_DURATIONS |= {"w|wk|week": 604800, "m|mo|mth|month": 2629800, "y|yr|year": 31557600}
_AXIS_LABEL = re.compile(r"[nµμu]m|1/cm|cm\^?-1|k?hz|k?ev|units?|pixel|wave ?(length|number)|time")
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average):?", re.IGNORECASE)


def split_header(table: Table, options: Options) -> Table:
    """Take off the header if there is one, and stop at rows that are neither header nor data."""
    if not table.header and (
        _has_header(table, options) if options.header is None else options.header
    ):
        table = table.with_header()
    # With no header below it, a supposed title may be a broken header or a curve with gaps.
    for title in () if table.header else table.titles:
        line, filled = title.line, list(filter(None, title.cells))
        like_a_curve = title.size >= table.width and is_text(table.rows[0].cells[0])
        # A stray note to the right of a table makes even its header seem short.
        like_a_header = len(filled) == sum(map(bool, table.rows[0].cells)) > 2
        if like_a_curve or like_a_header or 2 * len(filled) >= max(table.width, 4):
            raise ValueError(
                f"line {line} ({', '.join(filled)[:60]}) does not fit the {table.width} columns "
                f"below it. Pass skip_lines=[{line}] if it is a title, or else complete it."
            )
    # A row of units, which may be dashes, or the true header below a row of group names.
    cells, *rest = (table.rows[i].cells for i in range(min(2, len(table.rows))))
    if table.header and rest and not any(is_number(cell) or is_time(cell) for cell in cells):
        for cell, below in zip(cells, rest[0], strict=True):
            word = is_text(cell) and cell not in table.format.missing and is_number(below)
            if word or (not cell and below and set(cells) == {"", "-"}):
                raise _second_header(table)
    line, cells = table.rows[-1].line, table.rows[-1].cells
    label = next(filter(None, cells), "")
    if _SUMMARY.fullmatch(label) and table.text(cells.index(label)).count(label) == 1:
        raise ValueError(
            f"line {line} starts with {label!r}, so it seems to sum up the table. "
            f"Pass skip_lines=[{line}], or rename it if it is data."
        )
    return table


def refuse_axis_row(
    table: Table, columns: list[int], curves: np.ndarray, grid: np.ndarray | None
) -> None:
    """Refuse a first curve that looks like a second grid, by its name, its spacing or its size."""
    first, rest = curves[0], curves[1:][~np.isnan(curves[1:]).all(axis=1)]
    if len(first) < 3 or not len(rest) or not is_monotone(first):
        return
    error = _second_header(table, " Pass header=True if it is a curve.")
    for column in set(range(table.width)) - set(columns):
        label, *below = table.text(column)
        named = _AXIS_LABEL.fullmatch(bare_name(label.strip("()[]")))
        if (named or (not label and is_id_name(table.names[column]))) and label not in below:
            raise error
    low, high = np.nanmin(rest), np.nanmax(rest)
    # An axis is in another unit altogether, which no spread of curves comes near.
    far = high > low and abs(np.median(first) - (low + high) / 2) > 20 * (high - low)
    # Wavelengths are the reciprocals of wavenumbers.
    product = abs(first * (0 if grid is None else grid))
    spaced = is_even(first) or np.ptp(product) < 0.01 * product.min()
    ordered = abs(np.sign(np.diff(rest)).sum(axis=1)) > len(first) / 2
    if len(rest) > 1 and (far or (spaced and len(first) > 8 and not ordered.any())):
        raise error


def _second_header(table: Table, advice: str = "") -> ValueError:
    first, line, cells = table.line, table.rows[0].line, table.rows[0].cells
    return ValueError(
        f"lines {first} and {line} ({', '.join(cells)[:60]}) both look like headers. Pass "
        f"skip_lines=[{line}] to leave out line {line}, or skip_lines=[{first}] to keep it.{advice}"
    )


def _has_header(table: Table, options: Options) -> bool:
    """Decide from the first row, and stop where it could be a curve as well as a grid."""
    line, cells = table.line, table.rows[0].cells
    if options.period is not None and (any(map(is_date, cells)) or all(map(is_number, cells))):
        return False
    if len(table.rows) == 1:
        return any(map(is_text, cells))
    below = table.with_rows(spread(range(1, len(table.rows)), 30))
    words = [i for i, cell in enumerate(cells) if is_text(cell)]
    words = [i for i in words if cells[i] not in table.format.missing]
    if any(any(below.text(i)) and not below.holds_text(i) for i in words):
        return True

    columns = [i for i, cell in enumerate(cells) if is_number(cell)]
    if len(columns) < 2:
        return not columns and bool(words)
    points = _header_numbers([cells[i] for i in columns], table.format)
    if any(is_id_name(cells[i]) or is_label_name(cells[i]) for i in words):
        return True
    alike = (n for i in words for n, cell in enumerate(table.text(i)) if cell == cells[i])
    if any(table.rows[n].cells != cells for n in alike):
        return False
    if options.layout == "long":
        return cells[-3:] == ["0", "1", "2"]
    if not cells[0] and (below.holds_text(0) or table.with_header().counts_rows(0)):
        return True
    if not _is_nearly_monotone(points) and not (len(points) > 4 and is_even(np.sort(points))):
        return False
    # A few cells of each row show whether it is evenly spaced too.
    rows = (row.cells for row in below.rows)
    others = (np.array([table.format.parse(row[i]) for i in columns[:30]], float) for row in rows)
    if is_even(points) and not any(map(is_even, others)):
        return True
    shown = ", ".join(cells[:6]) + ", ..." * (len(cells) > 6)
    raise ValueError(
        f"line {line} ({shown}) could be the grid or the first curve. "
        "Pass header=True or header=False."
    )


def is_even(points: np.ndarray) -> bool:
    """Whether the points are equally spaced, up to rounding. Of two points, only 0, 1 and 1, 2."""
    steps = np.diff(points)
    if len(points) == 2:
        return bool(points[0] in (0, 1) and steps[0] == 1)
    tolerance = 0.2 if len(points) > 8 else 0.01
    return bool(np.ptp(steps) < tolerance * abs(steps.mean()))


def is_monotone(points: np.ndarray) -> bool:
    return bool((np.diff(points) > 0).all() or (np.diff(points) < 0).all())


def _is_nearly_monotone(points: np.ndarray) -> bool:
    """A typing error in a header should not turn it into a curve."""
    steps = np.diff(points)
    return bool(min((steps <= 0).sum(), (steps >= 0).sum()) <= (len(points) > 8))


def grid_columns(names: list[str], candidates: list[int]) -> list[list[int]]:
    """Families of columns whose names could be points of one grid, the likeliest first."""
    families = defaultdict(list)
    for column in candidates:
        families[_family(names[column])].append(column)
    families.pop(None, None)
    # Two names such as "sun" and "sat" may well be quantities.
    calendar = [columns for columns in [families.pop(("calendar",), [])] if len(columns) > 2]
    found = [columns for columns in families.values() if len(columns) > 1]
    return sorted(found, key=len, reverse=True) or calendar


def _family(name: str) -> tuple[str, ...] | None:
    """What a name shares with the other points of its grid: the text around its number."""
    if is_number(name):
        return ("number",)
    if is_time(name) or cycle_point(name):
        return ("time",) if is_time(name) else ("calendar",)
    match = _NUMBERED.fullmatch(name)
    # R writes X.1 for -1. Keeping it with X1 lets `read_grid` refuse the pair.
    return match and (match[1].removesuffix("."), "time" if _seconds(match[3]) else match[3])


def is_duration(name: str) -> bool:
    return (_family(name) or ())[1:] == ("time",)


@cache
def _seconds(unit: str) -> int:
    """The length of a unit of time such as " Yrs", or 0 for other text."""
    pattern = r"[ _-]?({})((?<=\w\w)s)?\.?"
    return sum(n for x, n in _DURATIONS.items() if re.fullmatch(pattern.format(x), unit, re.I))


def read_grid(table: Table, columns: list[int], options: Options) -> Times | None:
    """The points that the names of `columns` stand for, or None if they are not of one family."""
    line, names = table.line, [table.names[column] for column in columns]
    family, *others = {_family(name) for name in names}
    if others or family is None:
        return None
    if family in (("time",), ("calendar",)):
        times = parse_times(names, options, lambda _: f"line {line}")
    elif family == ("number",):
        times = Times(_header_numbers(names, table.format))
    else:
        times = _numbered_points(names, line)
    grid = times.points
    for position in np.flatnonzero(np.isnan(grid) | pd.Index(grid).duplicated()).tolist():
        raise ValueError(
            f"line {line}: the grid point {names[position]!r} is repeated or unreadable. "
            "Correct it, or pass header=False if this line is a curve."
        )
    turns = np.flatnonzero(np.diff(np.sign(np.diff(grid))))
    if len(turns) and not (options.header or options.values or is_even(np.sort(grid))):
        raise ValueError(
            f"line {line}: the grid points are out of order at {names[turns[0] + 2]!r}. Pass "
            "header=True to sort them, or header=False if this line is a curve."
        )
    return times


def _numbered_points(names: list[str], line: int) -> Times:
    matches = [match for match in map(_NUMBERED.fullmatch, names) if match]
    if len({match[1] for match in matches}) > 1:
        odd = next(match[0] for match in matches if match[1].endswith("."))
        raise ValueError(
            f"line {line}: the point in {odd!r} may stand for a minus sign. Write the grid "
            "as plain numbers in the header."
        )
    points = np.array([float(match[2].replace(",", ".")) for match in matches])
    # In band-1, band-2, ... the hyphen is no minus sign; in t-2, t-1 it is.
    hyphens = all(match[1] and match[2].startswith("-") for match in matches)
    points = np.abs(points) if hyphens and points[0] > points[-1] else points
    seconds = np.array([_seconds(match[3]) or 1 for match in matches])
    if seconds.min() <= 3600:  # then m is a minute, as in 30s, 5m, 1h
        seconds[[match[3].strip().lower() == "m" for match in matches]] = 60
    return Times(points * (seconds / seconds.min()), matches[seconds.argmin()][3].strip(" _-()"))


def _header_numbers(names: list[str], table_format: NumberFormat) -> np.ndarray:
    """Parse a header of numbers, which may have decimal points above a table of decimal commas."""
    marks = sorted(".,", key=lambda mark: mark != table_format.decimal)
    formats = [NumberFormat(mark) for mark in marks] + [NumberFormat(mark, True) for mark in marks]
    readings = []
    for form in formats[2:3] * table_format.grouped + formats:
        points = np.array([form.parse(name) for name in names], dtype=float)
        readings.append((np.isnan(points).sum(), not _is_nearly_monotone(points), points))
        if not any(readings[-1][:2]):
            break
    return min(readings, key=lambda reading: reading[:2])[2]
