"""Given μ, C and B: conditioning, densities, samples and components."""

from torchfda._gaussian.calibration import Calibration, gap_lengths, gap_widening, own_scale
from torchfda._gaussian.components import (
    Components,
    Metric,
    principal_axes,
    rough_components,
    smooth_components,
    varimax,
)
from torchfda._gaussian.conditioning import (
    Posterior,
    condition,
    condition_traceable,
    covariance_root,
    dense_precision,
    draw,
    predictor_gain,
    residual_precision,
    standard_normal,
)
from torchfda._gaussian.density import log_density
from torchfda._gaussian.flatness import flat_p_values, with_flat_power
from torchfda._gaussian.gaps import GapPrecision, SeenPoints, by_count, gap_precisions, in_chunks
from torchfda._gaussian.grid import domain, interpolate, quadrature_weights, to_unit_interval
from torchfda._gaussian.outliers import (
    MEDIAN_OF_NORMAL,
    DistanceLaw,
    Distances,
    find_spikes,
    split_distances,
)
from torchfda._gaussian.pointwise import gap_variance, gap_variance_by, standardised_residuals
from torchfda._gaussian.restriction import MaskedBand, Restriction, is_worth_inverting, restrictions
from torchfda._gaussian.rough import RoughCovariance, resolvable
