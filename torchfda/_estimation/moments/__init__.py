"""The mean and covariance of curves, in forms that are linear in the grid size."""

from torchfda._estimation.moments.covariance import (
    SHORT_GRID,
    Covariance,
    DenseCovariance,
    History,
    ThinCovariance,
    covariance_of_rows,
    first_history,
    moments_of_curves,
    sketch_size,
)
from torchfda._estimation.moments.offband import DenseOffBand, OffBand, reach
from torchfda._estimation.moments.pairwise import (
    PairwiseSums,
    PooledCovariance,
    pooled,
    sums_of_curves,
)
