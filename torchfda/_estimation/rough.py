"""The rough covariance B, factored, and restricted to the points at which a curve was seen."""

from collections.abc import Iterator
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfda._linalg.band import add_diagonal, ahead, band_matmul
from torchfda._linalg.cholesky import BandCholesky
from torchfda._linalg.precision import quietly
from torchfda._linalg.thin import thin_product

# Up to this many points, B⁻¹ as a whole is the cheaper way to condition a batch of curves on gaps.
_INVERSE_POINTS = 1536
_CHUNK_NUMBERS = 2**22


class Restricted(Protocol):
    """B restricted to the seen points of each of n curves. Curves are zero at their gaps."""

    def log_det(self) -> Tensor:
        """-> (n,)."""

    def gram(self, factor: Tensor, curves: Tensor) -> Tensor:
        """`[C x]ᵀ B⁻¹ [C x]` over the seen points of each curve x: -> (n, r + 1, r + 1)."""

    def extend(self, rough: Tensor) -> Tensor:
        """The rough part expected at the gaps, given its seen values: (n, K) -> (n, K)."""


class RoughCovariance:
    """A positive definite band, (b + 1, K), with its factorisation."""

    def __init__(self, band: Tensor) -> None:
        self.band = band
        self.cholesky = BandCholesky.of_band(band)
        self._inverse: Tensor | None = None

    def colour(self, white: Tensor) -> Tensor:
        """Undo `cholesky.whiten`, so that white noise gets covariance B: -> (K, p)."""
        return band_matmul(self.band, self.cholesky.whiten_transposed(white))

    def restrictions(self, missing: Tensor) -> Iterator[tuple[Tensor, Restricted]]:
        """Group the rows of `missing`, (n, K), and restrict B to each group in the cheaper way."""
        size, n_points = self.band.shape
        counts, order = missing.sum(1).sort(stable=True)
        worth_inverting = n_points <= min(_INVERSE_POINTS, 200 + 4 * size * len(missing))
        # Each group is padded to its longest gap count, so counts may only double within one.
        classes = counts.clamp_min(4).float().log2().ceil()
        for group in order.split(classes.unique_consecutive(return_counts=True)[1].tolist()):
            most = int(missing[group[-1]].sum())
            if most == 0:
                yield group, Whole(self.cholesky)
            elif worth_inverting and most**2 <= 4 * n_points * max(size, 8):
                for chunk in group.split(_CHUNK_NUMBERS // (most**2 + n_points) + 1):
                    yield chunk, _FromInverse(self, missing[chunk], most)
            else:
                for chunk in group.split(_CHUNK_NUMBERS // (n_points * max(size, 8)) + 1):
                    yield chunk, Masked(self.band, missing[chunk])

    def inverse(self) -> Tensor:
        """B⁻¹, dense."""
        if self._inverse is None:
            with quietly(self.band.device):
                self._inverse = self.cholesky.solve(
                    torch.ones_like(self.band[0]).diag()
                ).contiguous()
        return self._inverse


class Masked:
    """One banded factorisation per curve, with unit rows at its gaps. It reads no value."""

    def __init__(self, band: Tensor, missing: Tensor) -> None:
        self._band = band
        self._seen = (~missing).to(band.dtype)
        kept = band * self._seen[:, None] * ahead(self._seen, len(band) - 1)
        self._cholesky = BandCholesky.of_band(add_diagonal(kept, 1 - self._seen[:, None]))

    def log_det(self) -> Tensor:
        return self._cholesky.log_det()

    def gram(self, factor: Tensor, curves: Tensor) -> Tensor:
        columns = torch.cat([self._seen[..., None] * factor, curves[..., None]], dim=-1)
        white = self._cholesky.whiten(columns)
        return white.mT @ white

    def extend(self, rough: Tensor) -> Tensor:
        return band_matmul(self._band, self._cholesky.solve(rough[..., None])[..., 0].mT).mT


class Whole:
    """No gaps."""

    def __init__(self, cholesky: BandCholesky) -> None:
        self._cholesky = cholesky

    def log_det(self) -> Tensor:
        return self._cholesky.log_det()

    def gram(self, factor: Tensor, curves: Tensor) -> Tensor:
        white_factor, white = self._cholesky.whiten(factor), self._cholesky.whiten(curves.mT).mT
        return _bordered(
            white_factor.mT @ white_factor, white @ white_factor, white.square().sum(1)
        )

    def extend(self, rough: Tensor) -> Tensor:
        return rough


class _FromInverse:
    """With P = B⁻¹ and gaps M, the precision of the seen points is `P - P[:, M] P[M, M]⁻¹ P[M]`."""

    def __init__(self, rough: RoughCovariance, missing: Tensor, most: int) -> None:
        self._inverse, self._whole = rough.inverse(), rough.cholesky
        is_gap, self._gaps = missing.to(self._inverse.dtype).topk(most, dim=1)
        self._is_gap = is_gap[..., None]
        block = self._inverse.take(self._gaps[..., None] * missing.shape[1] + self._gaps[:, None])
        block.mul_(self._is_gap).mul_(self._is_gap.mT).diagonal(0, 1, 2).add_(1 - is_gap)
        self._root = torch.linalg.cholesky(block)

    def log_det(self) -> Tensor:
        return self._whole.log_det() + 2 * self._root.diagonal(0, 1, 2).log().sum(1)

    def gram(self, factor: Tensor, curves: Tensor) -> Tensor:
        solved_factor, solved = thin_product(self._inverse, factor), curves @ self._inverse
        at_gaps = torch.cat([solved_factor[self._gaps], self._at_gaps(solved)], dim=-1)
        lost = torch.linalg.solve_triangular(self._root, at_gaps * self._is_gap, upper=False)
        whole = _bordered(factor.mT @ solved_factor, solved @ factor, (solved * curves).sum(1))
        return whole - lost.mT @ lost

    def extend(self, rough: Tensor) -> Tensor:
        pull = self._at_gaps(rough @ self._inverse) * self._is_gap
        return rough.scatter(1, self._gaps, -torch.cholesky_solve(pull, self._root)[..., 0])

    def _at_gaps(self, curves: Tensor) -> Tensor:
        return curves.gather(1, self._gaps)[..., None]


def _bordered(shared: Tensor, side: Tensor, corner: Tensor) -> Tensor:
    """Symmetric matrices from (r, r), (n, r) and (n,): -> (n, r + 1, r + 1)."""
    last = torch.cat([side, corner[:, None]], dim=1)
    above = pad(shared, (0, 1)) + pad(side[..., None], (len(shared), 0))
    return torch.cat([above, last[:, None]], dim=1)
