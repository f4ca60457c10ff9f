"""Measuring, on the training curves, how wrong the fitted model will be about new ones."""

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchfda._estimation.likelihood.estimate import Iterate
from torchfda._estimation.likelihood.sample import Sample
from torchfda._estimation.likelihood.smoothing import Noise, Smoother
from torchfda._estimation.likelihood.sparse import SparseLikelihood, SparseNoise
from torchfda._gaussian import (
    Calibration,
    DistanceLaw,
    Distances,
    RoughCovariance,
    covariance_root,
    split_distances,
)

_MAX_CURVES, _MAX_VALUES = 1000, 2**21  # enough for two numbers
_TAILS = (3, 4, 6, 9, 14, 20, 30, 50, 100, 300, 1e6)


def calibrate(
    sample: Sample, iterate: Iterate, mean: Tensor, rough: RoughCovariance
) -> Calibration:
    """For the estimate of `turn`, with its final mean and B."""
    factor, n_curves = iterate.estimate.factor, sample.n_curves
    variance = _function_variance(sample, iterate, mean)
    # The share of its own noise that a curve of leverage 1 would put into the fit.
    jagged = float(iterate.factor_dof.sum()) / max(factor.shape[1], 1) / len(mean)
    # Hotelling's law, which allows for the error in the scores' covariance.
    most_tails = max(n_curves - factor.shape[1], _TAILS[0])
    if sample.curves is None:
        return Calibration(variance, DistanceLaw(1, most_tails), DistanceLaw(), 1 / n_curves)
    centred, missing = some_centred(sample.curves, mean)
    within, outside = split_distances(factor, rough, centred, missing)
    # What each distance would be had its curve been left out, to first order.
    leverage = (jagged * (1 + within.squares) / n_curves).clamp_max(0.8)
    of_rough = 1 + 2 * float(iterate.scoring.dof_by_lag().sum()) / (sample.n_effective * len(mean))
    outside = outside._replace(squares=outside.squares * of_rough / (1 - leverage).square())
    live = 1.0
    if sample.channels > 1:  # some may repeat others, and then have only the floor
        at_floor = iterate.estimate.floor * float(
            iterate.estimate.rough.cholesky.inverse_band(0).mean()
        )
        live = max(1 - at_floor, 1 / sample.channels)
    spread = fit_distance_law(within, most_tails)
    # New curves have larger scores, except on jagged columns, which hold noise of the old ones.
    spread = spread._replace(scale=spread.scale * ((n_curves + 1) / most_tails) ** (1 - jagged))
    return Calibration(variance, spread, fit_distance_law(outside), 1 / n_curves, live)


def some_centred(curves: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
    """Evenly spaced curves about their mean, zero at their gaps, and those gaps."""
    count = min(_MAX_CURVES, max(_MAX_VALUES // len(mean), 16))
    centred = curves[:: -(-len(curves) // count)] - mean
    return centred.nan_to_num(), centred.isnan()


def fit_distance_law(distances: Distances, most_tails: float = _TAILS[-1]) -> DistanceLaw:
    """The law under which the p-values are most nearly uniform. A few outliers do not move it."""
    pairs = [pair for pair in torch.stack(distances, dim=1).tolist() if pair[1] > 0]
    if len(pairs) < 2 or not np.median(np.array(pairs)[:, 0]) > 0:
        return DistanceLaw(1, most_tails)
    squares, dof = np.array(pairs).T
    counts, which = np.unique(dof, return_inverse=True)
    student_dof = np.unique(np.minimum(_TAILS, most_tails))[::-1, None]
    scales = np.median(squares / dof / special.fdtri(counts, student_dof, 0.5)[:, which], axis=1)
    p_values = np.sort(special.fdtrc(dof, student_dof, squares / dof / scales[:, None]))
    misfits = np.square(p_values - (np.arange(len(pairs)) + 0.5) / len(pairs)).sum(1)
    # Cramér and von Mises's statistic varies by this much by chance, so lighter tails win ties.
    best = np.argmax(misfits <= misfits.min() + 0.05)
    return DistanceLaw(float(scales[best]), float(student_dof[best, 0]))


def _function_variance(sample: Sample, iterate: Iterate, mean: Tensor) -> Tensor:
    """The posterior variance of a smoothed function at each point, less what the scores absorb."""
    estimate = iterate.estimate
    noise: Noise = estimate.rough
    if sample.seen_values is not None:
        likelihood = SparseLikelihood(
            sample.seen_values, mean, estimate.factor, estimate.rough.band
        )
        noise = SparseNoise(likelihood, sample.basis.functions)
    smoother = Smoother(sample.basis, noise, sample.n_for_errors)
    dof = torch.cat([iterate.factor_dof, smoother.smooth(mean[:, None])[1]])
    errors, beyond = smoother.errors(float(dof.mean()))
    white = noise.whiten(estimate.factor)
    root = covariance_root(white.mT @ white)
    errors = errors - estimate.factor @ (root @ root.mT @ (white.mT @ noise.whiten(errors)))
    return errors.square().sum(1) + beyond * estimate.rough.band[0] / sample.n_for_errors
