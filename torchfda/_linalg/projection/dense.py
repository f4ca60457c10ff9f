"""Newton's method on the whole matrix, for bands that are wide beside K.

The projection of A is X = (A + Y)₊, the PSD part of A + Y, for the Y outside the band that makes X
banded. That Y minimises the convex ‖(A + Y)₊‖², whose gradient is the excess of X outside the band.
A step takes one eigendecomposition, and conjugate gradients that need only products.
With `block` above 1, the band is that of square blocks of that size.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._linalg.band import add_diagonal, to_band, to_dense
from torchfda._linalg.projection.solution import Solution, yardstick
from torchfda._warnings import ConvergenceWarning, warn

MAX_STEPS = 60
_MAX_CONJUGATE_GRADIENTS = 3000
_BETWEEN_CHECKS = 4  # conjugate gradients for each look at their residuals, which stalls a GPU
_DAMPING = 0.1  # times the excess: it tames the first steps, and the last are Newton's own
_BACKTRACK = 0.4
_MARGIN = 2.5


def memory(n_points: int, bandwidth: int) -> int:
    """How many numbers the projection of one matrix needs."""
    return (8 if bandwidth == n_points - 1 else 24) * n_points**2


class _Point(NamedTuple):
    """A + Y, (B, K, K), and what follows from it."""

    matrix: Tensor
    values: Tensor  # (B, 1, K)
    vectors: Tensor
    cone: Tensor  # its PSD part
    norm: Tensor  # (B, 1, 1): of `cone`
    excess: Tensor  # (B, 1, 1): the norm of `cone` outside the band

    @classmethod
    def at(cls, matrix: Tensor, outside: Tensor) -> "_Point":
        values, vectors = torch.linalg.eigh(matrix)
        positive = values[:, None].clamp(min=0)
        cone = vectors * positive @ vectors.mT
        return cls(matrix, values[:, None], vectors, cone, _norm(positive), _norm(cone * outside))


@torch.inference_mode()  # which makes small operations cheaper
def solve(bands: Tensor, tol: float, max_steps: int = MAX_STEPS, block: int = 1) -> Solution:
    """Project bands (B, b + 1, K). Each stops on its own. The state is the spectrum of A + Y."""
    batch, size, n_points = bands.shape
    outside = _outside(bands, block)
    point = _Point.at(to_dense(bands), outside)
    result = Solution(
        to_band(point.cone * (1 - outside), size - 1), bands.new_zeros(batch), _pack(point)
    )
    if size in (block, n_points):  # there is nothing outside, or nothing that reaches there
        return result
    rounding = 8 * torch.finfo(bands.dtype).eps * n_points
    active = torch.arange(batch, device=bands.device)
    move = torch.zeros_like(point.matrix)
    rejected = torch.zeros_like(point.excess, dtype=torch.bool)
    distance = torch.full_like(point.excess, n_points**0.5)
    for step in range(1, max_steps + 1):
        move = torch.where(rejected, _BACKTRACK * move, _newton_move(point, outside, tol, step))
        trial = _Point.at(point.matrix + move, outside)
        rejected = trial.norm > point.norm + rounding
        ahead = _distance_ahead(point, trial).where(trial.excess > rounding, rounding)
        distance = distance.where(rejected, ahead)
        if rejected.any():
            trial = _Point(*(x.where(rejected, y) for x, y in zip(point, trial, strict=True)))
        point = trial
        excess = point.cone * outside
        lift = _norm(excess @ excess).sqrt()  # no eigenvalue of the band of X is below -lift
        error = ((distance + lift * n_points**0.5) / yardstick(point.norm, n_points)).flatten()
        going = ((error > tol) & (point.excess.flatten() > rounding)).nonzero()[:, 0]
        if len(going) < len(active) or step == max_steps:
            band = add_diagonal(to_band(point.cone - excess, size - 1), lift)
            for whole, part in zip(result, (band, error, _pack(point)), strict=True):
                whole[active] = part
            if len(going) == 0:
                break
            active, move, rejected, distance, *parts = (
                x[going] for x in (active, move, rejected, distance, *point)
            )
            point = _Point(*parts)
    return result


@torch.inference_mode()
def differentiate(state: Tensor, direction: Tensor, block: int = 1) -> Tensor:
    """The change of X when A moves along `direction`: (B, b + 1, K) -> (B, b + 1, K).

    Conjugate gradients find the change of Y that keeps X banded.
    """
    size, n_points = direction.shape[1:]
    spectrum = state[:, : n_points * (n_points + 1)].unflatten(1, (-1, n_points))
    values, vectors = spectrum[:, :1], spectrum[:, 1:]
    exact, outside = _Response(values, vectors, 0), _outside(direction, block)
    scale = direction.abs().amax((1, 2), keepdim=True).clamp(min=torch.finfo(state.dtype).tiny)
    change = to_dense(direction / scale)
    length = _norm(change)
    change, goal = exact(change), 1e-7 * length
    # A round in single precision gains four digits, unless the system is ill-conditioned.
    for single in (True, True, False):
        wanted = -outside * change
        if (_norm(wanted) <= goal).all():
            break
        if single:
            enough = (1e-4 * _norm(wanted)).maximum(goal / 2).float()
            quick = _Response(values.float(), vectors.float(), 0)
            limit = _MAX_CONJUGATE_GRADIENTS // 30
            found = quick.invert(wanted.float(), outside.float(), 1e-6, enough, limit)
        else:
            found = exact.invert(wanted, outside, 1e-12, goal, _MAX_CONJUGATE_GRADIENTS)
        change += exact(found.to(change.dtype))
    if not (_norm(outside * change) <= 1e-5 * length).all():
        warn(
            "The gradient of the projection did not converge, which happens near a kink. "
            "A smaller tol may help.",
            ConvergenceWarning,
        )
    return scale * to_band(change, size - 1)


def _distance_ahead(before: _Point, after: _Point) -> Tensor:
    """What the steps after this one add up to, with a margin.

    They shrink like the excess at best, and like its root where the solution is degenerate. Parts
    of very different scale lag further still, hence the fourth root.
    """
    rate = (after.excess / before.excess).pow(0.25).nan_to_num(0).clamp(max=0.99)
    return _MARGIN * _norm(after.cone - before.cone) * rate / (1 - rate)


def _newton_move(point: _Point, outside: Tensor, tol: float, step: int) -> Tensor:
    """It need only be right to a few digits, and to fewer at first, so single precision does."""
    excess = point.excess.clamp(min=torch.finfo(torch.float32).tiny)
    damping = (_DAMPING * excess).float()
    response = _Response(point.values.float(), point.vectors.float(), 3 * damping)
    wanted = (point.cone * outside / -excess).float()
    goal = excess.sqrt().maximum(0.1 * tol / excess).clamp(1e-3, 0.1).float()
    return excess * response.invert(wanted, outside.float(), damping, goal, 4 * step + 4)


class _Response:
    """The derivative of the PSD part, with its kink at 0 rounded over `blur`."""

    def __init__(self, values: Tensor, vectors: Tensor, blur: Tensor | float) -> None:
        # The divided differences of max(λ, 0), written so that ties need no special case.
        size = (values**2 + blur**2).sqrt()
        positive = (size + values) / 2
        size = size.clamp(min=torch.finfo(values.dtype).tiny)
        self._slopes = (positive + positive.mT) / (size + size.mT)
        self._vectors, self._back = vectors.contiguous(), vectors.mT.contiguous()

    def __call__(self, change: Tensor) -> Tensor:
        turned = self._back.bmm(change).bmm(self._vectors).mul_(self._slopes)
        return self._vectors.bmm(turned).bmm(self._back)

    def invert(
        self, wanted: Tensor, outside: Tensor, ridge: Tensor | float, goal: Tensor, limit: int
    ) -> Tensor:
        """The Y outside the band whose response there, plus `ridge` Y, is `wanted` to `goal`."""
        found, residual, search = torch.zeros_like(wanted), wanted.clone(), wanted
        square, goal, ridge = _dot(wanted, wanted), goal**2, ridge * torch.ones_like(goal)
        for iteration in range(limit):
            going = square > goal
            if iteration % _BETWEEN_CHECKS == 0 and not going.any():
                break
            effect = self(search).mul_(outside).addcmul_(ridge, search)
            length = (square / _dot(search, effect)).where(going, 0)
            found.addcmul_(length, search)
            residual.addcmul_(length, effect, value=-1)
            square, before = _dot(residual, residual), square
            search = residual.addcmul((square / before).where(going, 0), search)
        return found


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum((1, 2), keepdim=True)


def _norm(matrices: Tensor) -> Tensor:
    return torch.linalg.vector_norm(matrices, dim=(1, 2), keepdim=True)


def _pack(point: _Point) -> Tensor:
    return torch.cat([point.values, point.vectors], dim=1).flatten(1)


def _outside(bands: Tensor, block: int) -> Tensor:
    size, n_points = bands.shape[1:]
    blocks = torch.arange(n_points, device=bands.device) // block
    return ((blocks[:, None] - blocks).abs() >= size // block).to(bands)
