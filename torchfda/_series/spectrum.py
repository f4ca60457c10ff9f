"""The covariance `Σ A[j] k[j](lag)` of a stationary series: a linear model of coregionalisation.

The kernels k are fixed. The positive semi-definite (c, c) matrices A maximise the debiased Whittle
likelihood, which compares periodograms with their exact expectations under the pattern of gaps.
"""

import math

import torch
from torch import Tensor

LONGEST_MEMORY = 32  # periods
WEEK = 7
_ITERATIONS = 40
_JITTER = 1e-10  # for channels that repeat each other, or are constant


def kernels(lags: Tensor, period: int) -> Tensor:
    """Correlation functions, (J, lags): white noise, Matérn of all ranges, and fading cycles."""
    found = [(lags == 0).to(lags)]
    for power in range(math.ceil(math.log(2 * LONGEST_MEMORY * period, 3)) + 1):
        u = lags / 3**power
        found += [(-u).exp(), (1 + 2 * u + 4 / 3 * u**2) * (-2 * u).exp()]
    # A period may be a day of a week, or a week of days.
    cycles = [period, period // WEEK] if period % WEEK == 0 and period > WEEK else [period]
    fading = [(x, n * x) for x in cycles for n in (1, 4, LONGEST_MEMORY)]
    for cycle, memory in [*fading, (WEEK * period, 2 * LONGEST_MEMORY * period)]:
        angle, envelope = lags * (math.pi / cycle), (-lags / memory).exp()
        found += [envelope * (2 * harmonic * angle).cos() for harmonic in (1, 2)]
        found += [envelope * (-sharpness * angle.sin().abs()).exp() for sharpness in (2, 16)]
    return torch.stack(found)


def fit_kernel_weights(series: Tensor, period: int) -> Tensor:
    """The matrices A, (J, c, c), for a centred series of about unit variance with NaN at gaps."""
    observed, expected, counts = _periodograms(series, period)
    eye = series.new_ones(len(series)).diag()
    observed, roots = observed + _JITTER * eye, eye / math.sqrt(expected.shape[2])
    roots = roots.expand(expected.shape[2], -1, -1)
    for _ in range(_ITERATIONS):
        spectrum = torch.einsum("abjf,jab->fab", expected, roots @ roots.mT)
        inverse = torch.linalg.inv(spectrum + _JITTER * eye)
        up, down = (
            torch.einsum("abjf,fab->jab", expected, x * counts[:, None, None])
            for x in (inverse @ observed @ inverse, inverse)
        )
        # The gradient is `(up - down) @ roots`. This multiplicative step, of at most a factor of
        # three, stands still where that vanishes.
        roots = torch.linalg.solve(up + 3 * down + _JITTER * eye, (3 * up + down) @ roots)
    return roots @ roots.mT


def _periodograms(series: Tensor, period: int) -> tuple[Tensor, Tensor, Tensor]:
    """Cospectra in F bands, (F, c, c), those that each kernel gives, (c, c, J, F), and band sizes.

    Gaps leak power from strong frequencies to weak ones. So there are bands of the series, which
    show its slow part, and of its differences, which show the fast one.
    """
    n_lags = min(series.shape[1], LONGEST_MEMORY * period)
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

    own = kernels(lags, period)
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
    return torch.stack(
        [torch.fft.irfft((x * waves.conj()).real, size)[:, :n_lags].clone() for x in waves]
    )
