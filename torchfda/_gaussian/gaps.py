"""Grouping curves by their number of gaps, and filling those from a dense precision."""

from bisect import bisect_right
from collections.abc import Iterator

import torch
from torch import Tensor

from torchfda._linalg import cholesky, pad

_CHUNK_NUMBERS = 2**20
_FREE_PADDING = 2**14  # numbers, which cost less than the calls for another group


def by_count(flags: Tensor, free_padding: int = _FREE_PADDING) -> list[tuple[Tensor, int, int]]:
    """Groups of rows, with their fewest and most flags. Rows without any stay apart.

    Counts differ by little in a group, which limits padding.
    """
    ordered, order = flags.sum(1).sort(stable=True)
    counts, groups = ordered.tolist(), []
    stop, first = len(counts), bisect_right(counts, 0)
    while stop > 0:
        most = counts[stop - 1]
        start = max(bisect_right(counts, 0.6 * most), first) if most else 0
        if most and (start - first) * most**2 <= free_padding:
            start = first
        groups.append((order[start:stop], counts[start], most))
        stop = start
    return groups[::-1]


def in_chunks(rows: Tensor, numbers_each: int) -> tuple[Tensor, ...]:
    """Split `rows` so that the work on each part takes little memory."""
    size = _CHUNK_NUMBERS // numbers_each + 1
    return rows.split(size) if len(rows) > size else (rows,)


class GapPrecision:
    """A dense precision P at the gaps M of each of n curves, padded to `most`, and factored."""

    def __init__(self, precision: Tensor, missing: Tensor, most: int) -> None:
        # The padding points at spare values past the end, which are independent of the rest.
        self._size, self._precision = len(precision), pad(precision, (0, most, 0, most))
        self._precision.diagonal()[self._size :] = 1
        wanted = torch.constant_pad_nd(missing.float(), (0, most), 0.5)
        self._gaps = wanted.topk(most, dim=1, sorted=False).indices
        self._pairs = self._gaps[:, None].add(self._gaps[..., None], alpha=len(self._precision))
        self._root = cholesky(self._precision.take(self._pairs).mT)

    def extend(self, centred: Tensor) -> Tensor:
        """Put conditional means in place of the zeros at the gaps: (n, K) -> (n, K)."""
        pull = (centred @ self._precision[: self._size]).gather(1, self._gaps)[..., None]
        white = torch.linalg.solve_triangular(self._root, pull, upper=False)
        return centred - self._spread(white)

    def errors(self, noise: Tensor) -> Tensor:
        """Give standard `noise`, (n, K), the conditional covariance at the gaps alone."""
        at_gaps = pad(noise, (0, self._gaps.shape[1])).gather(1, self._gaps)
        return self._spread(at_gaps[..., None])

    def summed_covariance(self) -> Tensor:
        """The sum of the conditional covariances of the gaps, `P[M, M]⁻¹`: -> (K, K)."""
        blocks, total = torch.cholesky_inverse(self._root).mT, torch.zeros_like(self._precision)
        total.view(-1).index_add_(0, self._pairs.flatten(), blocks.flatten())
        return total[: self._size, : self._size]

    def _spread(self, white: Tensor) -> Tensor:
        values = torch.linalg.solve_triangular(self._root.mT, white, upper=True)[..., 0]
        zeros = values.new_zeros(len(values), len(self._precision))
        return zeros.scatter(1, self._gaps, values)[:, : self._size]


def gap_precisions(
    precision: Tensor, missing: Tensor, groups: list[tuple[Tensor, int, int]]
) -> Iterator[tuple[Tensor, GapPrecision]]:
    """For the rows of `groups` that have gaps, a few at a time."""
    for group, _, most in groups:
        for rows in in_chunks(group, most**2 + len(precision)) if most else ():
            yield rows, GapPrecision(precision, missing[rows], most)
