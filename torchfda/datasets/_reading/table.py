"""A rectangle of cells that remembers its lines, so that errors can name them."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from torchfda._warnings import warn
from torchfda.datasets._reading.assembly import Target, class_target
from torchfda.datasets._reading.dialect import Row, spread
from torchfda.datasets._reading.labels import bare_name, is_index_name
from torchfda.datasets._reading.numbers import MISSING_LABELS, NumberFormat, is_number, is_text
from torchfda.datasets._reading.options import Column
from torchfda.datasets._reading.times import cycle_point, is_time, parse_times

_WORDED_NUMBER = re.compile(r"\(?-?\d+[.,]?\d*(\)|-| \D{1,5}|°\w?)?")


@dataclass(frozen=True)
class Table:
    """`titles` and `empty_lines` were left out. The columns `classes` are declared as labels."""

    rows: list[Row]
    format: NumberFormat
    titles: Sequence[Row] = ()
    empty_lines: Sequence[int] = ()
    header: Row | None = None
    classes: Collection[int] = ()

    @property
    def width(self) -> int:
        return len(self.rows[0].cells)

    @property
    def line(self) -> int:
        """Where the table starts."""
        return (self.header or self.rows[0]).line

    @cached_property
    def names(self) -> list[str]:
        """The header, or the positions of the columns if there is none."""
        return self.header.cells if self.header else [str(i) for i in range(self.width)]

    @cached_property
    def bare_names(self) -> list[str]:
        return [bare_name(name) for name in self.names]

    @cached_property
    def named(self) -> list[int]:
        """All columns but a saved index."""
        return [column for column, name in enumerate(self.names) if not is_index_name(name)]

    def with_header(self) -> "Table":
        """Take the first row as the header. Joined files repeat it."""
        header, *rows = self.rows
        if not rows:
            raise ValueError(f"there is no data below the header on line {header.line}.")
        if any(map(is_text, header.cells)):
            rows = [row for row in rows if row.cells != header.cells] or rows
        return replace(self, rows=rows, header=header)

    def find(self, columns: Iterable[Column] | None, option: str) -> list[int]:
        """The positions of the columns that the user gave for `option`."""
        found = []
        for column in columns or ():
            if isinstance(column, int) and -self.width <= column < self.width:
                found.append(column % self.width)
            elif isinstance(column, str) and self.names.count(column) == 1:
                found.append(self.names.index(column))
            else:
                some = ", ".join(map(repr, self.names[:8])) + ", ..." * (self.width > 8)
                raise ValueError(f"{option}={column!r} must name exactly one of the columns {some}")
        return found

    def text(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.rows]

    def numbers(self, columns: Sequence[int], advice: str = "") -> np.ndarray:
        """Parse whole columns, with NaN for what is missing: (rows, columns)."""
        numbers, parse = np.empty((len(self.rows), len(columns))), self.format.parse
        for position, (_, cells) in enumerate(self.rows):
            values = [parse(cells[column]) for column in columns]
            if None in values:
                column = columns[values.index(None)]
                complaint = self.format.complaint(cells[column])
                raise ValueError(f"{self.place(position, column)}: {complaint}{advice}")
            numbers[position] = values
        return numbers

    def place(self, position: int, column: int) -> str:
        return f"line {self.rows[position].line}, column {self.names[column]!r}"

    def times(self, column: int, form: str | None, owners: np.ndarray | None = None) -> np.ndarray:
        """A column of numbers, clock times or dates, without gaps: (rows,)."""
        cells = self.text(column)
        if form or is_time(cells[0]) or cycle_point(cells[0]):
            return parse_times(cells, form, partial(self.place, column=column), owners)
        times = self.numbers([column], " For dates, pass date_format=.")[:, 0]
        for position in np.flatnonzero(np.isnan(times)).tolist():
            self._refuse_gap(position, column, f"the time is missing ({cells[position]!r})")
        return times

    def groups(self, columns: list[int], quiet: bool = False) -> tuple[np.ndarray, list[str]]:
        """Number the rows by the names in `columns`, in the order of the file. Return these too."""
        for column in () if quiet else columns:
            if "" in (cells := self.text(column)):
                self._refuse_gap(cells.index(""), column, "the curve has no name")
            self._warn_of_spellings(column, cells)
        keys = [tuple(cells[column] for column in columns) for _, cells in self.rows]
        numbers, names = pd.factorize(pd.Series(keys))
        return numbers, [" ".join(name) for name in names]

    def target(self, column: int) -> Target:
        """A column as numbers, (rows,), with its classes if it holds text."""
        if not self.holds_text(column):
            advice = " To leave the column out, list the ones that you want in targets=."
            return Target(self.names[column], self.numbers([column], advice)[:, 0])
        labels = [
            None if cell.lower() in MISSING_LABELS or cell in self.format.missing else cell
            for cell in self.text(column)
        ]
        self._warn_of_spellings(column, filter(None, labels))
        return class_target(self.names[column], labels)

    def holds_text(self, column: int) -> bool:
        """Whether most of a column is text. A few words among numbers are faults, not classes."""
        filled = [cell for cell in self.text(column) if cell and cell not in self.format.missing]
        # A number with a unit, such as 12% or $3, is not a label either.
        cells = [cell.strip("%$€£ ") for cell in spread(filled, 500)]
        return column in self.classes or sum(map(is_text, cells)) > sum(map(is_number, cells))

    def holds_quantity(self, column: int) -> bool:
        """Whether a column holds numbers, be they as unreadable as "(1.5)" or "20 °C"."""
        cells = spread(list(filter(None, self.text(column))), 500)
        worded = 2 * sum(bool(_WORDED_NUMBER.fullmatch(cell)) for cell in cells) > len(cells)
        worded = worded and column not in self.classes
        return bool(cells) and (worded or not self.holds_text(column))

    def counts_rows(self, column: int) -> bool:
        """Whether a column holds 0, 1, 2... or 1, 2, 3..."""
        counts = list(map(str, range(len(self.rows) + 1)))
        return self.text(column) in (counts[:-1], counts[1:])

    def holds_counts(self, column: int) -> bool:
        return all(map(str.isdigit, self.text(column)))

    def repeats(self, column: int) -> bool:
        return 2 * len(set(self.text(column))) <= len(self.rows)

    def tells_apart(self, columns: list[int]) -> bool:
        """Whether no two rows are alike in `columns`."""
        return len(set(zip(*map(self.text, columns), strict=True))) == len(self.rows)

    def varies(self, column: int, groups: np.ndarray) -> bool:
        """Whether a column holds different numbers within one of the groups."""
        pairs = set(zip(groups.tolist(), self.text(column), strict=True))
        first: dict[int, str] = {}
        return any(re.search(r"\d", c) and first.setdefault(group, c) != c for group, c in pairs)

    def _refuse_gap(self, position: int, column: int, fault: str) -> None:
        remedy = f"Fill it in, or pass skip_lines=[{self.rows[position].line}]."
        raise ValueError(f"{self.place(position, column)}: {fault}. {remedy}")

    def _warn_of_spellings(self, column: int, names: Iterable[str]) -> None:
        seen: dict[str, str] = {}
        for name in dict.fromkeys(names):
            if (other := seen.setdefault("".join(name.casefold().split()), name)) != name:
                warn(
                    f"In the column {self.names[column]!r}, {other!r} and {name!r} differ only in "
                    "case or spacing, and are kept apart. Spell them alike if they are the same.",
                    UserWarning,
                )
                break
