"""`fit_regression` and `fit_classifier` as estimators."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from sklearn.base import ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_consistent_length, column_or_1d
from torch import Tensor, nn
from typing_extensions import Self

from torchfda import fit_classifier, fit_regression
from torchfda._input import check_classes, encode_labels, with_nan
from torchfda.sklearn._base import CurveEstimator


@dataclass(eq=False, repr=False, kw_only=True)
class _Supervised(CurveEstimator):
    # As group splitters do, so that routing groups to one of those needs no further setting.
    __metadata_request__fit: ClassVar = {"groups": True}
    linear: bool = False

    def _fit(
        self, fit_head: Callable[..., nn.Module], X: Any, targets: np.ndarray, groups: Any
    ) -> None:
        model, curves = self._start_fit(X)
        check_consistent_length(curves, targets, groups)
        self._fit_model(model, curves)
        self.network_ = fit_head(model, curves, targets, linear=self.linear, groups=groups).eval()
        self.model_ = model

    def _outputs(self, X: Any) -> Tensor:
        curves = self._curves(X)
        with torch.no_grad():
            return self.network_(curves.double())

    def _given(self, y: Any) -> Any:
        if y is None:
            name = type(self).__name__
            raise ValueError(f"{name} requires y to be passed, but the target y is None.")
        return y.detach().cpu().numpy() if isinstance(y, Tensor) else y


class CurveRegressor(MultiOutputMixin, RegressorMixin, _Supervised):
    """Predict one or several numbers from curves with gaps, by `torchfda.fit_regression`.

    Args:
        rank: The number of smooth components, or "auto" to choose it.
        bandwidth: The reach of the rough part's correlation in grid steps, or "auto".
        smoothing: The roughness penalty of the components, or "auto".
        channels: The number c of channels, if X is (n, c K), channel by channel.
        grid: The K monotone grid points; by default equally spaced.
        refine: Whether to maximise the likelihood, starting from the moment estimate.
        robust: Whether to keep spikes and outlying curves out of the covariance.
        linear: Whether to keep the prediction linear in the curves.

    Attributes:
        model_: The fitted `BandedLowRankCovariance`.
        network_: The torch module from curves to predictions.

    Example:
        >>> from torchfda.datasets import simulate
        >>> X = simulate("A", 40, 30, rank=2).curves.numpy()
        >>> CurveRegressor(2, 2).fit(X, X.mean(1)).predict(X).shape
        (40,)
    """

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Fit the covariance model to all curves, and the regression to those with targets.

        Args:
            X: Curves, (n, K), (n, c, K) or (n, c K), with NaN at gaps.
            y: Targets, (n,) or (n, m), with NaN where missing.
            groups: The subject or sample of each curve, (n,). By default replicates are found.

        Returns:
            The estimator itself.
        """
        self._fit(fit_regression, X, self._targets(y), groups)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predict the targets of curves.

        Args:
            X: Curves, (n, K), (n, c, K) or (n, c K), with NaN at gaps.

        Returns:
            Predictions, (n,) or (n, m), as the targets were.
        """
        return self._outputs(X).numpy()

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Compute the coefficient of determination, R², of the predictions.

        Args:
            X: Curves, (n, K), (n, c, K) or (n, c K), with NaN at gaps.
            y: Targets, (n,) or (n, m), with NaN where missing.
            sample_weight: The weight of each curve, (n,).

        Returns:
            The mean over the outputs of R², each on the curves that have that target.
        """
        predicted, y = self.predict(X), self._targets(y)
        check_consistent_length(predicted, y, sample_weight)
        weights = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight)
        scores = []
        for truth, guess in zip(*(np.atleast_2d(x.T) for x in (y, predicted)), strict=True):
            known = ~np.isnan(truth)
            scores.append(r2_score(truth[known], guess[known], sample_weight=weights[known]))
        return float(np.mean(scores))

    def _targets(self, y: Any) -> np.ndarray:
        options = {"dtype": np.float64, "order": "C", "ensure_all_finite": "allow-nan"}
        return check_array(with_nan(self._given(y)), ensure_2d=False, input_name="y", **options)


