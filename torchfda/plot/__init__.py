"""Pictures of fitted modules, on matplotlib.

Each function draws on the axes that it is given, or else on a new figure, and returns them.
"""

from torchfda.plot._pictures import (
    coefficient,
    covariances,
    eigenfunctions,
    modes,
    outliers,
    scree,
    scree_ratios,
    separation,
)

__all__ = ["coefficient", "covariances", "eigenfunctions", "modes", "outliers"]
__all__ += ["scree", "scree_ratios", "separation"]
