"""`fit_regression` and `fit_classifier` as estimators."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from sklearn.base import ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_consistent_length, column_or_1d
from torch import Tensor, nn

from torchfda import fit_classifier, fit_regression
from torchfda._input import TensorLike, check_classes, encode_labels, with_nan
from torchfda.sklearn._base import Auto, CurveEstimator

if TYPE_CHECKING:
    from typing_extensions import Self


class _Supervised(CurveEstimator):
    def __init__(
        self,
        rank: int | Auto = "auto",
        bandwidth: int | Auto = "auto",
        *,
        smoothing: float | Auto = "auto",
        channels: int | None = None,
        grid: TensorLike | None = None,
        refine: bool = True,
        robust: bool = False,
        linear: bool = False,
    ) -> None:
        super().__init__(rank, bandwidth, smoothing, channels, grid, refine, robust)
        self.linear = linear

    def _fit(self, fit_head: Callable[..., nn.Module], X: Any, targets: np.ndarray) -> None:
        model, curves = self._start_fit(X)
        check_consistent_length(curves, targets)
        self._fit_model(model, curves)
        self.network_ = fit_head(model, curves, torch.tensor(targets), linear=self.linear).eval()
        self.model_ = model

    def _outputs(self, X: Any) -> Tensor:
        curves = self._curves(X)
        with torch.no_grad():
            return self.network_(curves.double())

    def _given(self, y: Any) -> Any:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        return y.detach().cpu().numpy() if isinstance(y, Tensor) else y


class CurveRegressor(MultiOutputMixin, RegressorMixin, _Supervised):
    """Predict one or several numbers from curves with gaps, by `torchfda.fit_regression`.

    Args:
        linear: Keep the prediction linear in the curves.

    The other arguments are those of `BandedLowRankCovariance` and its `fit`. X is (n, K) with NaN
    at gaps. With channels it is (n, c, K), or (n, c K) channel by channel. A curve whose target is
    NaN still informs the model.

    Attributes:
        model_: The fitted `BandedLowRankCovariance`.
        network_: The torch module from curves to predictions.
    """

    def fit(self, X: Any, y: Any) -> "Self":
        """Fit the model to all curves, and the head to those with targets, (n,) or (n, m)."""
        self._fit(fit_regression, X, self._targets(y))
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predictions, shaped like the targets."""
        return self._outputs(X).numpy()

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The mean over the outputs of R², each on the curves that have that target."""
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

    It takes the arguments and the X of `CurveRegressor`. Labels may be numbers or text. A curve
    whose label is NaN or None still informs the model; -1 is a class like any other.

    Attributes:
        classes_: The sorted labels, in the order of the columns of `predict_proba`.
        model_: The fitted `BandedLowRankCovariance`.
        network_: The torch module from curves to logits.
    """

    def fit(self, X: Any, y: Any) -> "Self":
        """Fit the model to all curves, and the head to those with labels."""
        indices, classes = self._encoded(y)
        check_classes(indices, classes)
        self._fit(fit_classifier, X, indices)
        self.classes_ = classes
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The logits, (n, n_classes); with two classes, the log-odds of the second, (n,)."""
        logits = self._outputs(X).numpy()
        return logits[:, 1] - logits[:, 0] if logits.shape[1] == 2 else logits

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The log-probability of each class."""
        return self._outputs(X).log_softmax(1).numpy()

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class."""
        return self._outputs(X).softmax(1).numpy()

    def predict(self, X: Any) -> np.ndarray:
        """The most probable class."""
        best = self._outputs(X).argmax(1).numpy()
        return self.classes_[best]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy on the curves that have a label."""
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
