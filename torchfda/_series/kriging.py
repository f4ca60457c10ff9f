"""Kriging of the gaps of a series, a tile at a time, in time linear in its length.

A tile is conditioned on a window of cells: single values near it, and means over ever longer
stretches farther off. The series is stationary, so all windows share one covariance.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchfda._gaussian import by_count, in_chunks
from torchfda._series.spectrum import LONGEST_MEMORY, WEEK, fit_kernel_weights, kernels

_FEWEST_CYCLES = 5  # the mean of fewer would absorb their noise, so it is left to the kernels
_TILE = 24  # steps
_TILES_AT_ONCE = 2048
_NEAR_PERIODS, _CELLS_PER_PERIOD = 3, 24  # so far, cells are short enough to show a period's shape
_NUGGET = 0.02  # the share of the variance within a cell that is its error, as it may have gaps


def krige_series(series: Tensor, period: int) -> tuple[Tensor, Tensor]:
    """The conditional mean and standard deviation of a series, (c, T), at its gaps."""
    # A phase that never varies, such as the night of a solar panel, tells nothing about the rest.
    rows = series.unflatten(1, (-1, period))
    usual, n_seen = rows.nanmedian(1, keepdim=True).values, (~rows.isnan()).sum(1, keepdim=True)
    varies = (rows - usual).nan_to_num().any(1, keepdim=True) | (n_seen < WEEK)
    usual, varies = (x.expand_as(rows).flatten(1) for x in (usual, varies))

    mean = series.nanmean(1, keepdim=True) + _cycle(series, period)
    mean = mean + _cycle(series - mean, WEEK * period)
    sizes = (series - mean).abs()
    typical = sizes.nanmean(1, keepdim=True)
    scale = (typical + _cycle(sizes, period)).maximum(typical / 20)
    standard = ((series - mean) / scale.where(scale > 0, 1)).where(varies, torch.nan)
    filled, variance = _krige(standard, series.isnan(), period)
    deviation = scale * (variance * _volatility(standard, period)).sqrt()
    return (mean + scale * filled).where(varies, usual), deviation * varies


def _means(series: Tensor, starts: Tensor, stops: Tensor) -> tuple[Tensor, Tensor]:
    """The means of the seen values in these stretches, and their counts: (c, T) -> (c, ...)."""
    totals = pad(torch.stack([series.nan_to_num(), (~series.isnan()).to(series)]).cumsum(2), (1, 0))
    ends = series.shape[1]
    sums, counts = totals[..., stops.clamp(0, ends)] - totals[..., starts.clamp(0, ends)]
    return sums / counts, counts


def _moving_mean(series: Tensor, width: int) -> Tensor:
    starts = torch.arange(series.shape[1], device=series.device) - width // 2
    return _means(series, starts, starts + width)[0]


def _cycle(series: Tensor, period: int) -> Tensor:
    """The periodic part about a moving level, with each harmonic shrunk by its standard error."""
    length, cycle = series.shape[1], torch.zeros_like(series)
    for _ in range(3 if length >= _FEWEST_CYCLES * period else 0):  # backfitting
        rest = series - _moving_mean(series - cycle, period)
        rows = pad(rest, (0, -length % period), value=torch.nan).unflatten(1, (-1, period))
        count, mean = (~rows.isnan()).sum(1, keepdim=True), rows.nanmean(1, keepdim=True)
        errors = ((rows - mean) / (count * (count - 1)).to(rows).sqrt()).nan_to_num(0, 0, 0)
        noise = torch.fft.rfft(errors).abs().square().sum(1, keepdim=True)
        noise = avg_pool1d(noise, 3, 1, 1, count_include_pad=False)
        harmonics = torch.fft.rfft(mean.nan_to_num())
        shrinkage = (1 - 2 * noise / harmonics.abs().square()).nan_to_num().clamp(0, 1)
        cycle = torch.fft.irfft(harmonics * shrinkage, period)[:, 0].tile(rows.shape[1])[:, :length]
    # One more cycle may be lost.
    return cycle * ((~series.isnan()).sum(1, keepdim=True) >= (_FEWEST_CYCLES - 1) * period)


def _volatility(series: Tensor, period: int) -> Tensor:
    """A factor for the variance: halfway from 1 to how much the periods nearby move, relatively."""
    moves = pad(series.diff().abs(), (1, 0), value=torch.nan)
    ratio = _moving_mean(moves, 2 * _NEAR_PERIODS * period) / moves.nanmean(1, keepdim=True)
    return (1 + ratio.nan_to_num(1.0).square()) / 2


def _cell_edges(period: int, length: int) -> list[int]:
    """From the start of a tile."""
    offsets, widest = [0], -(-period // _CELLS_PER_PERIOD)
    while (last := offsets[-1]) < min(length, 2 * LONGEST_MEMORY * period):
        is_near = last < _NEAR_PERIODS * period
        offsets.append(last + (min(max(last // 6, 1), widest) if is_near else last // 2))
    return [*(-x for x in offsets[::-1]), *range(1, _TILE), *(_TILE + x for x in offsets)]


def _cell_covariance(weights: Tensor, edges: Tensor, period: int) -> Tensor:
    """Of the M cell means of all channels, (c M, c M), from the kernels summed twice."""
    lags = torch.arange(int(edges[-1] - edges[0]) + 1, dtype=weights.dtype, device=weights.device)
    shapes = kernels(lags, period)
    summed = pad((shapes.cumsum(1) - shapes[:, :1] / 2).cumsum(1), (1, 0))
    cells = -summed[:, (edges[:, None] - edges).abs()].diff(dim=1).diff(dim=2)
    cells = cells / edges.diff() / edges.diff()[:, None]
    cells = cells + (_NUGGET * (1 - cells.diagonal(0, 1, 2))).diag_embed()
    covariance = torch.einsum("jab,jst->asbt", weights, cells).flatten(2).flatten(0, 1)
    return covariance + 1e-8 * (1 + covariance.diagonal()).diag()


def _krige(series: Tensor, wanted: Tensor, period: int) -> tuple[Tensor, Tensor]:
    """The conditional mean and variance of a centred series, in the tiles with `wanted` values."""
    channels, length = series.shape
    places = _cell_edges(period, length)
    edges, first = torch.tensor(places, device=series.device), places.index(0)
    covariance = _cell_covariance(fit_kernel_weights(series, period), edges, period)
    precision = torch.cholesky_inverse(torch.linalg.cholesky(covariance))
    targets = torch.arange(len(covariance), device=series.device).view(channels, -1)
    targets = targets[:, first : first + _TILE].flatten()

    wanted = pad(wanted, (0, -length % _TILE)).unflatten(1, (-1, _TILE))
    found = series.new_zeros(2, *wanted.shape)
    todo = wanted.any(2).any(0).nonzero()
    for tiles in todo.split(_TILES_AT_ONCE) if len(todo) else ():
        start = max(int(tiles[0]) * _TILE + places[0], 0)
        stretch = series[:, start : int(tiles[-1]) * _TILE + places[-1]]
        bounds = tiles * _TILE + edges - start
        means, counts = _means(stretch, bounds[:, :-1], bounds[:, 1:])
        windows = means.where(2 * counts > edges.diff(), torch.nan).transpose(0, 1).flatten(1)
        moments = _condition(windows, targets, covariance, precision)
        found[:, :, tiles[:, 0]] = moments.unflatten(2, (channels, _TILE)).transpose(1, 2)
    return found[0].flatten(1)[:, :length], found[1].flatten(1)[:, :length].clamp_min(0)


def _condition(windows: Tensor, targets: Tensor, covariance: Tensor, precision: Tensor) -> Tensor:
    """The mean and variance at the `targets` of each window, (2, n, targets), where they are NaN.

    It factors the precision at the gaps or the covariance at the seen cells, whichever are fewer.
    """
    missing, values = windows.isnan(), windows.nan_to_num()
    moments = values.new_empty(2, len(values), len(targets))
    is_sparse = 2 * missing.sum(1) > missing.shape[1]
    for by_seen in (False, True):
        chosen = (is_sparse == by_seen).nonzero()[:, 0]
        flags, matrix = (~missing[chosen], covariance) if by_seen else (missing[chosen], precision)
        given = values[chosen] if by_seen else -values[chosen] @ precision
        links = covariance[:, targets] if by_seen else _selection(targets, covariance)
        for group, _, most in by_count(flags):
            for rows in in_chunks(group, most * (most + len(targets)) + 1):
                kept, index = flags[rows].to(values).topk(most, dim=1)  # 0 in the padding
                block = matrix[index[..., None], index[:, None]] * kept[..., None] * kept[:, None]
                root = torch.linalg.cholesky(block + (1 - kept).diag_embed())
                sides = torch.cat([given[rows].gather(1, index)[..., None], links[index]], dim=2)
                white = torch.linalg.solve_triangular(root, sides * kept[..., None], upper=False)
                mean, explained = (white[..., :1] * white[..., 1:]).sum(1), white.square().sum(1)
                variance = explained[:, 1:]
                variance = covariance.diagonal()[targets] - variance if by_seen else variance
                moments[:, chosen[rows]] = torch.stack([mean, variance])
    return moments


def _selection(targets: Tensor, like: Tensor) -> Tensor:
    """The columns `targets` of the identity matrix."""
    return (torch.arange(len(like), device=like.device)[:, None] == targets).to(like)
