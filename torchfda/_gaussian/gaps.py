"""Curves with gaps as batches of small dense blocks: at their gaps, or at their seen points."""

from bisect import bisect_right
from collections.abc import Iterator

import torch
from torch import Tensor

from torchfda._linalg import cholesky, pad

_CHUNK_NUMBERS = 2**20
_FREE_PADDING = 2**14  # numbers, which cost less than the calls for another group


def by_count(
    flags: Tensor, free_padding: int = _FREE_PADDING, ratio: float = 0.6
) -> list[tuple[Tensor, int, int]]:
    """Group the rows of `flags`, (n, K), by counts within a `ratio`, which limits padding.

    Each group comes with its least and greatest count. Rows without any flag stay apart.
    """
    ordered, order = flags.sum(1).sort(stable=True)
    counts, groups = ordered.tolist(), []
    stop, first = len(counts), bisect_right(counts, 0)
    while stop > 0:
        most = counts[stop - 1]
        start = max(bisect_right(counts, ratio * most), first) if most else 0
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
    """A dense precision P at the gaps M of each of n curves, padded to `most`, and factored.

    Given the rest of a centred curve x, its gaps have mean `-P[M, M]⁻¹ P[M] x`, with x zero at M,
    and covariance `P[M, M]⁻¹`.
    """

    def __init__(self, precision: Tensor, missing: Tensor, most: int) -> None:
        # The padding points at spare values past the end, which are independent of the rest.
        self._size, self._precision = len(precision), pad(precision, (0, most, 0, most))
        self._precision.diagonal()[self._size :] = 1
        wanted = torch.constant_pad_nd(missing.float(), (0, most), 0.5)
        self._gaps = wanted.topk(most, dim=1, sorted=False).indices
        self._pairs = self._gaps[:, None].add(self._gaps[..., None], alpha=len(self._precision))
        self._root = cholesky(_take(self._precision, self._pairs).mT)

    def extend(self, centred: Tensor) -> Tensor:
        """Put conditional means in place of the zeros at the gaps: (n, K) -> (n, K)."""
        weighted = (centred @ self._precision[: self._size]).gather(1, self._gaps)[..., None]
        white = torch.linalg.solve_triangular(self._root, weighted, upper=False)
        return centred - self._unwhitened(white)

    def errors(self, noise: Tensor) -> Tensor:
        """Give standard `noise`, (n, K), the conditional covariance at the gaps alone."""
        at_gaps = pad(noise, (0, self._gaps.shape[1])).gather(1, self._gaps)
        return self._unwhitened(at_gaps[..., None])

    def summed_covariance(self) -> Tensor:
        """The sum of the conditional covariances of the gaps, `P[M, M]⁻¹`: -> (K, K)."""
        blocks, total = torch.cholesky_inverse(self._root).mT, torch.zeros_like(self._precision)
        total.view(-1).index_add_(0, self._pairs.flatten(), blocks.flatten())
        return total[: self._size, : self._size]

    def _unwhitened(self, white: Tensor) -> Tensor:
        values = torch.linalg.solve_triangular(self._root.mT, white, upper=True)
        return self._at_all_points(values)[..., 0]

    def _at_all_points(self, rows: Tensor) -> Tensor:
        """Put rows at the gaps, and zeros elsewhere: (n, m, p) -> (n, K, p)."""
        return _scattered(rows, self._gaps, len(self._precision))[:, : self._size]


def gap_precisions(
    precision: Tensor, missing: Tensor, groups: list[tuple[Tensor, int, int]]
) -> Iterator[tuple[Tensor, GapPrecision]]:
    """Yield rows with gaps, a few at a time from the `groups` of `by_count`, and their blocks."""
    for group, _, most in groups:
        for rows in in_chunks(group, most**2 + len(precision)) if most else ():
            yield rows, GapPrecision(precision, missing[rows], most)


class SeenPoints:
    """The seen points of n curves of N values, padded to the same number m.

    `index`, (n, m), lists them, and `kept` is 1 at a seen point and 0 in the padding.
    """

    def __init__(self, seen: Tensor, most: int, dtype: torch.dtype) -> None:
        self._n_points = seen.shape[1]
        self.kept, self.index = seen.to(dtype).topk(most, dim=1)
        self._layouts: dict[int, Tensor] = {}

    def take(self, curves: Tensor) -> Tensor:
        """The values of each curve: (n, N) -> (n, m)."""
        return curves.gather(1, self.index) * self.kept

    def spread(self, rows: Tensor) -> Tensor:
        """Undo `rows_of` for each curve, with zeros at its gaps: (n, m, p) -> (n, N, p)."""
        return _scattered(rows * self.kept[..., None], self.index, self._n_points)

    def band_rows(self, band: Tensor) -> Tensor:
        """The rows of a banded matrix at the points of each curve: -> (n, m, N)."""
        first, second = self.index[..., None], torch.arange(self._n_points, device=band.device)
        lags = (first - second).abs()
        entries = band[lags.clamp_max(len(band) - 1), first.minimum(second)]
        return entries * (lags < len(band)) * self.kept[..., None]

    def rows_of(self, columns: Tensor) -> Tensor:
        """The rows at the points of each curve: (N, p) or (n, N, p) -> (n, m, p)."""
        if columns.ndim == 2:
            rows = columns.index_select(0, self.index.flatten()).unflatten(0, self.index.shape)
        else:
            rows = columns.take_along_dim(self.index[..., None], dim=1)
        return rows * self.kept[..., None]

    def summed_rows(self, rows: Tensor) -> Tensor:
        """The transpose of `rows_of`, for rows that are zero in the padding."""
        zeros = rows.new_zeros(self._n_points, rows.shape[-1])
        return zeros.index_add_(0, self.index.flatten(), rows.flatten(0, 1))

    def blocks(self, band: Tensor) -> Tensor:
        """A banded matrix at the points of each curve, (n, m, m), padded with the identity."""
        entries = _take(pad(band.flatten(), (0, 1)), self._layout(len(band)))
        entries.diagonal(0, 1, 2).add_(1 - self.kept)
        return entries

    def summed_band(self, blocks: Tensor, size: int) -> Tensor:
        """The band, (size, N), of the sum of symmetric `blocks`."""
        totals = blocks.new_zeros(size * self._n_points + 1)
        totals.index_add_(0, self._layout(size).flatten(), blocks.flatten())
        band = totals[:-1].view(size, -1)
        band[1:] /= 2
        return band

    def _layout(self, size: int) -> Tensor:
        """Where each pair stands in a flat band, or one place past its end."""
        if size not in self._layouts:
            first, second = self.index[..., None], self.index[:, None]
            lags = (first - second).abs()
            inside = (lags < size) & (self.kept[..., None] * self.kept[:, None] > 0)
            places = lags * self._n_points + first.minimum(second)
            self._layouts = {size: places.where(inside, size * self._n_points)}
        return self._layouts[size]


def _take(values: Tensor, places: Tensor) -> Tensor:
    """`values.take(places)`, which MPS lacks."""
    return values.flatten().gather(0, places.flatten()).view(places.shape)


def _scattered(rows: Tensor, index: Tensor, size: int) -> Tensor:
    """Put `rows`, (n, m, p), at `index`, (n, m), among zeros: -> (n, size, p)."""
    zeros = rows.new_zeros(len(rows), size, rows.shape[-1])
    return zeros.scatter(1, index[..., None].expand_as(rows), rows)
