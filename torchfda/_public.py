"""The public names. Importing them also registers the operators of exported graphs."""

import torchfda.datasets as datasets
from torchfda._compat import install_aliases
from torchfda._estimation import FitReport
from torchfda._gaussian import Components
from torchfda._warnings import ConvergenceWarning, ModelMismatchWarning
from torchfda.nn._covariance import (
    BandedLowRankCovariance,
    Denoiser,
    RunningCovariance,
    Separation,
    masked_covariance_loss,
    scree,
    smooth_steps,
)
from torchfda.nn._distribution import BandedLowRankNormal
from torchfda.nn._projection import project_banded_psd
from torchfda.nn._regression import (
    FunctionalLinear,
    FunctionalPredictor,
    FunctionToFunction,
    fit_classifier,
    fit_regression,
)
from torchfda.nn._scaler import CurveScaler
from torchfda.nn._series import fill_series

__all__ = [
    "BandedLowRankCovariance",
    "BandedLowRankNormal",
    "Components",
    "ConvergenceWarning",
    "CurveScaler",
    "Denoiser",
    "FitReport",
    "FunctionToFunction",
    "FunctionalLinear",
    "FunctionalPredictor",
    "ModelMismatchWarning",
    "RunningCovariance",
    "Separation",
    "datasets",
    "fill_series",
    "fit_classifier",
    "fit_regression",
    "masked_covariance_loss",
    "project_banded_psd",
    "scree",
    "smooth_steps",
]

# Pickles name a class by its module, which must outlast any change of layout.
for _name in __all__:
    if isinstance(_public := globals()[_name], type):
        _public.__module__ = "torchfda"
install_aliases()