class CurveClassifier(ClassifierMixin, _Supervised):
    """Predict classes from curves with gaps, by `torchfda.fit_classifier`.

    Args:
        rank: The number of smooth components, or "auto" to choose it.
        bandwidth: The reach of the rough part's correlation in grid steps, or "auto".
        smoothing: The roughness penalty of the components, or "auto".
        channels: The number c of channels, if X is (n, c K), channel by channel.
        grid: The K monotone grid points; by default equally spaced.
        refine: Whether to maximise the likelihood, starting from the moment estimate.
        robust: Whether to keep spikes and outlying curves out of the covariance.
        linear: Whether to keep the logits linear in the curves.

    Attributes:
        classes_: The sorted labels, in the order of the columns of `predict_proba`.
        model_: The fitted `BandedLowRankCovariance`.
        network_: The torch module from curves to logits.

    Example:
        >>> from torchfda.datasets import simulate
        >>> X = simulate("A", 40, 30, rank=2).curves.numpy()
        >>> CurveClassifier(2, 2, linear=True).fit(X, X.mean(1) > 0).predict_proba(X).shape
        (40, 2)
    """

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Fit the covariance model to all curves, and the classifier to those with labels.

        Args:
            X: Curves, (n, K), (n, c, K) or (n, c K), with NaN at gaps.
            y: Labels, (n,), as numbers or text, with NaN or None where missing. -1 is a class.
            groups: The subject or sample of each curve, (n,). By default replicates are found.

        Returns:
            The estimator itself.
        """
        indices, classes = self._encoded(y)
        check_classes(indices, classes)
        self._fit(fit_classifier, X, indices, groups)
        self.classes_ = classes
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """Compute the logits of the classes.

        Args:
            X: Curves, (n, K), (n, c, K) or (n, c K), with NaN at gaps.

        Returns:
            The logits, (n, n_classes); with two classes, the log-odds of the second, (n,).
        """
        logits = self._outputs(X).numpy()
        return logits[:, 1] - logits[:, 0] if logits.shape[1] == 2 else logits

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """Predict the log-probability of each class.

        Args:
            X: Curves, (n, K), (n, c, K) or (n, c K), with NaN at gaps.

        Returns:
            An array (n, n_classes), with columns in the order of `classes_`.
        """
        return self._outputs(X).log_softmax(1).numpy()

    def predict_proba(self, X: Any) -> np.ndarray:
        """Predict the probability of each class.

        Args:
            X: Curves, (n, K), (n, c, K) or (n, c K), with NaN at gaps.

        Returns:
            An array (n, n_classes), with columns in the order of `classes_`.
        """
        return self._outputs(X).softmax(1).numpy()

    def predict(self, X: Any) -> np.ndarray:
        """Predict the most probable class of each curve.

        Args:
            X: Curves, (n, K), (n, c, K) or (n, c K), with NaN at gaps.

        Returns:
            Labels from `classes_`, (n,).
        """
        best = self._outputs(X).argmax(1).numpy()
        return self.classes_[best]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Compute the accuracy of the predictions.

        Args:
            X: Curves, (n, K), (n, c, K) or (n, c K), with NaN at gaps.
            y: Labels, (n,), as numbers or text, with NaN or None where missing. -1 is a class.
            sample_weight: The weight of each curve, (n,).

        Returns:
            The share of the labelled curves that are classified correctly.
        """
        predicted, (indices, classes) = self.predict(X), self._encoded(y)
        check_consistent_length(predicted, indices, sample_weight)
        known = indices >= 0
        weights = None if sample_weight is None else np.asarray(sample_weight)[known]
        labels = classes[indices[known]]
        return float(accuracy_score(labels, predicted[known], sample_weight=weights))

    def _encoded(self, y: Any) -> tuple[np.ndarray, np.ndarray]:
        """Each curve's class index, with -1 for a missing label, and the classes."""
        indices, classes = encode_labels(y := self._given(y))
        dtype = np.asarray(y).dtype
        if dtype.kind != "O" or classes.dtype.kind == "U":  # predictions take the dtype of y
            classes = classes.astype(dtype)
        check_classification_targets(classes.repeat(2))  # each once, they look like measurements
        return column_or_1d(indices, warn=True), classes
