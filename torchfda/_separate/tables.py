"""The results as CSV files, in the ids and units of the input."""

import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from torchfda._separate.results import COVERAGE, Results
from torchfda._separate.source import Source, plain

# A header, or None, and the columns below it. A column holds floats, or else any objects.
Columns = tuple[Sequence[Any] | None, Sequence[np.ndarray]]

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")
_SIGNED_NUMBER = re.compile(r"[+-]\d+(:\d\d)*(\.\d+)?([eE][+-]?\d+)?")
_CELLS_AT_ONCE = 500_000


# What each table holds, and how to build it.
_TABLES: dict[str, tuple[str, Callable[[Results], Columns]]] = {
    "result.csv": ("your table, with its gaps filled", lambda r: _wide(r, r.filled.values)),
    "lower.csv": (
        f"the same, at the lower end of a {COVERAGE:.0%} interval",
        lambda r: _wide(r, r.filled.lower),
    ),
    "upper.csv": ("the same, at the upper end", lambda r: _wide(r, r.filled.upper)),
    "smooth.csv": ("the smooth part of each curve", lambda r: _curves(r, r.smooth)),
    "smooth_std.csv": ("its standard error, as in the bands", lambda r: _curves(r, r.smooth_std)),
    "rough.csv": ("the rest of each curve", lambda r: _curves(r, r.filled.values - r.smooth)),
    "filled.csv": ("the curves with their gaps filled", lambda r: _curves(r, r.filled.values)),
    "scores.csv": ("how much of each component a curve has", lambda r: _scores(r)),
    "outliers.csv": ("whether each curve is odd, and its spikes", lambda r: _outliers(r)),
    "components.csv": ("the mean and the smooth components", lambda r: _components(r)),
}


def tables_of(source: Source) -> dict[str, tuple[str, Callable[[Results], Columns]]]:
    """The tables for this input. A long result.csv has the intervals in columns of its own."""
    if source.layout != "long":
        return _TABLES
    text = f"your rows and the missing ones, filled, with a {COVERAGE:.0%} interval and both parts"
    return {"result.csv": (text, _long)} | dict(list(_TABLES.items())[3:])


def long_column(results: Results, column: int) -> dict[str, np.ndarray]:
    """What a long result.csv holds for one measured column, by the suffix of its name."""
    source = results.source
    measured = source.measured[:, column]
    missing, smooth = np.isnan(measured), source.by_row(results.smooth, column)
    values, lower, upper = (
        np.where(missing, source.by_row(x, column), measured) for x in results.filled
    )
    columns = {
        "": values,
        "_was_filled": missing & ~np.isnan(values),
        "_lower": lower,
        "_upper": upper,
    }
    return columns | {"_smooth": smooth, "_rough": values - smooth}


def _long(results: Results) -> Columns:
    source = results.source
    header, columns = list(source.header or ()), list(source.cells.values())
    for index, name in enumerate(source.columns or results.channels):
        own = long_column(results, index)
        header, columns = header + [name + suffix for suffix in own], columns + list(own.values())
    return header, columns


def _wide(results: Results, values: np.ndarray) -> Columns:
    source = results.source
    values = values[:, 0, source.places]
    own = iter(values.T if source.layout == "wide" else values[source.curves])
    width = len(source.cells) + len(source.curves if source.layout == "columns" else source.places)
    return source.header, [
        source.cells[i] if i in source.cells else next(own) for i in range(width)
    ]


def _curves(results: Results, values: np.ndarray, names: np.ndarray | None = None) -> Columns:
    """Wide with one channel and long with several, so that `read_curves` reads either."""
    points, names = plain(results.source.points), results.ids if names is None else names
    if values.shape[1] == 1:
        return ["id", *points], [names, *values[:, 0].T]
    keys = names.repeat(len(points)), np.tile(points, len(names))
    return ["id", "time", *results.channels], [*keys, *map(np.ravel, values.swapaxes(0, 1))]


