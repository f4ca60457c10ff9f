"""Using a fitted `BandedLowRankCovariance`: prediction, sampling and results."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._estimation import smooth_afterwards
from torchfda._gaussian import (
    Components,
    draw,
    interpolate,
    principal_axes,
    rough_components,
    smooth_components,
)
from torchfda._input import TensorLike, as_curves, as_float_tensor, check_count, check_number
from torchfda._linalg import check_memory, precise, to_dense, without_autocast
from torchfda.nn._covariance.predictor import Predictor
from torchfda.nn._covariance.stored import StoredModel


class Separation(NamedTuple):
    """The two parts of some curves. `smooth + rough` is the curves, with their gaps filled."""

    smooth: Tensor  # (..., K), mean included
    rough: Tensor  # (..., K)
    scores: Tensor  # (..., r): L² inner products of `smooth - mean` with the eigenfunctions
    smooth_std: Tensor  # (..., K): the standard error of `smooth`, if the model is right


class FittedModel(StoredModel):
    """Curves are (..., K), with NaN at gaps. Results have their dtype and device."""

    def forward(self, curves: TensorLike) -> Tensor:
        """The best linear prediction of the smooth part, mean included: (..., K) -> (..., K)."""
        curves, predictor = self._predictor(curves)
        with without_autocast(curves.device):
            return shaped_like(curves, predictor.smooth(predictor.latent()[0]))

    def separate(self, curves: TensorLike) -> Separation:
        """Split curves into their two parts, with scores and pointwise standard errors."""
        curves, predictor = self._predictor(curves)
        with without_autocast(curves.device):
            posterior, factor = predictor.posterior(fill=True), predictor.factor
            smooth = predictor.smooth(posterior.latent)
            weights = precise(self._weights, curves.device)
            axes = principal_axes(factor, weights)
            scores = posterior.latent @ axes * _root(weights @ (factor @ axes).square())
            covariance = posterior.latent_root @ posterior.latent_root.mT
            variance = covariance.flatten(1) @ (factor[:, :, None] * factor[:, None]).flatten(1).mT
            parts = smooth, predictor.filled(posterior) - smooth, scores, _root(variance)
            return Separation(*(shaped_like(curves, part) for part in parts))

    def impute(self, curves: TensorLike) -> Tensor:
        """Fill the gaps from both parts, and leave the seen values as they are."""
        curves, predictor = self._predictor(curves)
        with without_autocast(curves.device):
            return shaped_like(curves, predictor.filled(predictor.posterior(fill=True)))

    def log_prob(self, curves: TensorLike) -> Tensor:
        """The Gaussian log-density of the seen values of each curve: (..., K) -> (...)."""
        curves, predictor = self._predictor(curves)
        with without_autocast(curves.device):
            return shaped_like(curves, predictor.posterior().log_prob)

    def sample(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        """Draw n Gaussian curves, (n, K), differentiably in `factor`."""
        with without_autocast(self.mean.device):
            rough, factor = self._cache.rough(self._rough_band()), precise(self.factor)
            shape = check_count(n, "n"), factor.shape[1] + rough.cholesky.n_white
            device = factor.device if generator is None else generator.device
            noise = torch.randn(shape, generator=generator, dtype=factor.dtype, device=device)
            curves = self.mean + draw(factor, rough, noise.to(factor.device))
        return curves.to(self.mean.dtype)

    def smooth_covariance(self) -> Tensor:
        """`L = C Cᵀ`, dense: (K, K)."""
        self._check_dense()
        with without_autocast(self.mean.device):
            factor = precise(self.factor.detach())
            return (factor @ factor.mT).to(self.mean.dtype)

    def rough_covariance(self) -> Tensor:
        """B, dense: (K, K)."""
        self._check_dense()
        return to_dense(self._rough_band()).to(self.mean.dtype)

    def covariance(self) -> Tensor:
        """`L + B`, dense: (K, K)."""
        return self.smooth_covariance() + self.rough_covariance()

    def smooth_components(
        self, points: TensorLike | None = None, *, smoothing: float = 0.0
    ) -> Components:
        """The functional PCA of the smooth part.

        Args:
            points: Where to evaluate the eigenfunctions, by default on the grid.
            smoothing: Smooth the covariance first, halving waves of this share of the domain.
        """
        self._fitted()
        with without_autocast(self.mean.device):
            factor, grid = precise(self.factor.detach()), precise(self._grid, self.mean.device)
            factor = smooth_afterwards(factor, grid, check_number(smoothing, "smoothing"))
            return self._evaluated(smooth_components(factor, self._weights), points)

    def rough_components(self, n_components: int) -> Components:
        """The leading `n_components` of the functional PCA of the rough part."""
        if check_count(n_components, "n_components", 1) > self.n_points:
            raise ValueError(f"n_components must be at most {self.n_points}, got {n_components}.")
        with without_autocast(self.mean.device):
            found = rough_components(self._rough_band(), self._weights, n_components)
        return self._evaluated(found, None)

    def interpolate(self, values: TensorLike, points: TensorLike) -> Tensor:
        """Evaluate smooth functions between grid points, by local cubics: (..., K) -> (..., P)."""
        values = as_curves(values, self.n_points, self.mean.device)
        return interpolate(values, self._grid, as_float_tensor(points, "points"))

    def _predictor(self, curves: TensorLike) -> tuple[Tensor, Predictor]:
        band = self._rough_band()
        curves = as_curves(curves, self.n_points, self.mean.device)
        flat = curves.reshape(-1, self.n_points)
        return curves, Predictor(self.mean, self.factor, band, self._cache, flat)

    def _evaluated(self, found: Components, points: TensorLike | None) -> Components:
        if points is not None:
            found = found._replace(eigenfunctions=self.interpolate(found.eigenfunctions, points))
        return Components(*(part.to(self.mean.dtype) for part in found))

    def _check_dense(self) -> None:
        self._fitted()
        check_memory(
            3 * self.n_points**2,
            f"A dense covariance on {self.n_points:,} points",
            "Use `factor`, smooth_components() or rough_components(n) instead.",
        )


def shaped_like(curves: Tensor, rows: Tensor) -> Tensor:
    """Give per-curve results the leading dimensions and the dtype of `curves`."""
    return rows.reshape(curves.shape[:-1] + rows.shape[1:]).to(curves.dtype)


def _root(values: Tensor) -> Tensor:
    """A square root whose gradient is finite at zero."""
    return values.where(values > 0, 1).sqrt() * (values > 0)
