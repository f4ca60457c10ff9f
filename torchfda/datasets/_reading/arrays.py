"""Curves in .npy, .npz, .pt and .mat files. Nothing but arrays and plain containers is loaded."""

import os
import struct
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchfda._input import as_float_tensor
from torchfda._linalg import check_memory
from torchfda.datasets._curve_set import CurveSet, Target, assemble, class_target
from torchfda.datasets._reading.options import Column, Options, check_size, loading
from torchfda.nn import read_tensors

ARRAY_SUFFIXES = (".npy", ".npz", ".pt", ".pth", ".mat")

_USUAL_KEYS = {
    "values": ("curves", "X", "data", "values"),
    "time": ("grid", "t", "time", "argvals"),
    "targets": ("targets", "y", "Y", "labels"),
    "ids": ("ids",),
}
_NOT_PLAIN = "this is a damaged file, or it holds Python objects, which are never unpickled."


def map_npy(path: str | os.PathLike[str]) -> np.ndarray:
    """Open a .npy file of curves, (n, K) or (n, c, K), as a read-only memory map.

    It may be larger than memory. `as_float_tensor(mapped[rows], "curves")` copies out a batch.
    """
    with loading(f"{path}: {_NOT_PLAIN}"):
        mapped = np.lib.format.open_memmap(path, mode="r")
    if mapped.ndim not in (2, 3) or mapped.dtype.kind not in "fiub":
        raise ValueError(
            f"{path}: curves must be real numbers of shape (n, K) or (n, c, K), got "
            f"{mapped.dtype} of shape {mapped.shape}."
        )
    return mapped


def read_arrays(path: Path, options: Options) -> CurveSet:
    """Read a lone array as the curves, or named arrays as the curves, grid, targets and ids."""
    options.refuse(vars(options).keys() - {*_USUAL_KEYS, "first_date"}, "an array file")
    suffix = path.suffix.lower()
    loaders = {".pt": read_tensors, ".pth": read_tensors, ".mat": _load_matlab}
    content = loaders.get(suffix, _load_numpy)(path)
    if isinstance(content, Tensor | np.ndarray):
        content = {"curves": content}
    if not isinstance(content, Mapping):
        raise ValueError(
            f"it holds a {type(content).__name__}. Save a tensor, or a dict with 'curves' and, if "
            "you have them, 'grid' and 'targets'."
        )

    keys = _keys(content, "values", options.values)
    for ndim in (2, 3):
        keys = keys or [key for key, value in content.items() if getattr(value, "ndim", 0) == ndim]
    if len(keys) != 1:
        raise ValueError(f"cannot tell which of {list(content)} holds the curves. Pass values=.")
    curves = _curves(content[keys[0]])
    axis = _keys(content, "time", options.time)
    # MATLAB users often keep a curve in each column, which shows in the length of the grid.
    if suffix == ".mat" and axis and curves.shape[-1] != np.size(content[axis[0]]) == len(curves):
        curves = curves.movedim(0, -1).contiguous()
    n_curves, n_points = len(curves), curves.shape[-1]

    grid, ids = None, None
    for key in axis:
        grid = _entry(content, key, n_points, "grid point").astype(float).squeeze()
        if grid.ndim != 1 or not np.isfinite(grid).all() or len(np.unique(grid)) < n_points:
            raise ValueError(f"the grid {key!r} must be a vector of distinct, finite numbers.")
    for key in _keys(content, "ids", options.ids):
        ids = [str(name) for name in _entry(content, key, n_curves, "curve")]
    targets = []
    for key in _keys(content, "targets", options.targets):
        if key != keys[0]:
            targets += _targets(str(key), _entry(content, key, n_curves, "curve"))
    return assemble(curves, grid, targets, ids)


def _load_numpy(path: Path) -> Any:
    with path.open("rb") as file, loading(f"{_NOT_PLAIN} Save arrays of numbers or of str."):
        content = np.load(file, allow_pickle=False)
        if isinstance(content, np.ndarray):
            return content
        size = sum(member.file_size for member in content.zip.infolist())
        check_memory(size / 8, f"Unpacking {path}", "Save the curves as .npy.")
        return dict(content)


def _load_matlab(path: Path) -> dict[str, np.ndarray]:
    """The variables, and the fields of structs, with vectors as vectors."""
    from scipy.io import loadmat

    check_size(path.stat().st_size, "bytes")
    check_size(_unpacked_size(path), "bytes")
    with loading("this is damaged, or of MATLAB 7.3. Save it with '-v7'."):
        found = list(_fields(loadmat(str(path), simplify_cells=True)))
    check_size(sum(array.size for *_, array in found))
    # A field needs the name of its struct only if there is another like it, as in train.X.
    names = [name for _, name, _ in found]
    return {prefix * (names.count(name) > 1) + name: array for prefix, name, array in found}


def _fields(content: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str, np.ndarray]]:
    for name, value in content.items():
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray):
            text = all(isinstance(item, str) for item in value.flat)
            yield prefix, name, np.char.strip(value.astype(str)) if text else value


def _unpacked_size(path: Path) -> int:
    """Each compressed variable of a .mat file, of type 15, starts by stating its size."""
    size = 0
    with path.open("rb") as file, suppress(struct.error, zlib.error):
        tag = struct.Struct(">II" if file.read(128).endswith(b"MI") else "<II")
        while (element := tag.unpack(file.read(8)))[0] in (14, 15):
            data = file.read(element[1])
            if element[0] == 15:
                size += tag.unpack(zlib.decompressobj().decompress(data, 8))[1]
    return size


def _keys(content: Mapping[Any, Any], option: str, given: tuple[Column, ...] | None) -> list[Any]:
    """The keys that the user gave for `option`, or else the first usual one in the file."""
    if given is None:
        return [key for key in _USUAL_KEYS[option] if content.get(key) is not None][:1]
    for key in given:
        if key not in content:
            raise ValueError(f"{option}={key!r} must be one of the keys {list(content)}.")
    return list(given)


def _curves(values: Any) -> Tensor:
    if isinstance(values, Tensor) and not (values.is_floating_point() or values.is_complex()):
        values = values.double()
    try:
        curves = as_float_tensor(values, "curves").detach()
    except TypeError as error:
        raise ValueError(str(error)) from error
    if curves.ndim not in (2, 3) or 0 in curves.shape:
        raise ValueError(f"curves must have shape (n, K) or (n, c, K), got {tuple(curves.shape)}.")
    if curves.isinf().any():
        place = curves.isinf().nonzero()[0].tolist()
        raise ValueError(f"curves{place} is infinite. Use NaN for a missing value.")
    return curves


def _entry(content: Mapping[Any, Any], key: Any, length: int, unit: str) -> np.ndarray:
    values = content[key]
    if isinstance(values, Tensor):
        values = (values.double() if values.is_floating_point() else values).numpy(force=True)
    array = np.asarray(values)
    if array.ndim not in (1, 2) or len(array) != length or array.dtype.kind not in "fiubSU":
        raise ValueError(
            f"{key!r} must have one real number or label for each {unit}, {length} in all, got "
            f"{array.dtype} of shape {array.shape}. Curves are read one a row."
        )
    return array.astype(str) if array.dtype.kind == "S" else array


def _targets(key: str, array: np.ndarray) -> list[Target]:
    columns = array.reshape(len(array), -1).T
    names = [key] if len(columns) == 1 else [f"{key}_{i}" for i in range(len(columns))]
    return [
        class_target(name, column.tolist()) if array.dtype.kind == "U" else Target(name, column)
        for name, column in zip(names, columns, strict=True)
    ]
