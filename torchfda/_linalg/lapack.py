"""LAPACK's banded Cholesky factorisation, as in `scipy.linalg.cholesky_banded`.

It is sequential, which suits a CPU: on a narrow band it is several times as fast as cyclic
reduction (`python -m benchmarks.routes`). It has no gradient, and no tracer sees it.
"""

from functools import cache, cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfda._linalg.band import block_rows, shear, unshear
from torchfda._linalg.cholesky import BandCholesky, is_factored_densely
from torchfda._linalg.precision import without_autocast

_WIDEST = 48  # on wider bands it gains little


@cache
def _routines(dtype: np.dtype) -> Any:
    from scipy import linalg  # here, to keep `import torchfda` quick

    return linalg.get_lapack_funcs(("pbtrf", "tbtrs"), dtype=dtype)


class LapackBandCholesky:
    """A = F Fᵀ from a band, (..., b + 1, K), with the methods of `BandCholesky`.

    A batch is solved end to end as one long band, so columns must have its leading dimensions, and
    be finite. A matrix that is not positive definite gives NaN in solves and determinants.
    """

    dense_factor = None

    def __init__(self, band: Tensor, *, overwrite: bool = False) -> None:
        rows = np.array(band.numpy().swapaxes(-1, -2), order="C", copy=not overwrite)
        factor, self._solve = _routines(rows.dtype)
        for matrix in rows.reshape(-1, *rows.shape[-2:]):
            if factor(matrix.T, lower=True, overwrite_ab=True)[1]:
                matrix.fill(np.nan)
        self._root, self.root = rows.reshape(-1, rows.shape[-1]).T, torch.from_numpy(rows).mT
        self.n_white, self._failed = rows.shape[-2], None
        if rows.ndim > 2 and (failed := np.isnan(rows[..., 0].sum(-1))).any():
            rows[failed], self._failed = np.eye(1, rows.shape[-1]), failed  # or NaN would spread

    def log_det(self) -> Tensor:
        return self._marked(2 * self.root[..., 0, :].log().sum(-1))

    def whiten(self, columns: Tensor) -> Tensor:
        if columns.shape[-1] <= len(self._root):
            return self._substituted(columns, self._root, "L", "N")
        return self._substituted(columns, self._unit[0], "L", "N", "U").div_(self.root.mT[..., :1])

    def whiten_transposed(self, white: Tensor) -> Tensor:
        if white.shape[-1] <= len(self._root):
            return self._substituted(white, self._root, "L", "T")
        return self._substituted(white / self.root.mT[..., :1], self._unit[1], "U", "N", "U", True)

    def solve(self, columns: Tensor) -> Tensor:
        return self._marked(self.whiten_transposed(self.whiten(columns)))

    def inverse_band(self, bandwidth: int) -> Tensor:
        """Takahashi's recurrence over blocks, `S[i] = W[i] W[i]ᵀ + M[i] S[i + 1] M[i]ᵀ`.

        With U = Fᵀ, W[i] is U[i, i]⁻¹ and M[i] is W[i] U[i, i + 1]. S[i] is A⁻¹[i, i].
        """
        size = max(len(self._root) - 1, 8 if self.root[..., 0, 0].numel() > 1 else 20)
        rows = block_rows(self.root, size, -(-self.n_white // size)).movedim(-3, 0)
        eye = rows.new_ones(size).diag()
        inverse = torch.linalg.solve_triangular(rows[..., :size], eye, upper=True)
        gains, blocks = (inverse @ rows[..., size:]).numpy(), (inverse @ inverse.mT).numpy()
        beside = np.zeros_like(blocks)  # -A⁻¹[i, i + 1]
        backwards = blocks[-2::-1], blocks[::-1], gains[-2::-1], beside[-2::-1]
        for block, after, gain, product in zip(*backwards, strict=False):
            block += np.matmul(gain, after, out=product) @ gain.swapaxes(-1, -2)
        strips = torch.from_numpy(np.concatenate([blocks, -beside], -1)).movedim(0, -3)
        return self._marked(unshear(strips, bandwidth + 1).flatten(-3, -2).mT[..., : self.n_white])

    @cached_property
    def _unit(self) -> tuple[Any, Any]:
        """F with a unit diagonal, and its transpose, which pay for themselves on many columns."""
        lower = self._root / self._root[0]
        upper = shear(torch.from_numpy(lower))[:, : lower.shape[1]].flip(0)
        return lower, upper.mT.contiguous().numpy().T

    def _substituted(self, columns: Tensor, band: Any, *options: str | bool) -> Tensor:
        """Call `tbtrs`, with the options `uplo`, `trans`, `diag` and `overwrite_b`."""
        if columns.numel() == 0:
            return columns
        stacked = columns.detach().numpy().reshape(-1, columns.shape[-1])
        return torch.from_numpy(self._solve(band, stacked, *options)[0].reshape(columns.shape))

    def _marked(self, results: Tensor) -> Tensor:
        if self._failed is not None:
            results[torch.from_numpy(self._failed)] = torch.nan
        return results


def fastest_cholesky(band: Tensor, *, plain: bool = True) -> BandCholesky | LapackBandCholesky:
    """Factor a band, (..., b + 1, K). `plain` work is neither differentiated nor traced."""
    if plain and band.is_cpu and band.shape[-2] <= _WIDEST and not is_factored_densely(band):
        return LapackBandCholesky(band)
    return BandCholesky(band)


class FixedSolve(torch.autograd.Function):
    """`A⁻¹ columns` for a constant A, so that the backward pass is just one more solve."""

    @staticmethod
    def forward(ctx: Any, columns: Tensor, cholesky: BandCholesky | LapackBandCholesky) -> Tensor:
        ctx.cholesky = cholesky
        with without_autocast(columns.device):
            return cholesky.solve(columns).clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        return FixedSolve.apply(upstream, ctx.cholesky), None
