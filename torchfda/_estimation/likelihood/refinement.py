"""Maximising the penalised Gaussian likelihood of the seen values, by the cheaper arithmetic."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._estimation.likelihood.alternation import em_iterates
from torchfda._estimation.likelihood.estimate import Estimate, Iterate
from torchfda._estimation.likelihood.joint import lbfgs_iterates
from torchfda._estimation.likelihood.sample import Sample
from torchfda._estimation.likelihood.smoothing import Noise, Smoother
from torchfda._estimation.likelihood.sparse import SparseLikelihood, SparseNoise
from torchfda._gaussian import covariance_root

_PATIENCE = 15  # iterations without a better fit, after which only priors or rounding move it
_FULL_POINT = 100  # values; a grid point with fewer counts in proportion
_EM_LOOSENING = 30  # the more is missing, the slower EM is where the data say little


class Refined(NamedTuple):
    """Where a refinement stopped."""

    last: Iterate
    iterations: int
    converged: bool

    @property
    def estimate(self) -> Estimate:
        return self.last.estimate


def iterates_from(
    sample: Sample, estimate: Estimate, smoothing: float | None, hold: str | None
) -> Iterator[Iterate]:
    """Iterate without end. `hold` keeps the "factor" or the "stationarity" as it is."""
    tying = sample.tying(estimate.lower)
    if not tying.is_free:
        estimate = estimate.with_lower(tying.entries(tying.parameters(estimate.lower)))
    iterations = em_iterates if sample.seen_values is None else lbfgs_iterates
    return iterations(sample, estimate, tying, smoothing, hold)


def refine(
    sample: Sample,
    estimate: Estimate,
    smoothing: float | None,
    tolerance: float,
    max_iterations: int,
    on_iteration: Callable[[], object] = lambda: None,
    hold: str | None = None,
) -> Refined:
    """Iterate until a step gains less than `tolerance` in log-likelihood per grid point."""
    n_points = len(sample.mean) * min(1, sample.n_effective / _FULL_POINT)
    if sample.seen_values is None and sample.filling is None:
        tolerance *= 1 + _EM_LOOSENING * (1 - sample.share_seen)
    enough = max(2 * tolerance / sample.n_curves, 1e-10) * n_points
    best, best_count = math.inf, 0
    for count, iterate in enumerate(iterates_from(sample, estimate, smoothing, hold), 1):
        on_iteration()
        if math.isnan(iterate.deviance):
            raise ValueError(
                "The likelihood cannot be computed: the curves are too close to degenerate for "
                "this precision. Give a lower rank or bandwidth, or pass refine=False."
            )
        if iterate.deviance < best - enough:
            best, best_count = iterate.deviance, count
        converged = iterate.gain < enough or count - best_count >= _PATIENCE
        if converged or count == max_iterations:
            break
    return Refined(iterate, count, converged)


def adapted(
    sample: Sample, estimate: Estimate, smoothing: float | None, hold: str | None = None
) -> Estimate:
    """Refit to a sample that differs by some curves. One iteration goes most of the way."""
    return next(iterates_from(sample, estimate, smoothing, hold or "stationarity")).estimate


def function_variance(sample: Sample, last: Iterate) -> Tensor:
    """The posterior variance of a smoothed function at each point, less what the scores absorb."""
    estimate = last.estimate
    noise: Noise = estimate.rough
    if sample.seen_values is not None:
        likelihood = SparseLikelihood(sample.seen_values, *estimate[:2], estimate.rough.band)
        noise = SparseNoise(likelihood, sample.basis.functions)
    smoother = Smoother(sample.basis, noise, sample.n_for_errors)
    dof = torch.cat([last.factor_dof, smoother.smooth(estimate.mean[:, None])[1]])
    errors, beyond = smoother.errors(float(dof.mean()))
    white = noise.whiten(estimate.factor)
    root = covariance_root(white.mT @ white)
    errors = errors - estimate.factor @ (root @ root.mT @ (white.mT @ noise.whiten(errors)))
    return errors.square().sum(1) + beyond * estimate.rough.band[0] / sample.n_for_errors
