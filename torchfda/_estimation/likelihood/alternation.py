"""Turns for curves that are mostly seen: fill the gaps, then improve C, then G."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._estimation.likelihood.complete import ComplexityPenalty, Likelihood
from torchfda._estimation.likelihood.estimate import Estimate, Iterate
from torchfda._estimation.likelihood.sample import Sample
from torchfda._estimation.likelihood.scoring import Scoring
from torchfda._estimation.likelihood.smoothing import Smoother
from torchfda._estimation.likelihood.tying import Tying
from torchfda._gaussian import RoughCovariance
from torchfda._linalg import thin_product

# The data say little about B along C, where a lighter charge lets it drift toward too little noise.
_LEAST_FREEDOM = 20
_FLAT = 1.25  # a step that gains this much more than it promised was too short
_SITS_OUT = 0.2  # C skips a turn after one in which it gained less than this share of what G did


class _Gains(NamedTuple):
    """The news of a turn, which is read at once since each read stalls a GPU."""

    of_rough: float  # in the objective
    over_promise: float
    misfit: float
    of_factor: float  # in the misfit


def em_iterates(
    sample: Sample, estimate: Estimate, tying: Tying, smoothing: float | None, hold: str | None
) -> Iterator[Iterate]:
    """Each turn is a step of EM. `hold` is "factor", "stationarity" or None."""
    likelihood, factor_is_due = None, True
    while True:
        mean, rows = sample.filled(estimate.mean, estimate.factor, estimate.rough)
        if likelihood is None or (sample.has_gaps and sample.filling is None):
            likelihood, factor_is_due = Likelihood(estimate.factor, estimate.rough, rows), True
        before, estimate = likelihood.misfit, estimate._replace(mean=mean)
        if factor_is_due:
            factor, dof, complexity = updated_factor(sample, estimate, rows, smoothing)
            estimate = estimate if hold == "factor" else estimate._replace(factor=factor)
            likelihood = likelihood.with_factor(estimate.factor, complexity)

        precision, gradient = likelihood.bands()
        scoring = Scoring(
            tying, precision, estimate.lower, estimate.stationarity, sample.n_for_priors
        )
        estimate, likelihood, (gain, _, misfit, factor_gain) = _rough_step(
            estimate, likelihood, scoring, gradient, rows, before
        )
        if hold != "stationarity":
            stationarity = scoring.updated_stationarity(tying.parameters(estimate.lower))
            estimate = estimate._replace(stationarity=stationarity)
        factor_is_due = not factor_is_due or factor_gain > _SITS_OUT * gain
        yield Iterate(estimate, factor_gain + gain, misfit, scoring, dof)


def updated_factor(
    sample: Sample, estimate: Estimate, rows: Tensor, smoothing: float | None
) -> tuple[Tensor, Tensor, ComplexityPenalty]:
    """Regress the curves on their scores and smooth the slopes, then restore their amplitude.

    With the factor come the degrees of freedom of its columns, and the charge for them.
    """
    factor, rough, (size, rank) = estimate.factor, estimate.rough, estimate.factor.shape
    slopes, dof = factor, torch.full_like(factor[0], size)
    of_mean = (1 - rank / size) / max(sample.n_curves, rank + 2)
    if rank == 0:
        return factor, dof, ComplexityPenalty(of_mean, 0, factor)
    if len(rows) >= rank:  # fewer rows leave the regression open
        scores = thin_product(rows, rough.cholesky.solve(factor))
        slopes = thin_product(rows.mT, torch.linalg.qr(scores).Q)
    in_basis, detail = float(size), factor[:, :0]
    if smoothing != 0:
        smoother = Smoother(sample.basis, rough, sample.n_curves)
        slopes, dof, each_in_basis, beyond = smoother.smooth(
            slopes @ smoother.by_roughness(slopes), smoothing
        )
        taken = (dof - each_in_basis).clamp_min(0)
        in_basis, count = torch.stack([each_in_basis.mean(), taken.sign().sum()]).tolist()
        if count > 0:
            # Orthonormal directions, each with as much of the noise as the smoothing kept.
            order = taken.argsort(descending=True)[: int(count)]
            detail = rough.colour(torch.linalg.qr(beyond[:, order]).Q * taken[order].sqrt())
    per_freedom = (
        1 - rank / size
    ) / sample.n_curves  # within the span of C, noise is not seen anyway
    least = min(_LEAST_FREEDOM, sample.n_curves / 10)
    complexity = ComplexityPenalty(
        of_mean, per_freedom * max(in_basis, least), detail * math.sqrt(per_freedom)
    )
    return _with_best_core(slopes, rough, rows), dof, complexity


def _with_best_core(span: Tensor, rough: RoughCovariance, rows: Tensor) -> Tensor:
    """The factor of greatest likelihood among those with the columns of `span`."""
    white = torch.linalg.qr(rough.whiten(span)).Q
    scores = thin_product(rows, rough.cholesky.whiten_transposed(white))
    variance, axes = torch.linalg.eigh(scores.mT @ scores)
    # Of each variance, 1 is the rough part. A column never vanishes, as it could not come back.
    return rough.colour(white @ axes) * (variance - 1).clamp_min(1e-4).sqrt()


def _rough_step(
    estimate: Estimate,
    likelihood: Likelihood,
    scoring: Scoring,
    of_band: Tensor,
    rows: Tensor,
    before: Tensor,
) -> tuple[Estimate, Likelihood, _Gains]:
    """Take a scoring step in G. `before` is the misfit at the start of the turn."""
    tying, start = scoring.tying, scoring.start
    gradient = tying.gradient(of_band, estimate.lower) + scoring.penalty_gradient(start)
    step = scoring.step(gradient)
    promise, of_factor = -(gradient * step).sum(), (before - likelihood.misfit).abs()
    current = likelihood.value + scoring.penalty(start)

    def attempt(length: float) -> tuple[Estimate, Likelihood, _Gains]:
        parameters = start.add(step, alpha=length)
        trial = estimate.with_lower(tying.entries(parameters))
        reached = Likelihood(trial.factor, trial.rough, rows, likelihood.complexity)
        gain = current - reached.value - scoring.penalty(parameters)
        news = torch.stack([gain, gain / promise, reached.misfit, of_factor])
        return trial, reached, _Gains(*news.tolist())

    for halvings in range(10):
        result = attempt(0.5**halvings)
        if result[2].of_rough > 0:
            if result[2].over_promise > _FLAT:
                return max(result, attempt(1.6), key=lambda tried: tried[2].of_rough)
            return result
    return estimate, likelihood, _Gains(0, 0, float(likelihood.misfit), float(of_factor))
