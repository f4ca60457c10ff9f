"""A semismooth Newton method on the whole matrix, for bands that are wide beside K.

The projection of A is X = (A + Y)₊, the PSD part of A + Y, for the Y outside the band that makes X
banded. That Y minimises the convex ‖(A + Y)₊‖², whose gradient is the excess of X outside the band.
A step takes one eigendecomposition, and conjugate gradients that need only products, as in the
dual Newton method for the nearest correlation matrix.
With `block` above 1, the band is that of square blocks of that size.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._linalg.band import add_diagonal, off_band_mask, to_band, to_dense
from torchfda._linalg.projection.cone import Projected, error_scale
from torchfda._warnings import ConvergenceWarning, warn

MAX_STEPS = 60
_MAX_CONJUGATE_GRADIENTS = 3000
_BETWEEN_CHECKS = 4  # iterations between two tests of the residuals, each of which syncs a GPU
_DAMPING = 0.1  # times the excess: Levenberg-Marquardt damping, which fades near the solution
_BACKTRACK = 0.4
_MARGIN = 2.5


def memory(n_points: int, bandwidth: int) -> int:
    """How many numbers the projection of one matrix needs."""
    return (8 if bandwidth == n_points - 1 else 24) * n_points**2


class _DualPoint(NamedTuple):
    """A + Y, (B, K, K), and what follows from it."""

    matrix: Tensor
    values: Tensor  # (B, 1, K)
    vectors: Tensor
    cone: Tensor  # its PSD part
    norm: Tensor  # (B, 1, 1): of `cone`
    excess: Tensor  # (B, 1, 1): the norm of `cone` outside the band

    @classmethod
    def at(cls, matrix: Tensor, outside: Tensor) -> "_DualPoint":
        values, vectors = torch.linalg.eigh(matrix)
        positive = values[:, None].clamp(min=0)
        cone = vectors * positive @ vectors.mT
        return cls(matrix, values[:, None], vectors, cone, _norm(positive), _norm(cone * outside))


@torch.inference_mode()  # which makes small operations cheaper
def solve(bands: Tensor, tol: float, max_steps: int = MAX_STEPS, block: int = 1) -> Projected:
    """Project bands (B, b + 1, K). Each stops on its own. The state is the spectrum of A + Y."""
    batch, size, n_points = bands.shape
    outside = off_band_mask(bands, size // block - 1, block)
    point = _DualPoint.at(to_dense(bands), outside)
    band = to_band(point.cone * (1 - outside), size - 1)
    result = Projected(band, bands.new_zeros(batch), _pack(point))
    if size in (block, n_points):  # there is nothing outside, or nothing that reaches there
        return result
    rounding = 8 * torch.finfo(bands.dtype).eps * n_points
    active = torch.arange(batch, device=bands.device)
    move = torch.zeros_like(point.matrix)
    rejected = torch.zeros_like(point.excess, dtype=torch.bool)
    distance = torch.full_like(point.excess, n_points**0.5)
    for step in range(1, max_steps + 1):
        move = torch.where(rejected, _BACKTRACK * move, _newton_move(point, outside, tol, step))
        trial = _DualPoint.at(point.matrix + move, outside)
        rejected = trial.norm > point.norm + rounding
        left = _distance_left(point, trial).where(trial.excess > rounding, rounding)
        distance = distance.where(rejected, left)
        if rejected.any():
            trial = _DualPoint(*(x.where(rejected, y) for x, y in zip(point, trial, strict=True)))
        point = trial
        excess = point.cone * outside
        shift = _norm(excess @ excess).sqrt()  # no eigenvalue of the band of X is below -shift
        error = ((distance + shift * n_points**0.5) / error_scale(point.norm, n_points)).flatten()
        going = ((error > tol) & (point.excess.flatten() > rounding)).nonzero()[:, 0]
        if len(going) < len(active) or step == max_steps:
            band = add_diagonal(to_band(point.cone - excess, size - 1), shift)
            for whole, part in zip(result, (band, error, _pack(point)), strict=True):
                whole[active] = part
            if len(going) == 0:
                break
            active, move, rejected = active[going], move[going], rejected[going]
            distance, point = distance[going], _DualPoint(*(x[going] for x in point))
    return result


@torch.inference_mode()
def differentiate(state: Tensor, direction: Tensor, block: int = 1) -> Tensor:
    """The change of X when A moves along `direction`: (B, b + 1, K) -> (B, b + 1, K).

    Conjugate gradients find the change of Y that keeps X banded.
    """
    size, n_points = direction.shape[1:]
    spectrum = state[:, : n_points * (n_points + 1)].unflatten(1, (-1, n_points))
    values, vectors = spectrum[:, :1], spectrum[:, 1:]
    jacobian = _Jacobian(values, vectors, 0)
    outside = off_band_mask(direction, size // block - 1, block)
    scale = direction.abs().amax((1, 2), keepdim=True).clamp(min=torch.finfo(state.dtype).tiny)
    change = to_dense(direction / scale)
    length = _norm(change)
    change, goal = jacobian(change), 1e-7 * length
    dual_change = jacobian.solve(-outside * change, outside, 1e-12, goal, _MAX_CONJUGATE_GRADIENTS)
    change += jacobian(dual_change)
    if not (_norm(outside * change) <= 1e-5 * length).all():
        warn(
            "The gradient of the projection did not converge, which happens near a kink. "
            "A smaller tol may help.",
            ConvergenceWarning,
        )
    return scale * to_band(change, size - 1)


def _distance_left(before: _DualPoint, after: _DualPoint) -> Tensor:
    """Estimate the distance to the solution as the sum of the later steps, with a margin.

    They shrink like the excess at best, and like its root where the solution is degenerate. Parts
    of very different scale lag further still, hence the fourth root.
    """
    rate = (after.excess / before.excess).pow(0.25).nan_to_num(0).clamp(max=0.99)
    return _MARGIN * _norm(after.cone - before.cone) * rate / (1 - rate)


def _newton_move(point: _DualPoint, outside: Tensor, tol: float, step: int) -> Tensor:
    """An inexact Newton step. It needs only a few digits, so it is found in single precision."""
    excess = point.excess.clamp(min=torch.finfo(torch.float32).tiny)
    damping = (_DAMPING * excess).float()
    jacobian = _Jacobian(point.values.float(), point.vectors.float(), 3 * damping)
    right_side = (point.cone * outside / -excess).float()
    goal = excess.sqrt().maximum(0.1 * tol / excess).clamp(1e-3, 0.1).float()
    return excess * jacobian.solve(right_side, outside.float(), damping, goal, 4 * step + 4)


class _Jacobian:
    """The derivative of the PSD part (Daleckii-Krein), with its kink at 0 smoothed over `blur`."""

    def __init__(self, values: Tensor, vectors: Tensor, blur: Tensor | float) -> None:
        # The divided differences of max(λ, 0), written so that ties need no special case.
        size = (values**2 + blur**2).sqrt()
        positive = (size + values) / 2
        size = size.clamp(min=torch.finfo(values.dtype).tiny)
        self._slopes = (positive + positive.mT) / (size + size.mT)
        self._vectors, self._back = vectors.contiguous(), vectors.mT.contiguous()

    def __call__(self, change: Tensor) -> Tensor:
        rotated = self._back.bmm(change).bmm(self._vectors).mul_(self._slopes)
        return self._vectors.bmm(rotated).bmm(self._back)

    def solve(
        self, right_side: Tensor, outside: Tensor, ridge: Tensor | float, goal: Tensor, limit: int
    ) -> Tensor:
        """Solve `outside * self(Y) + ridge Y = right_side` by conjugate gradients, to `goal`."""
        found, residual, search = torch.zeros_like(right_side), right_side.clone(), right_side
        square, goal, ridge = _dot(right_side, right_side), goal**2, ridge * torch.ones_like(goal)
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


def _pack(point: _DualPoint) -> Tensor:
    return torch.cat([point.values, point.vectors], dim=1).flatten(1)
