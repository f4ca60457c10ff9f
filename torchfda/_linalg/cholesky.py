"""Cholesky factorisation of banded matrices by cyclic reduction.

A band is block-tridiagonal. So is the Schur complement of every second block, at half the size, so
log K batched steps do the work on any device and under autograd. The last few blocks are factored
as one dense matrix, which is all that happens to a small one.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._linalg.band import block_rows, pad, to_band, to_dense, unshear
from torchfda._linalg.precision import for_fitting

# Below this many rows one dense factorisation costs less than the calls of another level. A batch
# shares those calls, so it is reduced further.
_DENSE_ROWS, _DENSE_ROWS_IN_BATCH = 192, 48
_MIN_BLOCK = 8


def cholesky(matrices: Tensor) -> Tensor:
    """Lower Cholesky factors. A failure gives NaN, since an error would need a GPU sync."""
    if matrices.is_mps:  # where torch 2.6 has no kernel for it
        return cholesky(matrices.cpu()).to(matrices.device)
    root, failed = torch.linalg.cholesky_ex(matrices)
    root = root.clone() if root.requires_grad else root
    root.diagonal(0, -2, -1).masked_fill_(failed.bool()[..., None], torch.nan)
    return root


class _Level(NamedTuple):
    """The elimination of h + 1 even blocks, which leaves the h odd blocks between them."""

    whitener: Tensor  # (..., h + 1, m, m): inverse Cholesky factors of the even blocks
    before: Tensor  # (..., h, m, m): whitened coupling of each odd block to the even one before
    after: Tensor  # (..., h, m, m): and to the even one after


class BandCholesky:
    """A = F Fᵀ from a band, (..., b + 1, K), in time linear in K.

    A matrix that is not positive definite gives NaN in solves and determinants.
    """

    def __init__(self, band: Tensor) -> None:
        size, n_levels, n_blocks = _plan(band)
        if n_levels:
            self._levels, remainder = _reduce(block_rows(band, size, n_blocks), n_levels)
        else:
            self._levels, remainder = [], to_dense(band)
        self._tail, self._n_rows = cholesky(remainder), band.shape[-1]
        self.n_white = size * n_blocks if n_levels else self._n_rows

    @property
    def dense_factor(self) -> Tensor | None:
        """F, if the matrix is small enough to have been factored as a whole."""
        return None if self._levels else self._tail

    def log_det(self) -> Tensor:
        """log det A: -> (...)."""
        total = self._tail.diagonal(0, -2, -1).log().sum(-1)
        for level in self._levels:
            total = total - level.whitener.diagonal(0, -2, -1).log().sum((-2, -1))
        return 2 * total

    def whiten(self, columns: Tensor) -> Tensor:
        """F⁻¹ columns: (..., K, p) -> (..., n_white, p), reordered and with some rows of zeros."""
        spare = self.n_white - self._n_rows
        rest = pad(columns, (0, 0, 0, spare)) if spare else columns
        parts = []
        for whitener, before, after in self._levels:
            blocks = rest.unflatten(-2, (2 * before.shape[-3] + 1, whitener.shape[-1]))
            white = whitener @ blocks[..., ::2, :, :]
            coupled = before.mT @ white[..., :-1, :, :] + after.mT @ white[..., 1:, :, :]
            rest = (blocks[..., 1::2, :, :] - coupled).flatten(-3, -2)
            parts.append(white.flatten(-3, -2))
        last = torch.linalg.solve_triangular(self._tail, rest, upper=False)
        return torch.cat([*parts, last], dim=-2) if parts else last

    def whiten_transposed(self, white: Tensor) -> Tensor:
        """F⁻ᵀ white: (..., n_white, p) -> (..., K, p)."""
        if not self._levels:
            return torch.linalg.solve_triangular(self._tail.mT, white, upper=True)
        start = self.n_white - self._tail.shape[-1]
        rest = torch.linalg.solve_triangular(self._tail.mT, white[..., start:, :], upper=True)
        for whitener, before, after in reversed(self._levels):
            count, size = whitener.shape[-3:-1]
            start -= count * size
            even = white[..., start : start + count * size, :].unflatten(-2, (count, size))
            odd = rest.unflatten(-2, (count - 1, size))
            even = whitener.mT @ (even - _pad(before @ odd, 0, 1) - _pad(after @ odd, 1, 0))
            rest = _interleave(even, odd).flatten(-3, -2)
        return rest[..., : self._n_rows, :]

    def solve(self, columns: Tensor) -> Tensor:
        """A⁻¹ columns: (..., K, p) -> (..., K, p)."""
        return self.whiten_transposed(self.whiten(columns))

    def inverse_band(self, bandwidth: int) -> Tensor:
        """Selected inversion by Takahashi's recurrence: a band of A⁻¹ no wider than that of A."""
        tail = torch.cholesky_inverse(for_fitting(self._tail)).to(self._tail.device)
        if not self._levels:
            return to_band(tail, bandwidth)
        size = self._levels[0].whitener.shape[-1]
        tail = tail.unflatten(-1, (-1, size)).unflatten(-3, (-1, size))
        diagonal, below = (tail.diagonal(-lag, -4, -2).movedim(-1, -3) for lag in (0, 1))
        for whitener, before, after in reversed(self._levels):
            on_next = whitener.mT @ _pad(before, 0, 1)
            on_last = whitener.mT @ _pad(after, 1, 0)
            across = _pad(below, 1, 1)
            with_next = -(on_next @ _pad(diagonal, 0, 1) + on_last @ across.mT)
            with_last = -(on_next @ across + on_last @ _pad(diagonal, 1, 0))
            even = whitener.mT @ whitener - with_next @ on_next.mT - with_last @ on_last.mT
            pairs = [with_next[..., :-1, :, :].mT, with_last[..., 1:, :, :]]
            diagonal, below = _interleave(even, diagonal), torch.stack(pairs, -3).flatten(-4, -3)
        strips = torch.cat([diagonal, _pad(below, 0, 1).mT], dim=-1)
        return unshear(strips, bandwidth + 1).flatten(-3, -2)[..., : self._n_rows, :].mT


