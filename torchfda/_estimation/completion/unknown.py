"""Filling the entries of a covariance that are not known."""

import torch

from torchfda._estimation.completion.low_rank import Completion
from torchfda._estimation.moments import Covariance, DenseCovariance, OffBand
from torchfda._linalg import Minimum, block_pattern, to_band, to_dense

_HEADROOM = 4  # an unknown variance is at most this many times the largest entry


def completed(
    covariance: Covariance, rank: int, bandwidth: int, optimizer: str
) -> tuple[Covariance, Minimum, OffBand]:
    """Fill the NaN of a (K, K) covariance from C, which is fitted to the rest beyond the band.

    Inside the band, B is taken as the mean of what is known at the same lag, or else as zero.
    """
    matrix, channels = covariance.dense(), covariance.channels
    known, zeroed = ~matrix.isnan(), matrix.nan_to_num()
    bound = zeroed.diagonal().where(known.diagonal(), _HEADROOM * zeroed.abs().max())
    weighted = DenseCovariance(zeroed, known.to(matrix), channels)
    completion = Completion(weighted, bandwidth, bound=bound)
    minimum = completion.solve(completion.start(rank), optimizer)
    smooth = minimum.point @ minimum.point.mT
    inside = block_pattern(bound, bandwidth, channels)
    rough = to_band(matrix - smooth, len(inside) - 1).where(inside > 0, torch.nan)
    by_lag = rough.unflatten(1, (-1, channels)).nanmean(1).nan_to_num()
    typical = to_dense(by_lag.repeat(1, len(matrix) // channels) * inside)
    filled = DenseCovariance(matrix.where(known, smooth + typical), None, channels)
    return filled, minimum, completion.off_band
