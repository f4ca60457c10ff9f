"""The rows of a table, kept as their source has them: as lines of text, or as a data frame.

Both forms give a column as text, and all columns with their types. Cells become Python strings
only on request, as most of a table is numbers whose spelling nobody needs.
"""

import csv
import datetime
import io
import itertools
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from torchfda.datasets._reading.numbers import MISSING_VALUES

# ASCII's unit and record separators. Python counts both as white space.
SEPARATOR, _ROW_END = "\x1f", "\x1e"
# Before 3.1, the default parser of pandas may get the last digit wrong.
_EXACT = {"float_precision": "round_trip"} if pd.__version__ < "3.1" else {}

T = TypeVar("T")


def spread(items: Sequence[T], count: int) -> Sequence[T]:
    """An evenly spaced sample of about `count` items."""
    return items[:: max(1, len(items) // count)]


def without_separators(text: str) -> str:
    return text.replace(SEPARATOR, " ").replace(_ROW_END, " ")


def as_text(value: Any, decimal: str | None = None) -> str:
    """A cell of a data frame or a workbook as a CSV file would have it, without loss."""
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float):
        text = repr(float(value)).removesuffix(".0").replace(".", decimal or ".")
        return "" if text == "nan" else text
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        text = f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}".removesuffix(".000000")
        return "-" * (value.total_seconds() < 0) + text
    if isinstance(value, tuple):
        return " ".join(as_text(level, decimal) for level in value).strip()
    return unicodedata.normalize("NFC", without_separators(str(value)).strip())


def column_text(values: Sequence[Any], decimal: str | None) -> list[str]:
    """The same for a column, in which midnight is written out if other clock times are."""
    dated = [isinstance(x, datetime.datetime) and x is not pd.NaT for x in values]
    timed = any(x.time() != datetime.time() for x in itertools.compress(values, dated))
    pairs = zip(values, dated, strict=True)
    return [str(x) if timed and is_date else as_text(x, decimal) for x, is_date in pairs]


class Row(NamedTuple):
    """The line on which a row starts, counted from 1, and its cells joined by `SEPARATOR`."""

    line: int
    text: str

    @classmethod
    def of(cls, line: int, cells: Iterable[str]) -> "Row":
        return cls(line, SEPARATOR.join(cells))

    @property
    def cells(self) -> list[str]:
        return list(map(str.strip, self.text.split(SEPARATOR)))

    @property
    def size(self) -> int:
        return self.text.count(SEPARATOR) + 1

    @property
    def filled_size(self) -> int:
        """The number of cells up to the last that is not empty."""
        return self.text.rstrip().count(SEPARATOR) + 1


class TextRows(list[Row]):
    """Rows of one size, from a text file or a workbook."""

    def take(self, positions: Iterable[int]) -> "TextRows":
        return TextRows(self[position] for position in positions)

    def lines(self) -> list[int]:
        return [row.line for row in self]

    def column(self, column: int) -> list[str]:
        return [text.split(SEPARATOR, column + 1)[column].strip() for _, text in self]

    def typed(self, decimal: str) -> pd.DataFrame:
        """Columns of plain numbers and missing values are numeric, and the others text."""
        return pd.read_csv(
            io.BytesIO("".join(f"{text}{_ROW_END}" for _, text in self).encode(errors="replace")),
            sep=SEPARATOR,
            lineterminator=_ROW_END,
            header=None,
            names=range(self[0].size),
            decimal=decimal,
            quoting=csv.QUOTE_NONE,
            skip_blank_lines=False,
            keep_default_na=False,
            na_values={*MISSING_VALUES, "NA", "NaN", "N/A", "#N/A", "NULL"},
            low_memory=False,
            **_EXACT,
        )


class FrameRows:
    """The same for a frame of numeric and text columns, whose index holds the line numbers."""

    def __init__(self, frame: pd.DataFrame, decimal: str | None) -> None:
        self.frame, self.decimal = frame, decimal

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, position: int) -> Row:
        values = self.frame.iloc[[position]].astype(object).to_numpy()[0]
        return Row.of(int(self.frame.index[position]), (as_text(x, self.decimal) for x in values))

    def __iter__(self) -> Iterator[Row]:
        return map(Row.of, self.lines(), zip(*map(self.column, self.frame), strict=True))

    def take(self, positions: Iterable[int]) -> "FrameRows":
        return FrameRows(self.frame.iloc[list(positions)], self.decimal)

    def lines(self) -> list[int]:
        return list(self.frame.index)

    def column(self, column: int) -> list[str]:
        values = self.frame[column].tolist()
        is_text = self.frame[column].dtype.kind == "O"
        return values if is_text else [as_text(value, self.decimal) for value in values]

    def typed(self, decimal: str) -> pd.DataFrame:
        return self.frame.reset_index(drop=True)
