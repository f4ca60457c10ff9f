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
_FAINT = 0.1  # a component that the prior lets move the logits by less in all is left out
_MOST_COMPONENTS = 256  # for classes, where each step costs their square
_LEAST_LEFT = 0.01  # of the variance of the classes; less gives only larger logits
_PAST_THE_PEAK = 10.0  # the log-evidence may dip this far before a faint direction pays


class _Components(NamedTuple):
    """The principal components of some features, falling, with a total variance of 1."""

    mean: Tensor  # (d,)
    axes: Tensor  # (d, k)
    scores: Tensor  # (n, k)
    squares: Tensor  # (k,): the sum of each squared score


class Posterior(NamedTuple):
    """For d features and q outputs."""

    slopes: Tensor  # (d, q)
    intercept: Tensor  # (q,)
    score: Tensor  # (q,)


def for_measurements(features: Tensor, targets: Tensor) -> Posterior:
    """From features, (n, d), and targets, (n, q), with NaN where missing, under normal noise."""
    size, count = features.shape[1], targets.shape[1]
    found = Posterior(features.new_zeros(size, count), *features.new_zeros(2, count))
    patterns, which = (~targets.isnan()).unique(dim=1, return_inverse=True)
    for index, known in enumerate(patterns.mT):
        part = _normal(_components(features[known]), targets[known][:, which == index])[0]
        for whole, values in zip(found, part, strict=True):
            whole[..., which == index] = values
    return found


def for_classes(features: Tensor, one_hot: Tensor) -> Posterior:
    """From features, (n, d), and classes, (n, q): the mean of two sets of logits.

    The softmax assumes nothing of the features, but learns only from curves near a boundary. The
    discriminant takes the classes to be normal, and learns from all curves.
    """
    components = _components(features)
    *softmax, evidence = _softmax(components, one_hot)
    both = zip(softmax, _discriminant(components, one_hot), strict=True)
    slopes, intercept, left_out = ((first + second) / 2 for first, second in both)
    score = evidence + (left_out.log_softmax(1) * one_hot).sum()
    return Posterior(slopes, intercept, score.expand(one_hot.shape[1]))


