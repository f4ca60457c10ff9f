"""The few points at which each curve was seen, as small dense blocks."""

import torch
from torch import Tensor


class SeenPoints:
    """The points of n curves, padded to the same number m."""

    def __init__(self, seen: Tensor, most: int, dtype: torch.dtype) -> None:
        self._n_points = seen.shape[1]
        self.kept, self._index = seen.to(dtype).topk(most, dim=1)
        self._layouts: dict[int, Tensor] = {}

    def take(self, curves: Tensor) -> Tensor:
        """The values of each curve: (n, N) -> (n, m)."""
        return curves.gather(1, self._index) * self.kept

    def spread(self, rows: Tensor) -> Tensor:
        """Undo `rows_of` for each curve, with zeros at its gaps: (n, m, p) -> (n, N, p)."""
        zeros = rows.new_zeros(len(rows), self._n_points, rows.shape[-1])
        return zeros.scatter(1, self._index[..., None].expand_as(rows), rows * self.kept[..., None])

    def band_rows(self, band: Tensor) -> Tensor:
        """The rows of a banded matrix at the points of each curve: -> (n, m, N)."""
        first, second = self._index[..., None], torch.arange(self._n_points, device=band.device)
        lags = (first - second).abs()
        entries = band[lags.clamp_max(len(band) - 1), first.minimum(second)]
        return entries * (lags < len(band)) * self.kept[..., None]

    def rows_of(self, columns: Tensor) -> Tensor:
        """(N, p), or (n, N, p) -> (n, m, p)."""
        if columns.ndim == 2:
            rows = columns.index_select(0, self._index.flatten()).unflatten(0, self._index.shape)
        else:
            rows = columns.take_along_dim(self._index[..., None], dim=1)
        return rows * self.kept[..., None]

    def summed_rows(self, rows: Tensor) -> Tensor:
        """The transpose of `rows_of`, for rows that are zero in the padding."""
        zeros = rows.new_zeros(self._n_points, rows.shape[-1])
        return zeros.index_add_(0, self._index.flatten(), rows.flatten(0, 1))

    def blocks(self, band: Tensor) -> Tensor:
        """A banded matrix at the points of each curve, (n, m, m), padded with the identity."""
        entries = torch.cat([band.flatten(), band.new_zeros(1)]).take(self._layout(len(band)))
        return entries + (1 - self.kept).diag_embed()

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
            first, second = self._index[..., None], self._index[:, None]
            lags = (first - second).abs()
            inside = (lags < size) & (self.kept[..., None] * self.kept[:, None] > 0)
            places = lags * self._n_points + first.minimum(second)
            self._layouts = {size: places.where(inside, size * self._n_points)}
        return self._layouts[size]
