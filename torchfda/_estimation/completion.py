"""The paper's two steps: fit C to the off-band entries, then project what is left to get B.

Unconstrained, the fit can explode inside the band, where the loss does not look. The truth obeys
`diag(C Cᵀ) ≤ diag(R)`, so rows are penalised for passing that bound and finally clipped to it.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchfda._estimation.moments import Covariance, DenseCovariance, OffBand
from torchfda._linalg import (
    Minimum,
    add_diagonal,
    approximate_projection,
    band_of_gram,
    block_pattern,
    lbfgs,
    leading_eigenpairs,
    to_band,
    to_dense,
)

_MAX_ITERATIONS = 2000
# Far below the sampling noise of the loss. Going further only fits that noise inside the band.
_TOLERANCE = 1e-4
_ADAM_RATE, _ADAM_ROUND = 0.05, 50
_HEADROOM = 4  # an unknown variance is at most this many times the largest entry


class Completion:
    """The problem of one covariance and bandwidth, to be solved at any rank."""

    def __init__(
        self,
        covariance: Covariance,
        bandwidth: int,
        on_step: Callable[[], object] = lambda: None,
        bound: Tensor | None = None,
    ) -> None:
        self._on_step = on_step
        self.off_band: OffBand = covariance.off_band(bandwidth)
        self._covariance = covariance
        self._variance = covariance.variance().contiguous() if bound is None else bound
        size, weight = torch.stack([self.off_band.size, self.off_band.total_weight]).tolist()
        self._size = max(size, 0)
        # As curved as the loss is in a row: this holds the bound, and does not slow the solver.
        self._bound_weight = len(self._variance) / 4
        self._mean_weight = weight / len(self._variance) ** 2

    def start(self, rank: int) -> Tensor:
        """The leading principal components, each scaled by its standard deviation."""
        values, vectors = leading_eigenpairs(self._covariance.times, self._variance, rank, depth=2)
        return vectors * values.clamp_min(0).sqrt()

    def grown(self, factor: Tensor, count: int = 1) -> Tensor:
        """Append the leading eigenvectors of the off-band residual."""
        value, vector = leading_eigenpairs(
            lambda columns: self.off_band.residual_times(factor, columns), self._variance, count, 4
        )
        return torch.cat([factor, vector * value.abs().sqrt()], dim=1)

    def solve(
        self,
        start: Tensor,
        optimizer: str = "lbfgs",
        max_iterations: int = _MAX_ITERATIONS,
        tolerance: float = _TOLERANCE,
    ) -> Minimum:
        """Minimise from `start`, (K, r)."""
        if start.shape[1] == 0 or self._size == 0:
            return Minimum(torch.zeros_like(start), 0, converged=True)
        if optimizer == "adam":
            minimum = self._adam(start, 2 * max_iterations, tolerance)
        else:
            solver = partial(lbfgs, self._evaluate, self._precondition, start.contiguous())
            least = self.off_band.resolution * self._size
            minimum = solver(tolerance=tolerance, resolution=least, max_iterations=max_iterations)
        return minimum._replace(point=within_variance(minimum.point, self._variance))

    def step(self, factor: Tensor) -> tuple[Tensor, float]:
        """Take one preconditioned gradient step, and return also the masked loss before it."""
        if factor.shape[1] == 0 or self._size == 0:
            return factor, float(self.off_band.loss(factor))
        squares, product = self.off_band.misfit_and_product(factor)
        loss = max(float(squares), 0)
        factor = torch.add(
            factor, self._precondition(factor, loss, product), alpha=3 * self._mean_weight
        )
        return within_variance(factor, self._variance), loss / float(self.off_band.total_weight)

    def _evaluate(self, factor: Tensor) -> tuple[Tensor, Tensor]:
        self._on_step()
        squares, product = self.off_band.misfit_and_product(factor)
        excess = (torch.linalg.vecdot(factor, factor) - self._variance).relu_()
        loss = squares.add(excess @ excess, alpha=self._bound_weight)
        return loss, torch.addcmul(product, factor, excess[:, None], value=-self._bound_weight) * -4

    def _precondition(self, factor: Tensor, loss: float, vector: Tensor) -> Tensor:
        """Divide by CᵀC, the curvature of a row, damped for columns weaker than the residual."""
        gram = factor.mT @ factor
        gram.diagonal().add_(0.05 * math.sqrt(max(loss, 1e-14 * self._size)))
        return vector @ torch.linalg.inv_ex(gram).inverse.mul_(0.2 / self._mean_weight)

    def _adam(self, start: Tensor, max_iterations: int, tolerance: float) -> Minimum:
        """Adam on columns of unit size, halving the rate whenever a round makes no progress."""
        scale = start.square().mean(0).sqrt()
        scale = scale.clamp_min(0.1 * scale.max())
        unit = (start / scale).contiguous()
        optimizer = torch.optim.Adam([unit], _ADAM_RATE, betas=(0.95, 0.99), eps=1e-14, fused=True)
        best, before, halvings = math.inf, math.inf, 0
        for iteration in range(1, max_iterations + 1):
            reached, gradient = self._evaluate(unit * scale)
            if (loss := float(reached)) < best:
                best, best_point = loss, unit * scale
            # Fused Adam reads the gradient in the parameter's layout, whatever its strides.
            unit.grad = (gradient * (scale / self._size)).contiguous()
            optimizer.step()
            if iteration % _ADAM_ROUND == 0:
                if before - best <= tolerance * best + 1e-12 * self._size:
                    optimizer.param_groups[0]["lr"] /= 2
                    halvings += 1
                if halvings == 8:
                    return Minimum(best_point, iteration, converged=True)
                before = best
        return Minimum(best_point, max_iterations, converged=False)


def within_variance(factor: Tensor, variance: Tensor) -> Tensor:
    """Shorten the rows of `factor` that break `diag(C Cᵀ) ≤ variance`."""
    squares = torch.linalg.vecdot(factor, factor)
    return factor * torch.where(squares > variance, variance / squares, 1).sqrt()[:, None]


def admissible_rank(n_points: int, bandwidth: int, channels: int = 1) -> int:
    """The largest rank that is identifiable: `K ≥ 2 (r / channels + b + 1)`."""
    return channels * (n_points // 2 - bandwidth - 1)


def floor_of(variance: Tensor, share: float = 1e-8) -> float:
    """The least eigenvalue of B: a `share` of the mean variance, if the dtype can resolve it."""
    return max(share, 100 * torch.finfo(variance.dtype).eps) * float(variance.mean())


def projected_rough(covariance: Covariance, factor: Tensor, bandwidth: int) -> Tensor:
    """The banded PSD projection of `R - C Cᵀ`, on a floor that keeps it invertible."""
    band = covariance.band(bandwidth)
    rough = approximate_projection(
        band - band_of_gram(factor.mT, len(band) - 1), covariance.channels
    )
    # Before a stream has shown any variance, any B serves.
    floor = 1e-3 * float(rough[0].mean()) + floor_of(band[0]) or 1.0
    return add_diagonal(rough, floor)


def completed(
    covariance: Covariance, rank: int, bandwidth: int, optimizer: str
) -> tuple[Covariance, Minimum, OffBand]:
    """Fill the NaN of a (K, K) covariance from C, which is fitted to the rest beyond the band.

    Inside the band, B is taken as the mean of what is known at the same lag, or else as zero.
    """
    matrix, channels = covariance.dense(), covariance.channels
    known, zeroed = ~matrix.isnan(), matrix.nan_to_num()
    bound = zeroed.diagonal().where(known.diagonal(), _HEADROOM * zeroed.abs().max())
    weighted = DenseCovariance(zeroed, known.to(matrix), channels)
    completion = Completion(weighted, bandwidth, bound=bound)
    minimum = completion.solve(completion.start(rank), optimizer)
    smooth = minimum.point @ minimum.point.mT
    inside = block_pattern(bound, bandwidth, channels)
    rough = to_band(matrix - smooth, len(inside) - 1).where(inside > 0, torch.nan)
    by_lag = rough.unflatten(1, (-1, channels)).nanmean(1).nan_to_num()
    typical = to_dense(by_lag.repeat(1, len(matrix) // channels) * inside)
    filled = DenseCovariance(matrix.where(known, smooth + typical), None, channels)
    return filled, minimum, completion.off_band
