"""Off-band tests: is what a factor leaves beyond the band more than sampling noise?

They propose components, and the criterion decides. The first is cheap, and looks at the size of the
masked loss. The second is sharp: B can match any band, so a direction in which the whitened
residuals still vary too much is structure beyond it.
"""

import math
import statistics
from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._estimation.completion import Completion
from torchfda._estimation.likelihood import Estimate, Sample, SparseLikelihood, first_estimate
from torchfda._estimation.moments import OffBand, covariance_of_rows, reach
from torchfda._estimation.report import RankTest
from torchfda._gaussian import in_chunks
from torchfda._linalg import band_of_gram, inner, leading_eigenpairs, thin_product

LEVEL = 0.01
# Smooth directions compete with less noise, so they are also tested apart, in nested spaces.
_SMOOTH_SPACES = (3, 6, 12, 24, 48)
# The shifted gamma law with the first three moments of the Tracy-Widom law: shape, scale, shift.
_TRACY_WIDOM = (46.446, 0.186054, 9.84801)


class Lacking(NamedTuple):
    """The outcome of the sharp test."""

    p_value: float
    columns: Tensor  # (N, p): those that stand out from the noise, or else the likeliest one


class _Space(NamedTuple):
    """The leading whitened variances in a space, with its dimension and the curves behind them."""

    values: Tensor
    vectors: Tensor
    size: int
    n_curves: float


