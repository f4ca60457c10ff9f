"""Conditioning in the Gaussian model `x = μ + C z + w`, with z standard and w of covariance B.

The covariance Σ = C Cᵀ + B is never formed. Over the seen points, with `V = (I + Cᵀ B⁻¹ C)⁻¹`:

    Σ⁻¹ = B⁻¹ - B⁻¹ C V Cᵀ B⁻¹               (Woodbury's identity)
    log det Σ = log det B - log det V        (the matrix determinant lemma)
    z | x ~ N(V Cᵀ B⁻¹ (x - μ), V)

The mean of `μ + C z` given x is the best linear unbiased predictor (BLUP) of the smooth part.
`restriction.py` supplies the solves with B.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._gaussian.restriction import MaskedBand, NoGaps, Restriction, restrictions
from torchfda._gaussian.rough import RoughCovariance
from torchfda._linalg import cholesky


class Posterior(NamedTuple):
    """The law of z given the seen values of n centred curves, and what comes with it."""

    latent: Tensor  # (n, r): the mean of z
    latent_root: Tensor  # (n, r, r): the covariance of z is `latent_root latent_rootᵀ`
    log_prob: Tensor  # (n,): the log-density of the seen values
    distance: Tensor  # (n,): their squared Mahalanobis distance
    filled: Tensor  # (n, K): the curves with their gaps filled, or (n, 0) unless asked for


def predictor_gain(factor: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
    """`Σ⁻¹ C`, (K, r), which takes a centred curve without gaps to the BLUP of its z.

    By the push-through identity it is `B⁻¹ C V`. `solve` multiplies by B⁻¹.
    """
    solved = solve(factor)
    information = factor.mT @ solved
    root = covariance_root((information + information.mT) / 2)
    return solved @ (root @ root.mT)


def residual_precision(factor: Tensor, rough: RoughCovariance, centred: Tensor) -> Tensor:
    """`centred Σ⁻¹`, which is `B⁻¹` times the predicted rough part: (n, K) -> (n, K)."""
    smooth = centred @ predictor_gain(factor, rough.cholesky.solve) @ factor.mT
    return rough.cholesky.solve((centred - smooth).mT).mT


def dense_precision(factor: Tensor, rough: RoughCovariance) -> Tensor:
    """`Σ⁻¹`, (K, K), by Woodbury's identity."""
    solved = rough.cholesky.solve(factor)
    low_rank = solved @ covariance_root(factor.mT @ solved)
    return torch.addmm(rough.inverse(), low_rank, low_rank.mT, alpha=-1)


def condition(
    factor: Tensor, rough: RoughCovariance, centred: Tensor, missing: Tensor, *, fill: bool = False
) -> Posterior:
    """Condition exactly on the seen values of `centred`, (n, K), which is zero where missing."""
    if not missing.any():
        return condition_by(NoGaps(rough), factor, centred, missing, fill)
    groups, parts = [], []
    for group, restricted in restrictions(rough, missing):
        groups.append(group)
        parts.append(condition_by(restricted, factor, centred[group], missing[group], fill))
    order = torch.cat(groups).argsort()
    return Posterior(*(torch.cat(field)[order] for field in zip(*parts, strict=True)))


def condition_traceable(
    factor: Tensor, band: Tensor, centred: Tensor, missing: Tensor, *, fill: bool = False
) -> Posterior:
    """Condition without branching on any value, at the cost of a factorisation for each curve.

    `centred` is (..., K). The other arguments may have leading dimensions that broadcast to its.
    """
    return condition_by(MaskedBand(band, missing), factor, centred, missing, fill)


def seen_gram(factor: Tensor, rough: RoughCovariance, centred: Tensor, missing: Tensor) -> Tensor:
    """`[C x]ᵀ B⁻¹ [C x]` over the seen points of each curve x: -> (n, r + 1, r + 1)."""
    grams = centred.new_zeros(len(centred), factor.shape[1] + 1, factor.shape[1] + 1)
    for group, restricted in restrictions(rough, missing):
        grams[group] = restricted.gram(factor, centred[group])
    return grams


def standard_normal(
    shape: tuple[int, ...], like: Tensor, generator: torch.Generator | None
) -> Tensor:
    """Noise with the dtype and device of `like`, from a generator on any device."""
    device = like.device if generator is None else generator.device
    return torch.randn(shape, generator=generator, dtype=like.dtype, device=device).to(like.device)


def draw(factor: Tensor, rough: RoughCovariance, noise: Tensor) -> Tensor:
    """Centred curves, (n, K), from standard normal noise of shape (n, r + rough n_white)."""
    rank = factor.shape[1]
    return noise[:, :rank] @ factor.mT + rough.colour(noise[:, rank:].mT).mT


def condition_by(
    restricted: Restriction, factor: Tensor, centred: Tensor, missing: Tensor, fill: bool
) -> Posterior:
    """Condition by a given route."""
    gram = restricted.gram(factor, centred)
    root = covariance_root(gram[..., :-1, :-1])
    explained = root.mT @ gram[..., :-1, -1:]
    latent = (root @ explained)[..., 0]

    distance = gram[..., -1, -1] - explained.square().sum((-2, -1))
    log_det = restricted.log_det() - 2 * root.diagonal(0, -2, -1).log().sum(-1)
    n_seen = (~missing).sum(-1).to(distance.dtype)
    log_prob = -(n_seen * math.log(2 * math.pi) + log_det + distance) / 2

    filled = centred[..., :0]
    if fill:
        smooth = (latent[..., None, :] @ factor.mT)[..., 0, :]
        expected = smooth + restricted.extend((centred - smooth).masked_fill(missing, 0))
        filled = expected.where(missing, centred)
    return Posterior(latent, root, log_prob, distance, filled)


def covariance_root(information: Tensor) -> Tensor:
    """An upper triangular root of `V = (I + information)⁻¹`, for `information = Cᵀ B⁻¹ C`."""
    eye = torch.eye(information.shape[-1], dtype=information.dtype, device=information.device)
    return torch.linalg.solve_triangular(cholesky(information + eye), eye, upper=False).mT
