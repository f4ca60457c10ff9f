"""The nearest banded positive semidefinite matrix."""

from torchfda._linalg.projection.interface import project_banded_psd
from torchfda._linalg.projection.splitting import approximate_projection

__all__ = ["approximate_projection", "project_banded_psd"]
