"""How far new curves stray from what a fitted Gaussian model expects of them."""

from typing import NamedTuple

from torch import Tensor

from torchfda._gaussian.outliers import DistanceLaw

_MOST_TAILS = 30.0  # a curve's own values always have a say in its scale


class Calibration(NamedTuple):
    """The defaults take the model as known, and the curves as Gaussian."""

    function_variance: Tensor  # (K,): of the error in the mean, and in each column of C
    smooth: DistanceLaw = DistanceLaw()
    rough: DistanceLaw = DistanceLaw()
    leverage: float = 0.0  # the error of C in a prediction, as a share of its variance, per score²
    live: float = 1.0  # the share of directions that vary at all; a repeated channel adds none


def own_scale(
    scale: Tensor, weight: Tensor, live: Tensor, distance: Tensor, missing: Tensor
) -> tuple[Tensor, Tensor]:
    """The squared scale and the degrees of freedom of each curve's Student law: (n,), (n,).

    `scale` and `weight`, which is 1 / tails, are those of the rough `DistanceLaw`.
    """
    student_dof = 1 / weight.clamp_min(1 / _MOST_TAILS)
    dof = student_dof + (~missing).sum(1)
    return (student_dof * scale + distance) / (live * dof), dof
