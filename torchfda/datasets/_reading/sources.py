"""From text, a workbook, Parquet, a frame or a folder to a `Table`, and on to its reader."""

import datetime
import re
import sys
import warnings
import zipfile
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from torchfda._warnings import warn
from torchfda.datasets._curve_set import CurveSet
from torchfda.datasets._reading import archives
from torchfda.datasets._reading.header import split_header
from torchfda.datasets._reading.layout import find_layout
from torchfda.datasets._reading.log import read_log
from torchfda.datasets._reading.long import read_long
from torchfda.datasets._reading.numbers import infer_format, is_number, number_format
from torchfda.datasets._reading.options import Options, Origin, check_size, loading
from torchfda.datasets._reading.rows import FrameRows, Row, TextRows, as_text, column_text, spread
from torchfda.datasets._reading.table import Table
from torchfda.datasets._reading.text import decode, split_rows, table_rows
from torchfda.datasets._reading.wide import read_columns, read_wide

_READERS = {"wide": read_wide, "long": read_long, "columns": read_columns}


def read_table(source: Path | pd.DataFrame, options: Options) -> tuple[CurveSet, Origin | None]:
    """Read any source but a file of arrays. Files of whole series, such as .ts, have no origin."""
    if isinstance(source, pd.DataFrame | pd.Series):
        return _read(_frame_table(pd.DataFrame(source), options), options)
    if not isinstance(source, Path):
        raise TypeError(f"path must be a file or a data frame, got {type(source).__name__}.")
    if source.is_dir():
        return _read_folder(source, options)
    content, guessed = _load(source, options)
    data, origin = _read(content, options) if isinstance(content, Table) else (content, None)
    classes = [label for labels in data.class_names.values() for label in labels]
    names = (*data.target_names, *data.channel_names, *classes, *(data.ids or ()))
    if guessed and (name := next((name for name in names if not name.isascii()), None)):
        warn(
            f"{source} is not UTF-8, so names such as {name!r} were read as Western European. "
            "Pass encoding='cp1252' if that is right, and the file's code page if not.",
            UserWarning,
        )
    return data, origin


def _load(path: Path, options: Options) -> tuple[Table | CurveSet, bool]:
    """The content of a file, and whether its encoding had to be guessed."""
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        return _workbook_table(path, options), False
    if path.suffix.lower() in (".parquet", ".pq"):
        return _parquet_table(path, options), False
    options.refuse(["sheet"], "a text file")
    text, guessed = decode(path, options.encoding)
    if archives.is_archive(text, path.name):
        return archives.read_archive(text, options), guessed
    table = _text_table(text, options)
    return archives.read_ucr(table, path.name, options) or table, guessed


def _read(table: Table, options: Options) -> tuple[CurveSet, Origin]:
    table = split_header(table, options)
    if options.period is not None:
        return read_log(table, options)
    if options.time and len(options.time) > 1:
        raise ValueError("time must name one column, unless period= is given.")
    return _READERS[options.layout or find_layout(table, options)](table, options)


def _read_folder(folder: Path, options: Options) -> tuple[CurveSet, Origin]:
    """Stack the files into one long table or log, with their names in a last column, "file"."""
    files = sorted(path for path in folder.iterdir() if path.is_file() and path.name[0] not in ".~")
    if not files:
        raise ValueError("the folder holds no file.")
    suffix = Counter(path.suffix.lower() for path in files).most_common(1)[0][0]
    if others := [path.name for path in files if path.suffix.lower() != suffix]:
        warn(f"Only the *{suffix} files are read, and not {', '.join(others[:5])}.", UserWarning)
    rows, tables = TextRows(), []
    for path in (path for path in files if path.name not in others):
        try:
            tables.append(table := _table_of_folder(path, options))
            if table.names != tables[0].names:
                raise ValueError(f"all files need the same names of columns: {tables[0].names}.")
        except ValueError as error:
            raise ValueError(f"{path.name}: {error}") from None
        name = as_text(Path(path.name.removesuffix(".gz")).stem)
        rows += (Row.of(row.line, [row.text, name]) for row in table.rows)
    table = Table(rows, table.format, header=Row.of(table.line, [*table.names, "file"]))
    if options.period is not None:
        return read_log(table, options)
    options.refuse(["layout"], "a folder")
    time = options.time or tuple(table.named[:1])
    return read_long(table, replace(options, ids=options.ids or (-1,), time=time))


def _table_of_folder(path: Path, options: Options) -> Table:
    table = _load(path, options)[0]
    if not isinstance(table, Table) or (table.width > len(table.rows) and not options.period):
        raise ValueError("a file of a folder must be a table with a row for each time.")
    if options.header is None:  # rows of a time and a value are no grid
        options = replace(options, header=not any(map(is_number, table.rows[0].cells)))
    table = split_header(table, options)
    # Once the files are stacked, an error could not tell in which one a bad number stands.
    table.numbers(list(filter(table.holds_quantity, range(table.width))) or [0])
    return table


def _text_table(text: str, options: Options) -> Table:
    """Find the table in `text`, and how it writes its numbers."""
    every_row, delimiter = split_rows(text, options.delimiter, options.skip_lines or ())
    rows, titles = table_rows(every_row, 2 if options.period is None else 1)
    empty = [n for n, row in every_row if not row.strip() and rows[0].line < n < rows[-1].line]
    # The first row may be a header, which need not follow the format of the values.
    sample = spread(rows[1:] or rows, 50) if options.decimal is None else []
    split = (row.cells for row in sample)
    cells = [cell for row in split for cell in (*row[:10], *spread(row[10:], 40))]
    decimal, grouped, doubt = infer_format(cells, delimiter)
    form = number_format(options, decimal, grouped)
    if doubt:
        line = next(row.line for row in sample if doubt in row.cells)
        raise ValueError(f"line {line}: {form.complaint(doubt)}")
    return Table(rows, form, titles, empty)


