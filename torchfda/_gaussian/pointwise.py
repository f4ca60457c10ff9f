"""What the seen values say about single points: each seen one given the others, and each gap."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfda._gaussian.conditioning import covariance_root
from torchfda._gaussian.restriction import Pointwise, pointwise_restrictions
from torchfda._gaussian.rough import RoughCovariance
from torchfda._linalg import band_matmul


def standardised_residuals(
    factor: Tensor, rough: RoughCovariance, centred: Tensor, missing: Tensor
) -> Tensor:
    """Each value's error when it is predicted from the others, over its standard deviation.

    That is `(Σ⁻¹ x)ᵢ / √(Σ⁻¹)ᵢᵢ`: (n, K) -> (n, K), and zero at gaps.
    """

    def of_group(restricted: Pointwise, rows: Tensor) -> Tensor:
        solved, root = _solved_factor(factor, restricted)
        spread = solved @ root
        explained = spread @ (centred[rows, None] @ spread).mT
        pull = restricted.solve(centred[rows, :, None]) - explained
        precision = restricted.precision_diagonal() - spread.square().sum(-1)
        return pull[..., 0] / precision.clamp_min(torch.finfo(pull.dtype).tiny).sqrt()

    return _by_group(of_group, factor, rough, missing).masked_fill(missing, 0)


def gap_variance(factor: Tensor, rough: RoughCovariance, missing: Tensor) -> Tensor:
    """The conditional variance of each gap: (n, K) -> (n, K), and zero at seen points."""

    def of_group(restricted: Pointwise, rows: Tensor) -> Tensor:
        solved, root = _solved_factor(factor, restricted)
        columns = solved.expand(len(rows), -1, -1).transpose(0, 1)
        # Only the part of C that the rough part does not carry into a gap is in doubt there.
        carried = band_matmul(rough.band, columns.flatten(1)).view(columns.shape).transpose(0, 1)
        return restricted.gap_variance() + ((factor - carried) @ root).square().sum(-1)

    return _by_group(of_group, factor, rough, missing) * missing


def _solved_factor(factor: Tensor, restricted: Pointwise) -> tuple[Tensor, Tensor]:
    """`B⁻¹ C` over the seen points, and a root of the covariance of z."""
    solved = restricted.solve(factor)
    return solved, covariance_root(factor.mT @ solved)


def _by_group(
    compute: Callable[[Pointwise, Tensor], Tensor],
    factor: Tensor,
    rough: RoughCovariance,
    missing: Tensor,
) -> Tensor:
    groups, parts = [], [factor.new_zeros(0, len(factor))]
    for group, restricted in pointwise_restrictions(rough, missing, factor.numel()):
        groups.append(group)
        parts.append(compute(restricted, group))
    return torch.cat(parts)[torch.cat(groups).argsort()] if groups else parts[0]
