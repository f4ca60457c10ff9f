"""Bayesian linear models on given features, for measurements and for classes.

The slopes have a normal prior, whose variance is averaged over by its marginal likelihood, or
evidence. A fit's score adds its cross-validated log-likelihood, with one group left out at a time,
to the log-evidence. The evidence alone trusts the prior too much, and cross-validation is noisy.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._linalg import lbfgs
from torchfda.nn._regression.groups import GroupWeights

# Powers of ten of the signal's prior variance, over that of the noise or in squared logits.
_SIGNAL_TO_NOISE = [power / 2 for power in range(-4, 17)]
_LOGIT_VARIANCE = [power / 2 for power in range(-2, 11)]
_BASE_RATE_VARIANCE = 10.0  # in squared logits: a class may well be a hundred times rarer
_NEGLIGIBLE_LOGITS = 0.1  # a component that the prior lets move the logits by less is left out
_MOST_COMPONENTS = 256  # for classes, where each step costs their square
_LEAST_UNEXPLAINED = 0.01  # of the variance of the classes; less gives only larger logits
_EVIDENCE_DROP = 10.0  # the search over priors ends this far below the best log-evidence


class LinearPosterior(NamedTuple):
    """The posterior mean for d features and q outputs, and the score by which fits are weighed."""

    slopes: Tensor  # (d, q)
    intercept: Tensor  # (q,)
    score: Tensor  # (q,)


def normal_posterior(features: Tensor, targets: Tensor, groups: Tensor) -> LinearPosterior:
    """Fit features, (n, d), to targets, (n, q), with NaN where missing, under normal noise."""
    size, count = features.shape[1], targets.shape[1]
    found = LinearPosterior(features.new_zeros(size, count), *features.new_zeros(2, count))
    patterns, which = (~targets.isnan()).unique(dim=1, return_inverse=True)
    for index, known in enumerate(patterns.mT):
        columns = targets[known][:, which == index]
        part = _bayesian_ridge(_Design(features[known], columns, groups[known]), columns)[0]
        for whole, values in zip(found, part, strict=True):
            whole[..., which == index] = values
    return found


def class_posterior(features: Tensor, one_hot: Tensor, groups: Tensor) -> LinearPosterior:
    """Fit features, (n, d), to classes, (n, q), by two models weighed by cross-validation.

    The softmax assumes nothing of the features, but learns only from curves near a boundary. The
    discriminant takes the classes to be normal, and learns from all curves.
    """
    design = _Design(features, one_hot, groups)
    *softmax, evidence = _softmax(design, one_hot)
    both = [torch.stack(x) for x in zip(softmax, _discriminant(design, one_hot), strict=True)]
    shares = design.log_likelihood(both[2], one_hot).softmax(0)
    slopes, intercept, left_out = (torch.tensordot(shares, x, 1) for x in both)
    score = evidence + design.log_likelihood(left_out, one_hot)
    return LinearPosterior(slopes, intercept, score.expand(one_hot.shape[1]))


class _Design:
    """The weighted principal components of features, largest first, with a total variance of 1."""

    def __init__(self, features: Tensor, targets: Tensor, groups: Tensor) -> None:
        self.weights = weights = GroupWeights(groups, targets)
        self.mean, eps = weights.mean(features), torch.finfo(features.dtype).eps
        white = weights.whiten(features - self.mean)
        wide = len(features) < features.shape[1]
        values, vectors = torch.linalg.eigh(white @ white.mT if wide else white.mT @ white)
        # Rounding error, in the eigenvalues or in equal features, must not pass for variation.
        rounding = 100 * eps * (values.sum() + eps**0.5 * features.square().sum())
        count = int((values > rounding).sum())
        values, vectors = values.flip(0)[:count], vectors.flip(1)[:, :count]
        unit = values.sum() / weights.count
        axes = white.mT @ vectors / values.sqrt() if wide else vectors
        self.axes = axes / unit.sqrt()  # (d, k)
        self.scores = (features - self.mean) @ self.axes  # (n, k)
        self.squares = values / unit  # (k,): the weighted sum of each squared score

    def log_likelihood(self, logits: Tensor, one_hot: Tensor) -> Tensor:
        """The weighted sum over the labels: (..., n, q) -> (...)."""
        return (self.weights.each * one_hot * logits.log_softmax(-1)).sum((-2, -1))


def _bayesian_ridge(design: _Design, targets: Tensor) -> tuple[LinearPosterior, Tensor]:
    """The posterior under normal noise, and the cross-validated residuals, (n, q)."""
    weights, squares, tiny = design.weights, design.squares, torch.finfo(targets.dtype).tiny
    level, n_free = weights.mean(targets), max(weights.count - 1, 1)
    scores = design.scores / squares.sqrt()
    directions, centred = weights.whiten(scores), weights.whiten(targets - level)
    projected = directions.mT @ centred
    unexplained = (centred - directions @ projected).square().sum(0) + tiny

    residual_share = 1 / (1 + 10 ** targets.new_tensor(_SIGNAL_TO_NOISE)[:, None] * squares)
    error = residual_share @ projected.square() + unexplained
    evidence = (residual_share.log().sum(1, True) - n_free * error.log()) / 2
    # With more features than labels, the likelihood cannot tell noise from a signal.
    evidence += (1 - (1 - residual_share).sum(1, True) / n_free).clamp_min(tiny).log()
    shrinkage = 1 - residual_share.mT @ evidence.softmax(0)

    def leverage(rows: Tensor) -> Tensor:
        return rows[:, 1:].square() @ shrinkage + rows[:, :1].square() / weights.between.sum()

    residuals = targets - level - scores @ (shrinkage * projected)
    rows, ones = torch.cat([weights.between.sqrt(), directions], 1), torch.ones_like(weights.each)
    left_out = residuals + weights.deletion_effect(rows, leverage, residuals, ones)
    error = (weights.each * left_out.square()).sum(0) + tiny
    score = evidence.logsumexp(0) - weights.count * error.log() / 2
    slopes = design.axes @ (shrinkage * projected / squares.sqrt()[:, None])
    return LinearPosterior(slopes, level - design.mean @ slopes, score), left_out


def _discriminant(design: _Design, one_hot: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The slopes, intercept and cross-validated logits of a regularised linear discriminant.

    Least squares on the classes gives Fisher's logits, up to a scale that the softmax sets.
    """
    (slopes, intercept, _), errors = _bayesian_ridge(design, one_hot)
    rates, count = design.weights.mean(one_hot), one_hot.shape[1]
    unexplained = (design.weights.mean(errors.square()) / rates).sum() / (count - 1)
    unexplained = unexplained.clamp(_LEAST_UNEXPLAINED, 1)
    offset = 1 + (1 - unexplained) * (1 / rates - 1) / 2
    scales = torch.logspace(-3, 0, 25, dtype=rates.dtype, device=rates.device) / unexplained
    left_out = rates.log() + scales[:, None, None] * ((one_hot - errors) / rates - offset)
    posterior = (design.log_likelihood(left_out, one_hot) + scales.log()).softmax(0)
    scale, left_out = posterior @ scales, torch.tensordot(posterior, left_out, 1)
    slopes, intercept = scale * slopes / rates, rates.log() + scale * (intercept / rates - offset)
    return slopes - slopes.mean(1, keepdim=True), intercept - intercept.mean(), left_out


