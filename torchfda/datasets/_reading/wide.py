"""Tables with one curve a row, or one a column."""

import math
import re

import numpy as np
import pandas as pd

from torchfda._warnings import warn
from torchfda.datasets._curve_set import CurveSet, assemble
from torchfda.datasets._reading.header import grid_columns, is_monotone, read_grid, refuse_axis_row
from torchfda.datasets._reading.names import is_date_name, is_id_name, is_index_name, is_label_name
from torchfda.datasets._reading.numbers import is_text
from torchfda.datasets._reading.options import Options, Origin
from torchfda.datasets._reading.rows import spread
from torchfda.datasets._reading.table import Table
from torchfda.datasets._reading.times import is_date

_FAILED_FORMULA = re.compile(r"nan|n/a|-?inf(inity)?|#n/a|#.+[!?]", re.IGNORECASE)
_ADVICE = "Pass the columns of the curves as values=, by name or position."


def read_wide(table: Table, options: Options) -> tuple[CurveSet, Origin]:
    """Read one curve from each row."""
    options.refuse(["time", "grid"], "a wide table")
    targets, keys = table.find(options.targets, "targets"), table.find(options.ids, "ids")
    free = [column for column in range(table.width) if column not in (*targets, *keys)]
    if options.values is not None:
        columns = table.find(options.values, "values")
    elif table.header:
        columns = _named_value_columns(table, free)
    else:
        columns = _unnamed_value_columns(table, free, options)

    times = read_grid(table, columns, options) if table.header else None
    curves, grid = table.numbers(columns), times.points if times else None
    if table.header and not options.header:
        refuse_axis_row(table, columns, curves, grid)
    if table.empty_lines and len(columns) == table.width:
        warn(
            f"Line {table.empty_lines[0]} holds only delimiters, and such lines are skipped. "
            "Write NA in them if they are curves without values.",
            UserWarning,
        )

    others = sorted(set(free) - set(columns))
    if options.ids is None:
        keys = _find_ids(table, others)
    if options.targets is None:
        targets = [i for i in others if i not in keys and i in table.named]
    if options.ids is None:
        keys = keys or _dated_ids(table, others)
    ids = list(map(" ".join, zip(*map(table.text, keys), strict=True))) if keys else None
    data = assemble(curves, grid, [table.target(column) for column in targets], ids)
    return data, Origin("wide", table, keys, [], columns, times)


def read_columns(table: Table, options: Options) -> tuple[CurveSet, Origin]:
    """Read the grid from the `time` column, by default the first, and a curve from each other."""
    options.refuse(["targets", "ids", "grid"], "a table with one curve a column")
    if is_index_name(table.names[0]) and table.counts_rows(0) and options.time is None:
        raise ValueError(
            "the first column counts the rows. Pass time=0 if it is the grid, or the position of "
            "the column that is."
        )
    [time] = table.find(options.time or [0], "time")
    others = [column for column in table.named if column != time]
    columns = table.find(options.values, "values") or others
    times = table.times(time, options)
    for position in np.flatnonzero(pd.Index(times.points).duplicated()).tolist():
        raise ValueError(
            f"{table.place(position, time)}: the grid point {table.text(time)[position]!r} is "
            "repeated. Pass the grid's column as time=."
        )
    ids = [table.names[column] for column in columns] if table.header else None
    data = assemble(table.numbers(columns).T.copy(), times.points, [], ids)
    return data, Origin("columns", table, [], [time], columns, times)


