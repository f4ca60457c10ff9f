"""Train, evaluate and predict with Lightning, on one process or many."""

from torchfda.lightning._covariance import CovarianceModule
from torchfda.lightning._data import CurveDataModule
from torchfda.lightning._regression import RegressionModule
from torchfda.lightning._writer import PredictionWriter

__all__ = ["CovarianceModule", "CurveDataModule", "PredictionWriter", "RegressionModule"]
