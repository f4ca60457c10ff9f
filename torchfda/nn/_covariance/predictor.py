"""Routing curves to the cheapest exact predictor, eagerly or under a tracer."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfda._gaussian import (
    Posterior,
    RoughCovariance,
    condition,
    condition_blindly,
    predictor_gain,
    principal_axes,
)
from torchfda._input import refuse_infinity
from torchfda._linalg import FixedSolve, precise, quietly, thin_product
from torchfda.nn._covariance.context import exporting_to_onnx, is_traced
from torchfda.nn._covariance.operators import Anywhere, fill_gaps, require_fit, traced_gain
from torchfda.nn._covariance.state import holds_fit


class Separation(NamedTuple):
    """The two parts of some curves. `smooth + rough` is the curves, with their gaps filled."""

    smooth: Tensor  # (..., K), mean included
    rough: Tensor  # (..., K)
    scores: Tensor  # (..., r): L² inner products of `smooth - mean` with the eigenfunctions
    smooth_std: Tensor  # (..., K): the standard error of `smooth`, if the model is right


class PredictorCache:
    """The factorisation of B and the gain, checked by value on every use.

    Version counters would miss fused optimisers and writes to `.data`.
    """

    def __init__(self) -> None:
        self._rough: RoughCovariance | None = None
        self._gain: tuple[Tensor, Tensor] | None = None  # the factor, and its gain

    def rough(self, band: Tensor) -> RoughCovariance:
        if self._rough is None or not _same(self._rough.band, band):
            require_fit(holds_fit(band))
            with quietly(band.device):
                self._rough, self._gain = RoughCovariance(band.clone()), None
        return self._rough

    def gain(self, factor: Tensor, band: Tensor) -> Tensor:
        rough = self.rough(band)
        if self._gain is None or not _same(self._gain[0], factor):
            with quietly(band.device):
                self._gain = factor.clone(), predictor_gain(factor, rough.cholesky.solve)
        return self._gain[1]

    @property
    def last_gain(self) -> Tensor:
        assert self._gain is not None
        return self._gain[1]


class Predictor:
    """One call's view of a model, on the device of its curves, which it holds as (n, K) rows."""

    def __init__(
        self, mean: Tensor, factor: Tensor, band: Tensor, cache: PredictorCache, curves: Tensor
    ) -> None:
        # The view keeps these values for a backward pass, whatever the model learns meanwhile.
        self.mean, self.factor, self._band = (
            precise(x, curves.device) for x in (mean, factor.view_as(factor), band)
        )
        self._given, self._cache = curves, cache
        rows = curves.reshape(-1, curves.shape[-1])
        self.curves = rows.to(torch.promote_types(curves.dtype, torch.float32))
        self._traced = is_traced() or curves.is_meta
        self._eager = not self._traced and not torch._C._are_functorch_transforms_active()
        if not torch.jit.is_tracing():
            require_fit(len(band) > 0)
        if not self._eager and not self._traced:
            require_fit(not Anywhere.apply(band[0, 0] == 0))

    def shaped(self, rows: Tensor) -> Tensor:
        """Give per-curve results the leading dimensions and the dtype of the given curves."""
        return rows.reshape(self._given.shape[:-1] + rows.shape[1:]).to(self._given.dtype)

    def separation(self, weights: Tensor) -> Separation:
        """Both parts, with scores under the quadrature `weights`."""
        posterior, factor = self.posterior(fill=True), self.factor
        smooth, weights = self.smooth(posterior.latent), precise(weights, factor.device)
        axes = principal_axes(factor, weights)
        scores = posterior.latent @ axes * _root(weights @ (factor @ axes).square())
        covariance = posterior.latent_root @ posterior.latent_root.mT
        variance = covariance.flatten(1) @ (factor[:, :, None] * factor[:, None]).flatten(1).mT
        parts = smooth, self.filled(posterior) - smooth, scores, _root(variance)
        return Separation(*map(self.shaped, parts))

    def latent(self, *, fill: bool = False) -> tuple[Tensor, Tensor]:
        """The mean of z, (n, r), and the curves, with their gaps filled if asked."""
        curves = self.curves
        if self._eager:
            latent = self._latent_without_gaps(curves)
            # A gap shows in the product, which spares a pass over the curves.
            if math.isfinite((latent if latent.shape[1] else curves).detach().sum()):
                return latent, curves
        elif self._traced:
            filled = curves
            if not exporting_to_onnx():
                filled = fill_gaps(curves, self.mean, self.factor, self._band)
            return self._latent_without_gaps(filled), filled
        elif not Anywhere.apply(curves.isnan()):
            return self._latent_without_gaps(curves), curves
        posterior = self.posterior(fill=fill)
        return posterior.latent.to(curves.dtype), self.filled(posterior) if fill else curves

    def posterior(self, *, fill: bool = False) -> Posterior:
        """Everything that the seen values tell."""
        missing = self.curves.isnan()
        centred = precise(self.curves).where(~missing, self.mean) - self.mean
        if not self._eager:
            return condition_blindly(self.factor, self._band, centred, missing, fill=fill)
        if not math.isfinite(centred.detach().sum()):
            refuse_infinity(self.curves)
        return condition(self.factor, self._cache.rough(self._band), centred, missing, fill=fill)

    def smooth(self, latent: Tensor) -> Tensor:
        """`mean + C z` in a single product: (n, r) -> (n, K)."""
        loadings = torch.cat([self.factor.mT, self.mean[None]]).to(self.curves.dtype)
        return pad(latent.to(self.curves.dtype), (0, 1), value=1.0) @ loadings

    def filled(self, posterior: Posterior) -> Tensor:
        """The curves with their gaps filled, and every seen value as it was."""
        values = (posterior.filled + self.mean).to(self.curves.dtype)
        return values.where(self.curves.isnan(), self.curves)

    def _latent_without_gaps(self, curves: Tensor) -> Tensor:
        if self._traced:
            onnx = exporting_to_onnx()
            gain = self._cache.last_gain if onnx else traced_gain(self.factor, self._band)
        elif not self._eager:
            gain = predictor_gain(self.factor, RoughCovariance(self._band).cholesky.solve)
        elif self.factor.requires_grad and torch.is_grad_enabled():
            cholesky = self._cache.rough(self._band).cholesky
            gain = predictor_gain(self.factor, lambda columns: FixedSolve.apply(columns, cholesky))
        else:
            gain = self._cache.gain(self.factor, self._band)
        return thin_product(curves, gain.to(curves.dtype)) - (self.mean @ gain).to(curves.dtype)


def _same(kept: Tensor, given: Tensor) -> bool:
    return kept.device == given.device and torch.equal(kept, given)


def _root(values: Tensor) -> Tensor:
    """A square root whose gradient is finite at zero."""
    return values.where(values > 0, 1).sqrt() * (values > 0)
