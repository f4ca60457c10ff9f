"""Every kind of table, as the same rectangle of text."""

import datetime
import sys
import unicodedata
import warnings
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from torchfda.datasets._reading.dialect import Row, split_rows, spread, table_rows
from torchfda.datasets._reading.numbers import infer_format, is_number, number_format
from torchfda.datasets._reading.options import Options, check_size, loading
from torchfda.datasets._reading.table import Table


def text_table(text: str, options: Options) -> Table:
    """Find the table in `text`, and how it writes its numbers."""
    every_row, delimiter = split_rows(text, options.delimiter, options.skip_lines or ())
    rows, titles = table_rows(every_row, 2 if options.period is None else 1)
    empty_lines = [
        line for line, cells in every_row if rows[0].line < line < rows[-1].line and not any(cells)
    ]
    # The first row may be a header, which need not follow the format of the values.
    sample = spread(rows[1:] or rows, 200) if options.decimal is None else []
    cells = [cell for row in sample for cell in (*row.cells[:10], *spread(row.cells[10:], 40))]
    decimal, grouped, doubt = infer_format(cells, delimiter)
    form = number_format(options, decimal, grouped)
    if doubt:
        line = next(row.line for row in sample if doubt in row.cells)
        raise ValueError(f"line {line}: {form.complaint(doubt)}")
    return Table(rows, form, titles, empty_lines)


def frame_table(frame: pd.DataFrame, options: Options) -> Table:
    """The names of the columns are line 1. An index that is more than a count comes first."""
    options.refuse(["sheet", "delimiter", "encoding"], "a data frame or a Parquet file")
    check_size(frame.size)
    if frame.index.names != [None] or not frame.index.equals(pd.RangeIndex(len(frame))):
        names = ["" if name is None else name for name in frame.index.names]
        kept = [i for i, name in enumerate(names) if name not in list(frame.columns)]
        index = frame.index.to_frame(index=False).set_axis(names, axis=1).iloc[:, kept]
        frame = pd.concat([index, frame.reset_index(drop=True)], axis=1)
    cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    rows = [
        Row(line, [_text(cell, options.decimal) for cell in row])
        for line, row in enumerate([frame.columns, *cells], 1)
        if line not in (options.skip_lines or ()) and (line > 1 or options.header is not False)
    ]
    if not rows or frame.empty:
        raise ValueError("the table is empty.")
    classes = {i for i, kind in enumerate(frame.dtypes) if isinstance(kind, pd.CategoricalDtype)}
    table = Table(rows, number_format(options), classes=classes)
    return table.with_header() if rows[0].line == 1 else table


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
    names = [name for name in sheets if any(any(map(is_number, c)) for _, c in sheets[name])]
    if not names:
        raise ValueError("found no sheet with numbers.")
    if len(names) > 1:
        raise ValueError(f"the sheets {names} all hold numbers. Pass one of them as sheet=.")
    rows, titles = table_rows(sheets[names[0]], 2 if options.period is None else 1)
    return Table(rows, number_format(options), titles)


def _sheet_rows(page: Any, options: Options) -> list[Row]:
    """Row by row: `pandas.read_excel` would first fill the rectangle up to the farthest cell."""
    page.reset_dimensions()
    rows, margin, width = [], sys.maxsize, 0
    for line, values in enumerate(page.values, 1):
        cells = [_text(value, options.decimal) for value in values]
        # After other clock times, Excel's first day stands for 24:00.
        if any(isinstance(value, datetime.time) for value in values) and "1900-01-01" in cells[1:]:
            cells[cells.index("1900-01-01", 1)] = "24:00"
        filled = [i for i, cell in enumerate(cells) if cell]
        if filled and line not in (options.skip_lines or ()):
            margin, width = min(margin, filled[0]), max(width, filled[-1] + 1)
            rows.append(Row(line, cells[:width]))
            check_size(width * len(rows))
    return [Row(line, (cells + [""] * width)[margin:width]) for line, cells in rows]


def _text(value: Any, decimal: str | None) -> str:
    """A cell as a CSV file would have it, without loss."""
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0").replace(".", decimal or ".")
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, tuple):
        return " ".join(_text(level, decimal) for level in value).strip()
    return "" if value is None else unicodedata.normalize("NFC", str(value).strip())
