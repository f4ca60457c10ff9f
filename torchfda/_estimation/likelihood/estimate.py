"""The parameters of the penalised likelihood, and their starting values."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._estimation.likelihood.sample import Sample
from torchfda._gaussian import RoughCovariance
from torchfda._linalg import add_diagonal, square_of_lower, with_bandwidth


class Estimate(NamedTuple):
    """μ, C and B. With c channels, N = K c values run by time and then channel; s = c (b + 1)."""

    mean: Tensor  # (N,)
    factor: Tensor  # (N, r)
    lower: Tensor  # (s, N): the diagonals of G
    stationarity: Tensor  # (c s,): the weight of the stationarity penalty on each diagonal
    floor: float
    rough: RoughCovariance  # G Gᵀ + floor

    @property
    def rank(self) -> int:
        return self.factor.shape[1]

    @property
    def channels(self) -> int:
        return len(self.stationarity) // len(self.lower)

    @property
    def bandwidth(self) -> int:
        return len(self.lower) // self.channels - 1

    def extended(self, columns: Tensor) -> "Estimate":
        return self._replace(factor=torch.cat([self.factor, columns], dim=1))

    def with_lower(self, lower: Tensor) -> "Estimate":
        return self._replace(lower=lower, rough=rough_of(lower, self.floor))

    def with_floor(self, floor: float) -> "Estimate":
        """Change the floor. If it falls, the diagonal of G takes up the variance that it held."""
        released = max(self.floor - floor, 0)
        diagonal = (self.lower[:1].square() + released).sqrt().copysign(self.lower[:1])
        return self._replace(floor=floor).with_lower(torch.cat([diagonal, self.lower[1:]]))

    def with_bandwidth(self, bandwidth: int) -> "Estimate":
        size = self.channels * (bandwidth + 1)
        rows = torch.arange(size, device=self.lower.device).clamp_max(len(self.lower) - 1)
        resized = self._replace(
            stationarity=self.stationarity.view(self.channels, -1)[:, rows].flatten()
        )
        return resized.with_lower(with_bandwidth(self.lower, size - 1))


class Iterate(NamedTuple):
    """An estimate, and the progress of the iteration that reached it."""

    estimate: Estimate
    gain: float  # in the objective
    deviance: float  # minus twice the log-likelihood of a curve, up to a constant
    factor_dof: Tensor  # (r,): the effective degrees of freedom of each smooth component


def rough_of(lower: Tensor, floor: float) -> RoughCovariance:
    """`B = G Gᵀ + floor`, from the diagonals of G."""
    return RoughCovariance(add_diagonal(square_of_lower(lower), floor), plain=True)


def with_jitter(band: Tensor, rank: int, n_curves: float, multiple: float = 1.0) -> Tensor:
    """Add white noise where components are many for the curves: 1% of B at two curves to each.

    The finest detail of C is then mostly error, which a far prediction would amplify.
    """
    return add_diagonal(band, multiple * band[0].mean() * min(rank / n_curves, 1) ** 2 / 25)


def first_estimate(
    sample: Sample, factor: Tensor, bandwidth: int, residual: Tensor | None = None
) -> Estimate:
    """Start from a factor and white noise, by default of the `residual` variance that it leaves.

    The floor starts high, which keeps the first iterations quick where B is close to singular.
    """
    if residual is None:
        residual = (sample.variance - factor.square().sum(1)).clamp_min(0)
    floor = max(1e-3 * float(residual.mean()), sample.floor)
    residual = residual + residual.mean() / 2 + 10 * floor
    size = sample.channels * (bandwidth + 1)
    lower = with_bandwidth(residual.sqrt()[None], size - 1)
    coverage = 1 if sample.seen_values is None else sample.share_seen * sample.coverage.neighbours
    stationarity = (3 * coverage / residual.mean()).repeat(sample.channels * size)
    return Estimate(sample.mean, factor, lower, stationarity, floor, rough_of(lower, floor))
