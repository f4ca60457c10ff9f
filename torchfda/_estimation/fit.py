"""Everything that a fitted model knows."""

from typing import NamedTuple

from torch import Tensor

from torchfda._estimation.moments import History
from torchfda._estimation.report import FitReport
from torchfda._gaussian import Calibration
from torchfda._linalg import scaled_band


class RefinementState(NamedTuple):
    """What the penalised likelihood needs to resume when more curves come."""

    lower: Tensor  # the diagonals of G, where B = G Gᵀ + floor
    stationarity: Tensor  # the weights of the stationarity penalty
    floor: float
    kurtosis: float
    smoothing: float | None


class Fit(NamedTuple):
    """The estimate, and what it came from."""

    mean: Tensor
    factor: Tensor
    rough: Tensor | None  # the band of B; None while its projection is put off
    refinement: RefinementState | None
    history: History
    unsolved: float  # the weight of the curves that a stream brought since its last full solve
    report: FitReport
    calibration: Calibration | None = None  # None takes the model as known


def rescaled(fit: Fit, scale: Tensor) -> Fit:
    """Give μ, C, B and their errors the unit of each channel. A stream's state keeps its own."""
    if len(scale) == 1:
        return fit
    each = scale.repeat(len(fit.mean) // len(scale))
    fit = fit._replace(mean=fit.mean * each, factor=fit.factor * each[:, None])
    if fit.rough is not None:
        fit = fit._replace(rough=scaled_band(fit.rough, each))
    if fit.calibration is not None:
        variance = fit.calibration.function_variance * each.square()
        fit = fit._replace(calibration=fit.calibration._replace(function_variance=variance))
    return fit
