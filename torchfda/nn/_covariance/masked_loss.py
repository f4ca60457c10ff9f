"""The masked covariance loss, and its least value at each rank: the scree."""

import torch
from torch import Tensor

from torchfda._estimation import Completion, DenseOffBand, admissible_rank, moments_of_curves
from torchfda._input import (
    Layout,
    TensorLike,
    as_float_tensor,
    check_bandwidth,
    check_count,
    check_identifiable,
    check_number,
    standard_covariance,
    standard_rows,
)
from torchfda._linalg import for_fitting, to_working_dtype, without_autocast
from torchfda._warnings import ConvergenceWarning, warn
from torchfda.nn._covariance.context import is_traced, is_transformed

_DEFAULT_MAX_RANK = 10
_MOST_UNEQUAL = 30  # the ratio of the units of two channels, for training from scratch


def masked_covariance_loss(factor: TensorLike, covariance: TensorLike, bandwidth: int) -> Tensor:
    """The mean of `(covariance - factor factorᵀ)²` over the entries beyond the band.

    Args:
        factor: (K, r), or (c, K, r) with channels.
        covariance: (K, K), or (c K, c K) with channels, with NaN for entries to leave out.
        bandwidth: Entries within this many grid steps of the diagonal are left out.

    Returns:
        A scalar, differentiable in `factor` and `covariance`.

    >>> masked_covariance_loss(torch.ones(4, 1), 3 * torch.ones(4, 4), bandwidth=1)
    tensor(4.)
    """
    factor, bandwidth = as_float_tensor(factor, "factor"), check_bandwidth(bandwidth)
    if factor.ndim not in (2, 3):
        raise ValueError(
            "factor must have shape (n_points, rank) or (channels, n_points, rank), got "
            f"{tuple(factor.shape)}."
        )
    layout = Layout(*factor.shape[-2::-1])
    covariance = as_float_tensor(covariance, "covariance", factor.device)
    return loss_on_covariance(layout, factor, covariance, bandwidth, factor.new_ones(layout.width))


def loss_on_covariance(
    layout: Layout, factor: Tensor, covariance: Tensor, bandwidth: int, scale: Tensor | None
) -> Tensor:
    """The masked loss with each channel in units of `scale`, by default of its own size."""
    if bandwidth >= layout.n_points - 1:
        raise ValueError(
            f"bandwidth {bandwidth} leaves no entry of {layout.n_points} points to fit."
        )
    with without_autocast(covariance.device):
        matrix, scale = standard_covariance(layout, covariance, scale, unknown=True)
        known = ~matrix.isnan()
        off_band = DenseOffBand(matrix.where(known, 0), known.to(matrix), bandwidth, layout.width)
        if not off_band.total_weight > 0:
            raise ValueError(f"Every entry of covariance beyond bandwidth {bandwidth} is NaN.")
        return off_band.loss(standard_columns(layout, factor, scale)).to(loss_dtype(covariance))


def loss_on_curves(
    layout: Layout, factor: Tensor, curves: Tensor, bandwidth: int, scale: Tensor | None
) -> Tensor:
    """The masked loss on the covariance of curves about their own mean."""
    with without_autocast(curves.device):
        rows, units = standard_rows(layout, curves, scale, 2, "a covariance")
        off_band = moments_of_curves(rows, layout.width)[1].off_band(bandwidth)
        may_check = scale is None and layout.width > 1 and not (is_traced() or is_transformed())
        if may_check and units.max() > _MOST_UNEQUAL * units.min():
            warn(
                "The channels have very different units, so no learning rate suits all of "
                "`factor`. Divide each channel by its standard deviation before training.",
                UserWarning,
            )
        return off_band.loss(standard_columns(layout, factor, units)).to(loss_dtype(curves))


def standard_columns(layout: Layout, factor: Tensor, scale: Tensor) -> Tensor:
    """C as an (N, r) matrix on the device of `scale`, with each channel in those units."""
    units = scale.repeat(layout.n_points)[:, None]
    return to_working_dtype(layout.columns(factor), scale.device) / units


