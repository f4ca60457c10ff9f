"""Given μ, C and B: conditioning, densities, samples and components."""

from torchfda._gaussian.components import (
    Components,
    principal_axes,
    rough_components,
    smooth_components,
)
from torchfda._gaussian.conditioning import (
    Posterior,
    condition,
    condition_blindly,
    draw,
    predictor_gain,
    residual_precision,
)
from torchfda._gaussian.grid import domain, interpolate, quadrature_weights, to_unit_interval
from torchfda._gaussian.restriction import GapPrecision, by_gap_count, in_chunks
from torchfda._gaussian.rough import RoughCovariance
