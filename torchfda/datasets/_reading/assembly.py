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


def assemble(
    curves: Tensor, grid: np.ndarray | None, targets: Sequence[Target], ids: Sequence[str] | None
) -> CurveSet:
    """Put the grid in increasing order, with the curves' columns, and stack the targets."""
    if grid is not None and (np.diff(grid) < 0).any():
        order = np.argsort(grid)
        curves, grid = curves[..., torch.from_numpy(order)], grid[order]
    columns = [torch.from_numpy(target.values.astype(float)) for target in targets]
    return CurveSet(
        curves=curves,
        grid=None if grid is None else torch.from_numpy(grid.astype(float)),
        targets=torch.stack(columns, dim=1) if columns else None,
        target_names=tuple(target.name for target in targets),
        class_names={target.name: target.classes for target in targets if target.classes},
        ids=None if ids is None else tuple(ids),
    )
