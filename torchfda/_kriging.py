"""Kriging of a long series, (c, T), as a periodic mean plus a stationary process, in linear time.

Its covariance is `Σ A[j] k[j](lag)`, a linear model of coregionalisation. The kernels k are fixed.
The positive semi-definite (c, c) matrices A maximise the debiased Whittle likelihood, which
compares periodograms with their exact expectations under the pattern of gaps.

Each tile of steps is conditioned on a window of cells: single values near it, and means over ever
longer stretches farther off. All windows share one covariance.
"""

import math
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchfda._gaussian import by_count, in_chunks

_WEEK, _LONGEST_MEMORY = 7, 32  # periods
_ITERATIONS = 40
_JITTER = 1e-10  # for channels that repeat each other, or are constant
_FEWEST_CYCLES = 5  # the mean of fewer would absorb their noise, so it is left to the kernels
_TILE, _TILES_AT_ONCE = 24, 2048
_NEAR_PERIODS, _CELLS_PER_PERIOD = 3, 24  # so far, cells are short enough to show a period's shape
_NUGGET = 0.02  # the share of the variance within a cell that is its error, as it may have gaps


def krige_series(series: Tensor, period: int) -> tuple[Tensor, Tensor]:
    """The conditional mean and standard deviation of a series, (c, T), at its gaps."""
    # A phase that never varies, such as the night of a solar panel, tells nothing about the rest.
    rows = series.unflatten(1, (-1, period))
    usual, n_seen = rows.nanmedian(1, keepdim=True).values, (~rows.isnan()).sum(1, keepdim=True)
    varies = (rows - usual).nan_to_num().any(1, keepdim=True) | (n_seen < _WEEK)
    usual, varies = (x.expand_as(rows).flatten(1) for x in (usual, varies))

    mean = series.nanmean(1, keepdim=True) + _cycle(series, period)
    mean = mean + _cycle(series - mean, _WEEK * period)
    sizes = (series - mean).abs()
    typical = sizes.nanmean(1, keepdim=True)
    scale = (typical + _cycle(sizes, period)).maximum(typical / 20)
    standard = ((series - mean) / scale.where(scale > 0, 1)).where(varies, torch.nan)
    filled, variance = _krige(standard, series.isnan(), period)
    # The variance goes halfway to how much the periods nearby move, relative to all.
    moves = pad(standard.diff().abs(), (1, 0), value=torch.nan)
    nearby = _moving_mean((moves / moves.nanmean(1, True)).nan_to_num(1), _WEEK * period)
    deviation = scale * (variance * (1 + nearby.square()) / 2).sqrt()
    return (mean + scale * filled).where(varies, usual), deviation * varies


def _means(series: Tensor, starts: Tensor, stops: Tensor) -> tuple[Tensor, Tensor]:
    """The means of the seen values in these stretches, and their counts: (c, T) -> (c, ...)."""
    totals = pad(torch.stack([series.nan_to_num(), (~series.isnan()).to(series)]).cumsum(2), (1, 0))
    starts, stops = (x.clamp(0, series.shape[1]) for x in (starts, stops))
    sums, counts = totals[..., stops] - totals[..., starts]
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


