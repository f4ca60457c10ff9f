"""`read_curves`: it checks the options and picks the reader."""

import numbers
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchfda._input import TensorLike, check_choice
from torchfda.datasets._curve_set import CurveSet
from torchfda.datasets._reading.arrays import ARRAY_SUFFIXES, read_arrays
from torchfda.datasets._reading.options import Options, Origin

if TYPE_CHECKING:
    import pandas as pd

_LISTS = ("targets", "values", "ids", "time", "missing", "skip_lines")


def read_curves(
    path: "str | os.PathLike[str] | pd.DataFrame",
    *,
    targets: str | int | Iterable[str | int] | None = None,
    layout: str | None = None,
    values: str | int | Iterable[str | int] | None = None,
    ids: str | int | Iterable[str | int] | None = None,
    time: str | int | Iterable[str | int] | None = None,
    grid: int | TensorLike | None = None,
    period: str | int | None = None,
    timezone: str | None = None,
    sheet: str | int | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    date_format: str | None = None,
    skip_lines: int | Iterable[int] | None = None,
) -> CurveSet:
    """Read curves from a table, a time-stamped log, a file of arrays or a data frame.

    An option left at None is worked out from the file. Where the file is ambiguous, the error names
    the line and the option that settles it. Columns are given by name or by position from 0. In an
    .npz, .pt or .mat file, `values`, `time`, `targets` and `ids` are keys.

    Args:
        path: A pandas data frame or a file: .xlsx, .parquet, .mat, .npy, .npz, .pt, or else text,
            which may be gzipped: a table such as CSV, a .ts file or ARFF. Or a folder with a table
            for each curve.
        targets: The columns to return as targets; by default all that have no other role.
        layout: "wide" (a curve a row), "long" (rows of curve, time and value) or "columns" (a
            curve a column).
        values: The columns that hold the values of the curves. In a long table or a log, several
            are the channels of (n, c, K) curves.
        ids: The columns that name the curves, or the sensors of a log.
        time: The column of the times. In a log, the date and the clock time may be several.
        grid: For a long table, the points to bin the times onto, or how many even points to use.
            For a log, how many.
        period: Cut a time-stamped log into curves of this length: "1D", "1W", "6h", "1M", "1Y" and
            the like, or a number of steps.
        timezone: Cut a log by the clock of this zone, such as "Europe/Paris". Stamps without an
            offset are its local times, unless their column is named like "time (UTC)".
        sheet: The sheet of a workbook, by name or by position from 0.
        header: Whether the first row of the table is a header.
        delimiter: The character between cells; " " stands for any run of blanks.
        decimal: The decimal mark, "." or ",". The other one then separates thousands.
        encoding: The encoding of the text, such as "cp1251".
        missing: Marks for a missing value, such as -999, beside the usual "", "NA" and "NaN".
        date_format: The format of dates, in the codes of `strptime`.
        skip_lines: Lines to leave out, counted from 1 as in an editor.

    Returns:
        A `CurveSet`, whose curves are (n, K) or (n, c, K), with NaN where a value is missing.

    Raises:
        ValueError: The file is damaged, ambiguous or too large, or holds Python objects.
        ImportError: A workbook or Parquet file needs the extra `torchfda[formats]`.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "spectra.csv")
        ...     _ = path.write_text("fat;850;860;870\\n22,5;2,6;NA;2,8\\n40,1;2,8;2,9;3,1\\n")
        ...     data = read_curves(path)
        >>> data.grid.tolist(), data.curves[0].tolist(), data.target_names
        ([850.0, 860.0, 870.0], [2.6, nan, 2.8], ('fat',))
    """
    return read_with_origin(**locals())[0]


def read_with_origin(path: Any, **given: Any) -> tuple[CurveSet, Origin | None]:
    """As `read_curves`, and with the place of the curves in their table, if they come from one."""
    given.update((name, _as_tuple(given.get(name))) for name in _LISTS)
    options = Options(**given)
    for name, choices in {"layout": ("wide", "long", "columns"), "decimal": (".", ",")}.items():
        if given.get(name) is not None:
            check_choice(given[name], name, choices)
    if options.delimiter is not None and len(options.delimiter) != 1:
        raise ValueError(f"delimiter must be one character, got {options.delimiter!r}.")
    if options.header not in (None, True, False) or type(options.header) is int:
        raise TypeError(f"header must be True or False, got {options.header!r}. See skip_lines.")
    if options.values == ():
        raise ValueError("values must name at least one column.")
    if options.period is None:
        options.refuse(["timezone"], "a table that is read without period=")
    source = Path(path).expanduser() if isinstance(path, str | os.PathLike) else path
    try:
        if isinstance(source, Path) and source.suffix.lower() in ARRAY_SUFFIXES:
            return read_arrays(source, options), None
        from torchfda.datasets._reading.sources import read_table  # it loads pandas

        return read_table(source, options)
    except ValueError as error:
        name = path if isinstance(source, Path) else "The data frame"
        raise ValueError(f"{name}: {error}") from error.__cause__


def _as_tuple(items: Any) -> tuple[Any, ...] | None:
    if items is None:
        return None
    items = [items] if isinstance(items, str) or not isinstance(items, Iterable) else items
    return tuple(int(item) if isinstance(item, numbers.Integral) else item for item in items)
