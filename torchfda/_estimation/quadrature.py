"""Integration on the grid."""

import torch
from torch import Tensor


def quadrature_weights(grid: Tensor) -> Tensor:
    """The width of the cell around each point: (K,) -> (K,).

    Cells meet halfway between points and the end cells are centred on theirs, so the default grid
    gets 1 / K throughout. Unlike Simpson's, these weights are positive on every grid.
    """
    steps = grid.diff()
    return (torch.cat([steps[:1], steps]) + torch.cat([steps, steps[-1:]])) / 2
