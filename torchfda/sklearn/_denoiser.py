"""The model as a transformer."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from typing_extensions import Self

from torchfda import Denoiser
from torchfda.sklearn._base import CurveEstimator


@dataclass(eq=False, repr=False, kw_only=True)
class CurveDenoiser(OneToOneFeatureMixin, TransformerMixin, CurveEstimator):
    """Turn curves with gaps into their smooth part, filled curves, rough part or scores.

    Args:
        rank: The number of smooth components, or "auto" to choose it.
        bandwidth: The reach of the rough part's correlation in grid steps, or "auto".
        smoothing: The roughness penalty of the components, or "auto".
        channels: The number c of channels, if X is (n, c K), channel by channel.
        grid: The K monotone grid points; by default equally spaced.
        refine: Whether to maximise the likelihood, starting from the moment estimate.
        robust: Whether to keep spikes and outlying curves out of the covariance.
        output: "smooth", "filled" and "rough" keep the columns of X. "scores" gives one for each
            component, and "both" the smooth and then the rough part.
        despike: Treat spikes as gaps in `transform`.

    Attributes:
        model_: The fitted `BandedLowRankCovariance`.

    Example:
        >>> from torchfda.datasets import simulate
        >>> X = simulate("A", 60, 30, rank=2).curves.numpy()
        >>> CurveDenoiser(rank=2, bandwidth=3, output="scores").fit_transform(X).shape
        (60, 2)
    """

    output: str = "smooth"
    despike: bool = False

    def fit(self, X: Any, y: Any = None) -> Self:
        """Estimate the mean and the covariances of the smooth and the rough part.

        Args:
            X: Curves, (n, K), (n, c, K) or (n, c K), with NaN at gaps.
            y: Ignored.

        Returns:
            The estimator itself.
        """
        model, curves = self._start_fit(X)
        layer = Denoiser(model, self.output, despike=self.despike)  # checks these before the work
        self._fit_model(model, curves)
        self._layer, self.model_ = layer.eval(), model
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Compute the chosen `output` of each curve.

        Args:
            X: Curves, (n, K), (n, c, K) or (n, c K), with NaN at gaps.

        Returns:
            A row for each curve, channel by channel, in the floating dtype of X.
        """
        curves = self._curves(X)
        with torch.no_grad():
            return self._layer(curves.double()).flatten(1).to(curves.dtype).numpy()

    def score_samples(self, X: Any) -> np.ndarray:
        """Compute the log-density of the observed values of each curve.

        Args:
            X: Curves, (n, K), (n, c, K) or (n, c K), with NaN at gaps.

        Returns:
            Log-densities, (n,).
        """
        curves = self._curves(X)
        with torch.no_grad():
            return self.model_.log_prob(curves.double()).numpy()

    def score(self, X: Any, y: Any = None) -> float:
        """Compute the mean log-density, by which a search can compare settings without targets.

        Args:
            X: Curves, (n, K), (n, c, K) or (n, c K), with NaN at gaps.
            y: Ignored.

        Returns:
            The mean of `score_samples`. Larger is better.
        """
        return float(self.score_samples(X).mean())

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the columns that `transform` returns.

        Args:
            input_features: The names of the columns of X; by default those seen in `fit`.

        Returns:
            The names of X, unless `output` is "scores" or "both".
        """
        names = super().get_feature_names_out(input_features)
        if self._layer.output == "scores":
            names = [f"score_{i + 1}" for i in range(self.model_.factor.shape[-1])]
        elif self._layer.output == "both":
            names = [f"{part}_{name}" for part in ("smooth", "rough") for name in names]
        return np.asarray(names, dtype=object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
