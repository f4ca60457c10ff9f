"""Filling the entries of a covariance that are not known."""

import torch
from torch import Tensor

from torchfda._estimation.completion.low_rank import Completion, admissible_rank
from torchfda._estimation.moments import DenseCovariance
from torchfda._linalg import Minimum, ahead, to_band, to_dense

_MOST_RANK = 10
_REAL_GAIN = 0.6  # a component that only fits noise leaves more of the loss than this
_HEADROOM = 4  # an unknown variance is at most this many times the largest entry


def completed(
    matrix: Tensor, rank: int | None, bandwidth: int, optimizer: str
) -> tuple[Tensor, Minimum]:
    """Fill the NaN of a (K, K) covariance from C, which is fitted to the rest beyond the band.

    Inside the band, B is taken as the mean of what is known at the same lag, or else as zero.
    """
    known, zeroed = ~matrix.isnan(), matrix.nan_to_num()
    bound = zeroed.diagonal().where(known.diagonal(), _HEADROOM * zeroed.abs().max())
    completion = Completion(DenseCovariance(zeroed, known.to(matrix)), bandwidth, bound=bound)
    minimum = completion.solve(completion.start(1 if rank is None else rank), optimizer)
    most = min(_MOST_RANK, admissible_rank(len(matrix), bandwidth))
    while rank is None and minimum.point.shape[1] < most:
        larger = completion.solve(completion.grown(minimum.point), optimizer)
        losses = [completion.off_band.loss(x.point) for x in (minimum, larger)]
        if losses[1] >= _REAL_GAIN * losses[0]:
            break
        minimum = larger
    smooth = minimum.point @ minimum.point.mT
    inside = ahead(torch.ones_like(bound), bandwidth)
    rough = to_band(matrix - smooth, bandwidth).where(inside > 0, torch.nan)
    typical = to_dense(rough.nanmean(1, keepdim=True).nan_to_num() * inside)
    return matrix.where(known, smooth + typical), minimum
