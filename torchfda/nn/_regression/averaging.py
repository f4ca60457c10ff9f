"""Bayesian model averaging over linear and Gaussian-kernel fits to each view of the curves."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._input import FEWEST_LABELS
from torchfda.nn._regression.posteriors import LinearPosterior, class_posterior, normal_posterior

Views = dict[str, Tensor]  # maps from rows to features, (N, d), by name

_MOST_CENTRES = 512  # of a kernel, which keeps the time linear in the labels
_MOST_DIRECTIONS = 2048  # likewise, of the plain curves
_WIDTHS = (16, 2, 1 / 4, 1 / 32)  # of a kernel, over the mean squared distance between curves
_SCREENING_LABELS, _FINALISTS = 1000, 6  # the best fits to a subsample are refitted to all
# No candidate is the true model, so the weights are tempered. Values from 4 to 8 do equally well.
_TEMPERATURE = 6
# Class labels tell too little to choose among fifty candidates, so these have prior odds. The plain
# curves weigh as the dozen views together, and a view's four kernels as half of its linear fit.
_PLAIN_ODDS, _KERNEL_ODDS = 12, 1 / 8
_NEGLIGIBLE = 0.01  # a kernel of less weight is not worth evaluating


class ModelAverage(NamedTuple):
    """`intercept + rows slopes + Σ kernel(rows projection, centres) weights`, for e kernels."""

    intercept: Tensor  # (q,)
    slopes: Tensor  # (N, q)
    projections: Tensor  # (e, N, d)
    centres: Tensor  # (e, m, d)
    weights: Tensor  # (e, m, q)


class _Candidate(NamedTuple):
    name: str
    view: Tensor | None  # (N, d), or None for the plain curves
    width: float | None = None  # of the kernel, or None for a linear fit


class _ScoredFit(NamedTuple):
    candidate: _Candidate
    posterior: LinearPosterior  # with slopes on the rows, or on the kernel's values
    log_weight: Tensor  # (q,), up to a constant
    scale: float  # of the view's features under a kernel


def kernel(features: Tensor, centres: Tensor) -> Tensor:
    """exp(-distance²) - 1, accurate for wide kernels: (..., n, d), (..., m, d) -> (..., n, m)."""
    sizes = features.square().sum(-1)[..., None] + centres.square().sum(-1)[..., None, :]
    return (2 * features @ centres.mT - sizes).expm1()


def model_average(
    rows: Tensor, targets: Tensor, groups: Tensor, views: Views, *, classes: bool, linear: bool
) -> tuple[ModelAverage, dict[str, float]]:
    """Fit centred rows, (n, N), to targets, (n, q). Also return the weight of each view."""
    few = _subsample(targets, _SCREENING_LABELS)
    anchors = rows[_subsample(targets, _MOST_CENTRES)]
    screen = partial(_fitted, rows[few], targets[few], groups[few], anchors, classes)
    fits = [screen(_Candidate("filled curve", None))]
    for name, view in views.items():
        fits.append(screen(_Candidate(name, view)))
        for width in () if linear else _WIDTHS:  # ever narrower, until the score stops rising
            fits.append(screen(_Candidate(name, view, width)))
            if width != _WIDTHS[0] and (fits[-1].posterior.score <= fits[-2].posterior.score).all():
                break
    if len(few) < len(rows):
        best = _model_weights(fits)[1:].amax(1).argsort(descending=True, stable=True)[:_FINALISTS]
        finalists = (fits[index].candidate for index in (0, *(1 + best).tolist()))
        fits = [_fitted(rows, targets, groups, anchors, classes, x) for x in finalists]
    least, shares = min(_NEGLIGIBLE, 1 / len(fits)), _model_weights(fits).amax(1)
    fits = [x for i, x in enumerate(fits) if x.candidate.width is None or shares[i] >= least]
    return _combined(fits, anchors)


def _fitted(
    rows: Tensor, targets: Tensor, groups: Tensor, anchors: Tensor, classes: bool, trial: _Candidate
) -> _ScoredFit:
    (_, view, width), scale = trial, 1.0
    odds = _PLAIN_ODDS if view is None else _KERNEL_ODDS if width else 1
    if view is None and min(rows.shape) > _MOST_DIRECTIONS:
        view = torch.linalg.qr(rows[_subsample(targets, _MOST_DIRECTIONS)].mT).Q
    features, to_features = rows if view is None else rows @ view, view
    if view is not None and width is not None:
        centres = anchors @ view
        distance = 2 * float(centres.var(0, correction=0).sum())
        varies = distance > torch.finfo(rows.dtype).eps * float(centres.square().mean())
        scale = (width * distance) ** -0.5 if varies else 0.0
        # Nyström's features, which are exact when every curve is a centre.
        gram = kernel(scale * centres, scale * centres) + 1
        gram.diagonal().add_(100 * len(gram) * torch.finfo(gram.dtype).eps)
        root, eye = torch.linalg.cholesky(gram), torch.ones_like(gram[0]).diag()
        to_features = torch.linalg.solve_triangular(root, eye, upper=False).mT
        features = kernel(scale * features, scale * centres) @ to_features
    found = (class_posterior if classes else normal_posterior)(features, targets, groups)
    if to_features is not None:
        found = found._replace(slopes=to_features @ found.slopes)
    log_weight = found.score / _TEMPERATURE + classes * math.log(odds)
    return _ScoredFit(trial, found, log_weight, scale)


def _model_weights(fits: list[_ScoredFit]) -> Tensor:
    """The weight of each fit for each output."""
    return torch.stack([fit.log_weight for fit in fits]).softmax(0)


def _combined(fits: list[_ScoredFit], anchors: Tensor) -> tuple[ModelAverage, dict[str, float]]:
    plain = fits[0].posterior
    intercept, slopes = torch.zeros_like(plain.intercept), torch.zeros_like(plain.slopes)
    kernels = []
    evidence: dict[str, float] = {}
    for fit, share in zip(fits, _model_weights(fits), strict=True):
        name, view, width = fit.candidate
        intercept += share * fit.posterior.intercept
        if view is None or width is None:
            slopes += share * fit.posterior.slopes
        else:
            name += ", nonlinear"
            kernels.append((fit.scale * view, share * fit.posterior.slopes))
        evidence[name] = evidence.get(name, 0.0) + float(share.mean())
    most = max((view.shape[1] for view, _ in kernels), default=0)
    projections = slopes.new_zeros(len(kernels), len(slopes), most)
    weights = slopes.new_zeros(len(kernels), len(anchors), len(intercept))
    for index, (view, on_centres) in enumerate(kernels):
        projections[index, :, : view.shape[1]], weights[index] = view, on_centres
    average = ModelAverage(intercept, slopes, projections, anchors @ projections, weights)
    return average, dict(sorted(evidence.items(), key=lambda item: -item[1]))


def _subsample(targets: Tensor, most: int) -> Tensor:
    """Evenly spaced rows: all of them, or about `most`, with a few of each rare target or class."""
    places = torch.arange(len(targets), device=targets.device)
    if len(targets) <= most:
        return places
    chosen = places * most % len(targets) < most
    kinds = torch.cat([~targets.isnan(), targets > 0], dim=1)
    return places[chosen | (kinds & (kinds.cumsum(0) <= FEWEST_LABELS)).any(1)]
