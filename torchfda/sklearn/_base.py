"""What the estimators share: the model's settings, and rows of a table as curves."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from torchfda import BandedLowRankCovariance
from torchfda._input import (
    TensorLike,
    as_float_tensor,
    check_count,
    checked_names,
    is_nested,
    with_nan,
)

Auto = Literal["auto"]


@dataclass(eq=False, repr=False)
class CurveEstimator(BaseEstimator):
    """X is (n, K), (n, c, K) or (n, c K) channel by channel, with NaN at gaps."""

    rank: int | Auto = "auto"
    bandwidth: int | Auto = "auto"
    _: KW_ONLY
    smoothing: float | Auto = "auto"
    channels: int | None = None
    grid: TensorLike | None = None
    refine: bool = True
    robust: bool = False
    model_: BandedLowRankCovariance = field(init=False)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def _start_fit(self, X: Any) -> tuple[BandedLowRankCovariance, Tensor]:
        """A model for `X` that is not fitted yet, and `X` as its curves."""
        self.__dict__.pop("model_", None)  # validation resets the columns that it was fitted to
        rows, channels = self._rows(X, self.channels, reset=True)
        if channels is not None and rows.shape[1] % check_count(channels, "channels", 1):
            raise ValueError(f"X has {rows.shape[1]} columns, which {channels=} does not divide.")
        shape = rows.shape[1] // (channels or 1), self.rank, self.bandwidth
        model = BandedLowRankCovariance(
            *shape, smoothing=self.smoothing, channels=channels, grid=self.grid, dtype=torch.float64
        )
        # scikit-learn keeps only labels that are text, and wavelengths are numbers.
        self._column_keys = checked_names(X, {}, None if channels else model.grid)
        return model, rows.unflatten(1, model.mean.shape).double()

    def _fit_model(self, model: BandedLowRankCovariance, curves: Tensor) -> None:
        model.fit(curves, refine=self.refine, robust=self.robust, progress=False)

    def _curves(self, X: Any) -> Tensor:
        check_is_fitted(self)
        rows, _ = self._rows(X, self.model_.channels or 1, reset=False)
        checked_names(X, self._column_keys)
        return rows.unflatten(1, self.model_.mean.shape)

    def _rows(self, X: Any, channels: int | None, *, reset: bool) -> tuple[Tensor, int | None]:
        if isinstance(X, Tensor):
            X = X.detach().cpu().numpy()
        elif isinstance(X, np.ma.MaskedArray) or is_nested(X):
            X = with_nan(X)
        if isinstance(X, np.ndarray) and X.ndim == 3:
            if channels not in (None, X.shape[1]):
                raise ValueError(f"X must have shape (n, {channels}, n_points), got {X.shape}.")
            X, channels = X.reshape(len(X), -1), X.shape[1]
        values = {"dtype": [np.float64, np.float32], "ensure_all_finite": "allow-nan"}
        sizes = {"ensure_min_samples": 1 + reset, "ensure_min_features": 1 + reset}
        rows = validate_data(self, X, reset=reset, **values, **sizes)
        return as_float_tensor(rows, "X"), channels
