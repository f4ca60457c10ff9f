"""The model and its heads as scikit-learn estimators. They need the `sklearn` extra."""

import importlib.util as _util

if _util.find_spec("sklearn") is None:
    raise ImportError("torchfda.sklearn needs scikit-learn: pip install scikit-learn")

from torchfda.sklearn._denoiser import CurveDenoiser
from torchfda.sklearn._supervised import CurveClassifier, CurveRegressor

__all__ = ["CurveClassifier", "CurveDenoiser", "CurveRegressor"]

# Pickles name a class by its module, which must outlast any change of layout.
for _name in __all__:
    globals()[_name].__module__ = __name__