def _scores(results: Results) -> Columns:
    data, columns = results.source.data, [results.ids, *results.scores.T]
    for name, values in zip(
        data.target_names, () if data.targets is None else data.targets.T, strict=True
    ):
        cells, classes = plain(values.nan_to_num().numpy()), data.class_names.get(name)
        cells = np.array(classes, object)[cells.astype(int)] if classes else cells
        columns.append(np.where(values.isnan(), "", cells))
    scores = (f"score_{i + 1}" for i in range(results.scores.shape[1]))
    return ["id", *scores, *data.target_names], columns


def _outliers(results: Results) -> Columns:
    (z, point, channel), (smooth, rough) = results.largest_z, results.p_values.T
    tests = {"smooth_p": smooth, "rough_p": rough, "largest_z": z, "at": plain(point)}
    if len(results.channels) > 1:
        tests["channel"] = np.array(results.channels, object)[channel]
    columns = {"id": results.ids, "n_seen": results.n_seen}
    columns |= {
        name: np.where(results.n_seen > 0, x.astype(object), "") for name, x in tests.items()
    }
    columns |= {"n_spikes": results.spikes.sum((1, 2)), "odd": results.odd}
    columns["flat_p"] = np.where(results.n_seen > 0, results.flat_p.astype(object), "")
    return list(columns), list(columns.values())


def _components(results: Results) -> Columns:
    functions = results.model.smooth_components().eigenfunctions.numpy()
    values = np.concatenate([results.model.mean.numpy()[None], functions])
    names = np.array(["mean", *(f"component_{i + 1}" for i in range(len(functions)))], object)
    return _curves(results, values.reshape(-1, *results.curves.shape[1:]), names)


def write_table(
    build: Callable[[Results], Columns], results: Results, file: BinaryIO, *, marked: bool
) -> None:
    """Text is quoted and numbers are exact. Excel needs a file `marked` to take it for UTF-8."""
    header, columns = build(results)
    file.write(b"\xef\xbb\xbf" * marked)
    if header is not None:
        file.write(f"{','.join(map(_cell, header))}\n".encode(errors="replace"))
    floats = [i for i, column in enumerate(columns) if column.dtype.kind == "f"]
    step = max(1, _CELLS_AT_ONCE // len(columns))
    for start in range(0, len(columns[0]), step):
        block = [column[start : start + step] for column in columns]
        cells = np.empty((len(columns), len(block[0])), object)
        cells[floats] = _cells(np.array([block[i] for i in floats]), repr).reshape(
            -1, len(block[0])
        )
        for i in set(range(len(columns))) - set(floats):
            cells[i] = _cells(block[i], _cell)
        file.write("\n".join([*map(",".join, cells.T.tolist()), ""]).encode(errors="replace"))


def needs_mark(results: Results) -> bool:
    """Whether a table has text beyond ASCII."""
    source, data = results.source, results.source.data
    copied = () if source.layout == "long" else source.cells.values()
    names = itertools.chain(results.ids, results.channels, source.header or (), *copied)
    targets = itertools.chain(data.target_names, *data.class_names.values())
    return not all(str(name).isascii() for name in itertools.chain(names, targets))


def _cells(values: np.ndarray, write: Callable[[Any], str]) -> np.ndarray:
    """Write each distinct value once: most of the time goes into the digits of floats."""
    codes, distinct = pd.factorize(values.ravel(), use_na_sentinel=False)
    cells = np.array(list(map(write, distinct.tolist())), object)
    cells[pd.isna(distinct)] = ""
    return cells[codes]


def _cell(value: Any) -> str:
    if not isinstance(value, str | bool):
        return repr(value)
    text = str(value).replace('"', '""')
    # A spreadsheet would run a formula even in quotes, but not after an apostrophe.
    is_formula = _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text)
    return f'"\'{text}"' if is_formula else f'"{text}"'
