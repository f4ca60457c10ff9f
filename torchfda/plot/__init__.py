"""Pictures of fitted modules, on matplotlib.

Each function draws on the axes that it is given, or else on a new figure, and returns them.
"""

from torchfda.plot._curves import outliers, separation
from torchfda.plot._fit import coefficient, covariances, eigenfunctions, modes, scree, scree_ratios

__all__ = [
    "coefficient",
    "covariances",
    "eigenfunctions",
    "modes",
    "outliers",
    "scree",
    "scree_ratios",
    "separation",
]
