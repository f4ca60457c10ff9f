"""Is what a fit leaves off the band more than sampling noise?

Two tests ask this. The first is cheap and looks at the size of the masked loss. The second is
sharp: B can match any band, so a direction in which the whitened curves still vary too much is
off-band structure that the fit missed.
"""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from torchfda._estimation.likelihood import Estimate, Sample, SparseLikelihood
from torchfda._estimation.moments import OffBand, covariance_of_rows
from torchfda._gaussian import MEDIAN_OF_NORMAL, in_chunks
from torchfda._linalg import leading_eigenpairs, thin_product

LEVEL = 0.01
# Of the variance of spectra, at most 1% is new at each point. That is also under a tenth of B's
# variance, unless it is under 0.1%; in noisy curves of high contrast it is not.
_NEW_IN_ROUGH, _NEW_IN_ALL = 0.1, (1e-3, 1e-2)
_DROP = 10  # from one eigenvalue to the next; those of spectra fall by 5 at most
_MOST_LOCAL_FUNCTIONS = 64  # more would fit into a narrow band
_FOREIGN = 5.0  # times the median size of a score, which 1 Gaussian curve in 1,300 passes
# Smooth directions compete with less noise, so they are also tested apart, in nested spaces.
_SMOOTH_SPACES = (3, 6, 12, 24, 48)
# The shifted gamma law with the first three moments of the Tracy-Widom law: shape, scale, shift.
_TRACY_WIDOM = (46.446, 0.186054, 9.84801)


class Residual(NamedTuple):
    """The outcome of the sharp test."""

    p_value: float
    directions: Tensor  # (K, p): the columns that the factor most lacks, the clearest first
    n_clear: int  # how many of them stand out from the noise, but at least one


