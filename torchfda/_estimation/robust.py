"""Keeping spikes and foreign curves out of a fit, and telling them from other extreme values."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchfda._estimation.calibration import fit_distance_law
from torchfda._estimation.fit import Fit
from torchfda._estimation.likelihood import Sample
from torchfda._gaussian import (
    MEDIAN_OF_NORMAL,
    DistanceLaw,
    Distances,
    RoughCovariance,
    find_spikes,
    split_distances,
    standardised_residuals,
)

_GROSS, _ABSURD = 6.0, 50.0  # robust standard deviations: beyond Gaussian tails, and heavy ones
_FEWEST_FOR_MEDIAN, _MOST_FOR_MEDIAN = 20, 64
_MAX_ROUNDS = 5
_MOST_SCREENED = 2**17
_FIRST_LEVEL = 0.02  # the first fit has adapted to the outliers, so it must judge harshly
_SLOW_WAVES = 12  # up to five periods, where a foreign curve has most of its variation
_FALSE_ALARMS = 0.1  # the number of clean curves that each test may drop

_EXTREME = "A few extreme values hold much of the variation, and distort the fit. "
_SPIKES = "If they are spikes or codes for missing values, pass robust=True, or mark them as NaN."
_ZEROS = (
    "Most values{} are zero, or the same in all curves, which a Gaussian model does not suit. The "
    "others are kept, as none can be told from a spike. Sum over longer steps until "
    "few sums are zero."
)
_SIZES = (
    'The curves differ greatly in size. Fit them on the scale of CurveScaler("log") if they are '
    "positive, or else divide each by its own size."
)
_PEAKS = "They are peaks whose place differs from curve to curve. Align the curves on them first."
_SKEW = 'The values are skewed. Fit them on the scale of CurveScaler("log").'


def cleaned(sample: Sample, fit: Callable[[Sample], Fit]) -> tuple[Sample, Fit]:
    """Fit, and set aside what the fit finds odd, until that changes little. Return the last pair.

    Every round judges the original curves, so what a poor early fit has rejected can come back.
    """
    assert sample.curves is not None
    curves = sample.curves
    # Where most values are equal, as with rainfall, the others are the signal, and are not judged.
    gaps = curves.isnan() | _mostly_equal(sample).repeat(len(sample.grid))
    rejected = (_marginal_scores(sample).abs() > _GROSS) & ~gaps
    for level in [_FIRST_LEVEL] + [_FALSE_ALARMS / len(curves)] * (_MAX_ROUNDS - 1):
        kept = curves.masked_fill(rejected, torch.nan)
        rest = Sample.of_curves(kept[~kept.isnan().all(1)], sample.grid)
        result = fit(rest)
        assert result.rough is not None
        rough = RoughCovariance(result.rough, plain=True)
        centred = (curves - result.mean).masked_fill(gaps, 0)
        spikes = find_spikes(result.factor, rough, centred, gaps)
        p_values = _least_p_values(
            rest, result, rough, centred.masked_fill(spikes, 0), gaps | spikes
        )
        # Outliers are a minority, whatever a poor fit may say.
        odd = (p_values < level) & (p_values < p_values.median())
        before, rejected = rejected, (spikes | odd[:, None]) & ~gaps
        # Settled, once the new rejections are few. Values that come back matter less.
        if (rejected & ~before).sum() + (before & ~rejected).sum() / 10 <= rejected.sum() / 20:
            break
    return rest, result


def _least_p_values(
    sample: Sample, fit: Fit, rough: RoughCovariance, centred: Tensor, missing: Tensor
) -> Tensor:
    """Of the two distances, and of the slow waves outside C, which the fast ones would hide."""
    assert fit.calibration is not None
    within, outside = split_distances(fit.factor, rough, centred, missing)
    waves = sample.basis.functions[:, : _SLOW_WAVES * sample.channels] * rough.variance.sqrt()
    fast = split_distances(torch.cat([fit.factor, waves], dim=1), rough, centred, missing)[1]
    slow = Distances((outside.squares - fast.squares).clamp_min(0), outside.dof - fast.dof)
    laws = fit.calibration.smooth, fit.calibration.rough, fit_distance_law(slow)
    return torch.stack(list(map(DistanceLaw.p_values, laws, (within, outside, slow)))).amin(0)


def mismatch_of(sample: Sample, fit: Fit, robust: bool) -> str | None:
    """If the curves have extreme values that `fit` has kept: their cause, and what to do."""
    if sample.curves is None or not (robust or _has_gross_outliers(sample, fit)):
        return None
    if channels := _mostly_equal(sample).nonzero()[:, 0].tolist():
        return _ZEROS.format(f" of channels {channels}" * (sample.channels > 1))
    if robust:
        return None
    scores = _marginal_scores(sample).unflatten(1, (-1, sample.channels))
    worst = int(scores.square().sum((0, 1)).argmax())
    return _EXTREME + _cause(sample.curves[:, worst :: sample.channels], scores[..., worst])


def _cause(curves: Tensor, scores: Tensor) -> str:
    """Judge one channel by what many of its curves show, which a few spikes cannot feign."""
    step = math.ceil(curves.numel() / _MOST_SCREENED)
    curves, scores, deciles = curves[::step], scores[::step], curves.new_tensor([0.1, 0.5, 0.9])
    sizes = (curves - curves.nanmedian(1, True).values).abs().nanquantile(0.75, dim=1)
    small, _, large = sizes.where(sizes > 0, torch.nan).nanquantile(deciles)
    if large > 10 * small:
        return _SIZES
    # A peak has flanks, which a spike lacks. A run of codes is level, and a foreign curve is wide.
    top, place = scores.abs().max(1, keepdim=True)
    beside = (place + place.new_tensor([-1, 1])).clamp(0, curves.shape[1] - 1)
    flanks = scores.abs().gather(1, beside) * (curves.gather(1, beside) != curves.gather(1, place))
    is_local = top > _GROSS * scores.abs().median(1, True).values.clamp_min(1)
    peaks = int((is_local & (4 * flanks > top)).any(1).sum())
    if peaks > max(int((top > _GROSS).sum()) / 2, len(curves) / 20):
        return _PEAKS
    low, middle, high = scores[~curves.isnan()].quantile(deciles)
    return _SKEW if high - middle > 2 * (middle - low) and not (curves < 0).any() else _SPIKES


def _mostly_equal(sample: Sample) -> Tensor:
    """For each channel, whether most values equal the median of their point, where any differ."""
    assert sample.curves is not None
    curves = sample.curves.unflatten(1, (-1, sample.channels))
    sizes = (curves - curves.nanmedian(0).values).abs_()
    equal, other = (sizes == 0).sum(0), (sizes > 0).sum(0)
    return (equal * (other > 0)).sum(0) > other.sum(0)


def _has_gross_outliers(sample: Sample, fit: Fit) -> bool:
    """Whether a few values hold a third of all variation, at their points or given their curves."""
    assert sample.curves is not None
    scores = _marginal_scores(sample).abs_()
    if (largest := float(scores.max())) > _ABSURD:
        return True
    if largest > _GROSS and _has_spikes(scores, sample.curves.isnan()):
        return True
    if fit.refinement is None or fit.rough is None:  # a projection is too poor a predictor
        return False
    centred = sample.curves[:: math.ceil(sample.curves.numel() / _MOST_SCREENED)] - fit.mean
    centred, missing = centred.nan_to_num(), centred.isnan()
    rough = RoughCovariance(fit.rough, plain=True)
    scores = standardised_residuals(fit.factor, rough, centred, missing).abs()
    # Spikes have inflated B, which makes the other values look small.
    typical = scores[~missing].median() / MEDIAN_OF_NORMAL
    return _has_spikes(scores / typical.clamp_min(0.5), missing)


def _has_spikes(scores: Tensor, missing: Tensor) -> bool:
    """A curve that is large throughout is a heavy tail, and the fit copes with that."""
    typical = scores.masked_fill(missing, torch.nan).nanmedian(1, keepdim=True).values
    squares = (scores / (typical / MEDIAN_OF_NORMAL).nan_to_num().clamp_min(1)).square()
    return bool(3 * squares[squares > _GROSS**2].sum() > squares.sum())


def _marginal_scores(sample: Sample) -> Tensor:
    """Each value's distance from the median of its point, in robust standard deviations."""
    assert sample.curves is not None
    curves = sample.curves.unflatten(1, (-1, sample.channels))
    some = curves[:: max(int(sample.n_effective) // _MOST_FOR_MEDIAN, 1)]
    # Points with few values borrow from their whole channel.
    enough = (~some.isnan()).sum(0) >= min(_FEWEST_FOR_MEDIAN, len(some))
    centre = some.nanmedian(0).values
    if not enough.all():
        centre = centre.where(enough, some.flatten(0, 1).nanmedian(0).values)
    sizes = (some - centre).abs_()
    scale = sizes.nanmedian(0).values
    if not enough.all():
        scale = scale.where(enough, sizes.flatten(0, 1).nanmedian(0).values)
    # A point that hardly varies, such as the dawn of a solar panel, is judged by its channel.
    scale = scale.maximum(scale.square().nanmean(0).sqrt()) / MEDIAN_OF_NORMAL
    # Where most values are equal, as with rainfall, the others are not outliers for that.
    return (curves - centre).div_(scale.where(scale > 0, torch.inf)).nan_to_num_().flatten(1)
