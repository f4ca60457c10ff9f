"""The data of one fit: curves with or without gaps, or a bare covariance."""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from torchfda._estimation.completion import floor_of
from torchfda._estimation.likelihood.expectation import ExpectedMoments, expected_moments
from torchfda._estimation.likelihood.smoothing import Basis, Smoother, smooth_basis
from torchfda._estimation.likelihood.sparse import SeenValues
from torchfda._estimation.likelihood.tying import Coverage, Tying
from torchfda._estimation.moments import SHORT_GRID, Covariance, moments_of_curves
from torchfda._gaussian import RoughCovariance

_FEW_VALUES = 5  # fewer give no useful mean or variance
_MOSTLY_SEEN = 0.6  # above this share EM converges in a few iterations
_MAX_SPARSE_WORK = 2e7  # Σ values³ × share², as EM slows down with the square of the share
_PAIRS_PER_COEFFICIENT = 36  # of the covariance in the smooth basis
_TYPICAL_STEPS = 6


@dataclass(frozen=True)
class Sample:
    """Pairwise moments, and the curves behind them if they are known."""

    grid: Tensor
    mean: Tensor
    covariance: Covariance
    weight: float  # the number of curves, or 0 if that is unknown
    curves: Tensor | None = None
    kurtosis: float = 1.0  # E‖w‖⁴ / (E‖w‖²)² of the rough parts: near 1 unless tails are heavy
    mean_is_given: bool = False
    filling: ExpectedMoments | None = None  # if set, it stands for every expectation step

    @classmethod
    def of_curves(cls, curves: Tensor, grid: Tensor) -> "Sample":
        mean, covariance = moments_of_curves(curves, curves.shape[1] // len(grid))
        return cls(grid, mean, covariance, len(curves), curves)

    @property
    def channels(self) -> int:
        return self.covariance.channels

    def prepared(self) -> "Sample":
        """With what the likelihood needs beyond the plain moments."""
        return self._with_pooled_mean()._with_kurtosis()

    def _with_pooled_mean(self) -> "Sample":
        """Let points with few values, or none, borrow their mean from their neighbours."""
        if self.curves is None or not self.has_gaps:
            return self
        counts = (~self.curves.isnan()).sum(0).to(self.mean)
        if counts.min() >= _FEW_VALUES:
            return self
        level = self.curves.reshape(-1, self.channels).nanmean(0).repeat(len(self.grid))
        spread = (self.curves - level).square().nanmean()
        noise = RoughCovariance((spread / counts.clamp_min(1e-4))[None])
        smoother = Smoother(self.basis, noise, 1)
        along = smoother.coordinates(((self.mean - level) * counts.sign())[:, None])
        pooled = level + (smoother.functions() @ (along * smoother.shrinkage(along, None)))[:, 0]
        mean = self.mean.where(counts >= _FEW_VALUES, pooled)
        return replace(
            self, mean=mean, covariance=moments_of_curves(self.curves, self.channels, mean)[1]
        )

    def _with_kurtosis(self) -> "Sample":
        """Measure how heavy the tails are, if the curves are known."""
        if self.curves is None:
            return self
        sizes = _rough_sizes(self.curves, self.mean, self.channels)
        kurtosis = (sizes.square().nanmean() / sizes.nanmean().square()).nan_to_num(1.0)
        return replace(self, kurtosis=float(kurtosis))

    @property
    def n_curves(self) -> float:
        """A covariance of unknown origin is taken to be all but exact."""
        return self.weight or 1e8

    @cached_property
    def n_effective(self) -> float:
        """The number of complete curves that hold as many values."""
        if self.curves is None:
            return self.n_curves
        return self.n_curves - int(self.curves.isnan().sum()) / len(self.mean)

    @property
    def share_seen(self) -> float:
        return self.n_effective / self.n_curves

    @cached_property
    def pairs_per_lag(self) -> float:
        """The number of pairs of values behind a short lag."""
        if self.curves is None or not self.has_gaps:
            return self.n_curves * len(self.grid)
        seen = ~self.curves.isnan()
        pairs = int((seen[:, self.channels :] & seen[:, : -self.channels]).sum()) / self.channels
        # Visits may keep apart, and then the first lag says too little about the next ones.
        return max(pairs, self.n_effective * self.share_seen * len(self.grid))

    @property
    def coverage(self) -> Coverage:
        return Coverage(self.share_seen, self.pairs_per_lag / (self.n_effective * len(self.grid)))

    @cached_property
    def seen_values(self) -> SeenValues | None:
        """The values alone, if working on them costs less than filling the gaps would."""
        if self.curves is None or self.share_seen > _MOSTLY_SEEN:
            return None
        work = float((~self.curves.isnan()).sum(1).double().pow(3).sum())
        return SeenValues(self.curves) if work * self.share_seen**2 <= _MAX_SPARSE_WORK else None

    @cached_property
    def basis(self) -> Basis:
        """The smooth functions, fewer where there are few pairs of values to tell them apart."""
        if self.seen_values is None:
            return smooth_basis(self.grid, self.channels)
        most = math.sqrt(self.seen_values.n_pairs / _PAIRS_PER_COEFFICIENT) / self.channels
        return smooth_basis(self.grid, self.channels, int(most))

    @cached_property
    def variance(self) -> Tensor:
        """Of each point, or the mean variance where values are few."""
        variance = self.covariance.variance()
        if self.curves is None or not self.has_gaps:
            return variance
        counts = (~self.curves.isnan()).sum(0)
        return variance.where(counts >= _FEW_VALUES, (variance * counts).sum() / counts.sum())

    @property
    def floor(self) -> float:
        return floor_of(self.variance, 1e-9)  # spectra and yield curves come this close to exact

    def tying(self, lower: Tensor) -> Tying:
        """The parameters of G that these data support."""
        # Sparse channels would overfit their many cross terms, so those vary only in long steps.
        values = self.n_effective / (self.channels**3 if self.seen_values else 1)
        return Tying(lower, self.channels, values, self.pairs_per_lag)

    @property
    def has_gaps(self) -> bool:
        return self.n_effective < self.n_curves

    @property
    def n_for_variances(self) -> float:
        """The number of Gaussian curves that would estimate B as well."""
        return self.n_effective / self.kurtosis

    @property
    def n_for_errors(self) -> float:
        """The number of curves behind the error of a smooth function."""
        return self.n_effective if self.seen_values is None else self.n_curves

    @property
    def n_for_priors(self) -> float:
        """The weight of the data against the priors on B, which filled gaps already follow."""
        return self.n_curves**2 / self.n_effective / self.kurtosis

    @cached_property
    def complete_root(self) -> Tensor:
        """A root of the covariance, which stands for the curves if they have no gaps."""
        if self.curves is not None and len(self.curves) < len(self.mean) <= SHORT_GRID:
            return (self.curves - self.mean) / math.sqrt(len(self.curves))
        return self.covariance.root()

    @property
    def moments(self) -> ExpectedMoments:
        """Of curves that have no gaps, or whose gaps were filled once."""
        return self.filling or ExpectedMoments(self.mean, self.complete_root)

    def filled(self, mean: Tensor, factor: Tensor, rough: RoughCovariance) -> ExpectedMoments:
        """The expectation step under the given model."""
        if self.curves is None or not self.has_gaps or self.filling:
            return self.moments
        return expected_moments(self.curves, mean, factor, rough)

    def filled_once(self, mean: Tensor, factor: Tensor, rough: RoughCovariance) -> "Sample":
        """With gaps filled by this model for good, so that other models are compared cheaply."""
        if self.curves is None or not self.has_gaps or self.seen_values is not None:
            return self
        other = copy.copy(self)  # which keeps what has been cached
        vars(other)["filling"] = expected_moments(self.curves, mean, factor, rough)
        return other

    def subset(self, rows: Tensor) -> "Sample":
        """Some of the curves, which count as sparse if the whole does."""
        assert self.curves is not None
        part = Sample.of_curves(curves := self.curves[rows], self.grid).prepared()
        vars(part)["seen_values"] = self.seen_values and SeenValues(curves)
        return part


def _rough_sizes(curves: Tensor, mean: Tensor, channels: int) -> Tensor:
    """The mean squared step of each curve, to which its smooth part adds little.

    A few typical steps are mixed in, or a curve with many gaps would be extreme by chance.
    """
    steps = (
        (curves[:, channels:] - curves[:, :-channels])
        .sub_(mean[channels:] - mean[:-channels])
        .square_()
    )
    totals, counts = steps.nansum(1), (~steps.isnan()).sum(1)
    typical = (totals / counts).nanmedian()
    return (totals + _TYPICAL_STEPS * typical) / (counts + _TYPICAL_STEPS)