def misfit_p_value(sample: Sample, off_band: OffBand, factor: Tensor) -> float:
    """Compare the mean off-band misfit with the sampling variance of the residual covariance."""
    span = torch.linalg.qr(factor).Q
    if sample.curves is None:
        rows = sample.complete_root
    else:
        rows = (sample.curves - sample.mean).nan_to_num_() / math.sqrt(sample.n_curves)
    rows = torch.addmm(rows, rows @ span, span.mT, alpha=-1)
    thinned = rows[:, :: len(span) // 512 + 1]
    spread, rough, total, size, misfit = torch.stack(
        [
            thinned.square().sum() ** 2 / (thinned.mT @ thinned).square().sum(),
            rows.square().sum() / len(span),
            sample.covariance.variance().mean(),
            off_band.size / off_band.total_weight,
            off_band.loss(factor),
        ]
    ).tolist()
    # With gaps each entry comes from other curves, so the smooth part adds noise of its own.
    seen = sample.n_effective / sample.n_curves
    of_gaps = (1 - seen**2) * (total**2 + max(size - misfit, 0))
    expected = (rough**2 + of_gaps) / (seen * sample.n_for_variances)
    if not misfit > 1e-12 * size:
        return 1.0
    if not expected > 0:
        return 0.0
    # A chi-squared law with the freedom of a covariance in as many dimensions as the noise fills.
    dof = spread**2 / 4
    return float(special.chdtrc(dof, dof * misfit / expected))


def residual_test(
    sample: Sample, estimate: Estimate, most: int = 1, rows: Tensor | None = None
) -> Residual:
    """Compare the `most` largest variances of the whitened residuals with the Tracy-Widom law.

    `rows` is the sample's `drawn_root`, if one is at hand.
    """
    rough, (n_points, rank) = estimate.rough, estimate.factor.shape
    span = torch.linalg.qr(rough.whiten(estimate.factor)).Q
    # The smooth directions that are orthogonal to C, without any of the detail that C has.
    smooth = torch.linalg.qr(rough.whiten(sample.basis.functions)).Q
    within = torch.cat([smooth.mT @ span, torch.ones_like(smooth[0]).diag()], dim=1)
    smooth_axes = smooth @ torch.linalg.qr(within).Q[:, rank:]
    rows = sample.drawn_root(estimate.mean, estimate.factor, rough) if rows is None else rows
    white = torch.cat([rough.whiten(chunk.mT).mT for chunk in in_chunks(rows, n_points)])
    white.addmm_(thin_product(white, span), span.mT, alpha=-1)

    while True:
        p_value, count, values, vectors = _largest(sample, white, smooth_axes, rank, most)
        if not sample.is_dirty or p_value >= LEVEL:
            break
        # A direction that only a few curves take marks them as foreign, and is no component.
        sizes = (white @ vectors[:, 0]).abs()
        foreign = sizes > _FOREIGN * sizes.median().clamp_min(
            MEDIAN_OF_NORMAL / math.sqrt(len(white))
        )
        if not foreign.any():
            break
        white[foreign] = 0
    return Residual(p_value, rough.colour(vectors) * (values - 1).clamp_min(0.1).sqrt(), count)


def _largest(
    sample: Sample, white: Tensor, smooth_axes: Tensor, rank: int, most: int
) -> tuple[float, int, Tensor, Tensor]:
    """Of the space with the most excess: the p-value, how many are clear, and the eigenpairs."""
    values, vectors = leading_eigenpairs(covariance_of_rows(white).times, white[0], most, depth=5)
    # The mean, and each component that took noise with it, leave one curve less to vary.
    n_curves = sample.n_for_variances * max(1 - (1 + rank) / sample.n_curves, 0.1)
    found, laws = [(values, vectors)], [(n_curves, len(sample.mean) - rank)]
    scores = white @ smooth_axes
    covariance = scores.mT @ scores
    for size in _smooth_sizes(sample, len(covariance)):
        values, vectors = (
            x[..., -most:].flip(-1) for x in torch.linalg.eigh(covariance[:size, :size])
        )
        found.append((values, smooth_axes[:, :size] @ vectors))
        laws.append((sample.n_for_variances, size))
    listed = iter(torch.cat([values for values, _ in found]).tolist())
    spaces = [
        (_p_values(itertools.islice(listed, len(values)), *law), values, vectors)
        for (values, vectors), law in zip(found, laws, strict=True)
    ]
    p_values, values, vectors = min(spaces, key=lambda space: space[0][0])
    count = max(1, sum(len(spaces) * p < LEVEL for p, _ in p_values))
    return min(1.0, len(spaces) * p_values[0][0]), count, values, vectors


def has_no_small_rank(sample: Sample, estimate: Estimate) -> bool:
    """Whether a wide band has merely taken over from components that fade away without end.

    So it is with spectra. A slack B then passes every test, since it is as smooth as C. True local
    functions are that smooth too, but where they end the eigenvalues drop.
    """
    if sample.seen_values is not None:
        return False
    bounds = (share * sample.variance.mean() for share in _NEW_IN_ALL)
    little = (_NEW_IN_ROUGH * estimate.rough.variance).clamp(*bounds)
    if estimate.lower[0].square().mean() > little:
        return False
    rows = sample.filled(estimate.mean, estimate.factor, estimate.rough).root
    count = min(int(sample.n_curves) // 2, len(sample.mean) // 2, _MOST_LOCAL_FUNCTIONS)
    values = leading_eigenpairs(covariance_of_rows(rows).times, rows[0], count, depth=1)[0]
    values = values[estimate.rank :]
    fading = len(values) > 1 and bool((_DROP * values[1:] > values[:-1].abs()).all())
    return fading and residual_test(sample, estimate).p_value < LEVEL**4


def sparse_direction(sample: Sample, estimate: Estimate) -> Tensor:
    """The smooth column, (K, 1), that promises the most for its degrees of freedom."""
    assert sample.seen_values is not None
    likelihood = SparseLikelihood(sample.seen_values, *estimate[:2], estimate.rough.band)
    axes = torch.linalg.qr(sample.basis.functions).Q
    expected, observed = likelihood.moments_in(axes)
    expected.diagonal().add_(1e-3 * expected.diagonal().mean())  # points may never be seen
    unit = torch.linalg.inv(torch.linalg.cholesky(expected)).mT
    covariance, candidates = unit.mT @ observed @ unit, []
    for size in _smooth_sizes(sample, len(covariance)):
        values, vectors = torch.linalg.eigh(covariance[:size, :size])
        column = axes @ unit[:, :size] @ vectors[:, -1:] * (values[-1] - 1).clamp_min(0.3).sqrt()
        candidates.append((_p_values(values[-1:].tolist(), sample.n_curves, size)[0], column))
    return min(candidates, key=lambda candidate: candidate[0])[1]


def _smooth_sizes(sample: Sample, most: int) -> list[int]:
    return sorted({min(size * sample.channels, most) for size in _SMOOTH_SPACES} - {0})


def _p_values(
    eigenvalues: Iterable[float], n_curves: float, size: int
) -> list[tuple[float, float]]:
    """Of each as the top eigenvalue of white noise, with minus Johnstone's statistic for ties."""
    root_n, root_size = math.sqrt(max(n_curves - 0.5, 1)), math.sqrt(size - 0.5)
    spread = (root_n + root_size) * (1 / root_n + 1 / root_size) ** (1 / 3)
    shape, scale, shift = _TRACY_WIDOM
    statistics = [(n_curves * x - (root_n + root_size) ** 2) / spread for x in eigenvalues]
    return [(float(special.gammaincc(shape, max(x + shift, 0) / scale)), -x) for x in statistics]
