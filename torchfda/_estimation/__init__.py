"""From data to μ, C and B. The modules are its stages, and `fitting` runs them."""

from torchfda._estimation.completion import (
    Completion,
    admissible_rank,
    projected_rough,
    within_variance,
)
from torchfda._estimation.fit import Fit, RefinementState, rescaled
from torchfda._estimation.fitting import fit_rough_part, fit_sample
from torchfda._estimation.likelihood import Sample, smooth_afterwards
from torchfda._estimation.moments import (
    SHORT_GRID,
    Covariance,
    DenseCovariance,
    DenseOffBand,
    History,
    PairwiseSums,
    PooledCovariance,
    covariance_of_rows,
    moments_of_curves,
    pooled,
    reach,
    sketch_size,
    sums_of_curves,
)
from torchfda._estimation.report import BandwidthTrial, FitReport, RankTest
from torchfda._estimation.selection import Request, Settings
from torchfda._estimation.streaming import BatchMoments, batch_of_curves, start_stream, updated_fit
