"""A batch of curves with its targets, from whatever a source yields."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfda._input import as_float_tensor
from torchfda._linalg import to_working_dtype

# On long grids a sample is cut down to about this many values.
_SAMPLE_VALUES, _LEAST_SAMPLE = 2**24, 128


class Batch(NamedTuple):
    """Curves, (n, K) or (n, c, K), and their targets, (n, m), if they have any."""

    curves: Tensor
    targets: Tensor | None = None

    def map(self, change: Callable[[Tensor], Tensor]) -> "Batch":
        return Batch(change(self.curves), None if self.targets is None else change(self.targets))

    def take(self, rows: slice) -> "Batch":
        return self.map(lambda values: values[rows])

    def suited_to(self, device: torch.device) -> "Batch":
        """The same in float32, if that is all that `device` has. Nothing is moved."""
        return self if has_float64(device) else self.map(Tensor.float)


def has_float64(device: torch.device) -> bool:
    return to_working_dtype(torch.empty(0, device=device)).dtype == torch.float64


def as_batch(item: Any, channels: int | None = None) -> Batch:
    """Accept a curve or a batch, alone or with targets. With `channels`, a matrix is one curve."""
    paired = isinstance(item, tuple | list) and len(item) in (1, 2) and np.ndim(item[0]) > 0
    targets = item[1] if paired and len(item) == 2 else None
    curves = torch.atleast_2d(as_float_tensor(item[0] if paired else item, "curves"))
    if curves.ndim > 3:
        raise ValueError(
            f"A batch of curves must have shape (n, K) or (n, c, K), got {tuple(curves.shape)}."
        )
    if channels is not None:
        if curves.shape[-2] != channels:
            raise ValueError(
                f"With channels={channels}, curves must have shape (..., {channels}, K), got "
                f"{tuple(curves.shape)}."
            )
        curves = curves if curves.ndim == 3 else curves[None]
    if curves.isinf().any():
        raise ValueError("curves hold an infinity. Mark a missing value with NaN.")
    curves = curves.to(torch.promote_types(curves.dtype, torch.float32))
    if targets is None:
        return Batch(curves)
    targets = as_float_tensor(targets, "targets", curves.device)
    if targets.ndim < 2:
        targets = targets.reshape(1, -1) if len(curves) == 1 else targets.reshape(-1, 1)
    if targets.ndim != 2 or len(targets) != len(curves):
        raise ValueError(
            f"targets must have one row for each of {len(curves)} curves, got shape "
            f"{tuple(targets.shape)}."
        )
    if targets.isinf().any():
        raise ValueError("targets hold an infinity. Mark a missing label with NaN.")
    return Batch(curves, targets)


def first_curves(batches: Iterable[Batch], size: int) -> Batch:
    """Join batches until they hold `size` curves, or fewer on a long grid."""
    taken, count = [], 0
    for batch in batches:
        taken.append(batch)
        count += len(batch.curves)
        size = affordable(size, batch)
        if count >= size:
            break
    if count == 0:
        raise ValueError("The training data hold no curves.")
    return joined(taken).take(slice(size))


def joined(batches: list[Batch]) -> Batch:
    if len(shapes := {tuple(batch.curves.shape[1:-1]) for batch in batches}) > 1:
        raise ValueError(f"All curves must have the same channels, got axes {sorted(shapes)}.")
    if len(sizes := {batch.curves.shape[-1] for batch in batches}) > 1:
        raise ValueError(f"All curves must have one length, got {sorted(sizes)}. Pad with NaN.")
    targets = [batch.targets for batch in batches if batch.targets is not None]
    curves = torch.cat([batch.curves for batch in batches])
    return as_batch((curves, torch.cat(targets) if targets else None))


def affordable(size: int, like: Batch) -> int:
    """How many curves a sample may hold."""
    return min(size, max(_LEAST_SAMPLE, _SAMPLE_VALUES // math.prod(like.curves.shape[1:])))
