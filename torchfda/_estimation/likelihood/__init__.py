"""The refinement: a penalised Gaussian likelihood."""

from torchfda._estimation.likelihood.expectation import drawn_moments
from torchfda._estimation.likelihood.refinement import (
    Estimate,
    Refined,
    first_estimate,
    refine,
    rough_of,
    updated_factor,
)
from torchfda._estimation.likelihood.sample import Sample
from torchfda._estimation.likelihood.scoring import Likelihood, Scoring
from torchfda._estimation.likelihood.smoothing import Smoother, smooth_afterwards, smooth_basis
