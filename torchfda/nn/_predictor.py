"""Routing curves to the cheapest exact predictor, eagerly or under a tracer."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfda._estimation.prediction import Posterior, condition, condition_blindly, predictor_gain
from torchfda._estimation.rough import RoughCovariance
from torchfda._linalg.precision import precise, quietly
from torchfda._sample_checks import refuse_infinity


class PredictorCache:
    """The factorisation of B and the gain, checked by value on every use.

    Version counters would miss fused optimisers and writes to `.data`.
    """

    def __init__(self) -> None:
        self._rough: RoughCovariance | None = None
        self._gain: tuple[Tensor, Tensor] | None = None  # the factor, and its gain

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return PredictorCache, ()  # copies and pickles start empty

    def rough(self, band: Tensor) -> RoughCovariance:
        if self._rough is None or not _same(self._rough.band, band):
            with quietly(band.device):
                self._rough, self._gain = RoughCovariance(band.clone()), None
        return self._rough

    def gain(self, factor: Tensor, band: Tensor) -> Tensor:
        rough = self.rough(band)
        if self._gain is None or not _same(self._gain[0], factor):
            with quietly(band.device):
                self._gain = factor.clone(), predictor_gain(factor, rough)
        return self._gain[1]


class Predictor:
    """One call's view of a model, on the device of its (n, K) curves."""

    def __init__(
        self, mean: Tensor, factor: Tensor, band: Tensor, cache: PredictorCache, curves: Tensor
    ) -> None:
        self.mean, self.factor, self._band = (
            precise(x, curves.device) for x in (mean, factor, band)
        )
        self.curves = curves.to(torch.promote_types(curves.dtype, torch.float32))
        self._cache = cache
        self._blind = torch.compiler.is_compiling() or curves.is_meta
        self._eager = not self._blind and not torch._C._are_functorch_transforms_active()

    def latent(self, *, fill: bool = False) -> tuple[Tensor, Tensor]:
        """The mean of z, (n, r), and the curves, with their gaps filled if asked."""
        curves = self.curves
        if self._eager:
            latent = self._latent_without_gaps(curves)
            # A gap shows in the product, which spares a pass over the curves.
            if math.isfinite((latent if latent.shape[1] else curves).detach().sum()):
                return latent, curves
        elif torch.compiler.is_compiling():
            latent, filled = torch.cond(
                curves.isnan().any(), self._branch_with_gaps, self._branch_without_gaps, (curves,)
            )
            return latent.view(len(curves), -1), filled.view(curves.shape)
        elif not self._blind and not _AnyGap.apply(curves):
            return self._latent_without_gaps(curves), curves
        posterior = self.posterior(fill=fill)
        return posterior.latent.to(curves.dtype), self.filled(posterior) if fill else curves

    def posterior(self, *, fill: bool = False) -> Posterior:
        """Everything that the seen values tell."""
        missing = self.curves.isnan()
        centred = self._centred(self.curves, missing)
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
        return _fill(self.curves, posterior.filled + self.mean)

    def _centred(self, curves: Tensor, missing: Tensor) -> Tensor:
        return precise(curves).where(~missing, self.mean) - self.mean

    def _latent_without_gaps(self, curves: Tensor) -> Tensor:
        if not self._eager:
            gain = predictor_gain(self.factor, RoughCovariance(self._band))
        elif self.factor.requires_grad and torch.is_grad_enabled():
            gain = predictor_gain(self.factor, self._cache.rough(self._band))
        else:
            gain = self._cache.gain(self.factor, self._band)
        return curves @ gain.to(curves.dtype) - (self.mean @ gain).to(curves.dtype)

    # The branches return flat copies, since `torch.cond` wants equal strides and no aliases.

    def _branch_without_gaps(self, curves: Tensor) -> tuple[Tensor, Tensor]:
        return self._latent_without_gaps(curves).flatten(), curves.flatten().clone()

    def _branch_with_gaps(self, curves: Tensor) -> tuple[Tensor, Tensor]:
        missing = curves.isnan()
        centred = self._centred(curves, missing)
        posterior = condition_blindly(self.factor, self._band, centred, missing, fill=True)
        filled = _fill(curves, posterior.filled + self.mean)
        return posterior.latent.to(curves.dtype).flatten(), filled.flatten()


class _AnyGap(torch.autograd.Function):
    """Whether any curve has a gap. Under `vmap` it answers for the whole batch, so code may branch."""

    @staticmethod
    def forward(curves: Tensor) -> Tensor:
        return curves.isnan().any()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: Any, curves: Tensor) -> tuple[Tensor, None]:
        return _AnyGap.apply(curves), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor) -> None:
        return None


def _fill(curves: Tensor, values: Tensor) -> Tensor:
    return values.to(curves.dtype).where(curves.isnan(), curves)


def _same(kept: Tensor, given: Tensor) -> bool:
    return kept.device == given.device and torch.equal(kept, given)
