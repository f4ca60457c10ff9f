"""The real curves of the benchmarks, and their folds."""

from collections.abc import Iterator
from fnmatch import fnmatch
from pathlib import Path

import pandas as pd
import torch
from torch import Tensor

from torchfda.datasets import CurveSet, load_humidity, read_curves

FOLDS = 4
_RUN = 6  # neighbours in a file are alike, so runs of them are held out together
_SPARSE = {
    "cd4": ("cd4.csv", {}),
    "child_length": (
        "child_growth_long.csv",
        {"values": "length_z"},
    ),
    "child_weight": (
        "child_growth_long.csv",
        {"values": "weight_z"},
    ),
}
# Logs, and the columns that are cut into weeks.
_LOGS = {"beijing_log.csv": ("dew_point", "pressure"), "ETTh1.csv": ("OT", "HUFL")}
_WEEKS = 54


def dense_sets(folder: Path | None, pattern: str = "*") -> Iterator[tuple[str, CurveSet]]:
    """The bundled humidity, each table in `folder` whose curves are mostly seen, and some logs."""
    if fnmatch("humidity", pattern):
        yield "humidity", load_humidity()
    sparse = {file for file, _ in _SPARSE.values()}
    for path in sorted(folder.glob(f"{pattern}.csv")) if folder else ():
        if path.name in _LOGS:
            for column in _LOGS[path.name]:
                weeks = pd.read_csv(path)[column].to_numpy(float)[: _WEEKS * 168].reshape(-1, 168)
                yield (
                    f"{path.stem} {column}",
                    read_curves(pd.DataFrame(weeks), values=list(range(168))),
                )
        elif path.name not in sparse:
            yield path.stem, read_curves(path, header=True)


def sparse_sets(folder: Path) -> Iterator[tuple[str, CurveSet]]:
    """The longitudinal ones."""
    for name, (file, options) in _SPARSE.items():
        yield name, read_curves(folder / file, **options)


def split(curves: Tensor, fold: int) -> tuple[Tensor, Tensor]:
    """The training curves and the held-out ones, without those that are empty."""
    curves = curves[~curves.isnan().flatten(1).all(1)].double()
    held_out = torch.arange(len(curves)) // _RUN % FOLDS == fold
    return curves[~held_out], curves[held_out]
