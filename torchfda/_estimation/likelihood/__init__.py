"""The refinement: a penalised Gaussian likelihood."""

from torchfda._estimation.likelihood.alternation import updated_factor
from torchfda._estimation.likelihood.calibration import calibrate, fit_distance_law, some_centred
from torchfda._estimation.likelihood.complete import Likelihood
from torchfda._estimation.likelihood.estimate import Estimate, first_estimate, rough_of
from torchfda._estimation.likelihood.expectation import drawn_moments
from torchfda._estimation.likelihood.refinement import Refined, iterates_from, refine
from torchfda._estimation.likelihood.sample import Sample
from torchfda._estimation.likelihood.scoring import Scoring
from torchfda._estimation.likelihood.smoothing import Smoother, smooth_afterwards
from torchfda._estimation.likelihood.sparse import SparseLikelihood
from torchfda._estimation.likelihood.tying import FREE_ENTRIES
