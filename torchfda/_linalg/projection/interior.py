"""A primal-dual interior-point method, in time linear in K.

A banded matrix is PSD exactly when it is a sum of PSD blocks Z_c, one on each clique. So
X = Σ Z_c is the projection of A if the band S = X - A has PSD cliques S_c with Z_c S_c = 0.
Mehrotra's predictor-corrector follows the path Z_c S_c = μ I toward μ = 0.
"""

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular

from torchfda._linalg.band import add_diagonal
from torchfda._linalg.projection.cliques import Cliques, NewtonSystem, factor_size
from torchfda._linalg.projection.cone import norm
from torchfda._linalg.projection.solution import Solution, yardstick

MAX_STEPS = 80
_PATIENCE = 4  # steps without progress, after which rounding is to blame
_TO_BOUNDARY = 0.97
_BACKTRACK = 0.93
_MAX_BACKTRACKS = 50
_ENDGAME_MU = 1e-9
_DERIVATIVE_MU = 1e-12  # below it, the Newton system is too ill-conditioned to differentiate
_MAX_CENTRINGS = 10
_NEAR_PATH, _ON_PATH = 0.03, 1e-3


def memory(n_points: int, bandwidth: int) -> int:
    """How many numbers the projection of one matrix needs."""
    return factor_size(n_points, bandwidth) + 16 * (n_points - bandwidth) * (bandwidth + 1) ** 2


def solve(bands: Tensor, tol: float, max_steps: int = MAX_STEPS) -> Solution:
    """Project bands of shape (B, b + 1, K). Each stops on its own, so batching changes nothing."""
    size, n_points = bands.shape[1:]
    cliques = Cliques(n_points, size - 1, bands.device)
    slack = add_diagonal(torch.zeros_like(bands), 0.3)
    blocks = cliques.take(slack) * (6 / size)  # so X starts near 2 I
    result = Solution(
        cliques.add_up(blocks), bands.new_full((len(bands),), torch.inf), _pack(blocks, slack)
    )
    active = torch.arange(len(bands), device=bands.device)
    idle = torch.zeros_like(active)
    for _ in range(max_steps):
        point = _Point(cliques, blocks, slack)
        error, aim = point.predict(bands[active])
        if (late := point.mu < _ENDGAME_MU).any():
            # Off the path the error goes like √μ, which rounding would stop at 1e-8.
            aim = torch.where(late & (point.eccentricity() > _NEAR_PATH), point.centre(), aim)
        blocks, slack = point.advance(bands[active], aim)
        del point  # or two factorisations would be held at once
        mu = _mu(blocks, cliques.take(slack)).flatten()
        error = error.where(mu > 0, torch.inf)
        idle = torch.where(error < 0.9 * result.error[active], 0, idle + 1)
        better = error < result.error[active]
        result.band[active[better]] = cliques.add_up(blocks)[better]
        result.error[active[better]] = error[better]
        usable = error.isfinite() & (mu > _DERIVATIVE_MU)
        result.state[active[usable]] = _pack(blocks, slack)[usable]
        going = error.isfinite() & (error > tol) & (idle < _PATIENCE)
        if not going.any():
            break
        if not going.all():
            active, idle, blocks, slack = active[going], idle[going], blocks[going], slack[going]
    return result


def differentiate(state: Tensor, direction: Tensor) -> Tensor:
    """The change of X when A moves along `direction`: (B, b + 1, K) -> (B, b + 1, K)."""
    size, n_points = direction.shape[1:]
    cliques = Cliques(n_points, size - 1, direction.device)
    sizes = [cliques.count * size**2, size * n_points]
    blocks, slack = state[:, : sum(sizes)].split(sizes, dim=1)
    point = _Point(cliques, blocks.unflatten(1, (-1, size, size)), slack.view(direction.shape))
    # Newton's system is the derivative of the conditions only on the path, so step onto it first.
    bands = cliques.add_up(point.blocks) - point.slack
    for _ in range(_MAX_CENTRINGS):
        if (point.eccentricity() < _ON_PATH).all():
            break
        point = _Point(cliques, *point.advance(bands, point.centre()))
    change = point.system.solve(direction)  # of -S
    for _ in range(2):
        response = cliques.add_up(point.respond(cliques.take(change)))
        change = change + point.system.solve(direction - change - response)
    return direction - change


