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
_PAST_THE_PEAK = 10.0  # the log-evidence may dip this far before a faint direction pays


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
        part = _normal(features[known], targets[known][:, which == index])
        for whole, values in zip(found, part, strict=True):
            whole[..., which == index] = values
    return found


def for_classes(features: Tensor, one_hot: Tensor) -> Posterior:
    """From features, (n, d), and classes, (n, q), under the softmax, by Laplace's approximation."""
    mean, scores, variances, axes = _components(features)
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
    score = evidence.logsumexp(0) + (left_out.log_softmax(1) * one_hot).sum()
    slopes = axes[:, : len(weights) - 1] @ weights[1:]
    return Posterior(slopes, weights[0] - mean @ slopes, score.expand(one_hot.shape[1]))


def _components(features: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The mean, the principal scores, their sums of squares, and the map from features to them.

    The scores come in falling order, with a total variance of 1.
    """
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
    return mean, centred @ axes, values / unit, axes


def _normal(features: Tensor, targets: Tensor) -> Posterior:
    mean, scores, variances, axes = _components(features)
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
    return Posterior(slopes, level - mean @ slopes, score)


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
