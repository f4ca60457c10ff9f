"""From the text of a table to rows of cells, without the titles and notes around them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple, TypeVar

from torchfda.datasets._reading.numbers import is_number, is_text
from torchfda.datasets._reading.options import check_size

# The earlier ones are less likely to occur inside a cell. A space stands for any run of blanks.
_DELIMITERS = "\t;|, "
_SAMPLE_LINES = 30
_SAMPLE_CELLS = 30

T = TypeVar("T")


class Row(NamedTuple):
    """Trimmed cells, and the line of the file on which they start, counted from 1."""

    line: int
    cells: list[str]


def spread(items: Sequence[T], count: int) -> Sequence[T]:
    """About `count` of the items, from all over."""
    return items[:: max(1, len(items) // count)]


def split_rows(text: str, delimiter: str | None, skip: Collection[int]) -> tuple[list[Row], str]:
    """Return the rows of the lines that are neither blank nor skipped, and the delimiter."""
    check_size(max(map(text.count, delimiter or _DELIMITERS[:-1])) + text.count("\n"))
    lines = [
        "\n" if number in skip else line
        for number, line in enumerate(io.StringIO(text, newline=None), 1)
    ]
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)):
        lines[0], delimiter = "\n", delimiter or declared[1]
    delimiter = delimiter or _find_delimiter(lines)
    if delimiter == " ":
        check_size(text.count(" ") - text.count("  "))
        lines = [line.strip().replace("\t", " ") + "\n" for line in lines]

    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            # A label may hold a line break, but a stray quote swallows whole rows.
            if reader.line_num > line and any(
                "\n" in cell and cell.count(delimiter) >= len(cells) - 1 for cell in cells
            ):
                raise csv.Error("a quotation mark is not closed")
            if len(cells) > 1 or "".join(cells).strip():
                rows.append(Row(line, [cell.strip() for cell in cells]))
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}. Correct it or pass skip_lines=[{line}].") from None
    return rows, delimiter


def _find_delimiter(lines: list[str]) -> str:
    """The delimiter that sets numbers free in most lines, and at best leaves nothing else."""
    sample = spread([line for line in lines if re.search(r"\d", line)], _SAMPLE_LINES)

    def merit(delimiter: str) -> tuple[bool, ...]:
        rows = [[cell.strip() for cell in line.strip().split(delimiter)] for line in sample]
        if delimiter == " ":
            rows = [list(filter(None, row)) for row in rows]
        rows = [[cell.strip('"') for cell in row[-_SAMPLE_CELLS:]] for row in rows if len(row) > 1]
        numeric = [row for row in rows if any(map(is_number, row))]
        pure = [row for row in numeric if not any(map(is_text, row))]
        half = len(sample) / 2
        return len(numeric) > half, len(pure) > half, bool(numeric), bool(rows)

    return max(_DELIMITERS, key=merit) if sample else ","


def table_rows(rows: list[Row], least_width: int) -> tuple[list[Row], list[Row]]:
    """Return the rows of the table, all of one length, and the titles that stood above them."""
    rows = [row for row in rows if any(row.cells)]
    if not rows:
        raise ValueError("the file is empty.")
    with_numbers = [row for row in spread(rows, 200) if any(map(is_number, row.cells))] or rows
    lengths = Counter(len(row.cells) for row in reversed(with_numbers))
    length = max(lengths, key=lambda length: length * lengths[length])
    rows = _without_comments(rows, length)
    width = max((_reach(row) for row in rows if len(row.cells) == length), default=0)

    start = next((i for i, row in enumerate(rows) if not _is_title(row, width)), len(rows))
    titles, rows = rows[:start], rows[start:]
    while len(rows) > 1 and _is_footnote(rows[-1], rows[:-1]):
        rows.pop()
    if not rows or width < least_width:
        raise ValueError("found no table of two or more columns. Pass delimiter= if there is one.")
    if _lacks_cell_for_row_names(rows, width):
        rows[0].cells.insert(0, "")
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            raise ValueError(
                f"line {line} has {len(cells)} cells, but the table has {width}: "
                f"{', '.join(cells)[:60]!r}. Correct it or pass skip_lines=[{line}]."
            )
        del cells[width:]
    return rows, titles


def _reach(row: Row) -> int:
    """The number of cells up to the last that is filled."""
    return next((i for i in range(len(row.cells), 0, -1) if row.cells[i - 1]), 0)


def _without_comments(rows: list[Row], length: int) -> list[Row]:
    """Drop lines that start with '#', apart from a header that `numpy.savetxt` marked so."""
    kept: list[Row] = []
    for position, (line, cells) in enumerate(rows):
        is_header = not kept and not any(
            row.cells[0].startswith("#") for row in rows[position + 1 : position + 2]
        )
        if cells[0] == "#" and len(cells) == length + 1 and is_header:
            kept.append(Row(line, cells[1:]))
        elif cells[0].startswith("# ") and len(cells) == length and is_header:
            kept.append(Row(line, [cells[0][2:].strip(), *cells[1:]]))
        elif not cells[0].startswith("#") or len(cells) == length:
            kept.append(Row(line, cells))
    return kept


def _is_title(row: Row, width: int) -> bool:
    filled = list(filter(None, row.cells))
    misfit = _reach(row) > width or _reach(row) < width - 1
    # Above an index and one column, a header has one cell as well.
    misfit |= len(filled) == 1 and width > 1 + (not row.cells[0])
    return is_text(filled[0]) and (misfit or filled[0].endswith(":"))


def _is_footnote(row: Row, above: list[Row]) -> bool:
    """Whether `row` is a lone remark, rather than a named curve without values or a cut-off row."""
    first = row.cells[0]
    if _reach(row) > 1 or not is_text(first):
        return False
    if first == "```":
        return True
    others = [other.cells[0] for other in spread(above[1:], 200) if _reach(other) > 1]
    return " " in first and not any(" " in other for other in others)


def _lacks_cell_for_row_names(rows: list[Row], width: int) -> bool:
    """R's `write.table` puts no cell above the row names."""
    names = [row.cells[0] for row in rows[1:]]
    return (
        len(rows[0].cells) == width - 1
        and len(set(names)) == len(names)
        and all(name.isdigit() or is_text(name) for name in names)
    )
