"""The results as CSV files, in the ids and units of the input."""

import csv
import io
import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np

from torchfda._separate.results import Results

Rows = Iterator[Sequence[Any]]

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")
_SIGNED_NUMBER = re.compile(r"[+-]\d+(\.\d+)?")


def _curves(results: Results, values: np.ndarray, names: Sequence[str]) -> Rows:
    """Wide with one channel and long with several, so that `read_curves` reads either."""
    points = [*map(_plain, results.points.tolist())]
    if values.shape[1] == 1:
        yield "id", *points
        yield from ((name, *curve[0].tolist()) for name, curve in zip(names, values, strict=True))
        return
    yield "id", "time", *results.channels
    for name, curve in zip(names, values, strict=True):
        yield from zip(itertools.repeat(name), points, *curve.tolist())


def _scores(results: Results) -> Rows:
    data, rank = results.data, results.scores.shape[1]
    yield "id", *(f"score_{i + 1}" for i in range(rank)), *data.target_names
    for index, name in enumerate(results.ids):
        targets = [] if data.targets is None else data.targets[index].tolist()
        labels = (
            _label(value, data.class_names.get(target))
            for target, value in zip(data.target_names, targets, strict=False)
        )
        yield name, *results.scores[index].tolist(), *labels


def _outliers(results: Results) -> Rows:
    header = ["id", "n_seen", "smooth_p", "rough_p", "largest_z", "at"]
    header += ["channel"] * (len(results.channels) > 1)
    yield header
    for index, (name, count) in enumerate(zip(results.ids, results.n_seen.tolist(), strict=True)):
        z, point, channel = results.worst_value(index)
        found = [*results.p_values[index].tolist(), z, _plain(point), results.channels[channel]]
        yield [name, count, *(found if count else [""] * len(found))][: len(header)]


def _components(results: Results) -> Rows:
    functions = results.model.smooth_components().eigenfunctions.numpy()
    values = np.concatenate([results.model.mean.numpy()[None], functions])
    names = ["mean", *(f"component_{i + 1}" for i in range(len(functions)))]
    return _curves(results, values.reshape(-1, *results.curves.shape[1:]), names)


TABLES: dict[str, tuple[str, Callable[[Results], Rows]]] = {
    "smooth.csv": ("the smooth part of each curve", lambda r: _curves(r, r.smooth, r.ids)),
    "rough.csv": ("the rest of each curve", lambda r: _curves(r, r.filled - r.smooth, r.ids)),
    "filled.csv": ("the curves with their gaps filled", lambda r: _curves(r, r.filled, r.ids)),
    "scores.csv": ("how much of each component a curve has", _scores),
    "outliers.csv": ("how odd each curve is, and its oddest value", _outliers),
    "components.csv": ("the mean and the smooth components", _components),
}


def write_table(rows: Iterable[Sequence[Any]], file: BinaryIO, *, marked: bool) -> None:
    """Text is quoted and numbers are exact. Excel needs a file `marked` to take it for UTF-8."""
    text = io.TextIOWrapper(file, "utf-8-sig" if marked else "utf-8", "replace", newline="")
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows([_as_text(x) if isinstance(x, str) else x for x in row] for row in rows)
    text.detach()


def needs_mark(results: Results) -> bool:
    data = results.data
    names = itertools.chain(
        results.ids, results.channels, data.target_names, *data.class_names.values()
    )
    return not all(name.isascii() for name in names)


def _as_text(name: str) -> str:
    """A spreadsheet would run a formula even in quotes, but not after an apostrophe."""
    return f"'{name}" if _FORMULA.match(name) and not _SIGNED_NUMBER.fullmatch(name) else name


def _plain(number: float) -> float:
    return int(number) if float(number).is_integer() and abs(number) < 2**53 else number


def _label(value: float, classes: Sequence[str] | None) -> str | float:
    return "" if math.isnan(value) else classes[int(value)] if classes else _plain(value)
