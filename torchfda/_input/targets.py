"""Targets and class labels, one for each curve, of which some may be missing."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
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


def as_labels(labels: Any, leading: Sequence[int]) -> tuple[Tensor, tuple[Any, ...]]:
    """The index of each curve's class, (n,), with -1 where it is missing, and the classes.

    Numbers are their own index, as for `cross_entropy`. Names are sorted.
    """
    names: list[str] = []
    if not isinstance(labels, Tensor) and (names := _names_among(labels)):
        index = {name: float(place) for place, name in enumerate(names)}
        lookup = np.vectorize(lambda x: index[x] if isinstance(x, str) else -1.0, otypes=[float])
        labels = lookup(np.asarray(labels, dtype=object))
    labels = as_float_tensor(labels, "labels").detach()
    if labels.shape not in (tuple(leading), (*leading, 1)):
        raise _wrong_shape("labels", leading, labels.shape)
    labels = labels.flatten().nan_to_num(-1.0, math.inf, math.inf)
    if (odd := (labels != labels.round()) | (labels >= _MOST_CLASSES)).any():
        raise ValueError(
            f"labels must be names, or whole numbers below {_MOST_CLASSES:,}, got "
            f"{float(labels[odd][0]):g}. For measurements, use fit_regression."
        )
    labels = labels.long().clamp_min(-1)
    _check_enough(int((labels >= 0).sum()))
    classes = tuple(names or range(int(labels.max()) + 1))
    if len(present := labels[labels >= 0].unique()) < 2:
        raise ValueError(
            f"labels hold one class only, {classes[int(present)]!r}, and two or more are needed. "
            "Negative labels and NaN count as missing."
        )
    return labels, classes


def _names_among(labels: Any) -> list[str]:
    cells = np.asarray(labels, dtype=object).flatten()
    names = sorted({str(x) for x in cells if isinstance(x, str)})
    if names and any(isinstance(x, int | float | np.number) and x >= 0 for x in cells):
        raise TypeError("labels must be all names or all numbers, but hold both.")
    return names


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
