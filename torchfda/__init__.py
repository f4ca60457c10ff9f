"""Split curves into a smooth, global part and a rough, local part."""

import importlib as _importlib
from types import ModuleType as _ModuleType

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


def __getattr__(name: str) -> _ModuleType:
    """Load the two submodules with heavy imports on first use."""
    if name in ("lightning", "plot"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
