"""Turns for curves that are mostly seen: fill the gaps, then improve C, then G."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchfda._estimation.likelihood.complete import Likelihood
from torchfda._estimation.likelihood.estimate import Estimate, Turn
from torchfda._estimation.likelihood.sample import Sample
from torchfda._estimation.likelihood.scoring import Scoring
from torchfda._estimation.likelihood.smoothing import Smoother
from torchfda._estimation.likelihood.tying import Tying
from torchfda._gaussian import RoughCovariance
from torchfda._linalg import aligned, thin_product


def alternating_turns(
    sample: Sample, estimate: Estimate, tying: Tying, smoothing: float | None, hold: str | None
) -> Iterator[Turn]:
    """Each turn is a step of EM. `hold` is "factor", "stiffness" or None."""
    likelihood = None
    while True:
        mean, rows = sample.filled(estimate.mean, estimate.factor, estimate.rough)
        if likelihood is None or sample.has_gaps:
            likelihood = Likelihood(estimate.factor, estimate.rough, rows, 0)
        before = likelihood.misfit
        factor, freedom = updated_factor(sample, estimate, rows, smoothing)
        factor = estimate.factor if hold == "factor" else factor
        likelihood = likelihood.with_factor(factor, charge_for(sample, freedom))
        factor_gain = abs(before - likelihood.misfit)

        precision, gradient = likelihood.bands()
        scoring = Scoring(tying, precision, estimate.lower, estimate.stiffness, sample.n_for_priors)
        estimate = estimate._replace(mean=mean, factor=factor)
        estimate, likelihood, gain = _rough_step(estimate, likelihood, scoring, gradient, rows)
        if hold != "stiffness":
            stiffness = scoring.updated_stiffness(tying.parameters(estimate.lower))
            estimate = estimate._replace(stiffness=stiffness)
        yield Turn(estimate, factor_gain + gain, likelihood.misfit, scoring, freedom)


def charge_for(sample: Sample, freedom: Tensor) -> float:
    """The degrees of freedom of a column of C outside the span of the others, per curve."""
    outside = 1 - len(freedom) / len(sample.mean)
    return outside * float(freedom.sum()) / max(len(freedom), 1) / sample.n_curves


def updated_factor(
    sample: Sample, estimate: Estimate, rows: Tensor, smoothing: float | None
) -> tuple[Tensor, Tensor]:
    """Regress the curves on their scores and smooth the slopes, then restore their amplitude."""
    factor, rough = estimate.factor, estimate.rough
    slopes, freedom = factor, torch.full_like(factor[0], len(factor))
    if estimate.rank == 0:
        return factor, freedom
    if len(rows) >= estimate.rank:  # fewer rows leave the regression open
        scores = thin_product(rows, rough.cholesky.solve(factor))
        slopes = thin_product(rows.mT, torch.linalg.qr(scores).Q)
    if smoothing != 0:
        smoother = Smoother(sample.basis, rough, sample.n_curves)
        slopes, freedom = smoother.smooth(slopes @ smoother.by_roughness(slopes), smoothing)
    return aligned(_with_best_core(slopes, rough, rows), factor), freedom


def _with_best_core(span: Tensor, rough: RoughCovariance, rows: Tensor) -> Tensor:
    """The factor of greatest likelihood among those with the columns of `span`."""
    white = torch.linalg.qr(rough.whiten(span)).Q
    scores = thin_product(rows, rough.cholesky.whiten_transposed(white))
    variance, axes = torch.linalg.eigh(scores.mT @ scores)
    # Of each variance, 1 is the rough part. A column never vanishes, as it could not come back.
    return rough.colour(white @ axes) * (variance - 1).clamp_min(1e-4).sqrt()


def _rough_step(
    estimate: Estimate, likelihood: Likelihood, scoring: Scoring, of_band: Tensor, rows: Tensor
) -> tuple[Estimate, Likelihood, float]:
    """Take a scoring step in G, and say what it gained."""
    tying, start = scoring.tying, scoring.start
    gradient = tying.gradient(of_band, estimate.lower) + scoring.penalty_gradient(start)
    step = scoring.step(gradient)
    promise = -float((gradient * step).sum())
    current = likelihood.value + scoring.penalty(start)

    def attempt(length: float) -> tuple[Estimate, Likelihood, float]:
        parameters = start + length * step
        trial = estimate.with_lower(tying.entries(parameters))
        reached = Likelihood(trial.factor, trial.rough, rows, likelihood.charge)
        return trial, reached, current - reached.value - scoring.penalty(parameters)

    for halvings in range(10):
        result = attempt(0.5**halvings)
        if result[2] > 1.25 * promise:  # flatter than the information says, so go further
            return max(result, attempt(1.6), key=lambda tried: tried[2])
        if result[2] > 0:
            return result
    return estimate, likelihood, 0.0
