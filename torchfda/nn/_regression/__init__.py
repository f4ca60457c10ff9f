"""Regression heads, with their bases and closed-form fits."""

from torchfda.nn._regression.head import fitted_stiffness
from torchfda.nn._regression.linear import FunctionalLinear, FunctionToFunction
from torchfda.nn._regression.predictor import FunctionalPredictor
from torchfda.nn._regression.supervised import fit_classifier, fit_regression
