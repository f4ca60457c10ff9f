"""Generalised EM for curves that are mostly seen.

An iteration fills the gaps (the E step), updates C given B, and takes a Fisher-scoring step in G.
"""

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

# The data say little about B along C, where a smaller complexity penalty lets B drift too low.
_LEAST_DOF = 20
_LENGTHEN_ABOVE = 1.25  # a step whose gain is this many times the predicted one was too short
_SKIP_BELOW = 0.2  # C skips an iteration after it gained less than this share of what G did


class _Gains(NamedTuple):
    """The progress of an iteration, read in one device-to-host transfer."""

    of_rough: float  # in the objective
    over_predicted: float  # that gain over what the quadratic model predicted
    deviance: float
    of_factor: float  # in the deviance


def em_iterates(
    sample: Sample, estimate: Estimate, tying: Tying, smoothing: float | None, hold: str | None
) -> Iterator[Iterate]:
    """Iterate without end. `hold` keeps the "factor" or the "stationarity" weights fixed."""
    likelihood, factor_is_due = None, True
    while True:
        mean, rows = sample.filled(estimate.mean, estimate.factor, estimate.rough)
        if likelihood is None or (sample.has_gaps and sample.filling is None):
            likelihood, factor_is_due = Likelihood(estimate.factor, estimate.rough, rows), True
        before, estimate = likelihood.deviance, estimate._replace(mean=mean)
        if factor_is_due:
            factor, dof, complexity = updated_factor(sample, estimate, rows, smoothing)
            estimate = estimate if hold == "factor" else estimate._replace(factor=factor)
            likelihood = likelihood.with_factor(estimate.factor, complexity)

        precision, gradient = likelihood.bands()
        scoring = Scoring(
            tying, precision, estimate.lower, estimate.stationarity, sample.n_for_priors
        )
        estimate, likelihood, (gain, _, deviance, factor_gain) = _rough_step(
            estimate, likelihood, scoring, gradient, before
        )
        if hold != "stationarity":
            stationarity = scoring.updated_stationarity(tying.parameters(estimate.lower))
            estimate = estimate._replace(stationarity=stationarity)
        factor_is_due = not factor_is_due or factor_gain > _SKIP_BELOW * gain
        yield Iterate(estimate, factor_gain + gain, deviance, dof)


def updated_factor(
    sample: Sample, estimate: Estimate, rows: Tensor, smoothing: float | None
) -> tuple[Tensor, Tensor, ComplexityPenalty]:
    """Update C given B: regress the curves on their scores, smooth the slopes, and rescale them.

    Returns C, the effective degrees of freedom of its columns, and the penalty for those.
    """
    factor, rough, (size, rank) = estimate.factor, estimate.rough, estimate.factor.shape
    slopes, dof = factor, torch.full_like(factor[0], size)
    of_mean = (1 - rank / size) / max(sample.n_curves, rank + 2)
    if rank == 0:
        return factor, dof, ComplexityPenalty(of_mean, 0, factor)
    if len(rows) >= rank:  # with fewer rows the regression is underdetermined
        scores = thin_product(rows, rough.cholesky.solve(factor))
        slopes = thin_product(rows.mT, torch.linalg.qr(scores).Q)
    in_basis, detail = float(size), factor[:, :0]
    if smoothing != 0:
        smoother = Smoother(sample.basis, rough, sample.n_curves)
        slopes, dof, each_in_basis, beyond = smoother.smooth(
            slopes @ smoother.by_roughness(slopes), smoothing
        )
        dof_beyond = (dof - each_in_basis).clamp_min(0)
        in_basis, count = torch.stack([each_in_basis.mean(), dof_beyond.sign().sum()]).tolist()
        if count > 0:
            # Orthonormal directions, each scaled by its degrees of freedom beyond the basis.
            order = dof_beyond.argsort(descending=True)[: int(count)]
            detail = rough.colour(torch.linalg.qr(beyond[:, order]).Q * dof_beyond[order].sqrt())
    per_dof = (1 - rank / size) / sample.n_curves  # noise within the span of C is never seen
    least = min(_LEAST_DOF, sample.n_curves / 10)
    weight = per_dof * max(in_basis, least)
    complexity = ComplexityPenalty(of_mean, weight, detail * math.sqrt(per_dof))
    return _best_in_span(slopes, rough, rows), dof, complexity


def _best_in_span(span: Tensor, rough: RoughCovariance, rows: Tensor) -> Tensor:
    """The maximum-likelihood C within the column space of `span`, as in probabilistic PCA."""
    white = torch.linalg.qr(rough.whiten(span)).Q
    scores = thin_product(rows, rough.cholesky.whiten_transposed(white))
    variance, axes = torch.linalg.eigh(scores.mT @ scores)
    # Of each variance, 1 is the rough part. A column never vanishes, as it could not come back.
    return rough.colour(white @ axes) * (variance - 1).clamp_min(1e-4).sqrt()


def _rough_step(
    estimate: Estimate, likelihood: Likelihood, scoring: Scoring, of_band: Tensor, before: Tensor
) -> tuple[Estimate, Likelihood, _Gains]:
    """Take a Fisher-scoring step in G, with step halving. `before` is the previous deviance."""
    tying, start = scoring.tying, scoring.start
    gradient = tying.gradient(of_band, estimate.lower) + scoring.penalty_gradient(start)
    step = scoring.step(gradient)
    predicted, of_factor = -(gradient * step).sum(), (before - likelihood.deviance).abs()
    current = likelihood.value + scoring.penalty(start)

    def attempt(length: float) -> tuple[Estimate, Likelihood, _Gains]:
        parameters = start.add(step, alpha=length)
        trial = estimate.with_lower(tying.entries(parameters))
        reached = Likelihood(trial.factor, trial.rough, likelihood.rows, likelihood.complexity)
        gain = current - reached.value - scoring.penalty(parameters)
        gains = torch.stack([gain, gain / predicted, reached.deviance, of_factor])
        return trial, reached, _Gains(*gains.tolist())

    for halvings in range(10):
        result = attempt(0.5**halvings)
        if result[2].of_rough > 0:
            if result[2].over_predicted > _LENGTHEN_ABOVE:
                return max(result, attempt(1.6), key=lambda tried: tried[2].of_rough)
            return result
    return estimate, likelihood, _Gains(0, 0, float(likelihood.deviance), float(of_factor))
