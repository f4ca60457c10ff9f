"""From a file or a data frame to one table, and from that to the reader of its layout."""

from pathlib import Path

import pandas as pd

from torchfda._warnings import warn
from torchfda.datasets._curve_set import CurveSet
from torchfda.datasets._reading import sources
from torchfda.datasets._reading.archives import is_archive, read_archive
from torchfda.datasets._reading.decoding import decode
from torchfda.datasets._reading.header import settle_header
from torchfda.datasets._reading.layout import find_layout
from torchfda.datasets._reading.log import read_log
from torchfda.datasets._reading.long import read_long
from torchfda.datasets._reading.options import Options
from torchfda.datasets._reading.table import Table
from torchfda.datasets._reading.wide import read_columns, read_wide

_READERS = {"wide": read_wide, "long": read_long, "columns": read_columns}


def read_table(source: Path | pd.DataFrame | pd.Series, options: Options) -> CurveSet:
    if isinstance(source, pd.DataFrame | pd.Series):
        return _read(sources.frame_table(pd.DataFrame(source), options), options)
    if not isinstance(source, Path):
        raise TypeError(
            f"Curves are read from a file or a data frame, got {type(source).__name__}."
        )
    if source.suffix.lower() in (".xlsx", ".xlsm"):
        return _read(sources.workbook_table(source, options), options)
    if source.suffix.lower() in (".parquet", ".pq"):
        return _read(sources.parquet_table(source, options), options)
    options.refuse(["sheet"], "a text file")
    text, guessed = decode(source, options.encoding)
    content = (read_archive if is_archive(text, source.name) else sources.text_table)(text, options)
    data = _read(content, options) if isinstance(content, Table) else content
    classes = [label for labels in data.class_names.values() for label in labels]
    names = (*data.target_names, *data.channel_names, *classes, *(data.ids or ()))
    if guessed and (name := next((name for name in names if not name.isascii()), None)):
        warn(
            f"{source} is not UTF-8, so names such as {name!r} were read as Western European. "
            "Pass encoding='cp1252' if that is right, and the file's code page if not.",
            UserWarning,
        )
    return data


def _read(table: Table, options: Options) -> CurveSet:
    table = settle_header(table, options)
    if options.period is not None:
        return read_log(table, options)
    if options.time and len(options.time) > 1:
        raise ValueError("time must name one column, unless period= is given.")
    return _READERS[options.layout or find_layout(table, options)](table, options)
