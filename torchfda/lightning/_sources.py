"""Opening a source of curves, as something with random access or as an iterable."""

import inspect
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset

from torchfda._input import MAX_CHANNELS, as_float_tensor, encode_labels
from torchfda._warnings import warn
from torchfda.datasets import CurveSet, Simulation, load_humidity, map_npy, read_curves, simulate
from torchfda.lightning._batches import Batch, as_batch, concatenated


@dataclass
class Arrays:
    """Curves with random access. A target that is text holds positions among `class_names`."""

    curves: Any
    targets: Any = None
    grid: Tensor | None = None
    text_targets: tuple[str, ...] = ()
    channels: int | None = None
    class_names: tuple[str, ...] = ()

    def __getitem__(self, rows: np.ndarray) -> Batch:
        return as_batch((self.curves[rows], None if self.targets is None else self.targets[rows]))

    def coded_like(self, names: tuple[str, ...]) -> "Arrays":
        """Renumber the classes to begin with `names`, and put any others after them."""
        if not self.class_names or self.targets.shape[1] > 1:
            return self
        names += tuple(name for name in self.class_names if name not in names)
        places = self.targets.new_tensor([names.index(name) for name in self.class_names])
        targets = places[self.targets.nan_to_num().long()].where(~self.targets.isnan(), torch.nan)
        return replace(self, targets=targets, class_names=names)


class Items(Arrays):
    """`curves` is a map-style dataset, whose items are curves or tuples of a curve and targets."""

    def __getitem__(self, rows: np.ndarray) -> Batch:
        # Even an empty share has the shapes of an item.
        items = [as_batch(self.curves[row], self.channels) for row in rows.tolist() or [0]]
        return concatenated(items).take(slice(len(rows)))


def is_file(source: Any) -> bool:
    """Whether a source names a file, which need not exist."""
    return isinstance(source, str | os.PathLike) and source not in ("simulation", "humidity")


def open_source(
    source: Any, options: dict[str, Any], channels: int | None
) -> Arrays | Iterable[Any]:
    """Open any source of a `CurveDataModule`. `options` go to `simulate` or `read_curves`."""
    if is_file(source):
        path = Path(source).expanduser()
        if not path.is_file():
            raise FileNotFoundError(f"'{source}' is not 'simulation', 'humidity' or a file.")
        mapped = path.suffix.lower() == ".npy" and not options
        source = map_npy(path) if mapped else _call_with_options(read_curves, path, **options)
    elif isinstance(source, str) and source == "simulation":
        source = _call_with_options(simulate, **options)
    elif options and isinstance(source, pd.DataFrame):
        source = _call_with_options(read_curves, source, **options)
    elif options:
        raise ValueError("options apply only to a simulation, a file or a data frame.")
    elif isinstance(source, str):
        source = load_humidity()

    if isinstance(source, CurveSet):
        arrays, names = _checked(source.curves, source.targets, channels), source.class_names
        first = next(iter(names.values()), ())
        return replace(arrays, grid=source.grid, text_targets=tuple(names), class_names=first)
    if isinstance(source, Simulation):
        return replace(_checked(source.curves, None, channels), grid=source.grid)
    if isinstance(source, tuple) and len(source) == 2:
        return _checked(source[0], source[1], channels)
    if hasattr(source, "__array__"):
        return _checked(source, None, channels)
    if _is_map_of_curves(source, channels):
        return Items(source, channels=channels)
    if isinstance(source, Iterable) or hasattr(source, "__getitem__"):
        return source
    raise TypeError(f"A source must be a name, a file, an array or an iterable, got {source!r}.")


def _call_with_options(function: Any, /, *args: Any, **options: Any) -> Any:
    try:
        inspect.signature(function).bind(*args, **options)
    except TypeError as error:
        raise TypeError(f"The options do not suit {function.__name__}: it {error}.") from None
    return function(*args, **options)


def _is_map_of_curves(source: Any, channels: int | None) -> bool:
    """A list, or a dataset whose items are whole batches, is an iterable like any other."""
    is_map = isinstance(source, Dataset) or not isinstance(source, Iterable)
    indexed = hasattr(source, "__getitem__") and hasattr(source, "__len__")
    if not (is_map and indexed) or isinstance(source, IterableDataset) or len(source) == 0:
        return False
    item = source[0]
    shape = np.shape(item[0] if isinstance(item, tuple) and item else item)
    if channels is None and len(shape) == 2 and 1 < shape[0] <= MAX_CHANNELS:
        warn(
            f"The dataset's items of shape {tuple(shape)} are taken as batches of {shape[0]} "
            f"curves. If each is one curve, give the CurveDataModule channels={shape[0]}; if not, "
            "wrap the dataset in DataLoader(dataset, batch_size=None).",
            UserWarning,
        )
    return len(as_batch(item, channels).curves) == 1


def _checked(curves: Any, targets: Any, channels: int | None) -> Arrays:
    if not isinstance(curves, np.ndarray):  # a memory map must not be copied
        curves = as_float_tensor(curves, "curves").detach()
    if curves.ndim not in (2, 3) or (channels is not None and curves.shape[1:-1] != (channels,)):
        wanted = "(n, K) or (n, c, K)" if channels is None else f"(n, {channels}, K)"
        raise ValueError(f"curves must have shape {wanted}, got {tuple(curves.shape)}.")
    if targets is None:
        return Arrays(curves)
    names: tuple[str, ...] = ()
    if not isinstance(targets, Tensor) and np.asarray(targets).dtype.kind in "OU":
        indices, classes = encode_labels(targets)
        if classes.dtype.kind == "U":
            targets, names = np.where(indices < 0, np.nan, indices), tuple(classes.tolist())
    targets = as_float_tensor(targets, "targets").detach()
    if targets.shape[:1] != curves.shape[:1]:
        raise ValueError(
            f"targets must have one row for each of {len(curves)} curves, got shape "
            f"{tuple(targets.shape)}."
        )
    targets = targets.reshape(len(targets), -1)
    return Arrays(curves, targets, text_targets=("targets",) * bool(names), class_names=names)
