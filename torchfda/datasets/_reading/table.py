"""A table with its header and number format. It keeps line numbers, so that errors name them."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
import pandas as pd

from torchfda._warnings import warn
from torchfda.datasets._curve_set import Target, class_target
from torchfda.datasets._reading.names import bare_name, is_index_name
from torchfda.datasets._reading.numbers import MISSING_LABELS, NumberFormat, is_number, is_text
from torchfda.datasets._reading.options import Column, Options
from torchfda.datasets._reading.rows import FrameRows, Row, TextRows, spread
from torchfda.datasets._reading.times import Times, cycle_point, is_time, parse_times

_NUMBER_WITH_UNIT = re.compile(r"\(?-?\d+[.,]?\d*(\)|-| \D{1,5}|°\w?)?")


@dataclass(frozen=True)
class Table:
    """Columns are given by position.

    Attributes:
        rows: The rows below the header.
        format: How numbers are written.
        titles: The rows above the table, which were left out.
        empty_lines: The lines within the table that hold only delimiters, also left out.
        header: The row of names, if there is one.
        classes: The columns that the source declares to hold class labels.
    """

    rows: TextRows | FrameRows
    format: NumberFormat
    titles: Sequence[Row] = ()
    empty_lines: Sequence[int] = ()
    header: Row | None = None
    classes: Collection[int] = ()

    @cached_property
    def width(self) -> int:
        return (self.header or self.rows[0]).size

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

    @cached_property
    def text(self) -> Callable[[int], list[str]]:
        """`text(column)` gives the cells as the source spells them."""
        return cache(self.rows.column)

    @cached_property
    def typed(self) -> pd.DataFrame:
        return self.rows.typed(self.format.decimal).copy()  # which joins the columns of a dtype

    def with_rows(self, positions: Iterable[int]) -> "Table":
        return replace(self, rows=self.rows.take(positions))

    def with_header(self, header: Row | None = None) -> "Table":
        """Set the header, by default to the first row, and drop its repeats in joined files."""
        below = range(0 if header else 1, len(self.rows))
        header = header or self.rows[0]
        if not below:
            raise ValueError(f"there is no data below the header on line {header.line}.")
        names, first = header.cells, self.text(0)
        repeats = {i for i in below if first[i] == names[0]} if any(map(is_text, names)) else ()
        kept = [i for i in below if i not in repeats or self.rows[i].cells != names]
        return replace(self.with_rows(kept or below), header=header)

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

    def place(self, position: int, column: int) -> str:
        return f"line {self.rows[position].line}, column {self.names[column]!r}"

    def numbers(self, columns: Sequence[int], advice: str = "") -> np.ndarray:
        """The columns as floats, with NaN for what is missing: (rows, columns)."""
        typed = self.typed[list(columns)]
        numeric = np.array([dtype.kind in "fiu" for dtype in typed.dtypes])
        numbers = np.full(typed.shape, np.inf)  # which stands for "not read"
        numbers[:, numeric] = typed.loc[:, numeric].to_numpy(float, na_value=np.nan)
        for i in np.flatnonzero(np.isinf(numbers).any(axis=0)).tolist():
            cells = np.array(self.text(columns[i]), object) if numeric[i] else typed.iloc[:, i]
            codes, distinct = pd.factorize(cells)
            values = (self.format.parse(str(cell).strip()) for cell in distinct)
            numbers[:, i] = np.array([*(np.inf if x is None else x for x in values), np.nan])[codes]
        for position, i in np.argwhere(np.isinf(numbers))[:1].tolist():
            complaint = self.format.complaint(self.text(columns[i])[position])
            raise ValueError(f"{self.place(position, columns[i])}: {complaint}{advice}")
        numbers[np.isin(numbers, [x for x in self.format.missing if not isinstance(x, str)])] = None
        return numbers

    def times(self, column: int, options: Options, curves: np.ndarray | None = None) -> Times:
        """A column of numbers, clock times or dates, none of which may be missing."""
        cells = self.text(column)
        if options.date_format or is_time(cells[0]) or cycle_point(cells[0]):
            return parse_times(cells, options, partial(self.place, column=column), curves)
        points = self.numbers([column], " For dates, pass date_format=.")[:, 0]
        for position in np.flatnonzero(np.isnan(points)).tolist():
            self._refuse_gap(position, column, f"the time is missing ({cells[position]!r})")
        return Times(points)

    def codes(self, columns: Iterable[int]) -> np.ndarray:
        """Number the distinct combinations of text in `columns`, in the order of the file."""
        codes = np.zeros(len(self.rows), int)
        for column in columns:
            own, distinct = pd.factorize(np.array(self.text(column), object))
            codes = pd.factorize(codes * len(distinct) + own)[0]
        return codes

    def groups(self, columns: list[int]) -> tuple[np.ndarray, list[str]]:
        """The `codes` of columns that name curves or sensors, and the name of each code."""
        for column in columns:
            if "" in (cells := self.text(column)):
                self._refuse_gap(cells.index(""), column, "the curve has no name")
            self._warn_of_spellings(column, cells)
        firsts = np.unique(codes := self.codes(columns), return_index=True)[1]
        return codes, [" ".join(self.text(column)[i] for column in columns) for i in firsts]

    def target(self, column: int) -> Target:
        """A column as numbers, (rows,), with its classes if it holds text."""
        if not self.holds_text(column):
            advice = " To leave the column out, list the ones that you want in targets=."
            return Target(self.names[column], self.numbers([column], advice)[:, 0])
        missing = {""} if column in self.classes else MISSING_LABELS  # NA may be a declared class
        labels = [
            None if cell.lower() in missing or cell in self.format.missing else cell
            for cell in self.text(column)
        ]
        self._warn_of_spellings(column, filter(None, labels))
        return class_target(self.names[column], labels)

    def sample(self, column: int) -> Sequence[str]:
        """Cells of a column that are not missing: of a long table, some hundred from all over."""
        few = self.rows.take(spread(range(len(self.rows)), 500)) if len(self.rows) > 1000 else None
        filled = list(filter(self.format.has_value, few.column(column) if few else ()))
        return filled or list(filter(self.format.has_value, self.text(column)))

    def holds_text(self, column: int) -> bool:
        """Whether most of a column is text. A few words among numbers are faults, not classes."""
        # A number with a unit, such as 12% or $3, is not a label either.
        cells = [cell.strip("%$€£ ") for cell in self.sample(column)]
        return column in self.classes or sum(map(is_text, cells)) > sum(map(is_number, cells))

    def holds_quantity(self, column: int) -> bool:
        """Whether a column holds numbers, even unreadable ones such as "(1.5)" or "20 °C"."""
        cells = self.sample(column)
        with_unit = 2 * sum(bool(_NUMBER_WITH_UNIT.fullmatch(cell)) for cell in cells) > len(cells)
        with_unit = with_unit and column not in self.classes
        return (with_unit or not self.holds_text(column)) and any(cells or self.text(column))

    def holds_integers(self, column: int) -> bool:
        """Whether every cell of a column is made of digits."""
        sample_fits = all(map(str.isdigit, self.sample(column)))
        return sample_fits and all(map(str.isdigit, self.text(column)))

    def counts_rows(self, column: int) -> bool:
        """Whether a column holds 0, 1, 2... or 1, 2, 3..."""
        counts = list(map(str, range(len(self.rows) + 1)))
        return self.text(column) in (counts[:-1], counts[1:])

    def n_distinct(self, column: int) -> int:
        return int(self.typed[column].nunique(dropna=False))

    def repeats(self, column: int) -> bool:
        """Whether the values of a column occur at least twice on average."""
        return 2 * self.n_distinct(column) <= len(self.rows)

    def tells_apart(self, columns: list[int]) -> bool:
        """Whether no two rows are alike in `columns`."""
        return bool(self.codes(columns).max() + 1 == len(self.rows))

    def varies(self, column: int, groups: np.ndarray) -> bool:
        """Whether a column holds different numbers within one of the groups."""
        values = self.typed[column]
        if values.dtype.kind == "O":
            values = values.where(values.astype(str).str.contains(r"\d", na=False))
        return bool((values.groupby(groups).nunique() > 1).any())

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
