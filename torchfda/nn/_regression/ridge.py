"""Least squares with a roughness penalty, and the choice of that penalty.

Features are (n, C, m): n curves, C channels, m orthonormal basis functions. Targets are (n, q).
For each target the slopes w, of shape (C, m), minimise

    mean squared error + Σ (penalty · roughness + ridge) · w².
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

# With `penalty / ridge = length⁴`, the slope varies freely over about this part of the domain.
_LENGTHS = (0.0, 0.003, 0.006, 0.012, 0.025, 0.05, 0.1, 0.2, 0.5, 1.0)
_CHANNEL_SHARES = tuple(10.0**power for power in (-8, -6, -4, -3, -2, -1, 0, 1, 2, 3, 4, 6, 8))
_MAX_SWEEPS = 4


class RidgeProblem(NamedTuple):
    """The features of a regression without an intercept."""

    features: Tensor  # (n, C, m)
    roughness: Tensor  # (m,)
    rank: int  # summed over the channels
    n_free: int  # the dimensions in which the targets vary: n, or n - 1 after centring


class RidgeFit(NamedTuple):
    """The weights of the penalty, and the linear map from targets to slopes that they give."""

    slopes_for: Callable[[Tensor], Tensor]  # (n, q) -> (q, C, m)
    penalty: Tensor  # (q, C)
    ridge: Tensor  # (q, C)
    degrees_of_freedom: Tensor  # (q,)


def prepare(
    curves: Tensor, integrator: Tensor, roughness: Tensor, resolution: float, *, centre: bool
) -> tuple[RidgeProblem, Tensor]:
    """Compute the features of curves (n, C, K) that were rounded to a relative `resolution`.

    `integrator`, (K, m), takes curves to features. Also return the mean that was removed from them,
    (C, m): zero unless `centre` is set.
    """
    n_curves = len(curves)
    features = curves @ integrator
    feature_mean = centre * exact_mean(features)

    # Denoised curves span few dimensions. The others hold only rounding error, which a weak penalty
    # would fit with huge slopes. Float64 curves may have been rounded to float32 earlier.
    centred = (features - feature_mean).transpose(0, 1)
    left, values, right = torch.linalg.svd(centred, full_matrices=False)
    rounding = resolution * curves.square().mean((0, 2)).sqrt() * integrator.norm(dim=0).median()
    floors = rounding * (math.sqrt(n_curves) + math.sqrt(min(integrator.shape))) / 2
    significant = values > torch.maximum(floors[:, None], 2e-7 * values[:, :1])
    features = ((left * (values * significant)[:, None]) @ right).transpose(0, 1)
    problem = RidgeProblem(features, roughness, int(significant.sum()), n_curves - centre)
    return problem, feature_mean


def exact_mean(values: Tensor) -> Tensor:
    """The mean of the rows, exact where they are all equal."""
    return values[0] + (values - values[0]).mean(0)


def solve(problem: RidgeProblem, penalty: float, ridge: Tensor) -> RidgeFit:
    """Solve with one given `penalty`, and a `ridge` for each target, (q,).

    Where that leaves the slopes undetermined, return the smallest.
    """
    features, roughness = problem.features, problem.roughness
    n_curves, n_channels, _ = features.shape
    design = features.flatten(1) / math.sqrt(n_curves)
    # A stronger penalty than this changes nothing, and its rounding error would swamp the data.
    roots = (penalty * roughness).sqrt().clamp(max=1e6 * design.norm()).repeat(n_channels)
    stacked = torch.cat([design, roots.diag()])
    left, values, right = torch.linalg.svd(stacked, full_matrices=False)
    left, values = left[:n_curves], values[:, None]
    significant = values > 100 * torch.finfo(values.dtype).eps * values[0]
    inverse = torch.where(significant, values / (values**2 + ridge), 0)
    ridge = ridge[:, None].repeat(1, n_channels)

    def slopes_for(targets: Tensor) -> Tensor:
        slopes = (inverse * (left.T @ targets)).T @ right / math.sqrt(n_curves)
        return slopes.unflatten(1, features.shape[1:])

    effective_df = left.square().sum(0) @ (values * inverse)
    return RidgeFit(slopes_for, torch.full_like(ridge, penalty), ridge, effective_df)


def solve_automatically(problem: RidgeProblem, targets: Tensor, pools: Tensor) -> RidgeFit:
    """Choose the weights by the restricted marginal likelihood of `targets`, (n, q).

    The slopes have independent normal priors of variance `strength · share / (1 + length⁴ ·
    roughness)` times the noise variance. Each channel has its own length and share, found by
    coordinate search. Targets with the same entry of `pools`, (q,), share one strength.

    Cross-validation, generalised or leave-one-out, does about as well most of the time, but with
    few curves it now and then interpolates them and errs several times as much.
    """
    likelihood = _MarginalLikelihood(problem, targets, pools)
    n_channels = problem.features.shape[1]
    settings = [0.025] * n_channels + [1.0] * n_channels
    options = [_LENGTHS] * n_channels + [_CHANNEL_SHARES] * (n_channels if n_channels > 1 else 0)
    scores: dict[tuple[float, ...], float] = {}

    def score(trial: list[float]) -> float:
        # Only ratios of shares matter. Scores are rounded so that ties do not depend on units.
        shares = (round(math.log10(share / trial[-1])) for share in trial[n_channels:])
        key = (*trial[:n_channels], *shares)
        if key not in scores:
            scores[key] = round(likelihood.fit(trial[:n_channels], trial[n_channels:])[0], 4)
        return scores[key]

    for _ in range(_MAX_SWEEPS):
        before = settings
        for at, values in reversed(list(enumerate(options))):
            trials = ([*settings[:at], value, *settings[at + 1 :]] for value in values)
            settings = max([settings, *trials], key=score)
        if settings == before:
            break
    return likelihood.fit(settings[:n_channels], settings[n_channels:])[1]


class _MarginalLikelihood:
    """The marginal likelihood of one regression problem, at a cost that does not grow with n."""

    def __init__(self, problem: RidgeProblem, targets: Tensor, pools: Tensor) -> None:
        features, self.roughness, self.rank, self.n_free = problem
        self.n_curves, self.pools = len(features), pools
        self.rotation, triangle = torch.linalg.qr(features.flatten(1))
        self.features = triangle.unflatten(1, features.shape[1:])
        self.targets = self.rotation.T @ targets
        self.unexplained = (targets - self.rotation @ self.targets).square().sum(0)
        self.varies = targets.any(0)
        # Signal-to-noise ratios, up to where the eigenvalues below stop being accurate.
        highest = round(-0.8 * math.log10(torch.finfo(features.dtype).eps))
        count, dtype, device = 8 * (highest + 4) + 1, features.dtype, features.device
        self.strengths = torch.logspace(-4, highest, count, dtype=dtype, device=device)[:, None]

    def fit(self, lengths: Sequence[float], shares: Sequence[float]) -> tuple[float, RidgeFit]:
        """Find each target's best strength. Return the log-posterior there, and the solution."""
        smoothness = self.features.new_tensor(lengths)[:, None] ** 4
        variances = 1 / (1 + smoothness * self.roughness)
        # Shares are parts of the signal's variance, whatever the units of each channel.
        signal = (self.features.square() * variances).sum((0, 2)) / self.n_curves
        scales = torch.where(signal > 0, signal.new_tensor(shares) / sum(shares) / signal, 0)
        design, variances = self.features.flatten(1), (variances * scales[:, None]).flatten()

        values, vectors = torch.linalg.eigh((design * variances) @ design.T)
        values = values * (values > 10 * torch.finfo(values.dtype).eps * values[-1])
        rotated = vectors.T @ self.targets
        residual_share = 1 / (1 + self.strengths * values)
        effective_df = (1 - residual_share).sum(1, keepdim=True)
        residuals = residual_share @ rotated.square() + self.unexplained
        likelihood = residual_share.log().sum(1, keepdim=True) - self.n_free * residuals.log()
        likelihood = torch.where(self.varies, likelihood / 2, 0)

        pooled = torch.zeros_like(likelihood).index_add(1, self.pools, likelihood)
        posterior, best = (pooled + self._log_prior(effective_df)).max(0)
        best = best[self.pools]
        strength = self.strengths[best]
        gain = strength * residual_share[best] * (values > 0)

        def slopes_for(targets: Tensor) -> Tensor:
            dual = (gain * (targets.T @ self.rotation @ vectors)) @ vectors.T
            return (dual @ design * variances).unflatten(1, self.features.shape[1:])

        ridge = 1 / (self.n_curves * strength * scales)  # infinite for a constant channel
        penalty = torch.where(scales > 0, ridge * smoothness.T, 0)
        total = posterior[self.pools[self.varies].unique()].sum()
        return float(total), RidgeFit(slopes_for, penalty, ridge, effective_df[best, 0])

    def _log_prior(self, effective_df: Tensor) -> Tensor:
        """A prior on the strength that offsets two biases of the likelihood on small samples.

        With few features it shrinks weak directions too hard, and with more features than curves
        it cannot tell noise from a signal that it interpolates.
        """
        spare = max(1 - self.rank / self.n_free, 0)
        residual_share = (1 - effective_df / self.n_free).clamp(min=1e-30)
        return spare / 2 * self.strengths.log() + residual_share.log()