def loss_dtype(data: Tensor) -> torch.dtype:
    """The dtype of the data, except that fourth powers would overflow half precision."""
    return torch.promote_types(data.dtype, torch.float32)


class Scree(Tensor):
    """A tensor of the least losses f(1), f(2), ..., with the paper's two rules for the rank."""

    # What is computed from it is a plain tensor, as with `nn.Parameter`.
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def rank_by_penalty(self, tau: float) -> int:
        """Choose the rank by penalising each component.

        Args:
            tau: The penalty, in the units of the loss.

        Returns:
            The rank i that minimises `f(i) + tau * i`.
        """
        ranks = torch.arange(1, len(self) + 1, dtype=self.dtype, device=self.device)
        return int((self + check_number(tau, "tau") * ranks).argmin()) + 1

    def rank_by_threshold(self, c: float) -> int:
        """Choose the lowest rank that fits well enough.

        Args:
            c: The threshold, in the units of the loss.

        Returns:
            The smallest rank i with `f(i) < c`.

        Raises:
            ValueError: If there is none.
        """
        below = (self < check_number(c, "c")).nonzero()
        if len(below) == 0:
            raise ValueError(
                f"No fit is below c = {c:g}; the best is {self.min():.3g}. Raise c or max_rank."
            )
        return int(below[0]) + 1

    def __deepcopy__(self, memo: object) -> "Scree":
        return self.clone().as_subclass(Scree)


@torch.no_grad()
def scree(
    curves: TensorLike, bandwidth: int, max_rank: int | None = None, *, channels: int | None = None
) -> Scree:
    """The least masked loss at each rank, which levels out at the rank of the smooth part.

    Args:
        curves: (..., K), or (..., channels, K), with NaN at gaps.
        bandwidth: Entries within this many grid steps of the diagonal are left out.
        max_rank: The highest rank to fit; by default 10, or the highest that is identifiable.
        channels: The number of channels, if the curves have that axis.

    Returns:
        The losses at ranks 1 to `max_rank`: a tensor, (max_rank,), with the further methods
        `rank_by_penalty(tau)` and `rank_by_threshold(c)`.

    >>> from torchfda.datasets import simulate
    >>> fits = scree(simulate("D", rank=3).curves, bandwidth=10, max_rank=5)
    >>> fits.rank_by_threshold(0.01 * float(fits[0]))
    3
    """
    curves, bandwidth = as_float_tensor(curves, "curves"), check_bandwidth(bandwidth)
    if curves.ndim < 2:
        raise ValueError(f"curves must have shape (n, n_points), got {tuple(curves.shape)}.")
    layout, n_points = Layout.checked(curves.shape[-1], channels), curves.shape[-1]
    if max_rank is None:
        admissible = admissible_rank(n_points, bandwidth, layout.width)
        max_rank = max(1, min(_DEFAULT_MAX_RANK, admissible))
    check_identifiable(n_points, check_count(max_rank, "max_rank", 1), bandwidth, layout.width)
    with without_autocast(curves.device):
        checked = for_fitting(layout.as_curves(curves))
        rows, _ = standard_rows(layout, checked, None, 2, "a covariance")
        completion = Completion(moments_of_curves(rows, layout.width)[1], bandwidth)
        factor, fits = completion.start(0), []
        for rank in range(1, max_rank + 1):
            factor, _, converged = completion.solve(completion.grown(factor), tolerance=1e-5)
            fits.append(completion.off_band.loss(factor))
            if not converged:
                warn(f"The fit of rank {rank} stopped short. Lower max_rank.", ConvergenceWarning)
    # A fit of lower rank is also one of higher rank.
    least = torch.stack(fits).cummin(0).values
    return least.to(loss_dtype(curves)).to(curves.device).as_subclass(Scree)