def misfit_p_value(sample: Sample, off_band: OffBand, bandwidth: int, factor: Tensor) -> float:
    """Compare the mean off-band misfit with the sampling variance of the residual covariance."""
    span = torch.linalg.qr(factor).Q
    if sample.curves is None:
        rows = sample.complete_root
    else:
        rows = (sample.curves - sample.mean).nan_to_num_() / math.sqrt(sample.n_curves)
    rows = torch.addmm(rows, rows @ span, span.mT, alpha=-1)
    stride = len(span) // 512 + 1
    band = band_of_gram(rows[:, ::stride], reach(bandwidth, sample.channels) // stride)
    spread = float(band[0].sum() ** 2 / inner(band, band))
    rough, total = float(rows.norm()) ** 2 / len(span), float(sample.covariance.variance().mean())
    size, misfit = float(off_band.size / off_band.total_weight), float(off_band.loss(factor))
    # With gaps each entry comes from other curves, so the smooth part adds noise of its own.
    seen = sample.n_effective / sample.n_curves
    of_gaps = (1 - seen**2) * (total**2 + max(size - misfit, 0))
    expected = (rough**2 + of_gaps) / (seen * _curves_left(sample, factor.shape[1]))
    if not misfit > 1e-12 * size:
        return 1.0
    if not expected > 0:
        return 0.0
    # A chi-squared law with the freedom of a covariance in as many dimensions as the noise fills.
    dof = spread**2 / 4
    return float(torch.special.gammaincc(*factor.new_tensor([dof, dof * misfit / expected]) / 2))


def screened_factor(
    sample: Sample, bandwidth: int, most: int, optimizer: str, tests: list[RankTest]
) -> Tensor:
    """Follow the scree to the first rank that is not grossly too low, and log it in `tests`."""
    completion = Completion(sample.covariance, bandwidth)
    factor = completion.start(0)
    while (p_value := misfit_p_value(sample, completion.off_band, bandwidth, factor)) < LEVEL**2:
        tests.append(RankTest(factor.shape[1], bandwidth, p_value))
        if factor.shape[1] >= most:
            break
        factor = completion.solve(completion.grown(factor), optimizer, 100, tolerance=1e-3).point
    return factor


def generous_bandwidth(sample: Sample, widest: int) -> int:
    """Half as much again as the last lag at which the differenced curves are correlated.

    Differencing removes the smooth part, whatever its rank. The farthest lags show the noise.
    """
    if widest <= 2:
        return widest
    rows, channels = sample.moments.root, sample.channels
    step = channels * (widest // 16 + 1)
    band = band_of_gram(rows[:, step:] - rows[:, :-step], reach(widest, channels))
    means = band.square().sum(1) / band.ne(0).sum(1).clamp_min(1)
    squares = means.view(-1, channels).mean(1).tolist()
    noise = statistics.mean(squares[-len(squares) // 4 :])
    last = max((lag for lag, x in enumerate(squares) if x > 1.5 * noise), default=widest)
    return min(3 * last // 2 + 2, widest)


def lacking_components(sample: Sample, estimate: Estimate, most: int) -> Lacking:
    """Test the residuals of `estimate`, and propose up to `most` columns for its factor."""
    find = _spaces_of_dense if sample.seen_values is None else _spaces_of_sparse
    spaces = find(sample, estimate, most)
    statistics = [_johnstone_statistics(space) for space in spaces]
    tops = torch.stack([x[0] for x in statistics])
    best = int(tops.argmax())
    shape, scale, shift = _TRACY_WIDOM
    tails = torch.special.gammaincc(
        tops.new_tensor(shape), (statistics[best] + shift).relu() / scale
    )
    p_values = (len(spaces) * tails).clamp_max(1).tolist()  # Bonferroni's correction
    values, vectors = (x[..., : max(sum(p < LEVEL for p in p_values), 1)] for x in spaces[best][:2])
    return Lacking(p_values[0], vectors * (values - 1).clamp_min(0.2).sqrt())


def _curves_left(sample: Sample, rank: int) -> float:
    """The mean, and each component that took noise with it, leave one curve less to vary."""
    return sample.n_for_variances * max(1 - (1 + rank) / sample.n_curves, 0.1)


def _spaces_of_dense(sample: Sample, estimate: Estimate, most: int) -> list[_Space]:
    rough, (size, rank) = estimate.rough, estimate.factor.shape
    span = torch.linalg.qr(rough.whiten(estimate.factor)).Q
    rows = sample.filled(estimate.mean, estimate.factor, rough).root
    white = torch.cat([rough.whiten(chunk.mT).mT for chunk in in_chunks(rows, size)])
    white.addmm_(thin_product(white, span), span.mT, alpha=-1)
    values, vectors = leading_eigenpairs(covariance_of_rows(white).times, white[0], most)
    # The smooth directions that are orthogonal to C, without any of the detail that C has.
    smooth = torch.linalg.qr(rough.whiten(sample.basis.functions)).Q
    within = torch.cat([smooth.mT @ span, torch.ones_like(smooth[0]).diag()], dim=1)
    axes = smooth @ torch.linalg.qr(within).Q[:, rank:]
    scores = white @ axes
    nested = _nested_spaces(
        sample, scores.mT @ scores, rough.colour(axes), most, sample.n_for_variances
    )
    return [_Space(values, rough.colour(vectors), size - rank, _curves_left(sample, rank)), *nested]


def _spaces_of_sparse(sample: Sample, estimate: Estimate, most: int) -> list[_Space]:
    assert sample.seen_values is not None
    likelihood = SparseLikelihood(sample.seen_values, *estimate[:2], estimate.rough.band)
    axes = torch.linalg.qr(sample.basis.functions).Q
    expected, observed = likelihood.moments_in(axes)
    expected.diagonal().add_(1e-3 * expected.diagonal().mean())  # points may never be seen
    unit = torch.linalg.inv(torch.linalg.cholesky(expected)).mT
    return _nested_spaces(sample, unit.mT @ observed @ unit, axes @ unit, most, sample.n_curves)


def _nested_spaces(
    sample: Sample, covariance: Tensor, functions: Tensor, most: int, n_curves: float
) -> list[_Space]:
    """From the whitened `covariance` of the coefficients of ever rougher `functions`."""
    spaces = []
    for size in sorted({min(x * sample.channels, len(covariance)) for x in _SMOOTH_SPACES} - {0}):
        pairs = torch.linalg.eigh(covariance[:size, :size])
        values, vectors = (x.flip(-1)[..., :most] for x in pairs)
        spaces.append(_Space(values, functions[:, :size] @ vectors, size, n_curves))
    return spaces


def _johnstone_statistics(space: _Space) -> Tensor:
    """The variances, centred and scaled as the largest one of white noise would be."""
    root_n, root_size = math.sqrt(max(space.n_curves - 0.5, 1)), math.sqrt(space.size - 0.5)
    spread = (root_n + root_size) * (1 / root_n + 1 / root_size) ** (1 / 3)
    return (space.n_curves * space.values - (root_n + root_size) ** 2) / spread


def starting_estimate(sample: Sample, rank: int, bandwidth: int, optimizer: str) -> Estimate:
    """From the paper's completion, unless too few pairs of values stand behind it."""
    if sample.seen_values is None:
        completion = Completion(sample.covariance, bandwidth)
        factor = completion.solve(completion.start(rank), optimizer, 30, tolerance=1e-3).point
        return first_estimate(sample, factor, bandwidth)
    estimate = first_estimate(sample, sample.mean.new_zeros(len(sample.mean), 0), bandwidth)
    while estimate.rank < rank:
        estimate = estimate.extended(lacking_components(sample, estimate, 1).columns)
    return first_estimate(sample, estimate.factor, bandwidth)
