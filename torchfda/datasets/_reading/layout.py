"""Which way a table is laid out, and which columns hold the curve, the time and the value."""

import re

import numpy as np

from torchfda.datasets._reading.header import grid_columns
from torchfda.datasets._reading.labels import bare_name, holds_text, is_id_name, is_index_name
from torchfda.datasets._reading.numbers import is_number
from torchfda.datasets._reading.options import Options
from torchfda.datasets._reading.table import Table
from torchfda.datasets._reading.times import is_time, parse_times

_AXIS_NAMES = {"time", "t", "grid", "argvals", "wavelength", "wavenumber", "frequency"}
_CALENDAR_NAMES = {"timestamp", "datetime", "date", "second", "minute", "hour", "day", "week"}
# For each role, the names that mean it, and those that may when there is no better one.
_ROLE_NAMES = {
    "ids": ({"curve", "curve_id", "id"}, {"subject", "sample", "series", "patient", "station"}),
    "time": (_AXIS_NAMES, _CALENDAR_NAMES | {"month", "year", "age", "x"}),
    "values": ({"value", "values"}, {"y", "val", "measurement", "reading"}),
}
# A single letter within a name, as in "acc_x", says nothing.
_TIME_WORDS = set.union(*_ROLE_NAMES["time"], {"visit"}) - {"t", "x"}


def find_layout(table: Table, options: Options) -> str:
    """Return "wide" or "long", and stop at a table that may be laid out otherwise."""
    if options.time is not None or options.grid is not None:
        return "long"
    if options.values is not None:
        return "long" if len(options.values) == 1 else "wide"
    if table.header is None:
        if table.width == 3 and any(_repeats(table, column) for column in (0, 1)):
            raise ValueError(
                f"line {table.rows[0].line} ({', '.join(table.rows[0].cells)}) could be a curve, "
                "or a curve's name, a time and a value. Pass layout='wide' or layout='long'."
            )
        return "wide"

    families = grid_columns(table.names, _named_columns(table))
    spelt_out = bool(families) and is_number(table.names[families[0][0]])
    if not spelt_out and _candidates(table, "time") and _candidates(table, "values"):
        return "long"
    timed = any(bare_name(name) in _AXIS_NAMES | {"timestamp"} for name in table.names)
    repeated = any(_repeats(table, column) for column in _candidates(table, "ids"))
    if families and not spelt_out and timed and repeated:
        raise ValueError(
            f"line {table.header.line}: {table.names[families[0][0]]!r} could be a grid point, or "
            "one of several variables measured over time. Pass layout='wide' for the first, and "
            "the variable to read as values= for the second."
        )
    for column in _named_columns(table)[:1]:
        name = bare_name(table.names[column])
        on_axis = name in _AXIS_NAMES or (
            not spelt_out and name in _ROLE_NAMES["time"][1] - {"age"}
        )
        if on_axis and table.width > 2 and _is_ordered(table, column, dates=not spelt_out):
            raise ValueError(
                f"line {table.header.line}: the column {table.names[column]!r} looks like the "
                "grid, with a curve in each other column. Pass layout='columns' if so, and "
                "layout='wide' if each row is a curve."
            )
    narrow = not families and len(_named_columns(table)) <= 4
    return "long" if narrow or _has_channels(table, options) else "wide"


def long_columns(table: Table, options: Options) -> tuple[int, ...]:
    """The columns of curve, time and values: as given, or by name, order or content."""
    values = [table.find(name, "values") for name in options.values or ()]
    if len(set(values)) < len(values):
        raise ValueError(f"values must name each column once, got {options.values}.")
    given = {"ids": options.ids, "time": options.time, "values": (options.values or [None])[0]}
    roles = {role: table.find(name, role) for role, name in given.items() if name is not None}
    taken = [table.find(target, "targets") for target in options.targets or ()] + values[1:]
    for role in given:
        found = [i for i in _candidates(table, role) if i not in (*roles.values(), *taken)]
        if role not in roles and len(found) == 1:
            roles[role] = found[0]

    open_roles = [role for role in given if role not in roles]
    free = [i for i in _named_columns(table) if i not in (*roles.values(), *taken)]
    if len(free) == len(open_roles):
        text = [column for column in free if holds_text(table, column)]
        if len(free) <= 1 or options.layout == "long" or (len(free) == 2 and text == free[:1]):
            roles.update(zip(open_roles, free, strict=True))
    _add_key(table, roles, [column for column in free if column not in roles.values()])
    if "values" in roles:
        values = values or [roles["values"]]
    elif len(roles) == 2:
        values = _measurements(table, roles["ids"], [i for i in free if i not in roles.values()])
    used = (*(roles[role] for role in ("ids", "time") if role in roles), *values)
    if not values or len(set(used)) < 2 + len(values):
        line = (table.header or table.rows[0]).line
        wanted = " and ".join(f"{role}=" for role in open_roles or given)
        raise ValueError(
            f"line {line}: cannot tell which of the columns ({', '.join(table.names[:8])}) hold "
            f"the curve, the time and the value. Pass {wanted}. If each row is a curve, list its "
            "columns in values=."
        )
    return used


