"""Regression heads, with their bases and closed-form fits."""

from torchfda.nn._regression.head import _GAIN
from torchfda.nn._regression.linear import FunctionalLinear, FunctionToFunction
