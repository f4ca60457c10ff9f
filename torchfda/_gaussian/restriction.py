"""B restricted to the points at which a curve was seen."""

from collections.abc import Iterator
from typing import Any, Protocol

import torch
from torch import Tensor

from torchfda._gaussian.gaps import GapPrecision, by_count, in_chunks
from torchfda._gaussian.rough import RoughCovariance, resolvable
from torchfda._gaussian.seen import SeenPoints
from torchfda._linalg import BandCholesky, add_diagonal, ahead, band_matmul, cholesky, pad

# Up to this many points, B⁻¹ as a whole is the cheaper way to condition a batch of curves on gaps.
_INVERSE_POINTS = 1536


class Restricted(Protocol):
    """B restricted to the seen points of each of n curves. Curves are zero at their gaps."""

    def log_det(self) -> Tensor:
        """-> (n,)."""

    def gram(self, factor: Tensor, curves: Tensor) -> Tensor:
        """`[C x]ᵀ B⁻¹ [C x]` over the seen points of each curve x: -> (n, r + 1, r + 1)."""

    def extend(self, rough: Tensor) -> Tensor:
        """The rough part expected at the gaps, given its seen values: (n, K) -> (n, K)."""


class Pointwise(Protocol):
    """The same, point by point."""

    def solve(self, columns: Tensor) -> Tensor:
        """`B⁻¹ columns` over the seen points, and zero at gaps: (..., K, p) -> (..., K, p)."""

    def precision_diagonal(self) -> Tensor:
        """The diagonal of that inverse: -> (..., K)."""

    def gap_variance(self) -> Tensor:
        """The variance of the rough part at the gaps, given its seen values: -> (..., K)."""


def restrictions(rough: RoughCovariance, missing: Tensor) -> Iterator[tuple[Tensor, Restricted]]:
    """Group the rows of `missing`, (n, K), and restrict B to each group in the cheapest way."""
    return _restricted(rough, missing, 0, with_inverse=True)


def pointwise_restrictions(
    rough: RoughCovariance, missing: Tensor, numbers_each: int
) -> Iterator[tuple[Tensor, Pointwise]]:
    """The same in groups that leave room for `numbers_each` more for each curve."""
    return _restricted(rough, missing, numbers_each, with_inverse=False)


def is_worth_inverting(rough: RoughCovariance, n_curves: int, most: int) -> bool:
    """Whether a dense precision is the cheapest way to condition on at most so many gaps."""
    size, n_points = rough.band.shape
    return (
        n_points <= min(_INVERSE_POINTS, 200 + 4 * size * n_curves)
        and rough.band.dtype == torch.float64  # its differences cancel too much
        and 3 * most <= 2 * n_points
        and _is_few(most, rough)
    )


def _restricted(
    rough: RoughCovariance, missing: Tensor, numbers_each: int, *, with_inverse: bool
) -> Iterator[tuple[Tensor, Any]]:
    for group, fewest, most in by_count(missing):
        seen = max(rough.size - fewest, 1)
        if most == 0:
            for rows in in_chunks(group, numbers_each + rough.size) if numbers_each else (group,):
                yield rows, Whole(rough)
        elif with_inverse and is_worth_inverting(rough, len(missing), most):
            for rows in in_chunks(group, most**2 + rough.size):
                yield rows, _FromInverse(rough, missing[rows], most)
        elif _is_few(seen, rough):
            for rows in in_chunks(group, numbers_each + rough.size * seen):
                yield rows, _FromSeen(rough.band, missing[rows], seen)
        else:
            for rows in in_chunks(group, numbers_each + rough.size * max(len(rough.band), 8)):
                yield rows, Masked(rough.band, missing[rows])


def _is_few(count: int, rough: RoughCovariance) -> bool:
    """Whether a dense factorisation at so many points costs less than a banded one at all."""
    return count**2 <= 4 * rough.size * max(len(rough.band), 8)


class Masked:
    """One banded factorisation per curve, with unit rows at its gaps. It reads no value."""

    def __init__(self, band: Tensor, missing: Tensor) -> None:
        self._band = band
        self._seen = (~missing).to(band.dtype)
        kept = resolvable(band) * self._seen[:, None] * ahead(self._seen, len(band) - 1)
        self._cholesky = BandCholesky.of_band(
            add_diagonal(kept, 1 - self._seen[:, None]), check=False
        )

    def log_det(self) -> Tensor:
        return self._cholesky.log_det()

    def gram(self, factor: Tensor, curves: Tensor) -> Tensor:
        columns = torch.cat([self._seen[..., None] * factor, curves[..., None]], dim=-1)
        white = self._cholesky.whiten(columns)
        return white.mT @ white

    def extend(self, rough: Tensor) -> Tensor:
        return band_matmul(self._band, self._cholesky.solve(rough[..., None])[..., 0].mT).mT

    def solve(self, columns: Tensor) -> Tensor:
        return self._cholesky.solve(self._seen[..., None] * columns)

    def precision_diagonal(self) -> Tensor:
        return self._cholesky.inverse_band(0)[:, 0]

    def gap_variance(self) -> Tensor:
        # Drowned in noise, a gap tells nothing, and the inverse holds 1 / (noise + variance) there.
        # This level balances what it still tells against the rounding of the difference.
        level = torch.finfo(self._band.dtype).eps ** -0.42
        noise = level * self._band[0] * (1 - self._seen)
        drowned = add_diagonal(resolvable(self._band).expand(len(noise), -1, -1), noise[:, None])
        return (1 / BandCholesky.of_band(drowned).inverse_band(0)[:, 0] - noise).clamp_min(0)