def _discriminant(components: _Components, one_hot: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Slopes, intercept and leave-one-out logits.

    Least squares on the classes gives Fisher's logits, up to a scale that the softmax sets.
    """
    (slopes, intercept, _), errors = _normal(components, one_hot)
    rates, count = one_hot.mean(0), one_hot.shape[1]
    left = ((errors.square().mean(0) / rates).sum() / (count - 1)).clamp(_LEAST_LEFT, 1)
    offset = 1 + (1 - left) * (1 / rates - 1) / 2
    scales = torch.logspace(-3, 0, 25, dtype=left.dtype, device=left.device) / left
    left_out = rates.log() + scales[:, None, None] * ((one_hot - errors) / rates - offset)
    chances = ((left_out.log_softmax(2) * one_hot).sum((1, 2)) + scales.log()).softmax(0)
    scale = chances @ scales
    slopes, intercept = scale * slopes / rates, rates.log() + scale * (intercept / rates - offset)
    left_out = torch.tensordot(chances, left_out, 1)
    return slopes - slopes.mean(1, keepdim=True), intercept - intercept.mean(), left_out


def _softmax(components: _Components, one_hot: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The same and the evidence, by Laplace's approximation at ever weaker priors."""
    mean, axes, scores, variances = components
    design = torch.cat([torch.ones_like(one_hot[:, :1]), scores], dim=1)[:, : _MOST_COMPONENTS + 1]
    weights, best, fits = one_hot.new_zeros(design.shape[1], one_hot.shape[1]), -math.inf, []
    for power in _LOGIT_VARIANCE:
        count = min(1 + int((variances * 10**power > _FAINT).sum()), design.shape[1])
        prior = design.new_full((count, 1), 10**power)
        prior[0] += _BASE_RATE_VARIANCE
        mode, evidence, left_out = _softmax_mode(design[:, :count], one_hot, prior, weights[:count])
        weights = torch.cat([mode, weights[count:]])
        fits.append((evidence, weights, left_out))
        best = max(best, float(evidence))
        if evidence < best - _PAST_THE_PEAK:
            break
    evidence, *each = (torch.stack(field) for field in zip(*fits, strict=True))
    weights, left_out = (torch.tensordot(evidence.softmax(0), field, 1) for field in each)
    slopes = axes[:, : len(weights) - 1] @ weights[1:]
    return slopes, weights[0] - mean @ slopes, left_out, evidence.logsumexp(0)


def _components(features: Tensor) -> _Components:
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
    return _Components(mean, axes, centred @ axes, values / unit)


def _normal(components: _Components, targets: Tensor) -> tuple[Posterior, Tensor]:
    """With the posterior come the errors of leaving each curve out."""
    mean, axes, scores, variances = components
    level, n_free = targets.mean(0), len(targets) - 1
    directions, centred = scores / variances.sqrt(), targets - level
    along = directions.mT @ centred
    tiny = torch.finfo(targets.dtype).tiny
    beyond = (centred - directions @ along).square().sum(0) + tiny

    lost = 1 / (1 + 10 ** targets.new_tensor(_SIGNAL_TO_NOISE)[:, None] * variances)
    evidence = (lost.log().sum(1, True) - n_free * (lost @ along.square() + beyond).log()) / 2
    # With more features than labels, the likelihood cannot tell noise from a signal.
    evidence += (1 - (1 - lost).sum(1, True) / n_free).clamp_min(tiny).log()
    kept = 1 - lost.mT @ evidence.softmax(0)

    leverage = directions.square() @ kept + 1 / len(targets)
    left_out = (centred - directions @ (kept * along)) / (1 - leverage).clamp_min(1e-12)
    score = evidence.logsumexp(0) - len(targets) * (left_out.square().sum(0) + tiny).log() / 2
    slopes = axes @ (kept * along / variances.sqrt()[:, None])
    return Posterior(slopes, level - mean @ slopes, score), left_out


def _softmax_mode(
    design: Tensor, one_hot: Tensor, prior: Tensor, start: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The likeliest weights under `prior` variances, the evidence, and leave-one-out logits.

    The curvature is taken class by class, so the cost is linear in their number. With the factor
    q / (q - 1) that is exact for two classes, and for classes that are equally likely.
    """
    excess = one_hot.shape[1] / (one_hot.shape[1] - 1)

    def evaluate(weights: Tensor) -> tuple[float, Tensor]:
        log_p, pull = (design @ weights).log_softmax(1), weights / prior
        loss = (pull * weights).sum() / 2 - (log_p * one_hot).sum()
        return float(loss), design.mT @ (log_p.exp() - one_hot) + pull

    def curvature(weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        chances = (design @ weights).softmax(1)
        rates = excess * chances * (1 - chances)
        blocks = torch.stack([design.mT @ (rate[:, None] * design) for rate in rates.mT])
        return chances, rates, torch.linalg.cholesky(blocks + prior[:, 0].reciprocal().diag())

    def precondition(weights: Tensor, loss: float, vector: Tensor) -> Tensor:
        solved = torch.cholesky_solve(vector.mT[..., None], roots)[..., 0].mT
        return solved - solved.mean(1, keepdim=True)

    roots = curvature(start)[2]
    weights = lbfgs(
        evaluate, precondition, start.contiguous(), tolerance=0, resolution=0.01, max_iterations=100
    ).point
    chances, rates, roots = curvature(weights)
    log_det = (roots.diagonal(0, 1, 2).square() * prior.mT).log().sum() / excess
    spreads = [
        torch.linalg.solve_triangular(x, design.mT, upper=False).square().sum(0) for x in roots
    ]
    spread = torch.stack(spreads, dim=1)
    left_out = design @ weights + spread * (chances - one_hot) / (1 - rates * spread).clamp_min(
        1e-6
    )
    return weights, -evaluate(weights)[0] - log_det / 2, left_out
