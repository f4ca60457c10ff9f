"""Regression and classification: the linear heads, `fit_regression` and `fit_classifier`."""

from torchfda.nn._regression.head import fit_logits, penalty_weights
from torchfda.nn._regression.linear import FunctionalLinear, FunctionToFunction
from torchfda.nn._regression.predictor import FunctionalPredictor
from torchfda.nn._regression.supervised import fit_classifier, fit_regression
