"""The mean and covariance of curves, in forms that are linear in the grid size."""

from torchfda._estimation.moments.covariance import (
    SHORT_GRID,
    Covariance,
    DenseCovariance,
    ThinCovariance,
    covariance_of_rows,
    moments_of_curves,
)
from torchfda._estimation.moments.history import History, first_history, sketch_size
from torchfda._estimation.moments.offband import DenseOffBand, OffBand, reach
from torchfda._estimation.moments.pairwise import (
    PairwiseSums,
    PooledCovariance,
    pooled,
    sums_of_curves,
)
