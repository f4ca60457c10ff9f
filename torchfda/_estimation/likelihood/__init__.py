"""The refinement: a penalised Gaussian likelihood."""

from torchfda._estimation.likelihood.alternation import updated_factor
from torchfda._estimation.likelihood.complete import Likelihood
from torchfda._estimation.likelihood.estimate import (
    Estimate,
    Iterate,
    first_estimate,
    rough_of,
    with_jitter,
)
from torchfda._estimation.likelihood.expectation import drawn_curves, drawn_moments
from torchfda._estimation.likelihood.refinement import Refined, adapted, function_variance, refine
from torchfda._estimation.likelihood.sample import Sample
from torchfda._estimation.likelihood.scoring import Scoring
from torchfda._estimation.likelihood.smoothing import Smoother, smooth_afterwards
from torchfda._estimation.likelihood.sparse import SeenValues, SparseLikelihood