class _FromSeen:
    """One small dense factorisation per curve, at the `most` points that it has."""

    def __init__(self, band: Tensor, missing: Tensor, most: int) -> None:
        self._band, self._points = band, SeenPoints(~missing, most, band.dtype)
        self._root = cholesky(self._points.blocks(resolvable(band)))

    def log_det(self) -> Tensor:
        return 2 * self._root.diagonal(0, 1, 2).log().sum(1)

    def gram(self, factor: Tensor, curves: Tensor) -> Tensor:
        columns = torch.cat(
            [self._points.rows_of(factor), self._points.take(curves)[..., None]], -1
        )
        white = torch.linalg.solve_triangular(self._root, columns, upper=False)
        return white.mT @ white

    def extend(self, rough: Tensor) -> Tensor:
        return band_matmul(self._band, self.solve(rough[..., None])[..., 0].mT).mT

    def solve(self, columns: Tensor) -> Tensor:
        return self._points.spread(torch.cholesky_solve(self._points.rows_of(columns), self._root))

    def precision_diagonal(self) -> Tensor:
        return self._points.spread(torch.cholesky_inverse(self._root).diagonal(0, 1, 2)[..., None])[
            ..., 0
        ]

    def gap_variance(self) -> Tensor:
        shown = torch.linalg.solve_triangular(
            self._root, self._points.band_rows(self._band), upper=False
        )
        return (self._band[0] - shown.square().sum(1)).clamp_min(0)


class Whole:
    """No gaps."""

    def __init__(self, rough: RoughCovariance) -> None:
        self._band, self._cholesky = rough.band, rough.cholesky

    def log_det(self) -> Tensor:
        return self._cholesky.log_det()

    def gram(self, factor: Tensor, curves: Tensor) -> Tensor:
        white_factor, white = self._cholesky.whiten(factor), self._cholesky.whiten(curves.mT).mT
        return _bordered(
            white_factor.mT @ white_factor, white @ white_factor, white.square().sum(1)
        )

    def extend(self, rough: Tensor) -> Tensor:
        return rough

    def solve(self, columns: Tensor) -> Tensor:
        side_by_side = columns.movedim(-2, 0)
        return (
            self._cholesky.solve(side_by_side.flatten(1)).reshape(side_by_side.shape).movedim(0, -2)
        )

    def precision_diagonal(self) -> Tensor:
        return self._cholesky.inverse_band(0)[0]

    def gap_variance(self) -> Tensor:
        return torch.zeros_like(self._band[0])


class _FromInverse(GapPrecision):
    """With P = B⁻¹, the precision of the seen points is `P - P[:, M] P[M, M]⁻¹ P[M]`."""

    def __init__(self, rough: RoughCovariance, missing: Tensor, most: int) -> None:
        super().__init__(rough.inverse(), missing, most)
        self._whole = rough.cholesky

    def log_det(self) -> Tensor:
        return self._whole.log_det() + 2 * self._root.diagonal(0, 1, 2).log().sum(1)

    def gram(self, factor: Tensor, curves: Tensor) -> Tensor:
        padded = self._precision[: self._size]
        solved_factor, solved = (factor.mT @ padded).mT, curves @ padded
        at_gaps = torch.cat(
            [solved_factor[self._gaps], solved.gather(1, self._gaps)[..., None]], -1
        )
        lost = torch.linalg.solve_triangular(self._root, at_gaps, upper=False)
        solved_factor, solved = solved_factor[: self._size], solved[:, : self._size]
        whole = _bordered(factor.mT @ solved_factor, solved @ factor, (solved * curves).sum(1))
        return whole - lost.mT @ lost


def _bordered(shared: Tensor, side: Tensor, corner: Tensor) -> Tensor:
    """Symmetric matrices from (r, r), (n, r) and (n,): -> (n, r + 1, r + 1)."""
    last = torch.cat([side, corner[:, None]], dim=1)
    above = pad(shared, (0, 1)) + pad(side[..., None], (len(shared), 0))
    return torch.cat([above, last[:, None]], dim=1)
