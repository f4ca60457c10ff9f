"""Views: linear maps from a curve to a few features, each a guess at where the signal lies."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchfda._gaussian import RoughCovariance, predictor_gain
from torchfda._linalg import band_matmul, leading_eigenpairs, pad

Operator = Callable[[Tensor], Tensor]

MOST_FEATURES = 64  # of a view; the plain curves remain as a view for what is finer
_BALANCES = (10, 100, 10_000)  # components down to this fraction of the first weigh alike
# The order of a derivative, and the half-waves along the grid at which its smoothing sets in.
_FILTERS = {
    "smoothed curve": (0, 16),
    "coarse slope": (1, 4),
    "slope": (1, 16),
    "fine slope": (1, 64),
    "curvature": (2, 16),
}


def views(factor: Tensor, band: Tensor, grid: Tensor) -> Iterator[tuple[str, Tensor]]:
    """Named maps, (N, d), from centred rows to features, for `Σ = factor factorᵀ + band`."""
    channels = len(factor) // len(grid)

    def times(columns: Tensor) -> Tensor:
        return factor @ (factor.mT @ columns) + band_matmul(band, columns)

    def principal(size: int, forward: Operator, back: Operator) -> tuple[Tensor, Tensor]:
        """The leading principal components under Σ of the `size` features that `forward` gives."""
        count, like = min(size, MOST_FEATURES), factor.new_empty(size)
        values, axes = leading_eigenpairs(lambda x: forward(times(back(x))), like, count, depth=2)
        return values.clamp_min(0), back(axes)

    def filtered(filters: Tensor, mixing: Tensor) -> Tensor:
        """Apply `filters`, (K, f), in time and `mixing`, (c, g), across channels."""
        size = filters.shape[1] * mixing.shape[1]
        return principal(size, _kronecker(filters.mT, mixing.mT), _kronecker(filters, mixing))[1]

    variances, axes = principal(len(factor), lambda x: x, lambda x: x)
    yield "leading components", axes
    for balance in _BALANCES:
        weights = variances.sqrt() / (variances + variances[0] / balance)
        yield f"components balanced to 1/{balance}", axes * weights

    if factor.shape[1] > 0:
        gain = predictor_gain(factor, RoughCovariance(band).cholesky.solve)
        yield "scores", gain
        yield "smooth part", gain @ torch.linalg.qr(factor).R.mT
        rough = principal(
            len(factor), lambda x: x - factor @ (gain.mT @ x), lambda x: x - gain @ (factor.mT @ x)
        )
        yield "rough part", rough[1]

    each = grid.new_ones(channels).diag()
    for name, (order, half_waves) in _FILTERS.items():
        if len(grid) > order:
            yield name, filtered(_smoothed_derivative(grid, order, half_waves), each)
    for channel in range(channels if channels > 1 else 0):
        smoothed = _smoothed_derivative(grid, *_FILTERS["smoothed curve"])
        yield f"channel {channel}", filtered(smoothed, each[:, [channel]])


def _smoothed_derivative(grid: Tensor, order: int, half_waves: int) -> Tensor:
    """Takes a curve to the cosine coefficients of its derivative under a Gaussian blur: (K, f)."""
    if order > 0:
        steps = grid.diff() / (grid[-1] - grid[0])
        inner = _smoothed_derivative((grid[1:] + grid[:-1]) / 2, order - 1, half_waves)
        return -pad(inner / steps[:, None], (0, 0, 1, 1)).diff(dim=0)
    places = torch.arange(len(grid), dtype=grid.dtype, device=grid.device)
    waves = places[: 3 * half_waves]
    cosines = torch.cos(math.pi * (places[:, None] + 0.5) / len(grid) * waves)
    return cosines / cosines.norm(dim=0) * (-(waves / half_waves).square() / 2).exp()


def _kronecker(first: Tensor, second: Tensor) -> Operator:
    """Multiplication by `kron(first, second)`."""

    def times(columns: Tensor) -> Tensor:
        mixed = second @ columns.unflatten(0, (-1, second.shape[1]))
        return (first @ mixed.flatten(1)).reshape(-1, columns.shape[1])

    return times
