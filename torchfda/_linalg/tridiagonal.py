"""Positive definite block-tridiagonal matrices whose blocks beside the diagonal are diagonal.

With blocks of m rows, such a matrix is a band of bandwidth m. Cyclic reduction suits any device,
but on a CPU LAPACK needs a fifth of the arithmetic (`python -m benchmarks.routes`).
"""

import torch
from torch import Tensor

from torchfda._linalg.band import pad
from torchfda._linalg.cholesky import BandCholesky
from torchfda._linalg.lapack import LapackBandCholesky


class CyclicTridiagonal:
    """The c matrices A of `Σ x[i]ᵀ blocks[i] x[i] + Σ links[i] · (x[i + 1] - x[i])²`, factored.

    `blocks` is (c, N, m, m), and `links` (c, N - 1, m).
    """

    def __init__(self, blocks: Tensor, links: Tensor) -> None:
        self._shape, size = blocks.shape[:-1], blocks.shape[-1]
        self._links = pad(links, (0, 0, 0, 1))  # a zero link separates the c matrices
        # With one more place to a row, each row starts at its diagonal, as in band storage.
        band = pad(blocks.flatten(2), (0, size)).unflatten(2, (size, size + 1))
        band *= blocks.new_ones(size, size + 1).triu(1).flip(1)
        band[..., 0] += at_both_ends(links, 1)
        band[..., -1] = -self._links
        self._cholesky = self._factored(band.flatten(0, 2).mT)

    def solve(self, vectors: Tensor) -> Tensor:
        """A⁻¹ vectors: (c, N, m) -> (c, N, m)."""
        return self._cholesky.solve(vectors.reshape(-1, 1)).reshape(self._shape)

    def inverse_diagonals(self) -> tuple[Tensor, Tensor]:
        """The diagonals of the blocks A⁻¹[i, i], (c, N, m), and A⁻¹[i + 1, i], (c, N - 1, m)."""
        inverse = self._cholesky.inverse_band(self._shape[-1]).unflatten(1, self._shape)
        return inverse[0], inverse[-1, :, :-1]

    def _factored(self, band: Tensor) -> BandCholesky | LapackBandCholesky:
        return BandCholesky(band)


class LapackTridiagonal(CyclicTridiagonal):
    """The same system, factored by LAPACK."""

    _cholesky: LapackBandCholesky

    def inverse_diagonals(self) -> tuple[Tensor, Tensor]:
        """Takahashi's recurrence, `S[i] = W[i] + M[i] S[i + 1] M[i]ᵀ`, for S[i] = A⁻¹[i, i].

        W[i] is the inverse of the i-th pivot block, and the gain M[i] is W[i] diag(links[i]).
        Knowing that the links are diagonal makes this twice as fast as `inverse_band`.
        """
        shape, size = self._shape, self._shape[-1]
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

    def _factored(self, band: Tensor) -> LapackBandCholesky:
        return LapackBandCholesky(band, overwrite=True)


def factor_block_tridiagonal(blocks: Tensor, links: Tensor) -> CyclicTridiagonal:
    """Factor such a system in the way that suits its device."""
    return (LapackTridiagonal if blocks.is_cpu else CyclicTridiagonal)(blocks, links)


def at_both_ends(links: Tensor, sign: int) -> Tensor:
    """`links[i - 1] + sign * links[i]` for each block i: (c, N - 1, m) -> (c, N, m)."""
    return pad(links, (0, 0, 1, 0)).add(pad(links, (0, 0, 0, 1)), alpha=sign)
