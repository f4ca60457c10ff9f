"""How far new curves stray from what a fitted Gaussian model expects of them."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfda._gaussian.outliers import DistanceLaw

_MOST_STUDENT_DOF = 30.0  # so that a curve's own values always have a say in its scale
_LONGEST_SHORT_GAP = 32  # points; on a long grid, longer gaps would not feel a narrow band


class Calibration(NamedTuple):
    """What held-out curves showed. The defaults take the model as known, and curves as Gaussian."""

    function_variance: Tensor  # (K,): of the error in the mean, and in each column of C
    smooth: DistanceLaw = DistanceLaw()
    rough: DistanceLaw = DistanceLaw()
    leverage: float = 0.0  # the error of C in a prediction, as a share of its variance, per score²
    live: float = 1.0  # the share of directions that vary at all; a repeated channel adds none
    widening: tuple[float, float] | None = None  # of intervals at short and long gaps, if measured
    jitter: float = 1.0  # the multiple of the default jitter that B holds


def gap_lengths(n_times: int) -> tuple[int, int]:
    """The lengths of the short and the long gaps on which models are chosen and calibrated."""
    return min(max(round(n_times / 25), 1), _LONGEST_SHORT_GAP), max(n_times // 4, 1)


def gap_widening(widening: tuple[float, float], missing: Tensor, like: Tensor) -> Tensor:
    """A factor for each curve, by the mean log length of its gaps: (n, channels, K) -> (n,)."""
    n_times = missing.shape[-1]
    places = torch.arange(1, n_times + 1, device=missing.device)
    since, until = (places - (places * ~x).cummax(-1).values for x in (missing, missing.flip(-1)))
    lengths = (since + until.flip(-1) - 1).clamp_min(1).to(like)
    (short, long), (at_short, at_long) = gap_lengths(n_times), widening
    shares = ((lengths / short).log() / math.log(max(long / short, 2))).clamp(0, 1)
    share = shares.sum((1, 2)) / missing.sum((1, 2)).clamp_min(1)
    return at_short * (at_long / at_short) ** share


def own_scale(
    scale: Any, inverse_dof: Any, live: Any, distance: Tensor, n_seen: Tensor
) -> tuple[Tensor, Tensor]:
    """The squared scale and the degrees of freedom of each curve's Student law, given its values.

    The conjugate prior has the `scale` and the degrees of freedom of the rough `DistanceLaw`. Those
    and `live` are numbers, or tensors that are not read on the host.
    """
    prior_dof = 1 / (distance.new_zeros(()) + inverse_dof).clamp_min(1 / _MOST_STUDENT_DOF)
    dof = prior_dof + n_seen
    return (prior_dof * scale + distance) / (live * dof), dof