def _named_value_columns(table: Table, free: list[int]) -> list[int]:
    line, names = table.line, table.names
    families = grid_columns(names, sorted(set(free) & set(table.named)))
    if not families:
        raise ValueError(
            f"line {line}: the header ({', '.join(names[:6])}) names no grid points. {_ADVICE} "
            "For a row per observation pass layout='long', with ids=, time= and values=."
        )
    columns = families[0]
    if len(families) > 1 and 2 * len(families[1]) > len(columns):
        raise ValueError(
            f"line {line}: the curves could start at {names[columns[0]]!r} or at "
            f"{names[families[1][0]]!r}. {_ADVICE}"
        )
    for column in sorted(set(free) - set(columns)):
        if _is_broken_grid_point(table, column, columns):
            raise ValueError(
                f"line {line}: {names[column]!r}, at position {column}, is no grid point but "
                f"stands with them. Correct it, or pass targets={column} or ids={column}."
            )
    return columns


def _is_broken_grid_point(table: Table, column: int, columns: list[int]) -> bool:
    """Whether a column that is left out of the curves has the place and look of a part of them."""
    name = table.names[column]
    if not name and not any(table.text(column)):
        return False
    if columns[0] < column < columns[-1]:
        return True
    if column not in (columns[0] - 1, columns[-1] + 1) or table.holds_text(column):
        return False
    if not name:
        return column > columns[-1] or not table.holds_integers(column)
    if _FAILED_FORMULA.fullmatch(name):
        return True
    # A stray word or letter beside the number that would continue the grid.
    nearest = columns[:2] if column < columns[0] else columns[:-3:-1]
    end, inner = (table.format.parse(table.names[i]) for i in nearest)
    numbers = [table.format.parse(part) for part in re.findall(r"-?\d[\d.,]*", name)]
    if end is None or inner is None:
        return False
    return any(number is not None and math.isclose(number, 2 * end - inner) for number in numbers)


def _unnamed_value_columns(table: Table, free: list[int], options: Options) -> list[int]:
    columns = list(free)
    for end in (0, -1):
        while columns and table.holds_text(columns[end]):
            del columns[end]
    if len(columns) < 2:
        raise ValueError("found fewer than two columns of numbers. Check delimiter= and header=.")
    if options.targets is None and options.ids is None:
        for column in (columns[0], columns[-1]):
            if _is_unlike_values(table, column, columns[1:-1]):
                raise ValueError(
                    f"{table.place(0, column)}: values like {table.text(column)[0]!r} are unlike "
                    f"the other columns. Pass targets={column} or ids={column} if they are labels, "
                    "layout='columns' if they are the grid, or targets=[] if they are curve values."
                )
    return columns


def _is_unlike_values(table: Table, column: int, inner: list[int]) -> bool:
    """Whether a column is in order, or is whole beside fractions, or the other way round."""
    if len(table.rows) < 3:
        return False
    values = table.numbers([column])[:, 0]
    if table.counts_rows(column) or (len(values) > 8 and is_monotone(values)):
        return True
    if not inner or len(np.unique(values[~np.isnan(values)])) < 2:
        return False
    others = table.numbers(spread(inner, 5))
    return bool((values % 1 > 0).any() != (others % 1 > 0).any())


def _find_ids(table: Table, columns: list[int]) -> list[int]:
    """A column without repeats that is named like an id or holds text, or else a saved index."""
    names = table.names
    columns = [i for i in columns if any(table.text(i)) and not is_label_name(names[i])]
    unique = [i for i in columns if table.tells_apart([i])]
    named = [i for i in unique if is_id_name(names[i])]
    text = [i for i in unique if all(map(is_text, table.text(i)))]
    index = [i for i in columns if is_index_name(names[i])]
    return (named + text + index)[:1]


def _dated_ids(table: Table, columns: list[int]) -> list[int]:
    """The parts of a date, after a name if that is needed to tell the rows apart."""
    first = table.rows[0].cells
    dates = [i for i in columns if is_date_name(table.names[i]) or is_date(first[i])]
    codes = [i for i in columns if table.holds_integers(i) and table.repeats(i)]
    names = [i for i in columns if table.holds_text(i) or i in codes]
    choices = [dates, *(sorted({name, *dates}) for name in names)]
    return next(filter(table.tells_apart, choices), []) if dates else []
