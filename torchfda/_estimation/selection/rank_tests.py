"""Is what a fit leaves off the band more than sampling noise?

Two tests ask this. The first is cheap and looks at the size of the masked loss. The second is
sharp: B can match any band, so a direction in which the whitened curves still vary too much is
off-band structure that the fit missed.
"""

import math
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from torchfda._estimation.likelihood import Estimate, Sample, smooth_basis
from torchfda._estimation.moments import OffBand, covariance_of_rows
from torchfda._gaussian import in_chunks
from torchfda._linalg import leading_eigenpairs, thin_product

# Smooth directions compete with less noise, so they are also tested apart, in nested spaces.
_SMOOTH_SPACES = (3, 6, 12, 24, 48)
# The shifted gamma law with the first three moments of the Tracy-Widom law: shape, scale, shift.
_TRACY_WIDOM = (46.446, 0.186054, 9.84801)


class Residual(NamedTuple):
    """The outcome of the sharp test."""

    p_value: float
    direction: Tensor  # (K, 1): the column that the factor most lacks


def misfit_p_value(sample: Sample, off_band: OffBand, factor: Tensor, misfit: float) -> float:
    """Compare the mean off-band `misfit` with the sampling variance of the residual covariance."""
    span = torch.linalg.qr(factor).Q
    if sample.curves is None:
        rows = sample.complete_root
    else:
        rows = (sample.curves - sample.mean).nan_to_num_() / math.sqrt(sample.n_curves)
    rows = torch.addmm(rows, rows @ span, span.mT, alpha=-1)
    thinned = rows[:, :: len(span) // 512 + 1]
    spread = float(thinned.square().sum() ** 2 / (thinned.mT @ thinned).square().sum())
    # With gaps each entry comes from other curves, so the smooth part adds noise of its own.
    seen = sample.n_effective / sample.n_curves
    rough, total = (
        float(rows.square().sum()) / len(span),
        float(sample.covariance.variance().mean()),
    )
    size = float(off_band.size / off_band.total_weight)
    of_gaps = (1 - seen**2) * (total**2 + max(size - misfit, 0))
    expected = (rough**2 + of_gaps) / (seen * sample.n_for_variances)
    if not misfit > 1e-12 * size:
        return 1.0
    if not expected > 0:
        return 0.0
    # A chi-squared law with the freedom of a covariance in as many dimensions as the noise fills.
    freedom = spread**2 / 4
    return float(special.chdtrc(freedom, freedom * misfit / expected))


def residual_test(sample: Sample, estimate: Estimate) -> Residual:
    """Compare the largest variance of the whitened residuals with its Tracy-Widom law."""
    cholesky, (n_points, rank) = estimate.rough.cholesky, estimate.factor.shape
    basis = torch.cat([estimate.factor, smooth_basis(sample.grid)], dim=1)[:, :n_points]
    axes = torch.linalg.qr(cholesky.whiten(basis)).Q
    span, smooth_axes = axes[:, :rank], axes[:, rank:]
    rows = sample.drawn_root(estimate.mean, estimate.factor, estimate.rough)
    white = torch.cat([cholesky.whiten(chunk.mT).mT for chunk in in_chunks(rows, n_points)])
    white.addmm_(thin_product(white, span), span.mT, alpha=-1)
    n_curves = sample.n_for_variances

    values, vectors = leading_eigenpairs(covariance_of_rows(white).times, white[0], 1, depth=5)
    candidates = [(_standardised(float(values), n_curves, n_points - rank), values, vectors)]
    scores = white @ smooth_axes
    covariance = scores.mT @ scores
    for size in _SMOOTH_SPACES:
        if size <= len(covariance):
            values, vectors = torch.linalg.eigh(covariance[:size, :size])
            vector = smooth_axes[:, :size] @ vectors[:, -1:]
            candidates.append(
                (_standardised(float(values[-1]), n_curves, size), values[-1], vector)
            )

    statistic, value, vector = max(candidates, key=lambda candidate: candidate[0])
    shape, scale, shift = _TRACY_WIDOM
    tail = float(special.gammaincc(shape, max(statistic + shift, 0) / scale))
    direction = estimate.rough.colour(vector) * (value - 1).clamp_min(0.1).sqrt()
    return Residual(min(1.0, len(candidates) * tail), direction)


def _standardised(eigenvalue: float, n_curves: float, size: int) -> float:
    """Johnstone's centring and scaling of the top eigenvalue of a white sample covariance."""
    root_n, root_size = math.sqrt(max(n_curves - 0.5, 1)), math.sqrt(size - 0.5)
    scale = (root_n + root_size) * (1 / root_n + 1 / root_size) ** (1 / 3)
    return (n_curves * eigenvalue - (root_n + root_size) ** 2) / scale
