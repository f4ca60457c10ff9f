"""A rectangle of cells that remembers its lines, so that errors can name them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchfda.datasets._reading.dialect import Row, split_rows, spread, table_rows
from torchfda.datasets._reading.numbers import (
    NumberFormat,
    ambiguity,
    infer_format,
    is_number,
    is_text,
)
from torchfda.datasets._reading.options import Column, Options
from torchfda.datasets._reading.times import is_time

_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average):?", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """`rows` are data once `with_header` has run. `titles` and `empty_lines` were left out."""

    rows: list[Row]
    format: NumberFormat
    titles: list[Row]
    empty_lines: list[int]
    header: Row | None = None

    @property
    def width(self) -> int:
        return len(self.rows[0].cells)

    @property
    def names(self) -> list[str]:
        """The header, or the positions of the columns if there is none."""
        return self.header.cells if self.header else [str(i) for i in range(self.width)]

    def with_header(self) -> "Table":
        """Take the first row as the header. Joined files repeat it."""
        header, *rows = self.rows
        if not rows:
            raise ValueError(f"there is no data below the header on line {header.line}.")
        if any(map(is_text, header.cells)):
            rows = [row for row in rows if row.cells != header.cells] or rows
        return replace(self, rows=rows, header=header)

    def find(self, column: Column, option: str) -> int:
        """The position of the column that the user gave for `option`."""
        if isinstance(column, int) and -self.width <= column < self.width:
            return column % self.width
        if isinstance(column, str) and self.names.count(column) == 1:
            return self.names.index(column)
        shown = ", ".join(map(repr, self.names[:8])) + ", ..." * (self.width > 8)
        raise ValueError(f"{option}={column!r} must name exactly one of the columns {shown}.")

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

    def refuse_second_header(self) -> None:
        """Stop at a row of units, or at the true header below a row of group names."""
        (line, cells), *rest = self.rows
        assert self.header is not None
        if not rest or any(is_number(c) or is_time(c) for c in cells):
            return
        for cell, below in zip(cells, rest[0].cells, strict=True):
            if is_text(cell) and cell not in self.format.missing and is_number(below):
                raise ValueError(
                    f"lines {self.header.line} and {line} ({', '.join(cells)[:60]}) both look like "
                    f"headers. Pass skip_lines=[{line}] or skip_lines=[{self.header.line}] to keep "
                    "the one with the names of the columns."
                )

    def refuse_summary_row(self) -> None:
        """Stop at a last row of totals."""
        line, cells = self.rows[-1]
        label = next(filter(None, cells))
        if _SUMMARY.fullmatch(label) and self.text(cells.index(label)).count(label) == 1:
            raise ValueError(
                f"line {line} starts with {label!r}, so it seems to sum up the table. "
                f"Pass skip_lines=[{line}], or rename it if it is data."
            )


def parse_table(text: str, options: Options) -> Table:
    """Find the table in `text`, and how it writes its numbers."""
    every_row, delimiter = split_rows(text, options.delimiter, options.skip_lines or ())
    rows, titles = table_rows(every_row)
    empty_lines = [
        line for line, cells in every_row if rows[0].line < line < rows[-1].line and not any(cells)
    ]
    decimal, grouped = options.decimal, True
    if decimal is None:
        # The first row may be a header, which need not follow the format of the values.
        sample = spread(rows[1:] or rows, 200)
        cells = [cell for row in sample for cell in (*row.cells[:10], *spread(row.cells[10:], 40))]
        decimal, grouped, doubt = infer_format(cells, delimiter)
        if doubt:
            line = next(row.line for row in sample if doubt in row.cells)
            raise ValueError(f"line {line}: {ambiguity(doubt)}")
    marks = options.missing or ()
    as_numbers = [NumberFormat(decimal).parse(mark) for mark in marks if isinstance(mark, str)]
    missing = frozenset([*marks, *(number for number in as_numbers if number is not None)])
    return Table(rows, NumberFormat(decimal, grouped, missing), titles, empty_lines)
