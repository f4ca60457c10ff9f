"""Measuring, on held-out curves, how wrong the fitted model will be about new ones.

The final estimate is refitted without each fold, which takes a step or two. Its predictions for
that fold set the jitter of B, the laws of the distances, and the width of intervals at gaps.
"""

import numpy as np
import torch
from torch import Tensor

from torchfda._estimation.likelihood import Iterate, Sample, adapted, function_variance
from torchfda._estimation.selection import Fold, Model, folds_of, log_error
from torchfda._gaussian import Calibration, DistanceLaw, Distances, split_distances

_ENOUGH_HELD_OUT, _FEWEST_CURVES, _MOST_CURVES = 100, 6, 1000
_JITTERS = (1.0, 100.0)  # multiples of the default
_STUDENT_DOFS = (3, 4, 6, 9, 14, 20, 30, 50, 100, 300, 1e6)
_LEVEL = 0.95


def calibrate(
    sample: Sample, last: Iterate, smoothing: float | None, hold: str | None
) -> Calibration:
    """For the estimate of the `last` iteration, in which `hold` was kept as it was."""
    estimate, n_curves = last.estimate, sample.n_curves
    variance = function_variance(sample, last)
    # Hotelling's law, which allows for the error in the covariance of the scores.
    most_dof = max(n_curves - estimate.rank, _STUDENT_DOFS[0])
    if sample.curves is None or n_curves < _FEWEST_CURVES:
        return Calibration(variance, DistanceLaw(1, most_dof), DistanceLaw(), 1 / n_curves)

    folds = folds_of(sample, _ENOUGH_HELD_OUT)
    trainings, gaps = zip(*(fold.filled(estimate) for fold in folds), strict=True)
    fits = [adapted(training, estimate, smoothing, hold) for training in trainings]

    def models(jitter: float) -> list[Model]:
        return [Model.of(fit, x.n_curves, jitter) for fit, x in zip(fits, trainings, strict=True)]

    def error(jitter: float) -> float:
        pairs = zip(gaps, models(jitter), strict=True)
        errors = torch.cat([x.squared_errors(model) for x, model in pairs], dim=2)
        return float(log_error([errors.sum(2, keepdim=True)]))  # it is the rare errors that count

    # With 20 curves to a component, even the largest jitter is only 1% of B.
    jitter = min(_JITTERS, key=error) if 20 * estimate.rank > n_curves else 1.0
    whole, without = Model.of(estimate, n_curves, jitter), models(jitter)
    within, outside = _new_distances(sample.curves, whole, folds, without)
    smooth, rough = fit_distance_law(within, most_dof), fit_distance_law(outside)
    # Points that never vary, such as the night of a solar panel, tell nothing of a curve's scale.
    varies = sample.variance > estimate.floor
    live, widening = max(float(varies.to(variance).mean()), 1 / len(varies)), None
    if sample.channels > 1:  # nor does a channel that repeats others, and so has only the floor
        at_floor = estimate.floor * float(estimate.rough.cholesky.inverse_band(0).mean())
        live = min(live, max(1 - at_floor, 1 / sample.channels))
    if sample.seen_values is None:  # in sparse curves every gap is long
        pairs = zip(gaps, without, strict=True)
        errors = [x.studentised_errors(model, rough, live, varies) for x, model in pairs]
        widening = _widening(errors)
    return Calibration(variance, smooth, rough, 1 / n_curves, live, widening, jitter)


def _new_distances(
    curves: Tensor, model: Model, folds: list[Fold], without: list[Model]
) -> tuple[Distances, Distances]:
    """The two distances that the curves would have if they were new.

    Those of held-out curves are known, from the models `without` them. The others are scaled up by
    the typical ratio, which spares further folds.
    """
    held_out = torch.cat([fold.rows for fold in folds])
    others = torch.ones_like(curves[:, 0]).index_fill(0, held_out, 0).nonzero()[:, 0]
    others = others[:: len(others) // _MOST_CURVES + 1]
    new = torch.cat([_distances(m, x.held_out) for m, x in zip(without, folds, strict=True)], -1)
    found = _distances(model, curves[torch.cat([held_out, others])])
    ratios = new[:, 0] / found[:, 0, : len(held_out)]
    found[:, 0] *= ratios.nan_to_num(1.0, 1.0).quantile(0.5, dim=1, keepdim=True)
    found[..., : len(held_out)] = new
    return Distances(*found[0]), Distances(*found[1])


def _distances(model: Model, curves: Tensor) -> Tensor:
    """Within the span of C and outside it, the squares and their degrees of freedom: (2, 2, n)."""
    centred = curves - model.mean
    parts = split_distances(model.factor, model.rough, centred.nan_to_num(), centred.isnan())
    return torch.stack([torch.stack(part) for part in parts])


def _widening(studentised: list[Tensor]) -> tuple[float, float]:
    """The factors by which intervals must grow to reach their level, at short and at long gaps."""
    from scipy import special

    kind, errors, dof = np.concatenate([fold.tolist() for fold in studentised], axis=1)
    dofs, which = np.unique(dof, return_inverse=True)
    ratios = np.abs(errors) / special.stdtrit(dofs, (1 + _LEVEL) / 2)[which]
    short, long = (
        max(float(np.nanquantile([0, *ratios[x]], _LEVEL)), 1.0) for x in (kind == 0, kind > 0)
    )
    return short, long


def fit_distance_law(distances: Distances, most_dof: float = _STUDENT_DOFS[-1]) -> DistanceLaw:
    """The law under which the p-values are most nearly uniform. A few outliers do not move it."""
    from scipy import special

    pairs = [pair for pair in torch.stack(distances, dim=1).tolist() if pair[1] > 0]
    if len(pairs) < 2 or not np.median(np.array(pairs)[:, 0]) > 0:
        return DistanceLaw(1, most_dof)
    squares, dof = np.array(pairs).T
    counts, which = np.unique(dof, return_inverse=True)
    student_dof = np.unique(np.minimum(_STUDENT_DOFS, most_dof))[::-1, None]
    scales = np.median(squares / dof / special.fdtri(counts, student_dof, 0.5)[:, which], axis=1)
    p_values = np.sort(special.fdtrc(dof, student_dof, squares / dof / scales[:, None]))
    # Anderson and Darling's statistic, up to constants. The clipping bounds the effect of outliers.
    shares, least = (np.arange(len(pairs)) + 0.5) / len(pairs), 0.1 / len(pairs)
    p_values = p_values.clip(least, 1 - least)
    best = np.argmax((shares * np.log(p_values) + (1 - shares) * np.log1p(-p_values)).sum(1))
    return DistanceLaw(float(scales[best]), float(student_dof[best, 0]))
