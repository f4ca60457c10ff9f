"""The labels of data frames, kept so that values which come in another order are refused.

Refused and not reordered: results are tensors, which users would pair with their own columns.
"""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchfda._input.arrays import is_nested
from torchfda._warnings import warn

# A 64-bit hash of each label along the last two axes, since a state holds only tensors.
Names = Mapping[str, Sequence[int]]
NAMED_AXES = ("point_names", "channel_names")


def checked_names(
    values: Any, known: Names, grid: Tensor | None = None, channels: int | None = None
) -> Names:
    """Refuse labels out of order, and return those to keep: `known`, or else those of `values`.

    Rows or frames in a list must agree among themselves, and numbers with the order of `grid`.
    """
    names = dict(known)
    for axes in _labels(values):
        if grid is not None:
            _check_against_grid(axes[0], grid)
        for axis, labels in zip(NAMED_AXES[: 2 if channels else 1], axes, strict=False):
            keys = _keys(labels)
            expected = names.setdefault(axis, keys)
            _check_order(labels, keys, expected, "at the fit" if axis in known else "before")
            # Only a frame's columns must stay the same: windows of a series have changing labels.
            if len(axes) == 2 and not channels and not is_nested(values):
                _warn_of_unknown_labels(labels, keys, expected)
    return names


def covariance_names(
    covariance: Any, mean: Any, known: Names, grid: Tensor, channels: int | None
) -> Names:
    """`checked_names` for a covariance, whose rows and `mean` must agree with its columns."""
    for columns, *rows in _labels(covariance):
        for labels in rows:
            _check_order(labels, _keys(labels), _keys(columns), "in the columns of the covariance")
    if (channels or 1) == 1:  # or else its labels stand for pairs of a channel and a point
        known = checked_names(covariance, known, grid)
    return checked_names(mean, known, grid, channels)


def merged_names(known: Names, other: Names) -> Names:
    """The labels of two modules together, unless they are in different orders."""
    for axis in known.keys() & other.keys():
        if known[axis] != other[axis] and sorted(known[axis]) == sorted(other[axis]):
            raise ValueError("The two saw the columns of their data frames in different orders.")
    return {**other, **known}


def _labels(values: Any) -> Iterator[list[list[Any]]]:
    """The labels along each axis, last first, of every frame or series in `values`."""
    if is_nested(values):
        for item in values:
            yield from _labels(item)
    elif hasattr(values, "axes"):  # pandas
        yield [list(axis) for axis in reversed(values.axes)]
    elif hasattr(values, "columns"):  # Arrow and polars, which have no row labels
        yield [list(getattr(values, "column_names", values.columns)), []]


def _number(label: Any) -> float | None:
    try:
        return float(label)
    except (TypeError, ValueError):
        return None


def _keys(labels: Sequence[Any]) -> list[int]:
    """5, 5.0 and "5" get one key, since a trip through a file turns one into another."""
    texts = (str(x) if (number := _number(x)) is None else f"{number:.15g}" for x in labels)
    digests = (hashlib.blake2b(x.encode(errors="replace"), digest_size=8).digest() for x in texts)
    return [int.from_bytes(digest, "little", signed=True) for digest in digests]


def _are_positions(keys: Sequence[int]) -> bool:
    """Whether these are the labels that a frame gets when it is given none."""
    return keys[:1] == _keys([0]) and keys == _keys(range(len(keys)))


def _check_order(labels: list[Any], keys: list[int], expected: Sequence[int], when: str) -> None:
    if keys == expected:
        return
    shared = set(keys) & set(expected)
    if len(shared) < len(keys) and (_are_positions(keys) or _are_positions(expected)):
        return
    given, stored = ([key for key in each if key in shared] for each in (keys, expected))
    for found, wanted in zip(given, stored, strict=False):
        if found != wanted:
            first, second = (labels[keys.index(key)] for key in (found, wanted))
            raise ValueError(
                f"The labels come in another order than {when}: {first!r} stands before "
                f"{second!r} here. Put the columns in the same order, as by frame[train.columns], "
                "or pass frame.to_numpy() to go by position."
            )


def _warn_of_unknown_labels(labels: list[Any], keys: list[int], expected: Sequence[int]) -> None:
    if keys == expected or _are_positions(keys) or _are_positions(expected):
        return
    known = set(expected)
    unknown = [label for label, key in zip(labels, keys, strict=True) if key not in known]
    example = f", such as {unknown[0]!r}" if unknown else ""
    warn(
        f"The frame has other columns than at the fit{example}, so they are taken by position. "
        "Rename them, or pass frame.to_numpy() if that is meant.",
        UserWarning,
    )


def _check_against_grid(labels: list[Any], grid: Tensor) -> None:
    numbers, points = np.array([_number(label) for label in labels], float), grid.numpy()
    if len(numbers) != len(points) or (numbers == np.arange(len(numbers))).all():
        return
    tolerance = np.abs(np.diff(points)).min() / 100  # for rounding
    moved = np.abs(numbers - points) > tolerance
    if moved.any() and (np.abs(np.sort(numbers) - np.sort(points)) <= tolerance).all():
        at = int(moved.argmax())
        raise ValueError(
            f"The columns are the grid points in another order: {labels[at]!r} stands where the "
            f"grid has {points[at]:g}. Put them in the order of the grid, which may also descend."
        )
