"""From each kind of source to a `Table`: text, a data frame, Parquet or a workbook."""

import datetime
import re
import sys
import warnings
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from torchfda.datasets._reading.delimited import split_rows, table_rows
from torchfda.datasets._reading.numbers import infer_format, is_number, number_format
from torchfda.datasets._reading.options import Options, check_size, loading
from torchfda.datasets._reading.rows import FrameRows, Row, as_text, column_text, spread
from torchfda.datasets._reading.table import Table


def text_table(text: str, options: Options) -> Table:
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


def frame_table(frame: pd.DataFrame, options: Options) -> Table:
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
    return (
        table if 1 in skipped or options.header is False else table.with_header(Row.of(1, header))
    )


def parquet_table(path: Path, options: Options) -> Table:
    with loading("this is no Parquet file, or it is damaged ({})."):
        import pyarrow.parquet

        layout = pyarrow.parquet.read_metadata(path)
        groups = [layout.row_group(i) for i in range(layout.num_row_groups)]
        check_size(sum(g.column(i).num_values for g in groups for i in range(g.num_columns)))
        check_size(sum(group.total_byte_size for group in groups), "bytes")
        frame = pd.read_parquet(path, engine="pyarrow")
    return frame_table(frame, options)


def workbook_table(path: Path, options: Options) -> Table:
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
