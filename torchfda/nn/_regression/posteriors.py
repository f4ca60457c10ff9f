"""Bayesian linear models on given features, for measurements and for classes.

The slopes have a normal prior, whose variance is averaged over by its marginal likelihood. A fit's
score adds its leave-one-out log-likelihood to that evidence. The evidence alone trusts the prior
too much, and leaving one out alone is too noisy.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._linalg import lbfgs

# Powers of ten of the signal's prior variance, over that of the noise or in squared logits.
_SIGNAL_TO_NOISE = torch.arange(-4, 17, device="cpu").div(2).tolist()
_LOGIT_VARIANCE = torch.arange(-2, 11, device="cpu").div(2).tolist()
_BASE_RATE_VARIANCE = 10.0  # in squared logits: a class may well be a hundred times rarer
_NEGLIGIBLE_LOGITS = (
    0.1  # a component that the prior lets move the logits by less in all is left out
)
_MOST_COMPONENTS = 256  # for classes, where each step costs their square
_LEAST_UNEXPLAINED = 0.01  # of the variance of the classes; less gives only larger logits
_EVIDENCE_DROP = 10.0  # the search over priors ends this far below the best log-evidence


class _PrincipalComponents(NamedTuple):
    """The principal components of some features, falling, with a total variance of 1."""

    mean: Tensor  # (d,)
    axes: Tensor  # (d, k)
    scores: Tensor  # (n, k)
    squares: Tensor  # (k,): the sum of each squared score


class LinearPosterior(NamedTuple):
    """The posterior mean for d features and q outputs, and the score by which fits are weighed."""

    slopes: Tensor  # (d, q)
    intercept: Tensor  # (q,)
    score: Tensor  # (q,)


def for_measurements(features: Tensor, targets: Tensor) -> LinearPosterior:
    """From features, (n, d), and targets, (n, q), with NaN where missing, under normal noise."""
    size, count = features.shape[1], targets.shape[1]
    found = LinearPosterior(features.new_zeros(size, count), *features.new_zeros(2, count))
    patterns, which = (~targets.isnan()).unique(dim=1, return_inverse=True)
    for index, known in enumerate(patterns.mT):
        part = _bayesian_ridge(_components(features[known]), targets[known][:, which == index])[0]
        for whole, values in zip(found, part, strict=True):
            whole[..., which == index] = values
    return found


def for_classes(features: Tensor, one_hot: Tensor) -> LinearPosterior:
    """From features, (n, d), and classes, (n, q): the mean of two sets of logits.

    The softmax assumes nothing of the features, but learns only from curves near a boundary. The
    discriminant takes the classes to be normal, and learns from all curves.
    """
    components = _components(features)
    *softmax, evidence = _softmax(components, one_hot)
    both = zip(softmax, _discriminant(components, one_hot), strict=True)
    slopes, intercept, left_out = ((first + second) / 2 for first, second in both)
    score = evidence + (left_out.log_softmax(1) * one_hot).sum()
    return LinearPosterior(slopes, intercept, score.expand(one_hot.shape[1]))


def _discriminant(
    components: _PrincipalComponents, one_hot: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Slopes, intercept and leave-one-out logits.

    Least squares on the classes gives Fisher's logits, up to a scale that the softmax sets.
    """
    (slopes, intercept, _), errors = _bayesian_ridge(components, one_hot)
    rates, count = one_hot.mean(0), one_hot.shape[1]
    unexplained = ((errors.square().mean(0) / rates).sum() / (count - 1)).clamp(
        _LEAST_UNEXPLAINED, 1
    )
    offset = 1 + (1 - unexplained) * (1 / rates - 1) / 2
    scales = torch.logspace(-3, 0, 25, dtype=rates.dtype, device=rates.device) / unexplained
    left_out = rates.log() + scales[:, None, None] * ((one_hot - errors) / rates - offset)
    probabilities = ((left_out.log_softmax(2) * one_hot).sum((1, 2)) + scales.log()).softmax(0)
    scale = probabilities @ scales
    slopes, intercept = scale * slopes / rates, rates.log() + scale * (intercept / rates - offset)
    left_out = torch.tensordot(probabilities, left_out, 1)
    return slopes - slopes.mean(1, keepdim=True), intercept - intercept.mean(), left_out


