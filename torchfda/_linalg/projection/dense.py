"""Douglas-Rachford splitting on the whole matrix, for bands that are wide beside K.

The projection of A is X = (A + Y)₊, the PSD part of A + Y, for the Y outside the band that makes X
banded. Each step takes one eigendecomposition, and Anderson's method extrapolates the steps.
With `block` above 1, the band is that of square blocks of that size.
"""

import torch
from torch import Tensor

from torchfda._linalg.band import add_diagonal, to_band, to_dense
from torchfda._linalg.projection.cone import norm
from torchfda._linalg.projection.solution import Solution, yardstick
from torchfda._warnings import ConvergenceWarning, warn

MAX_STEPS = 3000
_PENALTY = 8.0
_RELAXATION = 1.6
_HISTORY = 16
_MAX_CONJUGATE_GRADIENTS = 3000


def memory(n_points: int, bandwidth: int) -> int:
    """How many numbers the projection of one matrix needs."""
    return (8 if bandwidth == n_points - 1 else 2 * _HISTORY + 14) * n_points**2


def solve(bands: Tensor, tol: float, max_steps: int = MAX_STEPS, block: int = 1) -> Solution:
    """Project bands of shape (B, b + 1, K). The state is A + Y."""
    bandwidth = bands.shape[1] - 1
    matrices = to_dense(bands)
    if bandwidth == bands.shape[2] - 1:
        exact = to_band(_psd_part(matrices), bandwidth)
        return Solution(exact, bands.new_zeros(len(bands)), matrices.flatten(1))
    parts = [_split(matrix, bandwidth, tol, max_steps, block) for matrix in matrices]
    return Solution(*map(torch.stack, zip(*parts, strict=True)))


def differentiate(state: Tensor, direction: Tensor, block: int = 1) -> Tensor:
    """The change of X when A moves along `direction`: (B, b + 1, K) -> (B, b + 1, K).

    Conjugate gradients find the change of Y that keeps X banded.
    """
    bandwidth, n_points = direction.shape[1] - 1, direction.shape[2]
    values, vectors = torch.linalg.eigh(state[:, : n_points**2].unflatten(1, (n_points, -1)))
    # The divided differences of max(λ, 0), written so that ties need no special case.
    positive, size = values.clamp(min=0), values.abs().clamp(min=torch.finfo(values.dtype).tiny)
    slopes = (positive[:, :, None] + positive[:, None]) / (size[:, :, None] + size[:, None])

    def respond(change: Tensor) -> Tensor:
        return vectors @ (slopes * (vectors.mT @ change @ vectors)) @ vectors.mT

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum((1, 2), keepdim=True)

    outside = 1 - _inside(vectors[0], bandwidth, block)
    scale = norm(direction)[:, None, None].clamp(min=torch.finfo(values.dtype).tiny)
    response = respond(to_dense(direction / scale))
    search = residual = outside * response
    excess = dot(residual, residual)
    best, least = response, excess
    for _ in range(_MAX_CONJUGATE_GRADIENTS):
        going = least > 1e-16
        if not going.any():
            break
        effect = respond(search)
        response = response - torch.where(going, excess / dot(search, effect), 0) * effect
        residual = outside * response
        excess, before = dot(residual, residual), excess
        search = residual + torch.where(going, excess / before, 0) * search
        best, least = torch.where(excess < least, response, best), least.fmin(excess)
    if (least > 1e-10).any():
        warn(
            "The gradient of the projection did not converge, which happens near a kink. "
            "A smaller tol may help.",
            ConvergenceWarning,
        )
    return scale * to_band(best, bandwidth)


def _split(
    matrix: Tensor, bandwidth: int, tol: float, max_steps: int, block: int
) -> tuple[Tensor, ...]:
    inside = _inside(matrix, bandwidth, block)
    point, earlier, check = matrix, to_band(matrix, bandwidth), 4
    anderson = _Anderson(matrix)
    for step in range(1, max_steps + 1):
        cone = _psd_part(point)
        mirror = 2 * cone - point
        move = _RELAXATION * (inside * mirror.lerp(matrix, 1 / (1 + _PENALTY)) - cone)
        if step in (check, max_steps):
            band = to_band(cone * inside, bandwidth)
            lift = -torch.linalg.eigvalsh(cone * inside)[0].clamp(max=0)
            # A small move need not mean a small error, so look at the last fifth of the way too.
            travel = norm(band - earlier) + _PENALTY * move.norm()
            error = (2 * travel + lift * len(matrix) ** 0.5) / yardstick(band)
            at_rounding = travel < 1e4 * torch.finfo(band.dtype).eps * len(matrix) ** 0.5
            if error <= tol or at_rounding or step == max_steps:
                break
            earlier, check = band, step + max(step // 4, 4)
        point = anderson.advance(point, move)
    return add_diagonal(band, lift), error, cone.lerp(point, _PENALTY).flatten()


class _Anderson:
    """Combine the last steps of a fixed-point iteration so that their moves cancel."""

    def __init__(self, like: Tensor) -> None:
        self._moves = like.new_zeros(_HISTORY, like.numel())
        self._images = torch.zeros_like(self._moves)
        self._gram = like.new_zeros(_HISTORY, _HISTORY)
        self._count = 0

    def advance(self, point: Tensor, move: Tensor) -> Tensor:
        """The point to try after `point`, whose plain successor is `point + move`."""
        last = (self._count - 1) % _HISTORY
        if self._count > 1 and not move.square().sum() <= 4 * self._gram[last, last]:
            self._count = 0  # The extrapolation overshot: start again from the last plain step.
            return self._images[last].view_as(point).clone()
        slot, used = self._count % _HISTORY, min(self._count + 1, _HISTORY)
        self._count += 1
        self._moves[slot], self._images[slot] = move.flatten(), (point + move).flatten()
        self._gram[slot, :used] = self._gram[:used, slot] = self._moves[:used] @ self._moves[slot]
        gram = self._gram[:used, :used]
        ridge = 1e-10 * gram.diagonal().diag()
        weights = torch.linalg.solve_ex(gram + ridge, gram.new_ones(used)).result
        if not weights.isfinite().all():
            return point + move
        return (weights / weights.sum() @ self._images[:used]).view_as(point)


def _psd_part(matrices: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(matrices)
    return vectors * values.clamp(min=0)[..., None, :] @ vectors.mT


def _inside(matrix: Tensor, bandwidth: int, block: int) -> Tensor:
    blocks = torch.arange(len(matrix), device=matrix.device) // block
    return ((blocks[:, None] - blocks).abs() <= bandwidth // block).to(matrix)