def _frame_table(frame: pd.DataFrame, options: Options) -> Table:
    """The names of the columns are line 1. An index that is more than a count comes first."""
    options.refuse(["sheet", "delimiter", "encoding"], "a data frame or a Parquet file")
    check_size(frame.size)
    if frame.index.names != [None] or not frame.index.equals(pd.RangeIndex(len(frame))):
        names = ["" if name is None else name for name in frame.index.names]
        kept = [i for i, name in enumerate(names) if name not in list(frame.columns)]
        index = frame.index.to_frame(index=False).set_axis(names, axis=1).iloc[:, kept]
        frame = pd.concat([index, frame.reset_index(drop=True)], axis=1)
    header, skipped = [as_text(x, options.decimal) for x in frame], options.skip_lines or ()
    frame = frame.set_axis(range(len(header)), axis=1).set_axis(range(2, len(frame) + 2))
    classes = {i for i, kind in enumerate(frame.dtypes) if isinstance(kind, pd.CategoricalDtype)}
    for i in (i for i, dtype in enumerate(frame.dtypes) if dtype.kind not in "fiu"):
        frame[i] = column_text(frame[i].tolist(), options.decimal)
    if (frame := frame[~frame.index.isin(skipped)]).empty:
        raise ValueError("the table is empty.")
    table = Table(FrameRows(frame, options.decimal), number_format(options), classes=classes)
    has_header = 1 not in skipped and options.header is not False
    return table.with_header(Row.of(1, header)) if has_header else table


def _parquet_table(path: Path, options: Options) -> Table:
    with loading("this is no Parquet file, or it is damaged ({})."):
        import pyarrow.parquet

        layout = pyarrow.parquet.read_metadata(path)
        groups = [layout.row_group(i) for i in range(layout.num_row_groups)]
        check_size(sum(g.column(i).num_values for g in groups for i in range(g.num_columns)))
        check_size(sum(group.total_byte_size for group in groups), "bytes")
        frame = pd.read_parquet(path, engine="pyarrow")
    return _frame_table(frame, options)


def _workbook_table(path: Path, options: Options) -> Table:
    """The rows of a sheet are its lines, and may hold titles and notes as a text file does."""
    options.refuse(["delimiter", "encoding"], "a workbook")
    with loading("this is no workbook, or it is damaged ({})."), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it cannot keep
        with zipfile.ZipFile(path) as archive:
            check_size(sum(member.file_size for member in archive.infolist()), "bytes")
        with pd.ExcelFile(path, engine="openpyxl") as file:
            names, sheet = file.sheet_names, options.sheet
            if sheet not in names:
                sheet = {str(i): name for i, name in enumerate(names)}.get(str(sheet), sheet)
            sheets = {n: _sheet_rows(file.book[n], options) for n in names if sheet in (None, n)}
    if not sheets:
        raise ValueError(f"sheet={sheet!r} must be one of {names}, or a position from 0.")
    # A sheet without a number holds notes.
    names = [name for name in sheets if any(any(map(is_number, x.cells)) for x in sheets[name])]
    if not names:
        raise ValueError("found no sheet with numbers.")
    if len(names) > 1:
        raise ValueError(f"the sheets {names} all hold numbers. Pass one of them as sheet=.")
    rows, titles = table_rows(sheets[names[0]], 2 if options.period is None else 1)
    return Table(rows, number_format(options), titles)


def _sheet_rows(page: Any, options: Options) -> list[Row]:
    """Row by row: `pandas.read_excel` would first fill the rectangle up to the farthest cell."""
    page.reset_dimensions()
    sheet, margin, width = {}, sys.maxsize, 0
    for line, values in enumerate(page.values, 1):
        filled = [i for i, value in enumerate(values) if as_text(value)]
        if filled and line not in (options.skip_lines or ()):
            margin, width = min(margin, filled[0]), max(width, filled[-1] + 1)
            sheet[line] = values[:width]
            check_size(width * len(sheet))
    padded = [(*values, *[None] * width)[:width] for values in sheet.values()]
    frame = pd.DataFrame(padded, list(sheet), dtype=object).iloc[:, margin:]
    frame = _unmerged(frame, page)
    rows = frame.to_numpy().copy()
    for values in rows:  # after other clock times, Excel's first day stands for 24:00
        if any(isinstance(value, datetime.time) for value in values):
            values[1:][values[1:] == datetime.datetime(1900, 1, 1)] = "24:00"
    columns = (column_text(values, options.decimal) for values in rows.T)
    return list(map(Row.of, frame.index, zip(*columns, strict=True)))


def _unmerged(frame: pd.DataFrame, page: Any) -> pd.DataFrame:
    """Undo the merged cells of a sheet, in which pandas writes a `MultiIndex`."""
    with page._get_source() as source:  # a read-only sheet does not list them
        merged = re.findall(rb'mergeCell ref="([A-Z]+)(\d+):[A-Z]+(\d+)"', source.read())
    for letters, *lines in merged:
        column = sum(26**i * (letter - 64) for i, letter in enumerate(letters[::-1])) - 1
        top, bottom = map(int, lines)
        if column in frame and top in frame.index:
            frame.loc[top:bottom, column] = frame.at[top, column]
            # Below a header of two levels, the names of the index have a row to themselves.
            below = frame.loc[top + 1 : top + 2]
            if top == bottom and len(below) == 2 and below.loc[top + 2, column:].isna().all():
                frame.loc[top + 1, : column - 1] = below.loc[top + 2, : column - 1]
                frame = frame.drop(top + 2)
    return frame
