"""The best linear unbiased predictor of some curves, by the cheapest route that the call allows.

A curve is `μ + C z + w`, with standard normal latent scores z and a rough part w of covariance B.
Eager calls may branch on values and use the cache. Recorded graphs and `torch.func` may not.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfda._gaussian import (
    Calibration,
    Metric,
    Posterior,
    RoughCovariance,
    by_count,
    condition,
    condition_traceable,
    find_spikes,
    flat_p_values,
    gap_precisions,
    is_worth_inverting,
    own_scale,
    predictor_gain,
    principal_axes,
    split_distances,
    standardised_residuals,
)
from torchfda._input import Layout, refuse_infinity
from torchfda._linalg import thin_product, to_working_dtype
from torchfda.nn._covariance.cache import PredictorCache, Snapshot
from torchfda.nn._covariance.context import exporting_to_onnx, is_traced, is_transformed
from torchfda.nn._covariance.operators import Anywhere, fill_gaps, traced_gain, traced_spikes
from torchfda.nn._covariance.state import CALIBRATION_SCALARS, calibration_of, require_fit


class Separation(NamedTuple):
    """The two parts of some curves. `smooth + rough` is the curves, with their gaps filled.

    Attributes:
        smooth: The smooth parts, mean included, (..., K).
        rough: The rough parts, (..., K).
        scores: The L² inner products of `smooth - mean` with the eigenfunctions, (..., rank).
        smooth_std: The pointwise standard error of `smooth`, (..., K).
    """

    smooth: Tensor
    rough: Tensor
    scores: Tensor
    smooth_std: Tensor


class _OutlierItems(NamedTuple):
    smooth: Tensor
    rough: Tensor
    points: Tensor


class Outliers(_OutlierItems):
    """How odd some curves are: the named tuple `(smooth, rough, points)`, and `flat` beside it.

    A small p-value marks an odd curve. On curves like the training ones, each is near uniform.

    Attributes:
        smooth: The p-value of the scores, (...): small for an unusual level or shape.
        rough: The p-value of what the components leave, (...): small for spikes or much noise.
        points: The z-score of each value given the rest of its curve, (..., K); 0 at gaps.
        flat: The p-value of varying too little, (...): small if the curve, or one of its
            channels, is stuck at one value.

    >>> from torchfda import BandedLowRankCovariance
    >>> from torchfda.datasets import simulate
    >>> curves = simulate("A", n_curves=80, n_points=20, rank=2, noise_variance=0.1).curves
    >>> model = BandedLowRankCovariance(20, rank=2, bandwidth=1).fit(curves)
    >>> curves[7] = 0.5
    >>> int(model.outliers(curves).flat.argmin())
    7
    """

    @cached_property
    def flat(self) -> Tensor:
        """The p-value of varying too little; NaN in a tuple that was rebuilt from its items."""
        return torch.full_like(self.smooth, torch.nan)


class Predictor:
    """One call's view of a model, on the device of its curves, which it holds as (n, K) rows."""

    def __init__(
        self, state: Mapping[str, Tensor], layout: Layout, cache: PredictorCache, curves: Tensor
    ) -> None:
        mean, factor = layout.rows(state["mean"])[0], layout.columns(state["factor"])
        band = state["rough_band"]
        self._state, self._layout, self.channels = state, layout, layout.width
        # The view keeps these values for a backward pass, whatever the model learns meanwhile.
        self.mean, self.factor, self._band = (
            to_working_dtype(x, curves.device) for x in (mean, factor.view_as(factor), band)
        )
        self._given, self._cache = curves, cache
        rows = layout.rows(curves)
        self.curves = rows.to(torch.promote_types(curves.dtype, torch.float32))
        self._traced = is_traced() or curves.is_meta
        self.is_eager = not self._traced and not is_transformed()
        if not torch.jit.is_tracing():
            require_fit(len(band) > 0)
        if not self.is_eager and not self._traced:
            require_fit(not Anywhere.apply(band[0, 0] == 0))

    def shaped(self, rows: Tensor, draws: Sequence[int] = ()) -> Tensor:
        """Give per-curve results the leading dimensions and the dtype of the given curves."""
        return rows.reshape((*draws, *self._layout.leading(self._given), *rows.shape[1:])).to(
            self._given.dtype
        )

    def as_curves(self, rows: Tensor, draws: Sequence[int] = ()) -> Tensor:
        """Reshape (n, N) results, one for each value of the curves, like those curves."""
        return self.shaped(self._layout.curves(rows), draws)

    def rough(self) -> RoughCovariance:
        return self._snapshot().band.rough

    def calibration(self) -> Calibration:
        variance = to_working_dtype(self._state["function_variance"], self.mean.device)
        scalars = torch.cat([self._state[name] for name in CALIBRATION_SCALARS]).tolist()
        return calibration_of(variance, scalars) or Calibration(variance)

    def spikes(self) -> Tensor:
        """Flags at the spikes, (n, K)."""
        arguments = self.curves.detach(), self.mean, self.factor.detach(), self._band
        if not self.is_eager:
            return traced_spikes(*arguments)
        with torch.no_grad():
            return find_spikes(self.factor, self.rough(), *self._centred())

    def despike(self) -> Tensor:
        """Treat the spikes as gaps from here on, and return those curves."""
        self.curves = self.curves.masked_fill(self.spikes(), torch.nan)
        return self.curves

    @torch.no_grad()
    def outliers(self) -> Outliers:
        arguments, calibration = (self.factor, self.rough(), *self._centred()), self.calibration()
        within, outside = split_distances(*arguments)
        p_values = calibration.smooth.p_values(within), calibration.rough.p_values(outside)
        points = standardised_residuals(*arguments) / math.sqrt(
            calibration.rough.scale / calibration.live
        )
        found = Outliers(self.shaped(p_values[0]), self.shaped(p_values[1]), self.as_curves(points))
        curves = to_working_dtype(self.curves).unflatten(1, (-1, self.channels))
        flat = flat_p_values(self.mean, self.factor, self.rough(), calibration.rough, curves)
        found.flat = self.shaped(flat)
        return found

    def separation(self, metric: Metric) -> Separation:
        """Both parts, with scores under `metric`."""
        posterior, factor = self.posterior(fill=True), self.factor
        smooth, metric = self.smooth(posterior.latent), metric.on(factor.device)
        axes = principal_axes(factor, metric)
        variances = metric.weights @ (factor @ axes / metric.units[:, None]).square()
        scores = posterior.latent @ axes * safe_root(variances)
        deviation = safe_root(self._smooth_variance(posterior))
        parts = smooth, self.filled(posterior.filled) - smooth, deviation
        smooth, rough, deviation = map(self.as_curves, parts)
        return Separation(smooth, rough, self.shaped(scores), deviation)

    def latent(self, *, fill: bool = False) -> tuple[Tensor, Tensor]:
        """The mean of z, (n, r), and the curves, with their gaps filled if asked."""
        curves = self.curves
        if self.is_eager and not (self.factor.requires_grad and torch.is_grad_enabled()):
            if found := self._from_cache(fill):
                return found
        elif self.is_eager:
            latent = self._latent_without_gaps(curves)
            if math.isfinite(self._total(latent)):
                return latent, curves
        elif self._traced:
            filled = curves
            if not exporting_to_onnx():
                filled = fill_gaps(curves, self.mean, self.factor, self._band)
            return self._latent_without_gaps(filled), filled
        elif not Anywhere.apply(curves.isnan()):
            return self._latent_without_gaps(curves), curves
        posterior = self.posterior(fill=fill)
        return posterior.latent.to(curves.dtype), self.filled(posterior.filled) if fill else curves

    def posterior(self, *, fill: bool = False) -> Posterior:
        """The conditional law of z, and the density, given the observed values."""
        if not self.is_eager:
            return condition_traceable(self.factor, self._band, *self._centred(), fill=fill)
        return condition(self.factor, self.rough(), *self._centred(), fill=fill)

    def smooth(self, latent: Tensor) -> Tensor:
        """`mean + C z` in a single product: (n, r) -> (n, K)."""
        loadings = torch.cat([self.factor.mT, self.mean[None]]).to(self.curves.dtype)
        return pad(latent.to(self.curves.dtype), (0, 1), value=1.0) @ loadings

    def filled(self, centred: Tensor) -> Tensor:
        """The curves with their gaps filled, and every seen value as it was."""
        values = (centred + self.mean).to(self.curves.dtype)
        return values.where(self.curves.isnan(), self.curves)

    def _snapshot(self) -> Snapshot:
        return self._cache.snapshot(self.factor, self._band)

    def _from_cache(self, fill: bool) -> tuple[Tensor, Tensor] | None:
        """`latent` for a frozen model, or None if the gaps are too many for the dense `Σ⁻¹`."""
        curves, snapshot = self.curves, self._cache.unchecked_snapshot(self.factor, self._band)
        distance = snapshot.distance(self.factor, self._band)
        latent = self._times_gain(curves, snapshot.gain)
        # One transfer to the host tells whether the cache was current, and whether there are gaps.
        distance, total = torch.stack([distance, self._total(latent).to(distance)]).tolist()
        if distance != 0:
            snapshot = self._snapshot()
            latent = self._times_gain(curves, snapshot.gain)
        if math.isfinite(total):
            return latent, curves
        groups = by_count(curves.isnan())
        if not is_worth_inverting(snapshot.band.rough, len(curves), groups[-1][2]):
            return None
        centred, missing = self._centred()
        for rows, gaps in gap_precisions(snapshot.precision, missing, groups):
            centred = centred.index_copy(0, rows, gaps.extend(centred.index_select(0, rows)))
        latent = thin_product(centred, snapshot.gain).to(curves.dtype)
        return latent, self.filled(centred) if fill else curves

    def _total(self, latent: Tensor) -> Tensor:
        """A sum that is NaN if there are gaps. Summing z spares a pass over the curves."""
        return (latent if latent.shape[1] else self.curves).detach().sum()

    def _smooth_variance(self, posterior: Posterior) -> Tensor:
        """The variance from z and from the errors in μ and C, without branching on values."""
        factor, device = self.factor, self.factor.device
        covariance = posterior.latent_root @ posterior.latent_root.mT
        variance = covariance.flatten(1) @ (factor[:, :, None] * factor[:, None]).flatten(1).mT
        scale, inverse_dof, leverage, live = to_working_dtype(
            self._state["calibration_scalars"], device
        )[2:]
        live, squares = live.where(scale > 0, 1), 1 + posterior.latent.square().sum(1)
        n_observed = (~self.curves.isnan()).sum(1)
        own = own_scale(scale, inverse_dof, live, posterior.distance, n_observed)[0]
        # A B that is too small counts twice: there is more noise, and z is shrunk too little.
        widening = own * (scale / live).clamp_min(1) * (1 + leverage * squares)
        of_functions = squares[:, None] * to_working_dtype(self._state["function_variance"], device)
        return variance * widening.where(scale > 0, 1)[:, None] + of_functions

    def _centred(self) -> tuple[Tensor, Tensor]:
        """The curves about the mean and zero at their gaps, and those gaps."""
        missing = self.curves.isnan()
        centred = to_working_dtype(self.curves).where(~missing, self.mean) - self.mean
        if self.is_eager and not math.isfinite(centred.detach().sum()):
            refuse_infinity(self.curves, self._layout.width)
        return centred, missing

    def _latent_without_gaps(self, curves: Tensor) -> Tensor:
        if self._traced and exporting_to_onnx():
            assert self._cache.latest is not None
            gain = self._cache.latest.gain
        elif self._traced:
            gain = traced_gain(self.factor, self._band)
        elif not self.is_eager:
            gain = predictor_gain(self.factor, RoughCovariance(self._band).cholesky.solve)
        else:
            gain = predictor_gain(self.factor, self._snapshot().band.solve)
        return self._times_gain(curves, gain)

    def _times_gain(self, curves: Tensor, gain: Tensor) -> Tensor:
        return thin_product(curves, gain.to(curves.dtype)) - (self.mean @ gain).to(curves.dtype)


def safe_root(values: Tensor) -> Tensor:
    """A square root whose gradient is finite at zero."""
    return values.where(values > 0, 1).sqrt() * (values > 0)