def _softmax(design: _Design, one_hot: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The slopes, intercept, cross-validated logits and log-evidence of a softmax model."""
    rows = torch.nn.functional.pad(design.scores[:, :_MOST_COMPONENTS], (1, 0), value=1)
    mode, best, fits = one_hot.new_zeros(rows.shape[1], one_hot.shape[1]), -math.inf, []
    for power in _LOGIT_VARIANCE:
        count = min(1 + int((design.squares * 10**power > _NEGLIGIBLE_LOGITS).sum()), len(mode))
        prior = rows.new_full((count, 1), 10**power)
        prior[0] += _BASE_RATE_VARIANCE
        part, evidence, left_out = softmax_mode(
            rows[:, :count], one_hot, prior, mode[:count], design.weights
        )
        mode = torch.cat([part, mode[count:]])
        fits.append((evidence, mode, left_out))
        best = max(best, float(evidence))
        if evidence < best - _EVIDENCE_DROP:
            break
    evidence, *each = (torch.stack(field) for field in zip(*fits, strict=True))
    mode, left_out = (torch.tensordot(evidence.softmax(0), field, 1) for field in each)
    slopes = design.axes[:, : len(mode) - 1] @ mode[1:]
    return slopes, mode[0] - design.mean @ slopes, left_out, evidence.logsumexp(0)


def softmax_mode(
    rows: Tensor, one_hot: Tensor, prior: Tensor, start: Tensor, weights: GroupWeights | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The posterior mode, (d, q), Laplace's approximate log-evidence, and cross-validated logits.

    `prior` holds variances, (d, q), or (d, 1) for all classes alike. The Hessian is taken class by
    class, so the cost is linear in their number. With the factor q / (q - 1) that is exact for two
    classes, and for classes that are equally likely.
    """
    weights = weights or GroupWeights(torch.arange(len(rows), device=rows.device), one_hot)
    excess, each = one_hot.shape[1] / (one_hot.shape[1] - 1), weights.each

    def evaluate(slopes: Tensor) -> tuple[Tensor, Tensor]:
        log_p, prior_gradient = (rows @ slopes).log_softmax(1), slopes / prior
        loss = (prior_gradient * slopes).sum() / 2 - (each * log_p * one_hot).sum()
        return loss, rows.mT @ (each * (log_p.exp() - one_hot)) + prior_gradient

    def derivatives(slopes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The loss's first two in each logit, (q, n, 1), and Cholesky factors of its Hessian."""
        p = (rows @ slopes).softmax(1).mT[..., None]
        curvatures = (excess * each * p * (1 - p)).clamp_min(1e-30)
        blocks = torch.stack([rows.mT @ (curvature * rows) for curvature in curvatures])
        roots = torch.linalg.cholesky(blocks + prior.mT.reciprocal().diag_embed())
        return each * (p - one_hot.mT[..., None]), curvatures, roots

    def precondition(slopes: Tensor, loss: float, vector: Tensor) -> Tensor:
        solved = torch.cholesky_solve(vector.mT[..., None], roots)[..., 0].mT
        # Under equal priors, the slopes at the mode add up to zero over the classes.
        return solved - solved.mean(1, keepdim=True) if prior.shape[1] == 1 else solved

    def variance(root: Tensor, of: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(root, of.mT, upper=False).square().sum(0)[:, None]

    roots = derivatives(start)[2]
    mode = lbfgs(
        evaluate, precondition, start.contiguous(), tolerance=0, resolution=0.01, max_iterations=100
    ).point
    gradients, curvatures, roots = derivatives(mode)
    log_det = (roots.diagonal(0, 1, 2).square() * prior.mT).log().sum() / excess
    effects = [
        weights.deletion_effect(rows, partial(variance, root), gradient, curvature)
        for root, gradient, curvature in zip(roots, gradients, curvatures, strict=True)
    ]
    return mode, -evaluate(mode)[0] - log_det / 2, rows @ mode + torch.cat(effects, 1)
