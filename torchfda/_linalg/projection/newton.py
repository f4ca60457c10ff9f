"""The cliques of a band, and the Schur complement system of an interior-point step.

A clique is a block `matrix[i : i + m, i : i + m]`, with m = b + 1. Bands are (B, m, K), and their n
cliques (B, n, m, m). The system has an unknown for each entry of the band, and two are coupled if a
clique holds both. Ordered by row, they make a band again, of m K unknowns and bandwidth m b.
"""

import torch
from torch import Tensor

from torchfda._linalg.cholesky import BandCholesky
from torchfda._linalg.lapack import LapackBandCholesky

_NUMBERS_IN_CACHE = 2**17
SHORTEST_AXIS = 64  # elementwise operations are slow along a shorter one


class Cliques:
    """Where the cliques lie in a band. In a band of square blocks, one starts at every block."""

    def __init__(self, size: int, n_points: int, block: int, device: torch.device) -> None:
        self.size, self.n_points, self.block = size, n_points, block
        lags = torch.arange(size, device=device)
        first = (lags - lags[:, None]).abs() * n_points + torch.minimum(lags, lags[:, None])
        starts = torch.arange(0, n_points - size + 1, block, device=device)
        self.places = starts[:, None, None] + first  # in the flattened band, (n, m, m)

        # Entry (i, i + j) meets (i + k, i + q), for k ≤ q. Within a row, each pair is listed once.
        j, k, q = torch.meshgrid(lags, lags, lags, indexing="ij")
        j, k, q = ((k <= q) & ((k > 0) | (j <= q))).nonzero().unbind(1)
        self.terms = (k * size + j) * size + q, (q * size + j) * size + k  # rows of `_sums`
        self.system_diagonals = size * (size - 1) + 1
        self.in_system = j * self.system_diagonals + k * size + q - k - j

    def take(self, bands: Tensor) -> Tensor:
        """Copy out the cliques: (B, m, K) -> (B, n, m, m)."""
        places = self.places.flatten().expand(len(bands), -1)
        return bands.flatten(1).gather(1, places).view(-1, *self.places.shape)

    def add_up(self, blocks: Tensor) -> Tensor:
        """The symmetric part of the sum of blocks, each in its place: (B, n, m, m) -> (B, m, K)."""
        bands = blocks.new_zeros(len(blocks), self.size * self.n_points)
        bands.scatter_add_(1, self.places.flatten().expand(len(blocks), -1), blocks.flatten(1))
        bands[:, self.n_points :].mul_(0.5)
        return bands.view(-1, self.size, self.n_points)


class NewtonSystem:
    """The map D -> D + add_up(left @ take(D) @ right), factored.

    `left` and `right` are positive semidefinite, (B, n, m, m). A matrix that rounding has made
    indefinite gets NaN for its solutions.
    """

    def __init__(self, cliques: Cliques, left: Tensor, right: Tensor) -> None:
        size, n_points, batch = cliques.size, cliques.n_points, len(left)
        # With the batch last, the sums run along long axes.
        sides = left.new_zeros(2, size, size, size - 1 + n_points, batch)
        present = torch.stack([left, right / 2]).permute(0, 3, 4, 2, 1)
        sides[:, :, :, size - 1 : n_points : cliques.block] = present
        rows = left.new_zeros(batch, n_points, size * cliques.system_diagonals)
        at_once = -(-max(_NUMBERS_IN_CACHE // size**3, SHORTEST_AXIS) // batch)
        for first in range(0, n_points, at_once):
            sums = _sums(sides[:, :, :, first : first + at_once + size - 1].flatten(3), batch)
            one, other = (sums.index_select(0, terms) for terms in cliques.terms)
            entries = one.add_(other).view(len(one), -1, batch).permute(2, 1, 0)
            rows[:, first : first + at_once, cliques.in_system] = entries
        band = rows.view(batch, n_points * size, -1).mT
        lapack = band.is_cpu
        self._cholesky = LapackBandCholesky(band, overwrite=True) if lapack else BandCholesky(band)

    def solve(self, bands: Tensor) -> Tensor:
        """Invert the map: (B, m, K) -> (B, m, K)."""
        unknowns = self._cholesky.solve(bands.mT.reshape(len(bands), -1, 1).nan_to_num(0, 0, 0))
        solution = unknowns.reshape(bands.mT.shape).mT.contiguous()
        solution[:, 0].mul_(2)  # the unknowns are halved on the diagonal, which keeps the symmetry
        return solution


def _sums(sides: Tensor, batch: int) -> Tensor:
    """For each row i, L[i, i + k] R[i + j, i + q] + R[i, i + k] L[i + j, i + q] over its cliques.

    `sides` has the L and R that start at r rows and the b before: (2, b + 1, b + 1, (b + r) B). The
    result, with the identity's share, has a row for each (k, j, q): ((b + 1)³, r B).
    """
    size = sides.shape[1]
    length = sides.shape[-1] - (size - 1) * batch
    sums = sides.new_zeros(size, size, size, length)
    sums[0].diagonal().fill_(1)
    for back in range(size):
        start, reach = (size - 1 - back) * batch, size - back
        corners = sides[:, back:, back:, start : start + length]
        left, right = corners.unbind()
        left_row, right_row = corners[:, 0, :, None, None].unbind()
        sums[:reach, :reach, :reach].addcmul_(left_row, right).addcmul_(right_row, left)
    return sums.view(-1, length)
