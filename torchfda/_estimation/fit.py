"""Everything that a fitted model knows."""

from typing import NamedTuple

from torch import Tensor

from torchfda._estimation.moments import History
from torchfda._estimation.report import FitReport
from torchfda._gaussian import Calibration


class Refinement(NamedTuple):
    """What it takes to go on refining when more curves come."""

    lower: Tensor
    stiffness: Tensor
    floor: float
    kurtosis: float
    smoothing: float | None


class Fit(NamedTuple):
    """The estimate, and what it came from."""

    mean: Tensor
    factor: Tensor
    rough: Tensor | None  # the band of B; None while its projection is put off
    refinement: Refinement | None
    history: History
    unsolved: float  # the weight of the curves that a stream brought since its last full solve
    report: FitReport
    calibration: Calibration | None = None  # None takes the model as known
