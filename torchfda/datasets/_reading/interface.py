"""`read_curves`: it checks the options and picks the reader."""

import numbers
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torchfda._input import TensorLike, check_choice
from torchfda._warnings import warn
from torchfda.datasets._curve_set import CurveSet
from torchfda.datasets._reading.arrays import ARRAY_SUFFIXES, read_arrays
from torchfda.datasets._reading.columns import read_columns
from torchfda.datasets._reading.decoding import decode
from torchfda.datasets._reading.header import has_header
from torchfda.datasets._reading.layout import find_layout
from torchfda.datasets._reading.long import read_long
from torchfda.datasets._reading.numbers import is_text
from torchfda.datasets._reading.options import Options
from torchfda.datasets._reading.table import Table, parse_table
from torchfda.datasets._reading.wide import read_wide

_READERS = {"wide": read_wide, "long": read_long, "columns": read_columns}


def read_curves(
    path: str | os.PathLike[str],
    *,
    targets: str | int | Iterable[str | int] | None = None,
    layout: str | None = None,
    values: str | int | Iterable[str | int] | None = None,
    ids: str | int | None = None,
    time: str | int | None = None,
    grid: int | TensorLike | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    date_format: str | None = None,
    skip_lines: int | Iterable[int] | None = None,
) -> CurveSet:
    """Read curves from a .npy, .npz or .pt file, or from a table of text such as a CSV file.

    An option left at None is worked out from the file. Where the file is ambiguous, the error names
    the line and the option that settles it. Columns are given by name or by position from 0. In an
    .npz file or a saved dict, `values`, `time`, `targets` and `ids` are keys.

    Args:
        path: The file. Any suffix but .npy, .npz, .pt and .pth means a table, which may be gzipped.
        targets: The columns to return as targets; by default all that have no other role.
        layout: "wide" (a curve a row), "long" (rows of curve, time and value) or "columns" (a
            curve a column).
        values: The columns that hold the values of the curves. In a long table, several are the
            channels of (n, c, K) curves.
        ids: The column that names the curves.
        time: The column of the times, in the layouts "long" and "columns".
        grid: For a long table, the points to bin the times onto, or how many even points to use.
        header: Whether the first row of the table is a header.
        delimiter: The character between cells; " " stands for any run of blanks.
        decimal: The decimal mark, "." or ",". The other one then separates thousands.
        encoding: The encoding of the text, such as "cp1251".
        missing: Marks for a missing value, such as -999, beside the usual "", "NA" and "NaN".
        date_format: The format of dates, in the codes of `strptime`.
        skip_lines: Lines to leave out, counted from 1 as in an editor.

    Raises:
        ValueError: The file is damaged or ambiguous, or holds Python objects.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "spectra.csv")
        ...     _ = path.write_text("fat;850;860;870\\n22,5;2,6;NA;2,8\\n40,1;2,8;2,9;3,1\\n")
        ...     data = read_curves(path)
        >>> data.grid.tolist(), data.curves[0].tolist(), data.target_names
        ([850.0, 860.0, 870.0], [2.6, nan, 2.8], ('fat',))
    """
    if layout is not None:
        check_choice(layout, "layout", tuple(_READERS))
    if decimal is not None:
        check_choice(decimal, "decimal", (".", ","))
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character, got {delimiter!r}.")
    if header not in (None, True, False) or type(header) is int:
        raise TypeError(f"header must be True or False, got {header!r}. See also skip_lines.")
    options = Options(
        layout=layout,
        targets=_as_tuple(targets),
        values=_as_tuple(values),
        ids=ids,
        time=time,
        grid=grid,
        header=header,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        missing=_as_tuple(missing),
        date_format=date_format,
        skip_lines=_as_tuple(skip_lines),
    )
    if options.values == ():
        raise ValueError("values must name at least one column.")
    file = Path(path).expanduser()
    try:
        if file.suffix.lower() in ARRAY_SUFFIXES:
            return read_arrays(file, options)
        return _read_table(file, options)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error.__cause__


def _as_tuple(items: Any) -> tuple[Any, ...] | None:
    if items is None:
        return None
    items = [items] if isinstance(items, str) or not isinstance(items, Iterable) else items
    return tuple(int(item) if isinstance(item, numbers.Integral) else item for item in items)


def _read_table(path: Path, options: Options) -> CurveSet:
    text, guessed_encoding = decode(path.read_bytes(), options.encoding)
    table = parse_table(text, options)
    if has_header(table, options.layout) if options.header is None else options.header:
        table = table.with_header()
        table.refuse_second_header()
    else:
        _refuse_lost_rows(table)
    table.refuse_summary_row()
    data = _READERS[options.layout or find_layout(table, options)](table, options)
    if guessed_encoding:
        _warn_of_guessed_names(data, path)
    return data


def _refuse_lost_rows(table: Table) -> None:
    """With no header below it, a supposed title may be a broken header or a curve with gaps."""
    for line, cells in table.titles:
        filled = list(filter(None, cells))
        like_a_curve = len(cells) >= table.width and is_text(table.rows[0].cells[0])
        if like_a_curve or 2 * len(filled) >= max(table.width, 4):
            raise ValueError(
                f"line {line} ({', '.join(filled)[:60]}) does not fit the {table.width} columns "
                f"below it. Pass skip_lines=[{line}] if it is a title, or else complete it."
            )


def _warn_of_guessed_names(data: CurveSet, path: Path) -> None:
    classes = [label for labels in data.class_names.values() for label in labels]
    for name in (*data.target_names, *data.channel_names, *classes, *(data.ids or ())):
        if not name.isascii():
            warn(
                f"{path} is not UTF-8, so names such as {name!r} were read as Western European. "
                "Pass encoding='cp1252' if that is right, and the file's code page if not.",
                UserWarning,
            )
            return
