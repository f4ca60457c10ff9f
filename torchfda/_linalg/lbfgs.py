"""Preconditioned L-BFGS with stopping rules relative to the size of the loss."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_HISTORY = 12
_SUFFICIENT_DECREASE = 1e-4
_MAX_BACKTRACKS = 25
_PATIENCE = 3  # one small step may be an accident of a narrow valley


class Minimum(NamedTuple):
    """Where a solver stopped."""

    point: Tensor
    iterations: int
    converged: bool


def lbfgs(
    evaluate: Callable[[Tensor], tuple[Tensor, Tensor]],
    precondition: Callable[[Tensor, float, Tensor], Tensor],
    point: Tensor,
    tolerance: float,
    resolution: float,
    max_iterations: int,
    rescale: bool = False,
) -> Minimum:
    """Minimise a non-negative loss, with a backtracking (Armijo) line search.

    `evaluate(point)` gives the loss and its gradient, and `precondition(point, loss, vector)`
    applies an approximate inverse Hessian. It stops when the predicted decrease is below
    `tolerance * loss + resolution`, where `resolution` is the rounding error of the loss. With
    `rescale`, the size of the preconditioner is learnt from the last step.
    """
    steps: deque[Tensor] = deque(maxlen=_HISTORY)
    changes: deque[Tensor] = deque(maxlen=_HISTORY)
    value, gradient = evaluate(point)
    loss, small_steps = float(value), 0
    for iteration in range(max_iterations):
        direction = gradient.flatten()  # the two-loop recursion, with a triangular solve for each
        if steps:
            past_steps, past_changes = torch.stack(list(steps)), torch.stack(list(changes))
            products = past_steps @ past_changes.mT
            weights = _solve(products, past_steps @ direction, upper=True)
            direction = direction - weights @ past_changes
        direction = precondition(point, loss, direction.view_as(point)).flatten()
        if rescale and steps:
            moved = precondition(point, loss, changes[-1].view_as(point)).flatten()
            direction = direction * (products[-1, -1] / (moved @ changes[-1]))
        if steps:
            excess = products.diagonal() * weights - past_changes @ direction
            direction = direction + _solve(products.mT, excess, upper=False) @ past_steps

        length = 1.0
        for _ in range(_MAX_BACKTRACKS):
            step = direction * -length
            trial = point + step.view_as(point)
            value, trial_gradient = evaluate(trial)
            change = (trial_gradient - gradient).flatten()
            scalars = torch.stack([value, direction @ gradient.flatten(), step @ change])
            trial_loss, slope, curvature = scalars.tolist()  # in one device-to-host transfer
            if length == 1:
                small_steps = small_steps + 1 if slope <= tolerance * loss else 0
            if small_steps == _PATIENCE or slope <= resolution:
                return Minimum(point, iteration, converged=True)
            if trial_loss <= loss - _SUFFICIENT_DECREASE * length * slope + resolution:
                break
            parabola_minimum = length * slope / (2 * (trial_loss - loss + length * slope))
            length *= min(0.5, max(0.1, parabola_minimum))
        else:
            return Minimum(point, iteration, converged=False)

        if curvature > 0:
            steps.append(step)
            changes.append(change)
        else:  # negative curvature, which the remembered steps would only slow the descent along
            steps.clear()
            changes.clear()
        point, loss, gradient = trial, trial_loss, trial_gradient
    return Minimum(point, max_iterations, converged=False)


def _solve(triangle: Tensor, vector: Tensor, *, upper: bool) -> Tensor:
    return torch.linalg.solve_triangular(triangle, vector[:, None], upper=upper)[:, 0]
