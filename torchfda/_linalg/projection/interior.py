"""A primal-dual interior-point method, in time linear in K.

A banded matrix is PSD exactly when it is a sum of PSD blocks Z_c, one on each clique (the
chordal decomposition). So X = Σ Z_c is the projection of A if the band S = X - A has PSD cliques
S_c with Z_c S_c = 0. Mehrotra's predictor-corrector follows the central path Z_c S_c = μ I toward
μ = 0. Inside, the batch comes last.
With `block` above 1, the band is that of square blocks of that size.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import cholesky_ex

from torchfda._linalg.projection.cliques import Cliques, inverse, is_definite, product
from torchfda._linalg.projection.cone import Projected, error_scale
from torchfda._linalg.projection.newton import (
    IndexTables,
    NewtonSystem,
    index_tables,
    system_memory,
)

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
    return system_memory(n_points, bandwidth) + 16 * n_points * (bandwidth + 1) ** 2


class _PathPoint(NamedTuple):
    """An iterate of each matrix."""

    blocks: Tensor  # Z, (b + 1, b + 1, n, B)
    slack: Tensor  # S, (b + 1, K, B)
    band: Tensor  # X = Σ Z_c
    length: Tensor  # (B,): of the step that led here, up to 1
    error: Tensor  # (B,)
    late: Tensor  # (B,): whether that step began below `_ENDGAME_MU`


@torch.inference_mode()  # which saves a sixth of the time of so many small operations
def solve(bands: Tensor, tol: float, max_steps: int = MAX_STEPS, block: int = 1) -> Projected:
    """Project bands of shape (B, b + 1, K). Each stops on its own. The state is Z and S."""
    batch, size, n_points = bands.shape
    cliques = Cliques(size, n_points, block, bands.device)
    tables = index_tables(size, n_points, block, batch, bands.device)
    target = bands.permute(1, 2, 0).contiguous()
    blocks, slack = _start(cliques, target)
    best_error = bands.new_full((batch,), torch.inf)
    point = _PathPoint(
        blocks, slack, cliques.add_up(blocks), slack.new_ones(batch), best_error, best_error < 0
    )
    best, state = point.band, _pack(point)
    results = [torch.empty_like(part) for part in (best, best_error, state)]
    active = torch.arange(batch, device=bands.device)
    stalled = torch.zeros_like(active)
    for step in range(1, max_steps + 1):
        point = _advance(cliques, tables, target, point)
        finite = point.error < torch.inf
        stalled = (stalled + 1).masked_fill_(point.error < 0.9 * best_error, 0)
        best, best_error = (
            point.band.where(point.error < best_error, best),
            best_error.fmin(point.error),
        )
        state = _pack(point).where(finite & ~point.late, state)  # late ones differentiate badly
        going = (finite & (best_error > tol) & (stalled < _PATIENCE)).nonzero()[:, 0]
        if len(going) < len(active) or step == max_steps:
            for whole, part in zip(results, (best, best_error, state), strict=True):
                whole.scatter_(-1, active.expand_as(part), part)
            if len(going) == 0:
                break
            active, target, best, best_error, state, stalled, *parts = (
                x.gather(-1, going.expand(*x.shape[:-1], -1))
                for x in (active, target, best, best_error, state, stalled, *point)
            )
            point = _PathPoint(*parts)
    return Projected(*(whole.movedim(-1, 0) for whole in results))


@torch.inference_mode()
def differentiate(state: Tensor, direction: Tensor, block: int = 1) -> Tensor:
    """The change of X when A moves along `direction`: (B, b + 1, K) -> (B, b + 1, K)."""
    batch, size, n_points = direction.shape
    cliques = Cliques(size, n_points, block, direction.device)
    sizes = [size * n_points, size**2 * cliques.count]
    slack, blocks = state.T[: sum(sizes)].contiguous().split(sizes)
    blocks, duals = blocks.view(size, size, -1, batch), cliques.take(slack.view(size, -1, batch))
    # Newton's system is the derivative of the conditions only on the path. So take the point of the
    # path with the same Z_c - S_c, where both are functions of that difference.
    values, vectors = torch.linalg.eigh((blocks - duals).permute(2, 3, 0, 1))
    values, vectors = values.permute(2, 0, 1).contiguous(), vectors.permute(2, 3, 0, 1).contiguous()
    mu = _mu(blocks, duals)
    weights = (values / (2 * mu.sqrt())).asinh().exp()  # the eigenvalues of Z_c / √μ
    root = vectors * weights.sqrt()
    back = root.transpose(0, 1)
    side = product(root, back)
    system = NewtonSystem(index_tables(size, n_points, block, batch, direction.device), side, side)

    direction = direction.permute(1, 2, 0).contiguous()
    change = system.solve(direction)  # of -S
    # Iterative refinement. In this order the products lose half as many digits as the system.
    inner = product(back, product(cliques.take(change), root))
    change += system.solve(direction - change - cliques.add_up(product(root, product(inner, back))))
    return (direction - change).permute(2, 0, 1)


def _start(cliques: Cliques, target: Tensor) -> tuple[Tensor, Tensor]:
    """Z and S with Z_c S_c = μ I. S is I / 2 less a safe multiple of A, and X is about I."""
    own = cliques.take(target)
    largest = product(own, own).square_().sum((0, 1)).amax(0) ** 0.25  # bounds every eigenvalue
    slack = target * (-0.45 / largest)
    slack[0] += 0.5
    blocks = _symmetric(inverse(cliques.take(slack)))
    return blocks / cliques.add_up(blocks)[0].mean(0), slack


def _advance(
    cliques: Cliques, tables: IndexTables, target: Tensor, point: _PathPoint
) -> _PathPoint:
    """One step of the predictor-corrector."""
    blocks, slack, band, length, _, _ = point
    duals = cliques.take(slack)
    mu = _mu(blocks, duals)
    inverses = inverse(duals)
    system = NewtonSystem(tables, blocks, inverses)
    failed = system.failed

    # The predictor aims at μ = 0. The corrector adds the second-order term that it found.
    right_side = target + slack
    scaled_move = product(cliques.take(system.solve(right_side)), inverses)
    move = _symmetric(product(blocks, scaled_move)).sub_(blocks)
    # After a short step, that term is trusted less and the target is more central.
    curvature = (3 * length).clamp_(max=_CURVATURE)
    shrink = (1 - length).square_().mul_(0.5).add_(_SHRINK)
    late = mu < _ENDGAME_MU
    shrink.add_(late, alpha=0.1)  # where a point that strays from the path gets stuck
    centring = product(move, scaled_move).mul_(curvature).addcmul_(inverses, mu * shrink)
    change = system.solve(cliques.add_up(centring).sub_(right_side))
    del system, scaled_move  # the memory is needed below
    dual_move = cliques.take(change)
    move = _symmetric(centring.sub_(product(blocks, product(dual_move, inverses)))).sub_(blocks)

    length = _longest_step(torch.cat([blocks, duals], 2), torch.cat([move, dual_move], 2))
    step_norm = cliques.norm(right_side.add_(change).sub_(band))
    blocks = blocks.addcmul(length, move)
    band = cliques.add_up(blocks)
    error = _MARGIN * step_norm / error_scale(cliques.norm(band), cliques.n_points)
    error.masked_fill_(failed, torch.inf)
    return _PathPoint(blocks, slack.addcmul(length, change), band, length, error, late)


def _longest_step(points: Tensor, moves: Tensor) -> Tensor:
    """The step up to 1 that keeps all blocks (m, m, n, B) well inside the cone: -> (B,).

    Only the blocks that the whole step takes out are bisected, which is cheaper than `eigh`.
    """
    lengths, step = points.new_ones(points.shape[-1]), 1 / _TO_BOUNDARY
    points, moves = points.flatten(2), moves.flatten(2)
    outside = (~is_definite(points.add(moves, alpha=step))).nonzero()[:, 0]
    if len(outside) == 0:
        return lengths
    points, moves = (x.permute(2, 0, 1).index_select(0, outside) for x in (points, moves))
    safe = points.new_zeros(len(outside))
    for _ in range(_BISECTIONS):
        step /= 2
        trial = safe + step
        failures = cholesky_ex(points.addcmul(trial.view(-1, 1, 1), moves).mT).info
        safe = safe.where(failures.bool(), trial)
    return lengths.scatter_reduce_(0, outside % len(lengths), _TO_BOUNDARY * safe, "amin")


def _mu(blocks: Tensor, duals: Tensor) -> Tensor:
    """The duality measure: the mean eigenvalue of the products Z_c S_c."""
    return (blocks * duals).flatten(0, 2).mean(0) * len(blocks)


def _symmetric(blocks: Tensor) -> Tensor:
    return (blocks + blocks.transpose(0, 1)).mul_(0.5)


def _pack(point: _PathPoint) -> Tensor:
    return torch.cat([point.slack.flatten(0, 1), point.blocks.flatten(0, 2)])
