"""From a file, a folder or a data frame to one table, and on to the reader of its layout."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import pandas as pd

from torchfda._warnings import warn
from torchfda.datasets._curve_set import CurveSet
from torchfda.datasets._reading import archives, sources
from torchfda.datasets._reading.decoding import decode
from torchfda.datasets._reading.header import split_header
from torchfda.datasets._reading.layout import find_layout
from torchfda.datasets._reading.log import read_log
from torchfda.datasets._reading.long import read_long
from torchfda.datasets._reading.numbers import is_number
from torchfda.datasets._reading.options import Options, Origin
from torchfda.datasets._reading.rows import Row, TextRows, as_text
from torchfda.datasets._reading.table import Table
from torchfda.datasets._reading.wide import read_columns, read_wide

_READERS = {"wide": read_wide, "long": read_long, "columns": read_columns}


def read_table(source: Path | pd.DataFrame, options: Options) -> tuple[CurveSet, Origin | None]:
    """Read any source but a file of arrays. Files of whole series, such as .ts, have no origin."""
    if isinstance(source, pd.DataFrame | pd.Series):
        return _read(sources.frame_table(pd.DataFrame(source), options), options)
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
        return sources.workbook_table(path, options), False
    if path.suffix.lower() in (".parquet", ".pq"):
        return sources.parquet_table(path, options), False
    options.refuse(["sheet"], "a text file")
    text, guessed = decode(path, options.encoding)
    if archives.is_archive(text, path.name):
        return archives.read_archive(text, options), guessed
    table = sources.text_table(text, options)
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
