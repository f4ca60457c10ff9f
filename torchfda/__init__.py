"""Split curves into a smooth, global part and a rough, local part."""

from torchfda import datasets
from torchfda._estimation.components import Components
from torchfda._estimation.report import FitReport
from torchfda._functions import masked_covariance_loss, scree
from torchfda._linalg.projection import project_banded_psd
from torchfda._warnings import ConvergenceWarning, ModelMismatchWarning
from torchfda.nn._covariance import BandedLowRankCovariance
from torchfda.nn._denoiser import Denoiser
from torchfda.nn._fitted import Separation
from torchfda.nn._regression import FunctionalLinear, FunctionToFunction
from torchfda.nn._running import RunningCovariance

__all__ = [
    "BandedLowRankCovariance",
    "Components",
    "ConvergenceWarning",
    "Denoiser",
    "FitReport",
    "FunctionToFunction",
    "FunctionalLinear",
    "ModelMismatchWarning",
    "RunningCovariance",
    "Separation",
    "datasets",
    "masked_covariance_loss",
    "project_banded_psd",
    "scree",
]
