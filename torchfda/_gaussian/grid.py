"""Integration on the grid, and interpolation between its points."""

import torch
from torch import Tensor

from torchfda._linalg import check_finite, to_working_dtype


def quadrature_weights(grid: Tensor) -> Tensor:
    """The width of the cell around each point: (K,) -> (K,).

    Cells meet halfway between points and the end cells are centred on theirs, so the default grid
    gets 1 / K throughout. Unlike Simpson's, these weights are positive on every grid.
    """
    steps = grid.diff().abs()
    return (torch.cat([steps[:1], steps]) + torch.cat([steps, steps[-1:]])) / 2


def domain(grid: Tensor) -> tuple[Tensor, Tensor]:
    """Where the grid's cells start and end: half a step beyond its first and its last point."""
    return grid[0] - (grid[1] - grid[0]) / 2, grid[-1] + (grid[-1] - grid[-2]) / 2


def to_unit_interval(points: Tensor, grid: Tensor, name: str = "points") -> Tensor:
    """Map the grid's domain onto [0, 1], so that the grid ascends. Refuse points outside it."""
    check_finite(points, name)
    grid = grid if grid.dtype == torch.float64 else to_working_dtype(grid)  # never rounded
    start, end = domain(grid)
    unit = (points.to(grid) - start) / (end - start)
    low, high = torch.minimum(start, end), torch.maximum(start, end)
    # The ends themselves must pass, though the points or the grid were rounded.
    rounding = torch.finfo(points.dtype).eps * torch.maximum(low.abs(), high.abs())
    outside = (unit - 0.5).abs() > 0.5 + 1e-6 + rounding / (high - low)
    if outside.any():
        raise ValueError(
            f"{name} must lie in the domain [{low:.10g}, {high:.10g}], which ends half a step "
            f"beyond the grid, got {points.detach().to(grid.device)[outside][0]:.10g}."
        )
    return unit


def interpolate(values: Tensor, grid: Tensor, points: Tensor) -> Tensor:
    """Evaluate the cubic through the four grid points around each point.

    Shapes are (..., K), (K,), (P,) -> (..., P); `points` may have any shape in place of (P,).
    Fewer than four grid points give a parabola or a line.
    """
    points, grid = to_unit_interval(points, grid), to_unit_interval(grid, grid)
    order = min(4, len(grid))
    first = (torch.searchsorted(grid, points.contiguous()) - 2).clamp(0, len(grid) - order)
    index = first[..., None] + torch.arange(order, device=grid.device)
    nodes = grid[index]

    # Lagrange's weights: the product over j ≠ i of (t - t_j) / (t_i - t_j).
    same = torch.eye(order, dtype=torch.bool, device=grid.device)
    spacings = (nodes[..., :, None] - nodes[..., None, :]).masked_fill(same, 1)
    ratios = (points[..., None] - nodes)[..., None, :] / spacings
    weights = ratios.masked_fill(same, 1).prod(-1)
    return (values[..., index.to(values.device)] * weights.to(values)).sum(-1)
