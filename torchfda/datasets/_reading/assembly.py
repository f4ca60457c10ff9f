"""The last step of every reader."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfda.datasets._curve_set import CurveSet


class Target(NamedTuple):
    """One value for each curve, (n,), which is a position in `classes` if there are any."""

    name: str
    values: np.ndarray
    classes: tuple[str, ...] = ()


def class_target(name: str, labels: Sequence[str | None]) -> Target:
    """Each label's position among the sorted classes, or NaN for None."""
    classes = tuple(sorted({label for label in labels if label is not None}))
    codes = {label: code for code, label in enumerate(classes)}
    values = [np.nan if label is None else codes[label] for label in labels]
    return Target(name, np.array(values), classes)


def assemble(
    curves: Tensor | np.ndarray,
    grid: np.ndarray | None,
    targets: Sequence[Target],
    ids: Sequence[str] | None,
    channels: Sequence[str] = (),
) -> CurveSet:
    """Put the grid in increasing order, with the curves' columns. A lone channel needs no axis."""
    curves = torch.from_numpy(curves) if isinstance(curves, np.ndarray) else curves
    if grid is not None and (np.diff(grid) < 0).any():
        curves, grid = curves[..., torch.from_numpy(np.argsort(grid))], np.sort(grid)
    columns = [torch.from_numpy(target.values.astype(float)) for target in targets]
    return CurveSet(
        curves=curves[:, 0] if len(channels) == 1 else curves,
        grid=None if grid is None else torch.from_numpy(grid.astype(float)),
        targets=torch.stack(columns, dim=1) if columns else None,
        target_names=tuple(target.name for target in targets),
        class_names={target.name: target.classes for target in targets if target.classes},
        ids=None if ids is None else tuple(ids),
        channel_names=tuple(channels) if len(channels) > 1 else (),
    )
