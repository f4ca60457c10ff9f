"""Regression heads, with their bases and closed-form fits."""

from torchfda.nn._regression.head import fitted_stiffness
from torchfda.nn._regression.linear import FunctionalLinear, FunctionToFunction
