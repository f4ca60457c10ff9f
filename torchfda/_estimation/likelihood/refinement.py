"""The penalised Gaussian likelihood, maximised by turns over the factor C and the root G of B."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._estimation.likelihood.sample import Sample
from torchfda._estimation.likelihood.scoring import Likelihood, Scoring
from torchfda._estimation.likelihood.smoothing import Smoothed, Smoother, smooth_basis
from torchfda._gaussian import RoughCovariance
from torchfda._linalg import add_diagonal, aligned, square_of_lower, thin_product, with_bandwidth


class Estimate(NamedTuple):
    """The parameters under refinement."""

    mean: Tensor  # (K,)
    factor: Tensor  # (K, r)
    lower: Tensor  # (b + 1, K): the diagonals of G
    stiffness: Tensor  # (b + 1,)
    floor: float
    rough: RoughCovariance  # G Gᵀ + floor

    @property
    def rank(self) -> int:
        return self.factor.shape[1]

    @property
    def bandwidth(self) -> int:
        return len(self.lower) - 1

    def with_lower(self, lower: Tensor) -> "Estimate":
        return self._replace(lower=lower, rough=rough_of(lower, self.floor))

    def with_floor(self, floor: float) -> "Estimate":
        """Change the floor, and leave it to the next turns to remove the variance that it held."""
        released = max(self.floor - floor, 0)
        diagonal = (self.lower[:1].square() + released).sqrt().copysign(self.lower[:1])
        return self._replace(floor=floor).with_lower(torch.cat([diagonal, self.lower[1:]]))

    def with_bandwidth(self, bandwidth: int) -> "Estimate":
        lags = torch.arange(bandwidth + 1, device=self.lower.device)
        resized = self._replace(stiffness=self.stiffness[lags.clamp_max(len(self.stiffness) - 1)])
        return resized.with_lower(with_bandwidth(self.lower, bandwidth))


class Refined(NamedTuple):
    """An estimate, with the evidence that its last turn left."""

    estimate: Estimate
    turns: int
    converged: bool
    misfit: float  # log det Σ + tr(Σ⁻¹ R)
    scoring: Scoring
    factor_freedom: Tensor  # (r,): the effective parameters of each smooth component


def rough_of(lower: Tensor, floor: float) -> RoughCovariance:
    """B from its root."""
    return RoughCovariance(add_diagonal(square_of_lower(lower), floor))


def first_estimate(sample: Sample, factor: Tensor, bandwidth: int) -> Estimate:
    """Start from a factor and white noise that makes up the variance.

    The floor starts high, which keeps the first turns quick where B is close to singular.
    """
    variance = sample.covariance.variance()
    left = (variance - factor.square().sum(1)).clamp_min(0)
    floor = max(1e-3 * float(left.mean()), sample.floor)
    left = left + left.mean() / 2 + 10 * floor
    lower = with_bandwidth(left.sqrt()[None], bandwidth)
    stiffness = (3 / left.mean()).expand(bandwidth + 1)
    return Estimate(sample.mean, factor, lower, stiffness, floor, rough_of(lower, floor))


def refine(
    sample: Sample,
    estimate: Estimate,
    smoothing: float | None,
    *,
    tolerance: float,
    max_turns: int,
    on_turn: Callable[[], object] = lambda: None,
    hold_factor: bool = False,
    hold_stiffness: bool = False,
) -> Refined:
    """Take turns until one gains less than `tolerance` in log-likelihood per grid point."""
    basis = smooth_basis(sample.grid)
    enough = max(2 * tolerance / sample.n_curves, 1e-10) * len(basis)
    factor_freedom = torch.full_like(estimate.factor[0], len(basis))
    likelihood, scoring, converged, turns = None, None, False, 0
    while turns < max_turns and not converged:
        scoring = None  # on a long grid two of them would be most of the memory
        mean, rows = sample.filled(estimate.mean, estimate.factor, estimate.rough)
        if likelihood is None or sample.has_gaps:
            likelihood = Likelihood(estimate.factor, estimate.rough, rows, sample.n_for_priors)
        before, factor = likelihood.value, estimate.factor
        if not hold_factor:
            factor, factor_freedom = updated_factor(
                factor, estimate.rough, rows, basis, sample.n_curves, smoothing
            )
            likelihood = likelihood.with_factor(factor)
        factor_gain = abs(before - likelihood.value)

        scoring = Scoring(likelihood, estimate.lower, estimate.stiffness, sample.n_for_priors)
        estimate = estimate._replace(mean=mean, factor=factor)
        estimate, likelihood, rough_gain = _rough_step(estimate, likelihood, scoring, rows)
        if not hold_stiffness:
            stiffness = scoring.updated_stiffness(estimate.lower)
            estimate = estimate._replace(stiffness=stiffness)
        on_turn()
        turns, converged = turns + 1, factor_gain + rough_gain < enough
    assert likelihood is not None
    assert scoring is not None
    return Refined(estimate, turns, converged, likelihood.misfit, scoring, factor_freedom)


def updated_factor(
    factor: Tensor,
    rough: RoughCovariance,
    rows: Tensor,
    basis: Tensor,
    n_curves: float,
    smoothing: float | None,
) -> Smoothed:
    """Regress the curves on their scores and smooth the slopes, then restore their amplitude."""
    slopes, freedom = factor, torch.full_like(factor[0], len(factor))
    if factor.shape[1] == 0:
        return Smoothed(factor, freedom)
    if len(rows) >= factor.shape[1]:  # fewer rows leave the regression open
        scores = thin_product(rows, rough.cholesky.solve(factor))
        slopes = thin_product(rows.mT, torch.linalg.qr(scores).Q)
    if smoothing != 0:
        smoother = Smoother(basis, rough, n_curves)
        slopes, freedom = smoother.smooth(slopes @ smoother.by_roughness(slopes), smoothing)
    return Smoothed(aligned(_with_best_core(slopes, rough, rows), factor), freedom)


def _with_best_core(span: Tensor, rough: RoughCovariance, rows: Tensor) -> Tensor:
    """The factor of greatest likelihood among those with the columns of `span`."""
    white = torch.linalg.qr(rough.cholesky.whiten(span)).Q
    scores = thin_product(rows, rough.cholesky.whiten_transposed(white))
    variance, axes = torch.linalg.eigh(scores.mT @ scores)
    # Of each variance, 1 is the rough part. A column never vanishes, as it could not come back.
    return rough.colour(white @ axes) * (variance - 1).clamp_min(1e-4).sqrt()


def _rough_step(
    estimate: Estimate, likelihood: Likelihood, scoring: Scoring, rows: Tensor
) -> tuple[Estimate, Likelihood, float]:
    """Take a scoring step in G, and say what it gained."""
    gradient = scoring.gradient + scoring.penalty_gradient()
    step = scoring.step(gradient)
    promise = -float((gradient * step).sum())
    current = likelihood.value + scoring.penalty(estimate.lower)

    def attempt(length: float) -> tuple[Estimate, Likelihood, float]:
        trial = estimate.with_lower(estimate.lower + length * step)
        reached = Likelihood(trial.factor, trial.rough, rows, scoring.n_curves)
        penalty = scoring.penalty(trial.lower)
        return trial, reached, current - reached.value - penalty

    for halvings in range(20):
        result = attempt(0.5**halvings)
        if result[2] > 1.25 * promise:  # flatter than the information says, so go further
            return max(result, attempt(1.6), key=lambda tried: tried[2])
        if result[2] > 0:
            return result
    return estimate, likelihood, 0.0
