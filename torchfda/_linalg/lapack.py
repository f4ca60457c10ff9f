"""LAPACK's banded Cholesky factorisation, which walks along the band.

That suits a CPU, where on a narrow band it is several times as fast as cyclic reduction. It is for
plain tensors there: it has no gradient, and no tracer sees it.
"""

from functools import cached_property
from typing import Any

import torch
from scipy import linalg
from torch import Tensor

from torchfda._linalg.band import shear
from torchfda._linalg.cholesky import BandCholesky, is_factored_densely

_WIDEST = 48  # on wider bands it gains little, and `inverse_band` must factor them again


class LapackBandCholesky:
    """A = F Fᵀ from a band, (b + 1, K), with the methods of `BandCholesky`. A failure gives NaN."""

    dense_factor = None

    def __init__(self, band: Tensor) -> None:
        self._band, array = band, band.numpy()
        factor, self._solve = linalg.get_lapack_funcs(("pbtrf", "tbtrs"), (array,))
        self._root, failed = factor(array, lower=True)
        self.root, self.n_white = torch.from_numpy(self._root), band.shape[1]
        if failed:
            self.root.fill_(torch.nan)

    def log_det(self) -> Tensor:
        return 2 * self.root[0].log().sum()

    def whiten(self, columns: Tensor) -> Tensor:
        return self._substituted(self._root, "L", "N", columns)

    def whiten_transposed(self, white: Tensor) -> Tensor:
        if white.shape[1] <= len(self.root):
            return self._substituted(self._root, "L", "T", white)
        return self._substituted(self._upper, "U", "N", white)

    def solve(self, columns: Tensor) -> Tensor:
        return self.whiten_transposed(self.whiten(columns))

    def inverse_band(self, bandwidth: int) -> Tensor:
        return BandCholesky.of_band(self._band, check=False).inverse_band(bandwidth)

    @cached_property
    def _upper(self) -> Any:
        """Fᵀ in a band of its own, along which substitution is twice as fast."""
        return shear(self.root)[:, : self.n_white].flip(0).mT.contiguous().numpy().T

    def _substituted(self, band: Any, side: str, transposed: str, columns: Tensor) -> Tensor:
        if columns.numel() == 0:
            return columns
        solved, _ = self._solve(band, columns.detach().numpy(), side, transposed)
        return torch.from_numpy(solved)


def fastest_cholesky(band: Tensor) -> BandCholesky | LapackBandCholesky:
    """For work that is neither differentiated nor recorded."""
    if band.is_cpu and len(band) <= _WIDEST and not is_factored_densely(band):
        return LapackBandCholesky(band)
    return BandCholesky.of_band(band, check=False)