def _softmax(
    components: _PrincipalComponents, one_hot: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Slopes, intercept, leave-one-out logits and evidence of a softmax model, over its priors."""
    mean, axes, scores, squares = components
    design = torch.cat([torch.ones_like(one_hot[:, :1]), scores], dim=1)[:, : _MOST_COMPONENTS + 1]
    weights, best, fits = one_hot.new_zeros(design.shape[1], one_hot.shape[1]), -math.inf, []
    for power in _LOGIT_VARIANCE:
        count = min(1 + int((squares * 10**power > _NEGLIGIBLE_LOGITS).sum()), design.shape[1])
        prior = design.new_full((count, 1), 10**power)
        prior[0] += _BASE_RATE_VARIANCE
        mode, evidence, left_out = softmax_mode(design[:, :count], one_hot, prior, weights[:count])
        weights = torch.cat([mode, weights[count:]])
        fits.append((evidence, weights, left_out))
        best = max(best, float(evidence))
        if evidence < best - _EVIDENCE_DROP:
            break
    evidence, *each = (torch.stack(field) for field in zip(*fits, strict=True))
    weights, left_out = (torch.tensordot(evidence.softmax(0), field, 1) for field in each)
    slopes = axes[:, : len(weights) - 1] @ weights[1:]
    return slopes, weights[0] - mean @ slopes, left_out, evidence.logsumexp(0)


def _components(features: Tensor) -> _PrincipalComponents:
    mean, eps = features.mean(0), torch.finfo(features.dtype).eps
    centred = features - mean
    wide = len(features) < features.shape[1]
    values, vectors = torch.linalg.eigh(centred @ centred.mT if wide else centred.mT @ centred)
    # Rounding error, in the eigenvalues or in equal features, must not pass for variation.
    count = int((values > 100 * eps * (values.sum() + eps**0.5 * features.square().sum())).sum())
    values, vectors = values.flip(0)[:count], vectors.flip(1)[:, :count]
    axes = centred.mT @ vectors / values.sqrt() if wide else vectors
    unit = values.sum() / len(features)
    axes = axes / unit.sqrt()
    return _PrincipalComponents(mean, axes, centred @ axes, values / unit)


def _bayesian_ridge(
    components: _PrincipalComponents, targets: Tensor
) -> tuple[LinearPosterior, Tensor]:
    """The posterior under normal noise, and the leave-one-out residuals, (n, q)."""
    mean, axes, scores, squares = components
    level, n_free = targets.mean(0), len(targets) - 1
    directions, centred = scores / squares.sqrt(), targets - level
    projected = directions.mT @ centred
    tiny = torch.finfo(targets.dtype).tiny
    unexplained = (centred - directions @ projected).square().sum(0) + tiny

    residual_share = 1 / (1 + 10 ** targets.new_tensor(_SIGNAL_TO_NOISE)[:, None] * squares)
    evidence = (
        residual_share.log().sum(1, True)
        - n_free * (residual_share @ projected.square() + unexplained).log()
    ) / 2
    # With more features than labels, the likelihood cannot tell noise from a signal.
    evidence += (1 - (1 - residual_share).sum(1, True) / n_free).clamp_min(tiny).log()
    shrinkage = 1 - residual_share.mT @ evidence.softmax(0)

    leverage = directions.square() @ shrinkage + 1 / len(targets)
    left_out = (centred - directions @ (shrinkage * projected)) / (1 - leverage).clamp_min(1e-12)
    score = evidence.logsumexp(0) - len(targets) * (left_out.square().sum(0) + tiny).log() / 2
    slopes = axes @ (shrinkage * projected / squares.sqrt()[:, None])
    return LinearPosterior(slopes, level - mean @ slopes, score), left_out


def softmax_mode(
    design: Tensor, one_hot: Tensor, prior: Tensor, start: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The posterior mode, (d, q), Laplace's approximate evidence, and leave-one-out logits.

    `prior` holds variances, (d, q), or (d, 1) for all classes alike.

    The Hessian is taken class by class, so the cost is linear in their number. With the factor
    q / (q - 1) that is exact for two classes, and for classes that are equally likely.
    """
    excess = one_hot.shape[1] / (one_hot.shape[1] - 1)

    def evaluate(weights: Tensor) -> tuple[Tensor, Tensor]:
        log_p, prior_gradient = (design @ weights).log_softmax(1), weights / prior
        loss = (prior_gradient * weights).sum() / 2 - (log_p * one_hot).sum()
        return loss, design.mT @ (log_p.exp() - one_hot) + prior_gradient

    def curvature(weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        probabilities = (design @ weights).softmax(1)
        rates = excess * probabilities * (1 - probabilities)
        blocks = torch.stack([design.mT @ (rate[:, None] * design) for rate in rates.mT])
        return (
            probabilities,
            rates,
            torch.linalg.cholesky(blocks + prior.mT.reciprocal().diag_embed()),
        )

    def precondition(weights: Tensor, loss: float, vector: Tensor) -> Tensor:
        solved = torch.cholesky_solve(vector.mT[..., None], roots)[..., 0].mT
        # Under equal priors, the weights at the mode add up to zero over the classes.
        return solved - solved.mean(1, keepdim=True) if prior.shape[1] == 1 else solved

    roots = curvature(start)[2]
    weights = lbfgs(
        evaluate, precondition, start.contiguous(), tolerance=0, resolution=0.01, max_iterations=100
    ).point
    probabilities, rates, roots = curvature(weights)
    log_det = (roots.diagonal(0, 1, 2).square() * prior.mT).log().sum() / excess
    spreads = [
        torch.linalg.solve_triangular(x, design.mT, upper=False).square().sum(0) for x in roots
    ]
    spread = torch.stack(spreads, dim=1)
    left_out = design @ weights + spread * (probabilities - one_hot) / (
        1 - rates * spread
    ).clamp_min(1e-6)
    return weights, -evaluate(weights)[0] - log_det / 2, left_out
