"""The cliques of a band, and arithmetic on many small matrices at once.

A clique is a block `matrix[i : i + b + 1, i : i + b + 1]`. Here the batch comes last: bands are
(b + 1, K, B) and their n cliques (b + 1, b + 1, n, B). A few elementwise operations along the long
last axes take a fraction of the time of one small product or factorisation after another.
"""

import torch
from torch import Tensor


class Cliques:
    """Where the cliques lie in a band. In a band of square blocks, one starts at every block."""

    def __init__(self, size: int, n_points: int, block: int, device: torch.device) -> None:
        self.size, self.n_points = size, n_points
        index = torch.arange(size, device=device)
        first = (index - index[:, None]).abs() * n_points + torch.minimum(index, index[:, None])
        starts = torch.arange(0, n_points - size + 1, block, device=device)
        self.count = len(starts)
        self._places = (first[..., None] + starts).flatten()

    def take(self, band: Tensor) -> Tensor:
        """Copy out the cliques: (b + 1, K, B) -> (b + 1, b + 1, n, B)."""
        entries = select_rows(band.flatten(0, 1), self._places)
        return entries.view(self.size, self.size, -1, band.shape[-1])

    def add_up(self, blocks: Tensor) -> Tensor:
        """The symmetric part of the sum of blocks: (b + 1, b + 1, n, B) -> (b + 1, K, B)."""
        entries = blocks.flatten(0, 2)
        band = blocks.new_zeros(self.size * self.n_points, blocks.shape[-1])
        band.scatter_add_(0, self._places[:, None].expand_as(entries), entries)
        band[self.n_points :].mul_(0.5)
        return band.view(self.size, self.n_points, -1)

    def norm(self, band: Tensor) -> Tensor:
        """The Frobenius norm: (b + 1, K, B) -> (B,)."""
        squares = band.square().sum(1)
        return squares.sum(0).mul_(2).sub_(squares[0]).sqrt_()


def select_rows(matrix: Tensor, index: Tensor) -> Tensor:
    """`matrix[index]`. Indexing a vector is several times faster than a matrix of one column."""
    return matrix.squeeze(1).index_select(0, index).view(len(index), -1)


def product(first: Tensor, second: Tensor) -> Tensor:
    """The products of matrices (m, m, ...)."""
    columns, rows = first.unsqueeze(2).unbind(1), second.unbind()
    total = columns[0] * rows[0]
    for column, row in zip(columns[1:], rows[1:], strict=True):
        total.addcmul_(column, row)
    return total


def is_definite(matrices: Tensor) -> Tensor:
    """Whether elimination, which overwrites them, finds positive pivots: (m, m, N) -> (N,)."""
    for pivot in range(len(matrices) - 1):
        row = matrices[pivot, pivot + 1 :]
        rest = matrices[pivot + 1 :, pivot + 1 :]
        rest.addcmul_(row.unsqueeze(1), row / matrices[pivot, pivot], value=-1)
    return matrices.diagonal().T.amin(0) > 0


def inverse(matrices: Tensor) -> Tensor:
    """The inverses of positive definite matrices M, (m, m, ...).

    Eliminating M from [[M, I], [I, 0]] leaves -M⁻¹, and each pivot reaches only the next m rows.
    """
    size = len(matrices)
    work = matrices.new_zeros(2 * size, 2 * size, *matrices.shape[2:])
    work[:size, :size] = matrices
    work.diagonal(size).fill_(1)
    for pivot in range(size):
        reach = slice(pivot + 1, pivot + 1 + size)
        row = work[pivot, reach] * work[pivot, pivot].rsqrt()
        work[reach, reach].addcmul_(row.unsqueeze(1), row, value=-1)
    return -work[size:, size:]
