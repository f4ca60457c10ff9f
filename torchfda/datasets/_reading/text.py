"""From bytes to text, and on to the rows of a table, without the titles and notes around them."""

import codecs
import csv
import gzip
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path

from torchfda.datasets._reading.numbers import is_number, is_text
from torchfda.datasets._reading.options import check_size, loading
from torchfda.datasets._reading.rows import SEPARATOR, Row, TextRows, spread, without_separators

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1\x15": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"MATLAB 5": "a MATLAB file",
    b"\x93NUMPY": "a NumPy array without the suffix .npy",
    b"\x80": "a pickle, which could run code",
}
_SUPPORTED = "Save it as CSV, .xlsx, .parquet, .mat, .npy, .npz or .pt, under that suffix."
# The earlier ones are less likely to occur inside a cell. A space stands for any run of blanks.
_DELIMITERS = "\t;|, "
_SAMPLE_SIZE = 30  # lines, and cells of each


def decode(path: Path, encoding: str | None) -> tuple[str, bool]:
    """Return the text, and whether its code page is a guess.

    Numbers read alike in all legacy code pages, so a wrong guess can spoil names only.
    """
    check_size(path.stat().st_size, "bytes")
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        with loading("the gzip file is damaged ({})."), gzip.open(path) as file:
            while file.read(2**20):
                check_size(file.tell(), "bytes")
            data = gzip.decompress(data)
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start) and encoding is None:
            raise ValueError(f"this is {kind}. {_SUPPORTED}")

    encoding = encoding or _marked_encoding(data)
    guessed = False
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not one that Python knows.") from None
    except UnicodeDecodeError as error:
        if encoding:
            line = data.count(b"\n", 0, error.start) + 1
            raise ValueError(
                f"line {line}: {data[error.start : error.end]!r} is not valid {encoding}. "
                "Pass the file's encoding, such as encoding='cp1252'."
            ) from None
        text, guessed = "".join(map(_decode_line, data.splitlines(keepends=True))), True
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"line {line} holds a NUL byte, so this is not plain text. {_SUPPORTED}")
    if re.match(r"\W*##\s*(TITLE|JCAMP-?DX)\s*=", text[:99], re.IGNORECASE):
        raise ValueError(f"this is JCAMP-DX, whose lines are no rows of a table. {_SUPPORTED}")
    # Joined files have byte-order marks inside, and DOS ends a file with Ctrl-Z.
    return unicodedata.normalize("NFC", text.replace("\ufeff", "").rstrip("\x1a")), guessed


def _decode_line(line: bytes) -> str:
    """A file that was edited in two programs may have two encodings."""
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="backslashreplace")


def _marked_encoding(data: bytes) -> str | None:
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if data.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each ASCII character.
    start = data[:1000]
    for offset, encoding in enumerate(["utf-16-be", "utf-16-le"]):
        if start[offset::2].count(0) > 0.4 * len(start) > 2 * start[1 - offset :: 2].count(0):
            return encoding
    return None


def split_rows(text: str, delimiter: str | None, skip: Collection[int]) -> tuple[list[Row], str]:
    """Return the rows of the lines that are neither blank nor skipped, and the delimiter."""
    text = re.sub("\r\n?", "\n", text) if "\r" in text else text
    check_size(text.count("\n"))
    lines = without_separators(text).removesuffix("\n").split("\n")
    lines = ["" if number in skip else line for number, line in enumerate(lines, 1)]
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):
        lines[0], delimiter = "", delimiter or declared[1]
    delimiter = delimiter or _find_delimiter(lines)
    if delimiter == " ":
        lines = [" ".join(filter(None, x.strip().replace("\t", " ").split(" "))) for x in lines]

    rows, numbered = [], enumerate(lines, 1)
    for number, line in numbered:
        if '"' in line:
            following = (f"{x}\n" for _, x in itertools.chain([(number, line)], numbered))
            row = Row.of(number, _quoted_cells(number, following, delimiter))
        else:
            row = Row(number, line.replace(delimiter, SEPARATOR))
        if SEPARATOR in row.text or row.text.strip():
            rows.append(row)
    return rows, delimiter


