"""Positive definite block-tridiagonal matrices whose blocks beside the diagonal are diagonal.

Cyclic reduction suits any device, but fills those blocks in. On a CPU, LAPACK's banded
factorisation takes them in order with a fifth of the arithmetic (`python -m benchmarks.routes`).
"""

from typing import Protocol

import torch
from torch import Tensor

from torchfda._linalg.band import pad
from torchfda._linalg.cholesky import BandCholesky
from torchfda._linalg.lapack import LapackBandCholesky


class BlockTridiagonal(Protocol):
    """c matrices A, factored, each with N blocks of m rows."""

    def solve(self, vectors: Tensor) -> Tensor:
        """A⁻¹ vectors: (c, N, m) -> (c, N, m)."""

    def inverse_diagonals(self) -> tuple[Tensor, Tensor]:
        """The diagonals of the blocks A⁻¹[i, i], (c, N, m), and A⁻¹[i + 1, i], (c, N - 1, m)."""


def factor_block_tridiagonal(blocks: Tensor, links: Tensor) -> BlockTridiagonal:
    """Factor the matrices of `Σ x[i]ᵀ blocks[i] x[i] + Σ links[i] · (x[i + 1] - x[i])²`.

    Shapes are (c, N, m, m) and (c, N - 1, m).
    """
    return (LapackTridiagonal if blocks.is_cpu else CyclicTridiagonal)(blocks, links)


def at_both_ends(links: Tensor, sign: int) -> Tensor:
    """`links[i - 1] + sign * links[i]` for each block i: (c, N - 1, m) -> (c, N, m)."""
    return pad(links, (0, 0, 1, 0)).add(pad(links, (0, 0, 0, 1)), alpha=sign)


class CyclicTridiagonal:
    """A `BlockTridiagonal` by cyclic reduction."""

    def __init__(self, blocks: Tensor, links: Tensor) -> None:
        diagonal, self._size = blocks + at_both_ends(links, 1).diag_embed(), blocks.shape[-1]
        self._cholesky = BandCholesky.of_blocks(diagonal, (-links).diag_embed(), check=False)

    def solve(self, vectors: Tensor) -> Tensor:
        return self._cholesky.solve(vectors.reshape(len(vectors), -1, 1)).reshape(vectors.shape)

    def inverse_diagonals(self) -> tuple[Tensor, Tensor]:
        own, with_next = self._cholesky.inverse_blocks(self._size)
        return own.diagonal(0, 2, 3), with_next.diagonal(0, 2, 3)


class LapackTridiagonal:
    """A `BlockTridiagonal` by LAPACK, which takes the c matrices as one long band."""

    def __init__(self, blocks: Tensor, links: Tensor) -> None:
        size = blocks.shape[-1]
        self._links = pad(links, (0, 0, 0, 1))  # a zero link separates the c matrices
        # With one more place to a row, each row starts at its diagonal, as LAPACK wants it.
        band = pad(blocks.flatten(2), (0, size)).unflatten(2, (size, size + 1))
        band *= blocks.new_ones(size, size + 1).triu(1).flip(1)
        band[..., 0] += at_both_ends(links, 1)
        band[..., -1] = -self._links
        self._cholesky = LapackBandCholesky(band.flatten(0, 2).mT, overwrite=True)

    def solve(self, vectors: Tensor) -> Tensor:
        return self._cholesky.solve(vectors.reshape(-1, 1)).view(vectors.shape)

    def inverse_diagonals(self) -> tuple[Tensor, Tensor]:
        """Takahashi's recurrence, `S[i] = W[i] + M[i] S[i + 1] M[i]ᵀ`, for S[i] = A⁻¹[i, i].

        W[i] is the inverse of the i-th pivot block, and the gain M[i] is W[i] diag(links[i]).
        """
        shape, size = self._links.shape, self._links.shape[-1]
        rows = self._cholesky.root.mT.view(-1, size * (size + 1))
        roots = rows[:, : size * size].unflatten(1, (size, size)).mT
        inverse = torch.cholesky_inverse(roots).mT
        gains = inverse * self._links.view(-1, 1, size)
        blocks, after = inverse.numpy(), inverse[-1].numpy()
        for block, gain in zip(blocks[-2::-1], gains.numpy()[-2::-1], strict=False):
            block += gain.dot(after).dot(gain.T)
            after = block
        with_next = pad(torch.linalg.vecdot(gains[:-1], inverse[1:]), (0, 0, 0, 1))
        return inverse.diagonal(0, 1, 2).reshape(shape), with_next.view(shape)[:, :-1]
