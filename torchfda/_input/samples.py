"""Checking the values of curves and covariances that a model is to learn from."""

import math

import torch
from torch import Tensor

from torchfda._input.arrays import TensorLike, as_float_tensor
from torchfda._linalg import check_finite, off_band_mask, to_working_dtype

# Fourth powers of the data must stay well inside the range of float64.
_SMALLEST, _LARGEST = 1e-30, 1e30
_FEWEST_POINTS = 4  # quadratics are never smoothed, and three points would leave them no noise
_FEWEST_PAIRED = 6  # as many as the covariance of a quadratic has entries


def refuse_infinity(curves: Tensor, channels: int = 1) -> None:
    """Name the first infinite value of (n, K) curves."""
    if curves.isinf().any():
        curve, place = curves.isinf().nonzero()[0].tolist()
        point = f"{place // channels}" + f" of channel {place % channels}" * (channels > 1)
        raise ValueError(
            f"curves must not hold an infinity, but curve {curve} is infinite at point {point}. "
            "Mark missing values with NaN."
        )


def check_coverage(curves: Tensor, grid: Tensor, *, smoothed: bool) -> None:
    """Require enough observed values. Only a `smoothed` fit can bridge unobserved points."""
    if not math.isnan(curves.sum()):
        return
    seen = ~curves.isnan()
    by_channel, per_curve = seen.sum(0).cpu().view(len(grid), -1), seen.sum(1)
    if (unseen := (by_channel.sum(0) == 0).nonzero()[:, 0]).numel():
        raise ValueError(f"Channels {_listed(unseen)} have no value in any curve. Leave them out.")
    counts = by_channel.amin(1)
    if not smoothed and (counts < 2).any():
        raise ValueError(
            f"Grid points {_listed(grid[counts < 2])} are never observed, or only once. Only the "
            "refined fit with smoothing can bridge them: use the default settings, or drop those "
            "columns and pass the remaining positions as `grid`."
        )
    counts = by_channel[:, by_channel.count_nonzero(0).argmin()]
    if (counts > 0).sum() < min(_FEWEST_POINTS, len(grid)):
        raise ValueError(
            f"The curves have values only at {_listed(grid[counts > 0])}. A fit needs values at "
            f"{min(_FEWEST_POINTS, len(grid))} or more grid points."
        )
    if (per_curve > 1).sum() < min(_FEWEST_PAIRED, len(curves)):
        raise ValueError(
            f"Only {int((per_curve > 1).sum())} curves have two or more values, so nothing shows "
            f"how a curve at one point of {grid[0]:g} to {grid[-1]:g} goes with itself at another. "
            f"A fit needs {_FEWEST_PAIRED} such curves."
        )


def _listed(points: Tensor) -> str:
    return ", ".join(f"{point:g}" for point in points[:5].tolist()) + ", ..." * (len(points) > 5)


def check_spread(curves: Tensor) -> None:
    """Require that (n, K) curves differ, by amounts that can be computed with."""
    mean = curves.nanmean(0)
    if math.isnan(curves.sum()):
        # A point with one value has no variance, so it is compared with the common level.
        mean = mean.where((~curves.isnan()).sum(0) > 1, curves.nanmean())
    check_scale((curves - mean).square_().nanmean(), mean)


def check_scale(variance: Tensor, mean: Tensor) -> None:
    """Require some variation, of a size that can be computed with."""
    spread = math.sqrt(variance.mean())
    if spread <= 8 * torch.finfo(mean.dtype).eps * float(mean.abs().max()):
        raise ValueError("The curves are all the same: there is no variance to decompose.")
    if not _SMALLEST < spread < _LARGEST:
        raise ValueError(f"The curves vary by about {spread:.0e}. Rescale them toward 1.")


def as_covariance(covariance: Tensor, n_points: int, *, unknown: bool = False) -> Tensor:
    """Return a symmetric (K, K) matrix in the working dtype. It may hold NaN if `unknown`."""
    if covariance.shape != (n_points, n_points):
        raise ValueError(
            f"covariance must have shape ({n_points}, {n_points}), got {tuple(covariance.shape)}."
        )
    allowed = max(1e-5, 4 * torch.finfo(covariance.dtype).eps)
    covariance = to_working_dtype(covariance)
    if unknown and covariance.isinf().any():
        raise ValueError(
            "covariance must be finite, but holds an infinity. Mark unknown entries with NaN."
        )
    if unknown:  # one side of the diagonal is enough
        covariance = covariance.where(~covariance.isnan(), covariance.mT)
    else:
        check_finite(covariance, "covariance")
    values = covariance.detach().nan_to_num()
    asymmetry, size = (values - values.mT).abs().max(), values.abs().max()
    if asymmetry > allowed * size:
        raise ValueError(
            f"covariance must be symmetric, but differs from its transpose by {asymmetry:.3g}."
        )
    if values.diagonal().min() < -allowed * size:
        raise ValueError("covariance must be positive semidefinite, but has a negative variance.")
    return (covariance + covariance.mT) / 2


def check_known(covariance: Tensor, grid: Tensor, rank: int | None, bandwidth: int | None) -> None:
    """Require that the entries which are not NaN can determine the model."""
    known = ~covariance.isnan()
    if known.all():
        return
    if not known.diagonal().all() and None in (rank, bandwidth):
        raise ValueError(
            'Choosing an "auto" rank or bandwidth needs the variances, and some are NaN. Give the '
            "module a rank and a bandwidth."
        )
    beyond = known & off_band_mask(known, bandwidth or 0, len(known) // len(grid))
    lacking = (beyond.sum(0) < (1 if rank is None else rank)).view(len(grid), -1).any(1).cpu()
    if lacking.any():
        raise ValueError(
            f"Grid points {_listed(grid[lacking])} have too few known entries beyond the band: "
            f"each needs {rank or 1}. Drop them, or fit the curves themselves."
        )


def as_mean(mean: TensorLike, like: Tensor) -> Tensor:
    """Return a finite copy of `mean`, shaped, typed and placed as `like`."""
    mean = as_float_tensor(mean, "mean")
    if mean.shape != like.shape:
        raise ValueError(f"mean must have shape {tuple(like.shape)}, got {tuple(mean.shape)}.")
    check_finite(mean, "mean")
    return to_working_dtype(mean.detach(), like.device).to(like, copy=True)
