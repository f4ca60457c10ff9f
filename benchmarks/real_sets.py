"""The real curves of the benchmarks, and their folds."""

from collections.abc import Iterator
from fnmatch import fnmatch
from pathlib import Path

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
_LOGS = ("ETTh1.csv",)


def dense_sets(folder: Path | None, pattern: str = "*") -> Iterator[tuple[str, CurveSet]]:
    """The bundled humidity, and every table in `folder` whose curves are mostly seen."""
    if fnmatch("humidity", pattern):
        yield "humidity", load_humidity()
    others = {file for file, _ in _SPARSE.values()}.union(_LOGS)
    for path in sorted(folder.glob(f"{pattern}.csv")) if folder else ():
        if path.name not in others:
            yield path.stem, read_curves(path)


def sparse_sets(folder: Path) -> Iterator[tuple[str, CurveSet]]:
    """The longitudinal ones."""
    for name, (file, options) in _SPARSE.items():
        yield name, read_curves(folder / file, **options)


def split(curves: Tensor, fold: int) -> tuple[Tensor, Tensor]:
    """The training curves and the held-out ones, without those that are empty."""
    curves = curves[~curves.isnan().flatten(1).all(1)].double()
    held_out = torch.arange(len(curves)) // _RUN % FOLDS == fold
    return curves[~held_out], curves[held_out]
