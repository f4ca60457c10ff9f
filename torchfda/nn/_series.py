"""Filling a log, whose curves are consecutive periods of one series."""

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchfda._input import TensorLike, as_sample, check_choice, check_level
from torchfda._kriging import krige_series
from torchfda._linalg import for_fitting, no_grad_no_autocast, threads_for
from torchfda._warnings import optional_fit
from torchfda.nn._covariance import BandedLowRankCovariance

_STUDENT_DOF = 8
_FEWEST_TO_FIT = 30  # periods; a model of fewer adds nothing
_CHANNELS_AT_ONCE, _VALUES_AT_ONCE = 8, 2**20


class FilledSeries(NamedTuple):
    """What `fill_series` returns: a Student law for each gap, shaped like the curves.

    Attributes:
        mean: The curves with their gaps filled, and every seen value as it was.
        stddev: The standard deviation of each gap, and 0 at seen points.
    """

    mean: Tensor
    stddev: Tensor

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of pointwise intervals of probability `level`."""
        from scipy import special  # slow to import

        quantile = float(special.stdtrit(_STUDENT_DOF, (1 + check_level(level)) / 2))
        margin = self.stddev * quantile * math.sqrt(1 - 2 / _STUDENT_DOF)
        return self.mean - margin, self.mean + margin


def fill_series(
    curves: TensorLike, model: BandedLowRankCovariance | Literal["auto"] | None = "auto"
) -> FilledSeries:
    """Fill the gaps of consecutive periods, such as the days of a log, from their neighbours too.

    It blends two predictions, by their variances: the model's, from the rest of each period, and
    kriging along the whole series. Rows of NaN at the end give a forecast. Time is linear in the
    length of the series. The result is not differentiable.

    Args:
        curves: (n, K) or (n, c, K), with NaN at gaps. Steps must be even, also from the end of
            one row to the start of the next, so a lost period is a row of NaN.
        model: A model that was fitted to such periods. "auto" fits one if 30 periods or more
            have values. None kriges only, which is quicker.

    Returns:
        An object with `mean`, `stddev` and `interval(level)`, shaped like the curves.

    >>> days = torch.arange(240.0).mul(math.pi / 12).sin().view(10, 24)
    >>> log = days.clone()
    >>> log[4] = log[9] = torch.nan
    >>> torch.allclose(fill_series(log).mean, days, atol=0.01)
    True
    """
    given = as_sample(curves)
    if not isinstance(model, BandedLowRankCovariance):
        check_choice(model, "model, unless it is a BandedLowRankCovariance,", ("auto", None))
    if not given.isnan().any():
        return FilledSeries(given.detach().clone(), torch.zeros_like(given))
    values = for_fitting(given.detach()).double()
    with no_grad_no_autocast(values.device), threads_for(values.numel()):
        fitted = None if isinstance(model, str) else model
        if model == "auto" and (~values.isnan()).flatten(1).any(1).sum() >= _FEWEST_TO_FIT:
            with optional_fit():  # kriging does without a model, and outweighs a poor one
                channels, n_points = (*values.shape[1:-1], None)[0], values.shape[-1]
                new = BandedLowRankCovariance(n_points, channels=channels, device=values.device)
                fitted = new.fit(values)
        mean, deviation = _predict(values, fitted)
    mean, deviation = (x.to(given.dtype).to(given.device) for x in (mean, deviation))
    return FilledSeries(mean.where(given.isnan(), given.detach()), deviation * given.isnan())


def _predict(curves: Tensor, model: BandedLowRankCovariance | None) -> Tensor:
    """The mean and the standard deviation at the gaps, stacked."""
    n_periods, period = len(curves), curves.shape[-1]
    series = curves.reshape(n_periods, -1, period).transpose(0, 1).flatten(1)
    periods_seen = (~series.isnan()).sum(1, keepdim=True).to(series) / period
    if model is None and not periods_seen.all():
        raise ValueError(
            f"Channel {int(periods_seen.argmin())} of the curves has no value. Leave it out, or "
            "pass a model that was fitted to other periods."
        )
    # A model knows more than a single period can show.
    is_kriged = periods_seen > (model is not None)
    kriged = series.new_zeros(2, *series.shape)
    for group in is_kriged.nonzero()[:, 0].split(_CHANNELS_AT_ONCE) if is_kriged.any() else ():
        kriged[:, group] = torch.stack(krige_series(series[group], period))
        kriged[1, group] *= (1 + 1 / periods_seen[group]).sqrt()  # for the error of the estimates
    kriged = kriged.unflatten(2, (n_periods, period)).transpose(1, 2)
    if model is not None:
        laws = map(model.conditional, curves.split(_VALUES_AT_ONCE // curves[0].numel() + 1))
        within = torch.cat([torch.stack([x.mean, x.stddev]) for x in laws], 1).view_as(kriged)
        # The two errors are much alike, so the better one gets more than its inverse variance.
        weight = (1 / (1 + (within[1] / kriged[1]) ** 4)).nan_to_num()
        has_values = ~curves.isnan().flatten(1).all(1)[:, None, None]
        kriged = kriged.lerp(within, (weight * has_values).where(is_kriged, 1))
    return kriged.reshape(2, *curves.shape)
