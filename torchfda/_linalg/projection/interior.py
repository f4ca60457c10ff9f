"""A primal-dual interior-point method, in time linear in K.

A banded matrix is PSD exactly when it is a sum of PSD blocks Z_c, one on each clique (the
chordal decomposition). So X = Σ Z_c is the projection of A if the band S = X - A has PSD cliques
S_c with Z_c S_c = 0. Mehrotra's predictor-corrector follows the central path Z_c S_c = μ I toward
μ = 0. With `block` above 1, the band is that of square blocks of that size.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import cholesky_ex

from torchfda._linalg.band import add_diagonal
from torchfda._linalg.projection.cone import Projected, error_scale, norm
from torchfda._linalg.projection.newton import SHORTEST_AXIS, Cliques, NewtonSystem

MAX_STEPS = 80
_PATIENCE = 4  # steps without progress before rounding is taken to have stopped it
_SHRINK = 0.07  # of μ in a step: aiming lower only shortens the steps
_CURVATURE = 1.5  # weighs the second-order term: 1 suits a straight path, and 2 one like √μ
_MARGIN = 2.5  # the steps still to come add up to less than the last, except near a kink
_TO_BOUNDARY = 0.98
_BISECTIONS = 5
_ENDGAME_MU = 1e-11  # below it, rounding begins to spoil the Newton system


def memory(n_points: int, bandwidth: int) -> int:
    """How many numbers the projection of one matrix needs."""
    newton_system = (n_points + 2 * min(SHORTEST_AXIS, n_points)) * (bandwidth + 1) ** 3
    return newton_system + 16 * n_points * (bandwidth + 1) ** 2


class _PathPoint(NamedTuple):
    """An iterate of each matrix."""

    blocks: Tensor  # Z, (B, n, b + 1, b + 1)
    slack: Tensor  # S, (B, b + 1, K)
    band: Tensor  # X = Σ Z_c
    length: Tensor  # (B, 1, 1, 1): of the step that led here, up to 1


@torch.inference_mode()  # which saves a sixth of the time of so many small operations
def solve(bands: Tensor, tol: float, max_steps: int = MAX_STEPS, block: int = 1) -> Projected:
    """Project bands of shape (B, b + 1, K). Each stops on its own. The state is S and Z."""
    cliques = Cliques(bands.shape[1], bands.shape[2], block, bands.device)
    point = _start(cliques, bands)
    best = Projected(point.band.clone(), bands.new_full((len(bands),), torch.inf), _pack(point))
    active = torch.arange(len(bands), device=bands.device)
    stalled = torch.zeros_like(active)
    for _ in range(max_steps):
        point, error, late = _advance(cliques, bands, point)
        before, finite = best.error[active], error < torch.inf
        stalled = (stalled + 1).masked_fill_(error < 0.9 * before, 0)
        best.band[active] = point.band.where((error < before)[:, None, None], best.band[active])
        best.error[active] = least = before.fmin(error)
        # The points of the endgame differentiate badly.
        best.state[active] = _pack(point).where((finite & ~late)[:, None], best.state[active])
        going = (finite & (least > tol) & (stalled < _PATIENCE)).nonzero()[:, 0]
        if len(going) == 0:
            break
        if len(going) < len(active):
            active, bands, stalled, *parts = (x[going] for x in (active, bands, stalled, *point))
            point = _PathPoint(*parts)
    return best


@torch.inference_mode()
def differentiate(state: Tensor, direction: Tensor, block: int = 1) -> Tensor:
    """The change of X when A moves along `direction`: (B, b + 1, K) -> (B, b + 1, K)."""
    cliques = Cliques(direction.shape[1], direction.shape[2], block, direction.device)
    sizes = [direction[0].numel(), cliques.places.numel()]
    slack, blocks = state[:, : sum(sizes)].split(sizes, dim=1)
    blocks, duals = blocks.unflatten(1, cliques.places.shape), cliques.take(slack)
    # Newton's system is the derivative of the conditions only on the path. So take the point of the
    # path with the same Z_c - S_c, where both are functions of that difference.
    values, vectors = torch.linalg.eigh(blocks - duals)
    weights = (values[:, :, None] / (2 * _mu(blocks, duals).sqrt())).asinh().exp()  # of Z_c / √μ
    root = vectors * weights.sqrt()
    side = root @ root.mT
    system = NewtonSystem(cliques, side, side)

    change = system.solve(direction)  # of -S
    # Iterative refinement. In this order the products lose half as many digits as the system.
    inner = root.mT @ (cliques.take(change) @ root)
    change += system.solve(direction - change - cliques.add_up(root @ (inner @ root.mT)))
    return direction - change


def _start(cliques: Cliques, target: Tensor) -> _PathPoint:
    """A point with Z_c S_c = μ I. S is I / 2 less a safe multiple of A, and X is about I."""
    own = cliques.take(target)
    largest = (own @ own).square_().sum((2, 3)).amax(1) ** 0.25  # bounds every eigenvalue
    slack = add_diagonal(target * (-0.45 / largest[:, None, None]), 0.5)
    blocks = _inverse(cliques.take(slack))
    blocks /= cliques.add_up(blocks)[:, 0].mean(1)[:, None, None, None]
    return _PathPoint(blocks, slack, cliques.add_up(blocks), slack.new_ones(len(slack), 1, 1, 1))


def _advance(
    cliques: Cliques, target: Tensor, point: _PathPoint
) -> tuple[_PathPoint, Tensor, Tensor]:
    """The next point, its estimated error, (B,), and whether the step began in the endgame."""
    blocks, slack, band, length = point
    duals = cliques.take(slack)
    mu, inverses = _mu(blocks, duals), _inverse(duals)
    system = NewtonSystem(cliques, blocks, inverses)

    # The predictor aims at μ = 0. The corrector adds the second-order term that it found.
    right_side = target + slack
    scaled_move = cliques.take(system.solve(right_side)) @ inverses
    move = _symmetric(blocks @ scaled_move).sub_(blocks)
    # After a short step, that term is trusted less and the target is more central.
    curvature = (3 * length).clamp_(max=_CURVATURE)
    shrink = (1 - length).square_().mul_(0.5).add_(_SHRINK)
    late = mu < _ENDGAME_MU
    shrink.add_(late, alpha=0.1)  # where a point that strays from the path gets stuck
    centring = (move @ scaled_move).mul_(curvature).addcmul_(inverses, mu * shrink)
    change = system.solve(cliques.add_up(centring).sub_(right_side))
    del system, scaled_move  # the memory is needed below
    dual_move = cliques.take(change)
    move = _symmetric(centring.sub_(blocks @ (dual_move @ inverses))).sub_(blocks)

    length = _longest_step(torch.cat([blocks, duals], 1), torch.cat([move, dual_move], 1))
    step_norm = norm(right_side.add_(change).sub_(band))
    blocks = blocks.addcmul(length, move)
    point = _PathPoint(blocks, slack.addcmul(length[:, 0], change), cliques.add_up(blocks), length)
    error = _MARGIN * step_norm / error_scale(norm(point.band), cliques.n_points)
    return point, error, late.flatten()


def _longest_step(points: Tensor, moves: Tensor) -> Tensor:
    """The step up to 1 that keeps all blocks, (B, n, m, m), well inside the cone: (B, 1, 1, 1).

    Only the blocks that the whole step takes out are bisected, which is cheaper than `eigh`.
    """
    step = 1 / _TO_BOUNDARY
    items, places = cholesky_ex(points.add(moves, alpha=step).mT).info.nonzero().unbind(1)
    lengths, safe = points.new_ones(len(points)), points.new_zeros(len(items))
    points, moves = points[items, places], moves[items, places]
    for _ in range(_BISECTIONS):
        step /= 2
        trial = safe + step
        failures = cholesky_ex(points.addcmul(trial[:, None, None], moves).mT).info
        safe = safe.where(failures.bool(), trial)
    return lengths.scatter_reduce_(0, items, _TO_BOUNDARY * safe, "amin")[:, None, None, None]


def _mu(blocks: Tensor, duals: Tensor) -> Tensor:
    """The duality measure, which is the mean eigenvalue of the products Z_c S_c: (B, 1, 1, 1)."""
    return (blocks * duals).mean((1, 2, 3), keepdim=True) * blocks.shape[-1]


def _inverse(blocks: Tensor) -> Tensor:
    return _symmetric(torch.linalg.inv_ex(blocks).inverse)


def _symmetric(blocks: Tensor) -> Tensor:
    return (blocks + blocks.mT).mul_(0.5)


def _pack(point: _PathPoint) -> Tensor:
    return torch.cat([point.slack.flatten(1), point.blocks.flatten(1)], dim=1)