class _Point:
    """Blocks Z_c, (B, n, b + 1, b + 1), and a band S, with Newton's system factored there."""

    def __init__(self, cliques: Cliques, blocks: Tensor, slack: Tensor) -> None:
        self.cliques, self.blocks, self.slack = cliques, blocks, slack
        self.duals = cliques.take(slack)
        self.mu = _mu(blocks, self.duals)
        self.identity = torch.eye(cliques.size, dtype=slack.dtype, device=slack.device)
        self.whitener = solve_triangular(cholesky_ex(self.duals).L, self.identity, upper=False)
        self.inverse = self.whitener.mT @ self.whitener
        self.system = NewtonSystem(cliques, blocks, self.inverse)

    def predict(self, bands: Tensor) -> tuple[Tensor, Tensor]:
        """An estimate of the error, (B,), and the blocks that Mehrotra's corrector aims at."""
        change = -self.system.solve(bands + self.slack)
        dual_move = self.cliques.take(change)
        turn = dual_move @ self.inverse
        move = -_symmetric(self.blocks @ turn).add_(self.blocks)
        length = _longest_step(self.blocks, move, self.duals, dual_move, start=_BACKTRACK)
        reachable = _mu(self.blocks.addcmul(length, move), self.duals.addcmul(length, dual_move))
        aim = (self.mu * (reachable / self.mu) ** 2 * self.inverse).sub_(move @ turn)
        # The predictor covers all the way to μ = 0 where the path is straight, and half of it
        # where the solution is degenerate and the path goes like √μ. The rest is margin.
        projection = self.cliques.add_up(self.blocks)
        error = 2.5 * norm(bands + self.slack + change - projection) / yardstick(projection)
        return error.masked_fill(self.system.failed, torch.inf), aim

    def centre(self) -> Tensor:
        """The blocks to aim at to get back on the path without lowering μ."""
        return self.mu * self.inverse

    def advance(self, bands: Tensor, aim: Tensor) -> tuple[Tensor, Tensor]:
        """The Z and S after a Newton step toward Z_c = aim_c, cut short of the boundary."""
        change = self.system.solve(self.cliques.add_up(aim) - bands - self.slack)
        dual_move = self.cliques.take(change)
        move = _symmetric(aim - self.blocks @ (dual_move @ self.inverse)).sub_(self.blocks)
        length = _longest_step(self.blocks, move, self.duals, dual_move, start=1 / _TO_BOUNDARY)
        length = _TO_BOUNDARY * length
        return self.blocks.addcmul(length, move), self.slack.addcmul(length[:, 0], change)

    def respond(self, dual_move: Tensor) -> Tensor:
        """Z_c dual_move_c S_c⁻¹, in an order that loses half as many digits as the system."""
        root = cholesky_ex(self.blocks).L
        return root @ (root.mT @ dual_move @ self.whitener.mT) @ self.whitener

    def eccentricity(self) -> Tensor:
        """How far the worst clique is from Z_c S_c = μ I, relative to μ: -> (B, 1, 1, 1)."""
        root = cholesky_ex(self.duals).L
        deviation = root.mT @ self.blocks @ root / self.mu - self.identity
        return deviation.abs().amax((1, 2, 3), keepdim=True)


def _longest_step(
    blocks: Tensor, move: Tensor, duals: Tensor, dual_move: Tensor, *, start: float
) -> Tensor:
    """Backtrack until every Z_c and S_c stays positive definite: -> (B, 1, 1, 1).

    Only the cliques that failed are tried again, which costs far less than their eigenvalues.
    """
    lengths = blocks.new_full((len(blocks),), start)
    points = torch.cat([blocks, duals], dim=1).flatten(0, 1)
    moves = torch.cat([move, dual_move], dim=1).flatten(0, 1)
    owners = torch.arange(len(blocks), device=blocks.device).repeat_interleave(2 * blocks.shape[1])
    for _ in range(_MAX_BACKTRACKS):
        outside = cholesky_ex(points.add(moves, alpha=start).mT).info.nonzero()[:, 0]
        if len(outside) == 0:
            break
        points, moves, owners = (x.index_select(0, outside) for x in (points, moves, owners))
        start *= _BACKTRACK
        lengths.index_fill_(0, owners, start)
    else:
        lengths.index_fill_(0, owners, 0)
    return lengths[:, None, None, None]


def _mu(blocks: Tensor, duals: Tensor) -> Tensor:
    return (blocks * duals).mean((1, 2, 3), keepdim=True) * blocks.shape[-1]


def _symmetric(blocks: Tensor) -> Tensor:
    return (blocks + blocks.mT).mul_(0.5)


def _pack(blocks: Tensor, slack: Tensor) -> Tensor:
    return torch.cat([blocks.flatten(1), slack.flatten(1)], dim=1)
