"""Train, evaluate and predict with Lightning, on one process or many."""

from torchfda.lightning._covariance import CovarianceModule
from torchfda.lightning._data import CurveDataModule
from torchfda.lightning._regression import RegressionModule
from torchfda.lightning._writer import PredictionWriter

__all__ = ["CovarianceModule", "CurveDataModule", "PredictionWriter", "RegressionModule"]

# Pickles name a class by its module, which must outlast any change of layout.
for _name in __all__:
    globals()[_name].__module__ = __name__
