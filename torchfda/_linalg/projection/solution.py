"""What the exact solvers return."""

from typing import NamedTuple

from torch import Tensor

from torchfda._linalg.projection.cone import norm


class Solution(NamedTuple):
    """The projections of B bands."""

    band: Tensor  # (B, b + 1, K), PSD
    error: Tensor  # (B,): the estimated distance to the true projection, over `yardstick`
    state: Tensor  # (B, m): what the solver's `differentiate` needs


def yardstick(projection: Tensor) -> Tensor:
    """What errors are relative to: the result's norm, or 1% of the input's if that is more.

    The solvers take input with a typical eigenvalue of 1, so its norm is √K.
    """
    return norm(projection).clamp(min=0.01 * projection.shape[-1] ** 0.5)
