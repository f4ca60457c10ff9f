"""Bands in time, for values that are ordered by time and then by channel."""

from torch import Tensor

from torchfda._linalg import band_of_gram, block_pattern


def reach(bandwidth: int, channels: int) -> int:
    """How far from the diagonal `bandwidth` steps in time can lie."""
    return channels * (bandwidth + 1) - 1


def in_time(band: Tensor, channels: int) -> Tensor:
    """Clear the entries of a band of that reach which are one step too far apart in time."""
    if channels == 1:
        return band
    return band * block_pattern(band[0], len(band) // channels - 1, channels)


def band_of_rows(rows: Tensor, bandwidth: int, channels: int) -> Tensor:
    """The band in time of `rowsᵀ rows`."""
    return in_time(band_of_gram(rows, reach(bandwidth, channels)), channels)
