"""The nearest banded positive semidefinite matrix."""

from torchfda._linalg.projection.approximate import approximate_projection
from torchfda._linalg.projection.interface import project_banded_psd

__all__ = ["approximate_projection", "project_banded_psd"]
