"""Which way a table is laid out, and which columns hold the curve, the time and the value."""

import re

import numpy as np

from torchfda.datasets._reading.header import grid_columns, is_duration, is_monotone
from torchfda.datasets._reading.names import AXIS_NAMES, CALENDAR_NAMES, has_time_word, is_id_name
from torchfda.datasets._reading.numbers import is_number
from torchfda.datasets._reading.options import Options
from torchfda.datasets._reading.table import Table
from torchfda.datasets._reading.times import cycle_point, is_time

# For each role, the names that mean it, and those that may when there is no better one.
_ROLE_NAMES = {
    "ids": ({"curve", "curve_id", "id"}, {"subject", "sample", "series", "patient", "station"}),
    "time": (AXIS_NAMES, CALENDAR_NAMES | {"age", "x"}),
    "values": ({"value", "values"}, {"y", "val", "measurement", "reading"}),
}
_HOUR_NAME = re.compile(r"(h|hr|he|hour|month)[ _]?\d+|\d+ ?h", re.IGNORECASE)
_LOG = "To cut a time-stamped log into curves, pass period=, such as period='1D'."


def find_layout(table: Table, options: Options) -> str:
    """Return "wide" or "long", and stop at a table that may be laid out otherwise."""
    if options.time is not None or options.grid is not None:
        return "long"
    if options.values is not None:
        return "long" if len(options.values) == 1 else "wide"
    if table.header is None:
        if table.width == 3 and any(table.repeats(column) for column in (0, 1)):
            raise ValueError(
                f"line {table.line} ({', '.join(table.rows[0].cells)}) could be a curve, "
                "or a curve's name, a time and a value. Pass layout='wide' or layout='long'."
            )
        return "wide"

    families = grid_columns(table.names, table.named)
    point = table.names[families[0][0]] if families else ""
    hourly = _HOUR_NAME.fullmatch(point) and len(families[0]) >= 12
    spelt_out = is_number(point) or is_duration(point) or bool(cycle_point(point) or hourly)
    if not spelt_out and _candidates(table, "time") and _candidates(table, "values"):
        return "long"
    timed = (AXIS_NAMES | {"timestamp"}).intersection(table.bare_names)
    repeated = any(table.repeats(column) for column in _candidates(table, "ids"))
    if families and not spelt_out and timed and repeated:
        raise ValueError(
            f"line {table.line}: {point!r} could be a grid point, or "
            "one of several variables measured over time. Pass layout='wide' for the first, and "
            f"the variable to read as values= for the second. {_LOG}"
        )
    for column in table.named[:1]:
        name = table.bare_names[column]
        on_axis = name in AXIS_NAMES or (not spelt_out and name in _ROLE_NAMES["time"][1] - {"age"})
        if on_axis and table.width > 2 and _is_ordered(table, column, dates=not spelt_out):
            raise ValueError(
                f"line {table.line}: the column {table.names[column]!r} looks like the "
                "grid, with a curve in each other column. Pass layout='columns' if so, and "
                f"layout='wide' if each row is a curve. {_LOG}"
            )
    return "wide" if families or not _may_be_long(table, options) else "long"


def long_columns(table: Table, options: Options) -> tuple[list[int], int, list[int]]:
    """The columns of curve, time and values: as given, or by name, order or content."""
    roles = {role: table.find(vars(options)[role], role) for role in _ROLE_NAMES}
    ids, time, values = roles.values()  # each is filled in by the first rule that fits
    if len(set(values)) < len(values):
        raise ValueError(f"values must name each column once, got {options.values}.")
    targets = table.find(options.targets, "targets")

    def free(columns: list[int]) -> list[int]:
        return [column for column in columns if column not in (*ids, *time, *values, *targets)]

    def assign(role: list[int], found: list[int]) -> None:
        role += found if not role and len(found) == 1 else []

    for role, columns in roles.items():
        assign(columns, free(_candidates(table, role)))
    unnamed, rest = [role for role in roles if not roles[role]], free(table.named)
    if len(rest) == len(unnamed):
        text = list(filter(table.holds_text, rest))
        if len(rest) == 1 or options.layout == "long" or (len(rest) == 2 and text == rest[:1]):
            for role, column in zip(unnamed, rest, strict=True):
                assign(roles[role], [column])
    timed = [column for column in free(table.named) if has_time_word(table.names[column])]
    assign(time, timed)
    if time and not ids:
        keys = [i for i in free(table.named) if i not in timed and _is_key(table, i, time[0])]
        assign(ids, [i for i in keys if table.holds_text(i) or table.holds_integers(i)])
    if ids and time and not options.ids and _is_measured(table, ids[0], time[0], options):
        ids.clear()
    if ids and time and not values:
        values += _measurements(table, ids, free(table.named))
    if not (ids and time and values) or len({ids[0], *time, *values}) < 2 + len(values):
        wanted = " and ".join(f"{role}=" for role in unnamed or roles)
        raise ValueError(
            f"line {table.line}: cannot tell which of the columns ({', '.join(table.names[:8])}) "
            f"hold the curve, the time and the value. Pass {wanted}. If each row is a curve, list "
            f"its columns in values=. {_LOG}"
        )
    return ids, time[0], values


def _may_be_long(table: Table, options: Options) -> bool:
    """Whether there are few columns, or curves that recur at different times."""
    if len(table.named) <= 4:
        return True
    try:
        ids, time, _ = long_columns(table, options)
    except ValueError:
        return False
    return _is_key(table, ids[0], time)


def _is_measured(table: Table, ids: int, time: int, options: Options) -> bool:
    """Whether numbers that might name the curves are more like a quantity in a single series."""
    named = not table.header or ids in _candidates(table, "ids")
    if named or table.holds_text(ids) or table.n_distinct(ids) < 2:
        return False
    if not table.repeats(ids) and not table.holds_integers(ids):
        return True
    times = table.times(time, options).points
    steps = np.diff(np.sort(times))
    steady = np.isclose(steps, np.median(steps)).mean() > 0.5 and (steps == 0).mean() < 0.1
    return bool(steady) or is_monotone(times)


def _measurements(table: Table, keys: list[int], free: list[int]) -> list[int]:
    """The numeric columns that vary within a curve; none if one of them may be a second clock."""
    curves = table.codes(keys)
    found = [i for i in free if table.varies(i, curves) and table.holds_quantity(i)]
    names = [table.names[column] for column in found]
    return [] if any(has_time_word(name) or is_id_name(name) for name in names) else found


def _is_key(table: Table, ids: int, time: int) -> bool:
    return table.repeats(ids) and table.tells_apart([ids, time])


def _candidates(table: Table, role: str) -> list[int]:
    names = table.bare_names
    sure, likely = _ROLE_NAMES[role]
    return [i for i, name in enumerate(names) if name in sure] or [
        i for i, name in enumerate(names) if name in likely or (role == "ids" and is_id_name(name))
    ]


def _is_ordered(table: Table, column: int, *, dates: bool) -> bool:
    cells = table.text(column)
    if is_time(cells[0]):
        return dates and table.tells_apart([column])
    return len(cells) > 2 and is_monotone(np.array(list(map(table.format.parse, cells)), float))