@lru_cache(1)  # the ids of a log ask for the same
def _cells(period: int, reach: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The edges of M cells about a tile at 0, and each kernel's covariance of their means."""
    ends, widest = [0], -(-period // _CELLS_PER_PERIOD)
    while (last := ends[-1]) < reach:
        is_near = last < _NEAR_PERIODS * period
        ends.append(last + (min(max(last // 6, 1), widest) if is_near else last // 2))
    after = torch.tensor(ends, device=device)
    edges = torch.cat([-after.flip(0), torch.arange(1, _TILE, device=device), _TILE + after])
    shapes = _kernels(torch.arange(2 * last + _TILE + 1, device=device).double(), period)
    summed = pad((shapes.cumsum(1) - shapes[:, :1] / 2).cumsum(1), (1, 0))
    cells = -summed[:, (edges[:, None] - edges).abs()].diff(dim=1).diff(dim=2)
    cells = cells / edges.diff() / edges.diff()[:, None]
    return edges, cells + (_NUGGET * (1 - cells.diagonal(0, 1, 2))).diag_embed()


def _krige(series: Tensor, wanted: Tensor, period: int) -> tuple[Tensor, Tensor]:
    """The conditional mean and variance of a centred series, in the tiles with `wanted` values."""
    channels, length = series.shape
    reach = min(1 << length.bit_length(), 2 * _LONGEST_MEMORY * period)
    edges, cells = _cells(period, reach, series.device)
    covariance = torch.einsum("jab,jst->asbt", _fit_kernel_weights(series, period), cells)
    covariance = covariance.flatten(2).flatten(0, 1)
    covariance = covariance + 1e-8 * (1 + covariance.diagonal()).diag()
    precision = torch.cholesky_inverse(torch.linalg.cholesky(covariance))
    targets = ((edges[:-1] >= 0) & (edges[1:] <= _TILE)).repeat(channels).nonzero()[:, 0]

    # A cell may have its share of scattered gaps, but must not reach far into an outage.
    share = (~series.diff().isnan()).sum(1) / (~series.isnan()).sum(1).clamp_min(1)
    fewest = 0.85 * share[:, None, None] * edges.diff()
    wanted = pad(wanted, (0, -length % _TILE)).unflatten(1, (-1, _TILE))
    found = series.new_zeros(2, *wanted.shape)
    todo = wanted.any(2).any(0).nonzero()
    for tiles in todo.split(_TILES_AT_ONCE) if len(todo) else ():
        start = max(int(tiles[0] * _TILE + edges[0]), 0)
        stretch = series[:, start : int(tiles[-1] * _TILE + edges[-1])]
        bounds = tiles * _TILE + edges - start
        means, counts = _means(stretch, bounds[:, :-1], bounds[:, 1:])
        windows = means.where(counts >= fewest, torch.nan).transpose(0, 1).flatten(1)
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
        links = (covariance if by_seen else torch.ones_like(values[0]).diag())[:, targets]
        for group, _, most in by_count(flags):
            for rows in in_chunks(group, most * (most + len(targets)) + 1):
                kept, index = flags[rows].to(values).topk(most, dim=1)  # 0 in the padding
                block = matrix[index[..., None], index[:, None]] * kept[..., None] * kept[:, None]
                root = torch.linalg.cholesky(block + (1 - kept).diag_embed())
                sides = torch.cat([given[rows].gather(1, index)[..., None], links[index]], dim=2)
                white = torch.linalg.solve_triangular(root, sides * kept[..., None], upper=False)
                products = torch.stack([white[..., :1] * white, white**2])[..., 1:]
                moments[:, chosen[rows]] = products.sum(2)
    moments[1, is_sparse] = covariance.diagonal()[targets] - moments[1, is_sparse]
    return moments


def _kernels(lags: Tensor, period: int) -> Tensor:
    """Correlation functions, (J, lags): white noise, Matérn of all ranges, and fading cycles."""
    found = [(lags == 0).to(lags)]
    for power in range(math.ceil(math.log(2 * _LONGEST_MEMORY * period, 3)) + 1):
        u = lags / 3**power
        found += [(-u).exp(), (1 + 2 * u + 4 / 3 * u**2) * (-2 * u).exp()]
    # A period may be a day of a week, or a week of days.
    cycles = [period, period // _WEEK] if period % _WEEK == 0 and period > _WEEK else [period]
    fading = [(x, n * x) for x in cycles for n in (1, 4, _LONGEST_MEMORY)]
    for cycle, memory in [*fading, (_WEEK * period, 2 * _LONGEST_MEMORY * period)]:
        angle, envelope = lags * (math.pi / cycle), (-lags / memory).exp()
        found += [envelope * (2 * harmonic * angle).cos() for harmonic in (1, 2)]
        found += [envelope * (-sharpness * angle.sin().abs()).exp() for sharpness in (2, 16)]
    return torch.stack(found)


def _fit_kernel_weights(series: Tensor, period: int) -> Tensor:
    """The matrices A, (J, c, c), for a centred series of about unit variance with NaN at gaps."""
    observed, expected, counts = _periodograms(series, period)
    eye = series.new_ones(len(series)).diag()
    observed, roots = observed + _JITTER * eye, eye / math.sqrt(expected.shape[2])
    roots = roots.expand(expected.shape[2], -1, -1)
    for _ in range(_ITERATIONS):
        spectrum = torch.einsum("abjf,jab->fab", expected, roots @ roots.mT)
        inverse = torch.linalg.inv(spectrum + _JITTER * eye)
        terms = torch.stack([inverse @ observed @ inverse, inverse]) * counts[:, None, None]
        up, down = torch.einsum("abjf,sfab->sjab", expected, terms)
        # The gradient is `(up - down) @ roots`. This multiplicative step, of at most a factor of
        # three, stands still where that vanishes.
        roots = torch.linalg.solve(up + 3 * down + _JITTER * eye, (3 * up + down) @ roots)
    return roots @ roots.mT


def _periodograms(series: Tensor, period: int) -> tuple[Tensor, Tensor, Tensor]:
    """Cospectra in F bands, (F, c, c), those that each kernel gives, (c, c, J, F), and band sizes.

    Gaps leak power from strong frequencies to weak ones. So there are bands of the series, which
    show its slow part, and of its differences, which show the fast one.
    """
    n_lags = min(series.shape[1], _LONGEST_MEMORY * period)
    lags = torch.arange(n_lags + 1, dtype=series.dtype, device=series.device)
    u = lags[:-1] / n_lags
    parzen = torch.where(u < 0.5, 1 - 6 * u**2 * (1 - u), 2 * (1 - u) ** 3)
    # Bands are quarter octaves, split by the log distance to the nearest harmonic of the period.
    spacing = 2 * n_lags / period
    distance = ((lags + spacing / 2) % spacing - spacing / 2).abs()
    labels = 64 * (4 * (1 + lags).log2()).floor() + (1 + distance).log2().floor()
    _, bands, counts = labels.unique(return_inverse=True, return_counts=True)

    def in_bands(covariances: Tensor) -> Tensor:
        spectrum = torch.fft.hfft(covariances * parzen, 2 * n_lags)[..., : n_lags + 1]
        total = spectrum.new_zeros(*spectrum.shape[:-1], len(counts))
        return total.index_add_(-1, bands, spectrum) / counts

    own = _kernels(lags, period)
    of_differences = 2 * own[:, :-1] - own[:, 1:] - torch.cat([own[:, 1:2], own[:, :-2]], dim=1)
    observed, expected = [], []
    for values, shapes in ((series, own[:, :-1]), (series.diff(), of_differences)):
        pairs = _lagged_products((~values.isnan()).to(values), n_lags)
        observed.append(in_bands(_lagged_products(values.nan_to_num(), n_lags)))
        expected.append(torch.stack([in_bands(pairs * shape) for shape in shapes], dim=2))
    return torch.cat(observed, -1).permute(2, 0, 1), torch.cat(expected, -1), counts.repeat(2)


def _lagged_products(values: Tensor, n_lags: int) -> Tensor:
    """The mean of `x[a, t] x[b, t ± lag]` over t and both signs: (c, T) -> (c, c, n_lags)."""
    size = 1 << (values.shape[1] + n_lags).bit_length()
    waves = torch.fft.rfft(values, size) / math.sqrt(values.shape[1])
    products = (torch.fft.irfft((x * waves.conj()).real, size) for x in waves)
    return torch.stack([x[:, :n_lags].clone() for x in products])
