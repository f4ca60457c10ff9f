"""What the exact solvers return."""

from typing import NamedTuple

from torch import Tensor


class Solution(NamedTuple):
    """The projections of B bands."""

    band: Tensor  # (B, b + 1, K), PSD
    error: Tensor  # (B,): the estimated distance to the true projection, over `yardstick`
    state: Tensor  # (B, m): what the solver's `differentiate` needs


def yardstick(norm: Tensor, n_points: int) -> Tensor:
    """What errors are relative to: the result's `norm`, or 1% of the input's if that is more.

    The solvers take input with a typical eigenvalue of 1, so its norm is √K.
    """
    return norm.clamp(min=0.01 * n_points**0.5)
