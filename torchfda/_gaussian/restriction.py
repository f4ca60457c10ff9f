"""B restricted to the points at which a curve was seen."""

from collections.abc import Iterator
from typing import Protocol

import torch
from torch import Tensor

from torchfda._gaussian.rough import RoughCovariance, resolvable
from torchfda._linalg import BandCholesky, add_diagonal, ahead, band_matmul, pad, thin_product

# Up to this many points, B⁻¹ as a whole is the cheaper way to condition a batch of curves on gaps.
_INVERSE_POINTS = 1536
_CHUNK_NUMBERS = 2**21


class Restricted(Protocol):
    """B restricted to the seen points of each of n curves. Curves are zero at their gaps."""

    def log_det(self) -> Tensor:
        """-> (n,)."""

    def gram(self, factor: Tensor, curves: Tensor) -> Tensor:
        """`[C x]ᵀ B⁻¹ [C x]` over the seen points of each curve x: -> (n, r + 1, r + 1)."""

    def extend(self, rough: Tensor) -> Tensor:
        """The rough part expected at the gaps, given its seen values: (n, K) -> (n, K)."""


def restrictions(rough: RoughCovariance, missing: Tensor) -> Iterator[tuple[Tensor, Restricted]]:
    """Group the rows of `missing`, (n, K), and restrict B to each group in the cheaper way."""
    size, n_points = rough.band.shape
    worth_inverting = n_points <= min(_INVERSE_POINTS, 200 + 4 * size * len(missing))
    worth_inverting &= rough.band.dtype == torch.float64  # its differences cancel too much
    for group, most in by_gap_count(missing):
        if most == 0:
            yield group, Whole(rough.cholesky)
        elif worth_inverting and most**2 <= 4 * n_points * max(size, 8):
            for chunk in in_chunks(group, most**2 + n_points):
                yield chunk, _FromInverse(rough, missing[chunk], most)
        else:
            for chunk in in_chunks(group, n_points * max(size, 8)):
                yield chunk, Masked(rough.band, missing[chunk])


def by_gap_count(missing: Tensor) -> Iterator[tuple[Tensor, int]]:
    """Groups of rows, each with its most gaps. Counts only double in one, which limits padding."""
    counts, order = missing.sum(1).sort(stable=True)
    classes = counts.clamp_min(4).float().log2().ceil() * (counts > 0)
    for group in order.split(classes.unique_consecutive(return_counts=True)[1].tolist()):
        yield group, int(missing[group[-1]].sum())


def in_chunks(rows: Tensor, numbers_each: int) -> tuple[Tensor, ...]:
    """Split `rows` so that the work on each part takes little memory."""
    return rows.split(_CHUNK_NUMBERS // numbers_each + 1)


class Masked:
    """One banded factorisation per curve, with unit rows at its gaps. It reads no value."""

    def __init__(self, band: Tensor, missing: Tensor) -> None:
        self._band = band
        self._seen = (~missing).to(band.dtype)
        kept = resolvable(band) * self._seen[:, None] * ahead(self._seen, len(band) - 1)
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


class GapPrecision:
    """A dense precision P at the gaps M of each of n curves, padded to `most`, and factored."""

    def __init__(self, precision: Tensor, missing: Tensor, most: int) -> None:
        self._precision = precision
        is_gap, self._gaps = missing.to(precision.dtype).topk(most, dim=1)
        self._is_gap = is_gap[..., None]
        block = precision.take(self._pairs())
        block.mul_(self._is_gap).mul_(self._is_gap.mT).diagonal(0, 1, 2).add_(1 - is_gap)
        self._root = torch.linalg.cholesky(block)

    def extend(self, rough: Tensor) -> Tensor:
        pull = self._at_gaps(rough @ self._precision) * self._is_gap
        return rough.scatter(1, self._gaps, -torch.cholesky_solve(pull, self._root)[..., 0])

    def summed_covariance(self) -> Tensor:
        """The sum of the conditional covariances of the gaps, `P[M, M]⁻¹`: -> (K, K)."""
        blocks = torch.cholesky_inverse(self._root) * self._is_gap * self._is_gap.mT
        total = self._precision.new_zeros(self._precision.numel())
        return total.index_add_(0, self._pairs().flatten(), blocks.flatten()).view_as(
            self._precision
        )

    def _pairs(self) -> Tensor:
        return self._gaps[..., None] * len(self._precision) + self._gaps[:, None]

    def _at_gaps(self, curves: Tensor) -> Tensor:
        return curves.gather(1, self._gaps)[..., None]


class _FromInverse(GapPrecision):
    """With P = B⁻¹, the precision of the seen points is `P - P[:, M] P[M, M]⁻¹ P[M]`."""

    def __init__(self, rough: RoughCovariance, missing: Tensor, most: int) -> None:
        super().__init__(rough.inverse(), missing, most)
        self._whole = rough.cholesky

    def log_det(self) -> Tensor:
        return self._whole.log_det() + 2 * self._root.diagonal(0, 1, 2).log().sum(1)

    def gram(self, factor: Tensor, curves: Tensor) -> Tensor:
        solved_factor, solved = thin_product(self._precision, factor), curves @ self._precision
        at_gaps = torch.cat([solved_factor[self._gaps], self._at_gaps(solved)], dim=-1)
        lost = torch.linalg.solve_triangular(self._root, at_gaps * self._is_gap, upper=False)
        whole = _bordered(factor.mT @ solved_factor, solved @ factor, (solved * curves).sum(1))
        return whole - lost.mT @ lost


def _bordered(shared: Tensor, side: Tensor, corner: Tensor) -> Tensor:
    """Symmetric matrices from (r, r), (n, r) and (n,): -> (n, r + 1, r + 1)."""
    last = torch.cat([side, corner[:, None]], dim=1)
    above = pad(shared, (0, 1)) + pad(side[..., None], (len(shared), 0))
    return torch.cat([above, last[:, None]], dim=1)
