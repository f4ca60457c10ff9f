"""Turning arrays, frames and lists into tensors of the right shape."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchfda._linalg import check_finite, to_working_dtype

TensorLike = Tensor | ArrayLike


def as_float_tensor(values: TensorLike, name: str, device: torch.device | None = None) -> Tensor:
    """Return `values` as a real floating tensor. Only input that is no tensor goes to `device`."""
    if not isinstance(values, Tensor):
        values = torch.as_tensor(_as_array(values, name), device="cpu")
        if device is not None:
            is_wide = values.dtype == torch.float64  # which not every device has
            values = to_working_dtype(values, device) if is_wide else values.to(device)
    if values.is_complex():
        raise TypeError(f"{name} must be real, got {values.dtype}.")
    return values if values.is_floating_point() else values.to(torch.get_default_dtype())


def is_nested(values: Any) -> bool:
    """Whether `values` is a list, or the like, of anything but plain numbers."""
    if not isinstance(values, Sequence) or isinstance(values, str | bytes):
        return False
    return not all(issubclass(kind, int | float | np.generic) for kind in set(map(type, values)))


def with_nan(values: Any) -> np.ndarray:
    """An array with NaN for what is masked or missing, at any depth: NumPy drops inner masks."""
    if is_nested(values):
        return np.asarray([with_nan(item) for item in values])
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, values.data)
    array = np.asarray(values)
    if array.dtype == object and hasattr(values, "to_numpy"):  # nullable data frame columns
        return values.to_numpy(dtype=float, na_value=np.nan)
    return array


def _as_array(values: Any, name: str) -> np.ndarray:
    try:
        array = with_nan(values)
        if array.dtype.kind not in "fiubcO":
            raise TypeError(f"got values of type {array.dtype}")
        if array.dtype.kind != "c" and array.dtype.char not in "ef":
            array = array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        if len(lengths := set(_innermost_lengths(values))) > 1:
            raise ValueError(
                f"{name} must be a rectangular array, but the series have {min(lengths)} to "
                f"{max(lengths)} values. Pad them with NaN to one length, as by "
                "torch.nn.utils.rnn.pad_sequence([torch.as_tensor(x, dtype=torch.float64) for x in "
                "series], batch_first=True, padding_value=torch.nan)."
            ) from None
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from error
    # torch cannot wrap read-only, reversed or byte-swapped memory.
    return np.require(array, array.dtype.newbyteorder("="), ["C", "W"])


def _innermost_lengths(values: Any) -> list[int]:
    is_object_array = isinstance(values, np.ndarray) and values.dtype == object and values.ndim
    if is_nested(values) or is_object_array:
        return [length for item in values for length in _innermost_lengths(item)]
    return list(np.shape(values)[-1:])


def as_curves(curves: TensorLike, n_points: int, device: torch.device | None = None) -> Tensor:
    """Return `curves` as a tensor of shape (..., n_points), without looking at its values."""
    curves = as_float_tensor(curves, "curves", device)
    if curves.ndim == 0 or curves.shape[-1] != n_points:
        transposed = curves.ndim == 2 and curves.shape[0] == n_points
        raise ValueError(
            f"curves must have shape (..., {n_points}), one value per grid point in the last "
            f"dimension, got {tuple(curves.shape)}." + " Transpose them." * transposed
        )
    return curves


def as_sample(curves: TensorLike) -> Tensor:
    """Return `curves` as a tensor of shape (n, K) or (n, c, K), with no infinite value."""
    curves = as_float_tensor(curves, "curves")
    if curves.ndim not in (2, 3) or 0 in curves.shape:
        raise ValueError(
            f"curves must have shape (n, K) or (n, channels, K), got {tuple(curves.shape)}. Cut a "
            "series into periods of K steps, as by series.reshape(-1, K)."
        )
    if curves.isinf().any():
        raise ValueError("curves must not hold infinite values. Mark a gap with NaN.")
    return curves


def as_grid(grid: TensorLike | None, n_points: int, name: str = "grid") -> Tensor:
    """Return a float64 CPU copy of the grid; by default the midpoints of equal cells of [0, 1]."""
    if grid is None:
        return (torch.arange(n_points, dtype=torch.float64, device="cpu") + 0.5) / n_points
    grid = as_float_tensor(grid, name).detach().cpu().to(torch.float64, copy=True)
    if grid.shape != (n_points,):
        raise ValueError(f"{name} must have shape ({n_points},), got {tuple(grid.shape)}.")
    check_finite(grid, name)
    steps = grid.diff().sign()
    if (out_of_order := steps * (-1 if steps.sum() < 0 else 1) <= 0).any():
        at = int(out_of_order.nonzero()[0]) + 1
        raise ValueError(
            f"{name} must be sorted and strictly increasing or decreasing, but {name}[{at}] = "
            f"{grid[at]:g} follows {grid[at - 1]:g}."
        )
    return grid
