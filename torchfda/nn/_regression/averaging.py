"""Bayesian model averaging over linear and Gaussian-kernel fits to each view of the curves."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._input import FEWEST_LABELS
from torchfda.nn._regression.posteriors import LinearPosterior

Likelihood = Callable[[Tensor, Tensor], LinearPosterior]

_MOST_CENTRES = 512  # of a kernel, which keeps the time linear in the labels
_MOST_DIRECTIONS = 2048  # likewise, of the plain curves
_WIDTHS = (16, 2, 1 / 4, 1 / 32)  # of a kernel, over the mean squared distance between curves
_SCREENING_LABELS, _FINALISTS = 1000, 6  # the best fits to a subsample are refitted to all
# No candidate is the true model, so the weights are tempered. Values from 4 to 8 do equally well.
_TEMPERATURE = 6
_NEGLIGIBLE = 0.01  # a kernel of less weight is not worth evaluating


class Candidate(NamedTuple):
    """A view, (N, d), or None for the plain curves, and the width of a kernel on it, if any."""

    name: str
    view: Tensor | None
    width: float | None = None


class ModelAverage(NamedTuple):
    """`intercept + rows slopes + Σ kernel(rows projection, centres) weights`, for e kernels."""

    intercept: Tensor  # (q,)
    slopes: Tensor  # (N, q)
    projections: Tensor  # (e, N, d)
    centres: Tensor  # (e, m, d)
    weights: Tensor  # (e, m, q)


class _FittedCandidate(NamedTuple):
    candidate: Candidate
    posterior: LinearPosterior  # with slopes on the rows, or on the kernel's values
    scale: float = 1.0  # of the view's features under a kernel


def kernel(features: Tensor, centres: Tensor) -> Tensor:
    """exp(-distance²) - 1, accurate for wide kernels: (..., n, d), (..., m, d) -> (..., n, m)."""
    sizes = features.square().sum(-1)[..., None] + centres.square().sum(-1)[..., None, :]
    return (2 * features @ centres.mT - sizes).expm1()


def averaged(
    rows: Tensor,
    targets: Tensor,
    views: Iterable[tuple[str, Tensor]],
    likelihood: Likelihood,
    linear: bool,
) -> tuple[ModelAverage, dict[str, float]]:
    """Fit centred rows, (n, N), to targets, (n, q). Also return the weight of each candidate."""
    plain = Candidate("filled curve", None)
    few = _subsample(targets, _SCREENING_LABELS)
    anchors = rows[_subsample(targets, _MOST_CENTRES)]
    screening = rows[few], targets[few], anchors, likelihood
    fits = [_fitted(plain, *screening)]
    for name, view in views:
        fits += _on_view(Candidate(name, view), *screening, linear)
    if len(few) < len(rows):
        best = _model_weights(fits)[1:].amax(1).argsort(descending=True, stable=True)[:_FINALISTS]
        finalists = [plain, *(fits[1 + index].candidate for index in best.tolist())]
        fits = [_fitted(candidate, rows, targets, anchors, likelihood) for candidate in finalists]
    fits = [
        fit
        for fit, share in zip(fits, _model_weights(fits), strict=True)
        if fit.candidate.width is None or share.max() >= min(_NEGLIGIBLE, 1 / len(fits))
    ]
    return _combined(fits, anchors)


def _on_view(
    candidate: Candidate,
    rows: Tensor,
    targets: Tensor,
    anchors: Tensor,
    likelihood: Likelihood,
    linear: bool,
) -> Iterator[_FittedCandidate]:
    """The linear fit, and ever narrower kernels until the score stops rising."""
    yield (last := _fitted(candidate, rows, targets, anchors, likelihood))
    for width in () if linear else _WIDTHS:
        yield (fit := _fitted(candidate._replace(width=width), rows, targets, anchors, likelihood))
        if width != _WIDTHS[0] and (fit.posterior.score <= last.posterior.score).all():
            break
        last = fit


def _fitted(
    candidate: Candidate, rows: Tensor, targets: Tensor, anchors: Tensor, likelihood: Likelihood
) -> _FittedCandidate:
    view, scale = candidate.view, 1.0
    if view is None and min(rows.shape) <= _MOST_DIRECTIONS:
        return _FittedCandidate(candidate, likelihood(rows, targets))
    if view is None:
        view = torch.linalg.qr(rows[_subsample(targets, _MOST_DIRECTIONS)].mT).Q
    features, to_features = rows @ view, view
    if candidate.width is not None:
        centres = anchors @ view
        distance = 2 * float(centres.var(0, correction=0).sum())
        varies = distance > torch.finfo(rows.dtype).eps * float(centres.square().mean())
        scale = (candidate.width * distance) ** -0.5 if varies else 0.0
        # Nyström's features, which are exact when every curve is a centre.
        gram = kernel(scale * centres, scale * centres) + 1
        gram.diagonal().add_(100 * len(gram) * torch.finfo(gram.dtype).eps)
        eye = torch.ones_like(gram[0]).diag()
        to_features = torch.linalg.solve_triangular(
            torch.linalg.cholesky(gram), eye, upper=False
        ).mT
        features = kernel(scale * features, scale * centres) @ to_features
    found = likelihood(features, targets)
    return _FittedCandidate(candidate, found._replace(slopes=to_features @ found.slopes), scale)


def _model_weights(fits: list[_FittedCandidate]) -> Tensor:
    """The weight of each fit for each output."""
    return (torch.stack([fit.posterior.score for fit in fits]) / _TEMPERATURE).softmax(0)


def _combined(
    fits: list[_FittedCandidate], anchors: Tensor
) -> tuple[ModelAverage, dict[str, float]]:
    plain = fits[0].posterior
    intercept, slopes = torch.zeros_like(plain.intercept), torch.zeros_like(plain.slopes)
    projections, weights = [], []
    evidence: dict[str, float] = {}
    for ((name, view, width), posterior, scale), share in zip(
        fits, _model_weights(fits), strict=True
    ):
        intercept += share * posterior.intercept
        if view is None or width is None:
            slopes += share * posterior.slopes
        else:
            name += ", nonlinear"
            projections.append(scale * view)
            weights.append(share * posterior.slopes)
        evidence[name] = evidence.get(name, 0.0) + float(share.mean())
    most = max((x.shape[1] for x in projections), default=0)
    stacked = slopes.new_zeros(len(weights), len(slopes), most)
    for row, projection in zip(stacked, projections, strict=True):
        row[:, : projection.shape[1]] = projection
    on_centres = (
        torch.stack(weights) if weights else slopes.new_zeros(0, len(anchors), len(intercept))
    )
    return (
        ModelAverage(intercept, slopes, stacked, anchors @ stacked, on_centres),
        dict(sorted(evidence.items(), key=lambda item: -item[1])),
    )


def _subsample(targets: Tensor, most: int) -> Tensor:
    """Evenly spaced rows: all of them, or about `most`, with a few of each rare target or class."""
    places = torch.arange(len(targets), device=targets.device)
    if len(targets) <= most:
        return places
    chosen = places * most % len(targets) < most
    kinds = torch.cat([~targets.isnan(), targets > 0], dim=1)
    return places[chosen | (kinds & (kinds.cumsum(0) <= FEWEST_LABELS)).any(1)]
