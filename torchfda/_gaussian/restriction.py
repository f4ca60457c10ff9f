"""B restricted to the points at which each curve was seen.

Write S for the seen points of a curve, and M for its gaps. Conditioning needs solves with B[S, S],
which differs from curve to curve. Four routes give the same results, and each is several times as
fast as the others somewhere (`python -m benchmarks.routes`):

| route        | for              | factors, for each curve  |
| ------------ | ---------------- | ------------------------ |
| `NoGaps`     | complete curves  | nothing                  |
| `FewGaps`    | a short grid     | B⁻¹[M, M], densely       |
| `FewSeen`    | sparse curves    | B[S, S], densely         |
| `MaskedBand` | any, and tracers | B[S, S], as a band       |
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torchfda._gaussian.gaps import GapPrecision, SeenPoints, by_count, in_chunks
from torchfda._gaussian.rough import RoughCovariance, resolvable
from torchfda._linalg import (
    BandCholesky,
    add_diagonal,
    band_matmul,
    both_sides,
    cholesky,
    fastest_cholesky,
    pad,
    scaled_band,
    side_by_side,
)

_MOST_POINTS_INVERTED = 1536  # beyond, a dense B⁻¹ costs more than a banded factor for each curve


class Restriction(ABC):
    """B[S, S] for each of n curves, factored. Curves are (n, K), and zero at their gaps.

    A result that is the same for all curves may lack the leading dimension.
    """

    band: Tensor

    @abstractmethod
    def log_det(self) -> Tensor:
        """log det B[S, S]: -> (n,)."""

    @abstractmethod
    def solve(self, columns: Tensor) -> Tensor:
        """`B[S, S]⁻¹ columns[S]`, and zero at the gaps: (K, p) or (n, K, p) -> (n, K, p)."""

    @abstractmethod
    def gram(self, factor: Tensor, curves: Tensor) -> Tensor:
        """`[C x][S]ᵀ B[S, S]⁻¹ [C x][S]` for each curve x: -> (n, r + 1, r + 1)."""

    @abstractmethod
    def precision_diagonal(self) -> Tensor:
        """The diagonal of B[S, S]⁻¹: -> (n, K), of which only S counts."""

    @abstractmethod
    def gap_variance(self) -> Tensor:
        """The diagonal of the Schur complement of B[S, S]: -> (n, K), of which only M counts."""

    def extend(self, rough: Tensor) -> Tensor:
        """Krige the rough part w into the gaps, `B[:, S] B[S, S]⁻¹ w[S]`: (n, K) -> (n, K)."""
        return band_matmul(self.band, self.solve(rough[..., None]))[..., 0]

    def kriging_errors(self, columns: Tensor, rank: int) -> tuple[Tensor, Tensor]:
        """For columns X, (K, p), that are known at the gaps too: the errors of kriging those,
        (n, K, p), and the first `rank` rows of `X[S]ᵀ B[S, S]⁻¹ X[S]`, (n, rank, p).
        """
        solved = self.solve(columns)
        return columns - band_matmul(self.band, solved), columns[:, :rank].mT @ solved


def restrictions(
    rough: RoughCovariance, missing: Tensor, numbers_each: int = 0
) -> Iterator[tuple[Tensor, Restriction]]:
    """Group the rows of `missing`, (n, K), and restrict B to each group by the cheapest route.

    The groups are small enough for the caller to hold `numbers_each` numbers for each curve.
    """
    for group, fewest, most in by_count(missing):
        seen = max(rough.size - fewest, 1)
        if most == 0:
            for rows in in_chunks(group, numbers_each + rough.size):
                yield rows, NoGaps(rough)
        elif is_worth_inverting(rough, len(missing), most):
            for rows in in_chunks(group, numbers_each + rough.size + most**2):
                yield rows, FewGaps(rough, missing[rows], most)
        elif _is_few(seen, rough):
            for rows in in_chunks(group, numbers_each + rough.size * seen):
                yield rows, FewSeen(rough.band, missing[rows], seen)
        else:
            for rows in in_chunks(group, numbers_each + rough.size * max(len(rough.band), 8)):
                yield rows, MaskedBand(rough.band, missing[rows], plain=rough.plain)


def is_worth_inverting(rough: RoughCovariance, n_curves: int, most: int) -> bool:
    """Whether a dense precision is the cheapest way to condition on at most so many gaps."""
    size, n_points = rough.band.shape
    return (
        n_points <= min(_MOST_POINTS_INVERTED, 200 + 4 * size * n_curves)
        and rough.band.dtype == torch.float64  # its differences cancel too much
        and 3 * most <= 2 * n_points
        and _is_few(most, rough)
    )


def _is_few(count: int, rough: RoughCovariance) -> bool:
    """Whether a dense factorisation at so many points costs less than a banded one at all K."""
    return count**2 <= 4 * rough.size * max(len(rough.band), 8)


class NoGaps(Restriction):
    """All curves share the factorisation of B."""

    def __init__(self, rough: RoughCovariance) -> None:
        self.band, self._cholesky = rough.band, rough.cholesky

    def log_det(self) -> Tensor:
        return self._cholesky.log_det()

    def solve(self, columns: Tensor) -> Tensor:
        return side_by_side(self._cholesky.solve, columns)

    def gram(self, factor: Tensor, curves: Tensor) -> Tensor:
        white = self._cholesky.whiten(torch.cat([factor, curves.mT], dim=1))
        of_factor, white = white.split([factor.shape[1], len(curves)], dim=1)
        return _bordered(of_factor.mT @ of_factor, white.mT @ of_factor, white.square().sum(0))

    def precision_diagonal(self) -> Tensor:
        return self._cholesky.inverse_band(0)[0]

    def gap_variance(self) -> Tensor:
        return torch.zeros_like(self.band[0])

    def extend(self, rough: Tensor) -> Tensor:
        return rough


class FewGaps(GapPrecision, Restriction):
    """With P = B⁻¹, B[S, S]⁻¹ is the Schur complement `P - P[:, M] P[M, M]⁻¹ P[M]`."""

    def __init__(self, rough: RoughCovariance, missing: Tensor, most: int) -> None:
        super().__init__(rough.inverse(), missing, most)
        self.band, self._whole = rough.band, rough.cholesky

    def log_det(self) -> Tensor:
        return self._whole.log_det() + 2 * self._root.diagonal(0, 1, 2).log().sum(1)

    def solve(self, columns: Tensor) -> Tensor:
        rows, size = self._precision[: self._size], self._size
        solved = (columns.mT @ rows).mT.expand(len(self._gaps), -1, -1)
        at_gaps = solved.take_along_dim(self._gaps[..., None], dim=1)
        weights = self._at_all_points(torch.cholesky_solve(at_gaps, self._root))
        return solved[:, :size] - (weights.mT @ rows[:, :size]).mT

    def gram(self, factor: Tensor, curves: Tensor) -> Tensor:
        padded = self._precision[: self._size]
        solved_factor, solved = (factor.mT @ padded).mT, curves @ padded
        columns = [solved_factor[self._gaps], solved.gather(1, self._gaps)[..., None]]
        white = solve_triangular(self._root, torch.cat(columns, -1), upper=False)
        solved_factor, solved = solved_factor[: self._size], solved[:, : self._size]
        whole = _bordered(factor.mT @ solved_factor, solved @ factor, (solved * curves).sum(1))
        return whole - white.mT @ white

    def kriging_errors(self, columns: Tensor, rank: int) -> tuple[Tensor, Tensor]:
        solved = self._precision[:, : self._size] @ columns
        white = solve_triangular(self._root, solved[self._gaps], upper=False)
        gram = columns[:, :rank].mT @ solved[: self._size] - white[..., :rank].mT @ white
        return self._at_all_points(solve_triangular(self._root.mT, white, upper=True)), gram

    def precision_diagonal(self) -> Tensor:
        columns, count = self._precision[:, : self._size], self._gaps.shape[1] * self._size
        parts = zip(in_chunks(self._root, count), in_chunks(self._gaps, count), strict=True)
        return columns.diagonal() - torch.cat([_explained(root, columns[at]) for root, at in parts])

    def gap_variance(self) -> Tensor:
        return self._at_all_points(_inverse_diagonal(self._root))[..., 0]


class FewSeen(Restriction):
    """A small dense factorisation for each curve, at the `most` points that it has."""

    def __init__(self, band: Tensor, missing: Tensor, most: int) -> None:
        self.band, self._points = band, SeenPoints(~missing, most, band.dtype)
        self._root = cholesky(self._points.blocks(resolvable(band)))

    def log_det(self) -> Tensor:
        return 2 * self._root.diagonal(0, 1, 2).log().sum(1)

    def solve(self, columns: Tensor) -> Tensor:
        white = solve_triangular(self._root, self._points.rows_of(columns), upper=False)
        return self._points.spread(solve_triangular(self._root.mT, white, upper=True))

    def gram(self, factor: Tensor, curves: Tensor) -> Tensor:
        columns = [self._points.rows_of(factor), self._points.take(curves)[..., None]]
        white = solve_triangular(self._root, torch.cat(columns, -1), upper=False)
        return white.mT @ white

    def precision_diagonal(self) -> Tensor:
        return self._points.spread(_inverse_diagonal(self._root))[..., 0]

    def gap_variance(self) -> Tensor:
        return self.band[0] - _explained(self._root, self._points.band_rows(self.band))


class MaskedBand(Restriction):
    """A banded factorisation for each curve, with rows of the identity at its gaps.

    It branches on no value, so it can be traced. Any leading dimensions may stand for n, in the
    band and the factor too, and they broadcast.
    """

    def __init__(self, band: Tensor, missing: Tensor, *, plain: bool = False) -> None:
        self.band, self._seen = resolvable(band), (~missing).to(band.dtype)
        masked = masked_band(self.band, self._seen, self._seen)
        self._cholesky = fastest_cholesky(masked, plain=plain)

    def log_det(self) -> Tensor:
        return self._cholesky.log_det()

    def solve(self, columns: Tensor) -> Tensor:
        return self._cholesky.solve(self._seen[..., None] * columns)

    def gram(self, factor: Tensor, curves: Tensor) -> Tensor:
        factor = (self._seen[..., None] * factor).expand(*curves.shape, -1)
        white = self._cholesky.whiten(torch.cat([factor, curves[..., None]], dim=-1))
        return white.mT @ white

    def precision_diagonal(self) -> Tensor:
        return self._cholesky.inverse_band(0)[..., 0, :]

    def gap_variance(self) -> Tensor:
        # Scale the row of gap i by a tiny δ instead of 0. Row i of the inverse is then -δ times
        # the kriging weights B[i, S] B[S, S]⁻¹, up to δ³, and only those within the band matter.
        variance = self.band[..., 0, :]
        delta = torch.finfo(variance.dtype).eps * variance.detach().rsqrt()
        coupled = masked_band(self.band, self._seen, self._seen + delta * (1 - self._seen))
        inverse = BandCholesky(coupled).inverse_band(coupled.shape[-2] - 1)
        off_diagonal = pad((inverse * coupled)[..., 1:, :], (0, 0, 1, 0))
        return variance + both_sides(off_diagonal).sum(-1) / delta.square()


def masked_band(band: Tensor, seen: Tensor, scale: Tensor) -> Tensor:
    """`diag(scale) B diag(scale) + diag(1 - seen)`: with `scale = seen`, the identity at gaps."""
    return add_diagonal(scaled_band(band, scale), 1 - seen[..., None, :])


def _bordered(shared: Tensor, side: Tensor, corner: Tensor) -> Tensor:
    """Symmetric matrices from (r, r), (n, r) and (n,): -> (n, r + 1, r + 1)."""
    last = torch.cat([side, corner[:, None]], dim=1)
    above = pad(shared, (0, 1)) + pad(side[..., None], (len(shared), 0))
    return torch.cat([above, last[:, None]], dim=1)


def _explained(root: Tensor, columns: Tensor) -> Tensor:
    """The diagonal of `columnsᵀ (root rootᵀ)⁻¹ columns`: (n, m, m), (n, m, K) -> (n, K)."""
    return solve_triangular(root, columns, upper=False).square().sum(1)


def _inverse_diagonal(root: Tensor) -> Tensor:
    """The diagonal of `(root rootᵀ)⁻¹`: (n, m, m) -> (n, m, 1)."""
    return _explained(root, torch.ones_like(root[0, 0]).diag())[..., None]
