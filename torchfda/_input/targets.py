"""Targets and class labels, one for each curve, of which some may be missing."""

import math
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfda._input.arrays import TensorLike, as_float_tensor

FEWEST_LABELS = 3  # a level, a slope and an error
_MOST_CLASSES = 1000  # a larger label is a code or a measurement, not the index of a logit


def as_targets(targets: TensorLike, leading: Sequence[int]) -> Tensor:
    """Check targets of shape (*leading,) or (*leading, q), with NaN for those that are missing."""
    targets = as_float_tensor(targets, "targets").detach()
    if targets.shape[: len(leading)] != tuple(leading) or targets.ndim > len(leading) + 1:
        raise _wrong_shape("targets", leading, targets.shape)
    if targets.isinf().any():
        raise ValueError("targets hold an infinity. Mark a missing target with NaN.")
    if targets.shape[len(leading) :] == (0,):
        raise ValueError("targets have no columns.")
    counts = (~targets.isnan()).reshape(math.prod(leading), *targets.shape[len(leading) :]).sum(0)
    which = f" of target {int(counts.argmin())}" * (counts.numel() > 1)
    _check_enough(int(counts.min()), which)
    return targets


def encode_labels(labels: Any, name: str = "labels") -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct labels in sorted order, as scikit-learn's `LabelEncoder` does.

    Labels are all text or all numbers, in a tensor, an array, a series or a list. NaN, None, NA and
    masked entries are missing, and so is a negative number among text.

    Returns:
        The index of each label's class, shaped like `labels`, with -1 where it is missing; and the
        classes.
    """
    labels = labels.tolist() if isinstance(labels, Tensor) else labels
    cells: np.ndarray = np.ma.asarray(labels, dtype=object)
    values = [x.item() if isinstance(x, Tensor | np.generic) else x for x in cells.ravel().tolist()]
    if any(isinstance(x, str) for x in values):
        if any(isinstance(x, int | float) and x >= 0 for x in values):
            raise TypeError(f"{name} must be all names or all numbers, but hold both.")
        known = [isinstance(x, str) for x in values]
    else:
        known = [x is not None and (x == x) is True for x in values]  # NA == NA is NA
    indices = np.full(len(values), -1)
    classes, indices[known] = np.unique(list(compress(values, known)), return_inverse=True)
    return indices.reshape(cells.shape), classes


def check_classes(indices: np.ndarray, classes: np.ndarray) -> None:
    """Refuse a result of `encode_labels` from which no classifier can be learnt."""
    if classes.dtype.kind == "f":
        odd = classes[np.isinf(classes) | (classes.round() != classes)]
        if len(odd):
            raise _not_a_class(odd[0])
    if len(classes) == 1:
        raise ValueError(
            f"labels hold one class only, {classes.tolist()[0]!r}, and two or more are needed."
        )
    _check_enough(int((indices >= 0).sum()))


def as_labels(labels: Any, leading: Sequence[int]) -> tuple[Tensor, tuple[Any, ...]]:
    """The logit of each curve's class, (n,), with -1 where it is missing, and each logit's label.

    Numbers follow `cross_entropy` if two or more of them are not negative: j gets the logit j, and
    a negative one is missing. Other labels, such as names or -1 and +1, are sorted into classes.
    """
    indices, classes = encode_labels(labels)
    if indices.shape not in (tuple(leading), (*leading, 1)):
        raise _wrong_shape("labels", leading, indices.shape)
    check_classes(indices, classes)
    if classes.dtype.kind != "U":
        if classes[-1] >= _MOST_CLASSES:
            raise _not_a_class(classes[-1], f" below {_MOST_CLASSES:,}")
        classes = classes.astype(int)
        if classes[-2] >= 0:
            indices = np.where(indices < 0, -1, classes[indices].clip(min=-1))
            classes = np.arange(classes[-1] + 1)
            check_classes(indices, classes)
    return torch.from_numpy(indices.ravel()), tuple(classes.tolist())


def as_groups(groups: Any, leading: Sequence[int]) -> Tensor:
    """Number each curve's group, (n,). A curve whose group is missing is a group of its own."""
    indices = encode_labels(groups, "groups")[0]
    if indices.shape not in (tuple(leading), (*leading, 1)):
        raise _wrong_shape("groups", leading, indices.shape)
    indices = indices.ravel()
    return torch.from_numpy(np.where(indices < 0, ~np.arange(indices.size), indices))


def _not_a_class(label: float, bound: str = "") -> ValueError:
    return ValueError(
        f"labels must be names or whole numbers{bound}, got {label:g}. For measurements, use a "
        "regression."
    )


def _check_enough(count: int, which: str = "") -> None:
    if count < FEWEST_LABELS:
        raise ValueError(
            f"Too few labels{which}: at least {FEWEST_LABELS} curves need one, got {count}."
        )


def _wrong_shape(name: str, leading: Sequence[int], shape: Sequence[int]) -> ValueError:
    return ValueError(
        f"{name} must have one entry for each curve, that is shape {tuple(leading)}, got "
        f"{tuple(shape)}. Keep the length, and mark those that are missing with NaN."
    )