def lower_root(band: Tensor) -> Tensor:
    """The band of the lower triangular G with `G Gᵀ = A`, both (b + 1, K).

    Cyclic reduction reorders the rows, so this factors them in order, a dense block at a time.
    """
    bandwidth, step = len(band) - 1, max(len(band), _DENSE_ROWS)
    parts, below = [], band.new_zeros(0, 0)
    for start in range(0, band.shape[1], step):
        block = to_dense(band[:, start : start + step + bandwidth])
        root = cholesky(block - pad(below @ below.mT, (0, len(block) - len(below)) * 2))
        parts.append(to_band(root, bandwidth)[:, :step])
        below = root[step:, :step]
    return torch.cat(parts, dim=1)


def is_factored_densely(band: Tensor) -> bool:
    """Whether a band is too small for any level of reduction."""
    return _plan(band)[1] == 0


def _plan(band: Tensor) -> tuple[int, int, int]:
    """The block size, the number of levels, and a padded block count that is odd at every level."""
    size, batched = max(band.shape[-2] - 1, _MIN_BLOCK), band.shape[:-2].numel() > 1
    dense_blocks = max((_DENSE_ROWS_IN_BATCH if batched else _DENSE_ROWS) // size, 3)
    n_levels, n_blocks = 0, -(-band.shape[-1] // size)
    while n_blocks >> n_levels > dense_blocks:
        n_levels += 1
    return size, n_levels, ((n_blocks >> n_levels) + 1 << n_levels) - 1


def _reduce(rows: Tensor, n_levels: int) -> tuple[list[_Level], Tensor]:
    """Eliminate `n_levels` times in `block_rows`. Return the levels and the dense remainder."""
    upper, beside = rows.chunk(2, dim=-1)
    diagonal, below, levels = upper + upper.triu(1).mT, beside[..., :-1, :, :].mT, []
    eye = torch.eye(rows.shape[-2], dtype=rows.dtype, device=rows.device)
    for _ in range(n_levels):
        root = cholesky(diagonal[..., ::2, :, :])
        whitener = torch.linalg.solve_triangular(root, eye, upper=False)
        before = whitener[..., :-1, :, :] @ below[..., ::2, :, :].mT
        after = whitener[..., 1:, :, :] @ below[..., 1::2, :, :]
        diagonal = diagonal[..., 1::2, :, :] - before.mT @ before - after.mT @ after
        below = -before[..., 1:, :, :].mT @ after[..., :-1, :, :]
        levels.append(_Level(whitener, before, after))
    lower = torch.diag_embed(below.movedim(-3, -1), -1, -4, -2).flatten(-2).flatten(-3, -2)
    middle = torch.diag_embed(diagonal.movedim(-3, -1), 0, -4, -2).flatten(-2).flatten(-3, -2)
    return levels, middle + lower + lower.mT


def _pad(blocks: Tensor, front: int, back: int) -> Tensor:
    return pad(blocks, (0, 0, 0, 0, front, back))


def _interleave(even: Tensor, odd: Tensor) -> Tensor:
    return torch.stack([even, _pad(odd, 0, 1)], dim=-3).flatten(-4, -3)[..., :-1, :, :]