def _quoted_cells(line: int, lines: Iterator[str], delimiter: str) -> list[str]:
    """Read one row, which takes several of the `lines` if a quoted cell holds a line break."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        cells = next(reader)
        # A label may hold a line break, but a stray quote swallows whole rows.
        broken = [cell for cell in cells if "\n" in cell] if reader.line_num > 1 else []
        if any(cell.count(delimiter) >= len(cells) - 1 for cell in broken):
            raise csv.Error("a quotation mark is not closed")
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}. Correct it or pass skip_lines=[{line}].") from None
    return cells


def _find_delimiter(lines: list[str]) -> str:
    """The delimiter that splits most lines into numbers, and at best into nothing else."""
    sample = spread(list(filter(re.compile(r"\d").search, lines)), _SAMPLE_SIZE)

    def merit(delimiter: str) -> tuple[bool, ...]:
        rows = [line.strip().split(delimiter) for line in sample]
        if delimiter == " ":
            rows = [list(filter(str.strip, row)) for row in rows]
        rows = [[x.strip().strip('"') for x in row[-_SAMPLE_SIZE:]] for row in rows if len(row) > 1]
        numeric = [row for row in rows if any(map(is_number, row))]
        pure = [row for row in numeric if not any(map(is_text, row))]
        half = len(sample) / 2
        return len(numeric) > half, len(pure) > half, bool(numeric), bool(rows)

    return max(_DELIMITERS, key=merit) if sample else ","


def table_rows(rows: list[Row], least_width: int) -> tuple[TextRows, list[Row]]:
    """Return the rows of the table, all of one size, and the titles that stood above them."""
    rows = [row for row in rows if row.text.strip()]
    if not rows:
        raise ValueError("the file is empty.")
    with_numbers = [row for row in spread(rows, 50) if any(map(is_number, row.cells))] or rows
    sizes = Counter(row.size for row in reversed(with_numbers))
    size = max(sizes, key=lambda size: size * sizes[size])
    rows, width = _without_comments(rows, size), 0
    for row in rows:  # a delimiter at the end of every line adds no column
        width = max(width, row.filled_size) if width < size and row.size == size else width
    check_size(width * len(rows))

    start = next((i for i, row in enumerate(rows) if not _is_title(row, width)), len(rows))
    titles, rows = rows[:start], rows[start:]
    while len(rows) > 1 and _is_footnote(rows[-1], rows[:-1]):
        rows.pop()
    if not rows or width < least_width:
        raise ValueError("found no table of two or more columns. Pass delimiter= if there is one.")
    if rows[0].size == width - 1 and _has_row_names(rows[1:]):  # as R's write.table leaves them
        rows[0] = Row(rows[0].line, SEPARATOR + rows[0].text)
    return TextRows(row if row.size == width else _trimmed(row, width) for row in rows), titles


def _trimmed(row: Row, width: int) -> Row:
    if not row.filled_size <= width <= row.size:
        raise ValueError(
            f"line {row.line} has {row.size} cells, but the table has {width}: "
            f"{', '.join(row.cells)[:60]!r}. Correct it or pass skip_lines=[{row.line}]."
        )
    return Row.of(row.line, row.cells[:width])


def _without_comments(rows: list[Row], size: int) -> list[Row]:
    """Drop lines that start with '#', apart from a header that `numpy.savetxt` marked so."""
    kept: list[Row] = []
    marked = [row.text.lstrip(" \t").startswith("#") for row in rows] + [False]
    for row, is_marked, next_is_marked in zip(rows, marked, marked[1:], strict=False):
        if is_marked and not kept and not next_is_marked:
            first, *rest = row.cells
            if first == "#" and len(rest) == size:
                row = Row.of(row.line, rest)
            elif first.startswith("# "):
                row = Row.of(row.line, [first[2:], *rest])
        if not is_marked or row.size == size:
            kept.append(row)
    return kept


def _is_title(row: Row, width: int) -> bool:
    filled = list(filter(None, row.cells))
    misfit = not width - 1 <= row.filled_size <= width
    # Above an index and one column, a header has one cell as well.
    misfit |= len(filled) == 1 and width > 1 + (not row.cells[0])
    return is_text(filled[0]) and (misfit or filled[0].endswith(":"))


def _is_footnote(row: Row, above: list[Row]) -> bool:
    """Whether `row` is a lone remark, rather than a named curve without values or a cut-off row."""
    first = row.cells[0]
    if row.filled_size > 1 or not is_text(first):
        return False
    others = [other.cells[0] for other in spread(above[1:], 200) if other.filled_size > 1]
    return first == "```" or (" " in first and not any(" " in other for other in others))


def _has_row_names(rows: list[Row]) -> bool:
    names = TextRows(rows).column(0)
    return len(set(names)) == len(names) and all(x.isdigit() or is_text(x) for x in names)
