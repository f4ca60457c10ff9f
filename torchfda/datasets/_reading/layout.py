"""Which way a table is laid out, and which columns hold the curve, the time and the value."""

import re

import numpy as np

from torchfda.datasets._reading.header import grid_columns
from torchfda.datasets._reading.labels import AXIS_NAMES, CALENDAR_NAMES, has_time_word, is_id_name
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
                f"line {table.rows[0].line} ({', '.join(table.rows[0].cells)}) could be a curve, "
                "or a curve's name, a time and a value. Pass layout='wide' or layout='long'."
            )
        return "wide"

    families = grid_columns(table.names, table.named)
    point = table.names[families[0][0]] if families else ""
    hourly = _HOUR_NAME.fullmatch(point) and len(families[0]) >= 12
    spelt_out = is_number(point) or bool(cycle_point(point) or hourly)
    if not spelt_out and _candidates(table, "time") and _candidates(table, "values"):
        return "long"
    timed = (AXIS_NAMES | {"timestamp"}).intersection(table.bare_names)
    repeated = any(table.repeats(column) for column in _candidates(table, "ids"))
    if families and not spelt_out and timed and repeated:
        raise ValueError(
            f"line {table.header.line}: {point!r} could be a grid point, or "
            "one of several variables measured over time. Pass layout='wide' for the first, and "
            f"the variable to read as values= for the second. {_LOG}"
        )
    for column in table.named[:1]:
        name = table.bare_names[column]
        on_axis = name in AXIS_NAMES or (not spelt_out and name in _ROLE_NAMES["time"][1] - {"age"})
        if on_axis and table.width > 2 and _is_ordered(table, column, dates=not spelt_out):
            raise ValueError(
                f"line {table.header.line}: the column {table.names[column]!r} looks like the "
                "grid, with a curve in each other column. Pass layout='columns' if so, and "
                f"layout='wide' if each row is a curve. {_LOG}"
            )
    narrow = not families and len(table.named) <= 4
    return "long" if narrow or _has_channels(table, options) else "wide"


def long_columns(table: Table, options: Options) -> tuple[list[int], int, list[int]]:
    """The columns of curve, time and values: as given, or by name, order or content."""
    given = {role: table.find_all(vars(options)[role], role) for role in _ROLE_NAMES}
    keys, values = given["ids"], given["values"]
    if len(set(values)) < len(values):
        raise ValueError(f"values must name each column once, got {options.values}.")
    roles = {role: columns[0] for role, columns in given.items() if columns}
    taken = table.find_all(options.targets, "targets") + keys[1:] + values[1:]
    for role in given:
        found = [i for i in _candidates(table, role) if i not in (*roles.values(), *taken)]
        if role not in roles and len(found) == 1:
            roles[role] = found[0]

    open_roles = [role for role in given if role not in roles]
    free = [i for i in table.named if i not in (*roles.values(), *taken)]
    if len(free) == len(open_roles):
        text = [column for column in free if table.holds_text(column)]
        if len(free) <= 1 or options.layout == "long" or (len(free) == 2 and text == free[:1]):
            roles.update(zip(open_roles, free, strict=True))
    _add_key(table, roles, [column for column in free if column not in roles.values()])
    guessed = table.header and not keys and roles.keys() >= {"ids", "time"}
    if guessed and _is_measured(table, roles["ids"], roles["time"], options):
        del roles["ids"]
    keys = keys or [roles[role] for role in roles if role == "ids"]
    if "values" in roles:
        values = values or [roles["values"]]
    elif len(roles) == 2:
        values = _measurements(table, keys, [i for i in free if i not in roles.values()])
    used = (*(roles[role] for role in ("ids", "time") if role in roles), *values)
    if not values or len(set(used)) < 2 + len(values):
        line = (table.header or table.rows[0]).line
        wanted = " and ".join(f"{role}=" for role in open_roles or given)
        raise ValueError(
            f"line {line}: cannot tell which of the columns ({', '.join(table.names[:8])}) hold "
            f"the curve, the time and the value. Pass {wanted}. If each row is a curve, list its "
            f"columns in values=. {_LOG}"
        )
    return keys, roles["time"], values


def _has_channels(table: Table, options: Options) -> bool:
    """Whether the header names no grid, and curves recur at different times."""
    if table.header is None or grid_columns(table.names, table.named):
        return False
    try:
        keys, time, _ = long_columns(table, options)
    except ValueError:
        return False
    return _is_key(table, keys[0], time)


def _add_key(table: Table, roles: dict[str, int], free: list[int]) -> None:
    """Fill in the time by a word of its name and the curve by its content, if only one fits."""
    timed = [column for column in free if has_time_word(table.names[column])]
    if "time" not in roles and len(timed) == 1:
        roles["time"] = timed[0]
    if "time" in roles and "ids" not in roles:
        keys = [i for i in free if i not in timed and _is_key(table, i, roles["time"])]
        keys = [i for i in keys if table.holds_text(i) or all(map(str.isdigit, table.text(i)))]
        if len(keys) == 1:
            roles["ids"] = keys[0]


def _is_measured(table: Table, ids: int, time: int, options: Options) -> bool:
    """Whether numbers that might name the curves are more like a quantity in a single series."""
    if table.holds_text(ids) or ids in _candidates(table, "ids") or len(set(table.text(ids))) < 2:
        return False
    if not table.repeats(ids) and not all(map(str.isdigit, table.text(ids))):
        return True
    times = table.times(time, options.date_format)
    steps = np.diff(np.sort(times))
    steady = np.isclose(steps, np.median(steps)).mean() > 0.5 and (steps == 0).mean() < 0.1
    return bool(steady or abs(np.sign(np.diff(times)).sum()) == len(steps))


def _measurements(table: Table, keys: list[int], free: list[int]) -> list[int]:
    """The numeric columns that vary within a curve; none if one of them may be a second clock."""
    curves, _ = table.groups(keys, quiet=True)
    found = [i for i in free if table.varies(i, curves) and table.holds_quantity(i)]
    names = [table.names[column] for column in found]
    return [] if any(has_time_word(name) or is_id_name(name) for name in names) else found


def _is_key(table: Table, ids: int, time: int) -> bool:
    pairs = set(zip(table.text(ids), table.text(time), strict=True))
    return table.repeats(ids) and len(pairs) == len(table.rows)


def _candidates(table: Table, role: str) -> list[int]:
    names = table.bare_names
    sure, likely = _ROLE_NAMES[role]
    return [i for i, name in enumerate(names) if name in sure] or [
        i for i, name in enumerate(names) if name in likely or (role == "ids" and is_id_name(name))
    ]


def _is_ordered(table: Table, column: int, *, dates: bool) -> bool:
    cells = table.text(column)
    if is_time(cells[0]):
        return dates and len(set(cells)) == len(cells)
    steps = np.diff(np.array([table.format.parse(cell) for cell in cells], dtype=float))
    return len(steps) > 1 and bool((steps > 0).all() or (steps < 0).all())