def _has_channels(table: Table, options: Options) -> bool:
    """Whether the header names no grid, and curves recur at different times."""
    if table.header is None or grid_columns(table.names, _named_columns(table)):
        return False
    try:
        ids, time, *_ = long_columns(table, options)
    except ValueError:
        return False
    return _is_key(table, ids, time)


def _add_key(table: Table, roles: dict[str, int], free: list[int]) -> None:
    """Fill in the time by a word of its name and the curve by its content, if only one fits."""
    timed = [column for column in free if _has_time_word(table.names[column])]
    if "time" not in roles and len(timed) == 1:
        roles["time"] = timed[0]
    if "time" in roles and "ids" not in roles:
        keys = [i for i in free if i not in timed and _is_key(table, i, roles["time"])]
        keys = [i for i in keys if holds_text(table, i) or all(map(str.isdigit, table.text(i)))]
        if len(keys) == 1:
            roles["ids"] = keys[0]


def _measurements(table: Table, ids: int, free: list[int]) -> list[int]:
    """The numeric columns that vary within a curve; none if one of them may be a second clock."""
    found = []
    for column in free:
        rows = zip(table.text(ids), table.text(column), strict=True)
        pairs = {(name, cell) for name, cell in rows if is_number(cell)}
        if len(pairs) > len(dict(pairs)) and not holds_text(table, column):
            found.append(column)
    names = [table.names[column] for column in found]
    return [] if any(_has_time_word(name) or is_id_name(name) for name in names) else found


def _has_time_word(name: str) -> bool:
    words = re.findall(r"[a-z]+", bare_name(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))
    return any({word, word.removesuffix("s")} & _TIME_WORDS for word in words)


def _is_key(table: Table, ids: int, time: int) -> bool:
    pairs = set(zip(table.text(ids), table.text(time), strict=True))
    return _repeats(table, ids) and len(pairs) == len(table.rows)


def read_times(table: Table, column: int, date_format: str | None) -> np.ndarray:
    """A column of numbers, clock times or dates, without gaps: (rows,)."""
    cells = table.text(column)
    if date_format or is_time(cells[0]):
        return parse_times(cells, date_format, lambda position: table.place(position, column))
    times = table.numbers([column], " For dates, pass date_format=.")[:, 0]
    if np.isnan(times).any():
        position = int(np.isnan(times).argmax())
        raise ValueError(
            f"{table.place(position, column)}: the time is missing ({cells[position]!r}). Fill it "
            f"in, or pass skip_lines=[{table.rows[position].line}]."
        )
    return times


def _named_columns(table: Table) -> list[int]:
    return [column for column, name in enumerate(table.names) if not is_index_name(name)]


def _candidates(table: Table, role: str) -> list[int]:
    names = [bare_name(name) for name in table.names]
    sure, likely = _ROLE_NAMES[role]
    return [i for i, name in enumerate(names) if name in sure] or [
        i for i, name in enumerate(names) if name in likely or (role == "ids" and is_id_name(name))
    ]


def _repeats(table: Table, column: int) -> bool:
    return 2 * len(set(table.text(column))) <= len(table.rows)


def _is_ordered(table: Table, column: int, *, dates: bool) -> bool:
    cells = table.text(column)
    if is_time(cells[0]):
        return dates and len(set(cells)) == len(cells)
    steps = np.diff(np.array([table.format.parse(cell) for cell in cells], dtype=float))
    return len(steps) > 1 and bool((steps > 0).all() or (steps < 0).all())
