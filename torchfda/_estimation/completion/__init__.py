"""The paper's two steps: complete the band at low rank, then project what is left."""

from torchfda._estimation.completion.low_rank import Completion, admissible_rank, within_variance
from torchfda._estimation.completion.projection import floor_of, projected_rough
from torchfda._estimation.completion.unknown import completed
