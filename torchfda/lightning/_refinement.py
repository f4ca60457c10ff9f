"""The refined estimate of a run, which counts each training curve once."""

import math
from copy import deepcopy
from typing import Any

from torch import Tensor

from torchfda import BandedLowRankCovariance
from torchfda._warnings import warn
from torchfda.lightning._batch import Batch, affordable
from torchfda.lightning._batches import comes_again
from torchfda.lightning._chunks import ChunkedFit
from torchfda.lightning._model import unfitted_like


class Refinement:
    """Decides which batches of a run count, so that each curve does so once.

    Args:
        loader: That of the training curves.
        sample: Some of them.
        fitted: The fit of the sample, which serves until more curves than those have passed. A
            stream has none, as it must not look ahead.
        size: The most curves to hold, unless the grid is long.
        half_life: That of a stream.
    """

    _chunks: ChunkedFit | None = None

    def __init__(
        self,
        loader: Any,
        sample: Tensor,
        fitted: BandedLowRankCovariance | None,
        size: int,
        half_life: float | None,
    ) -> None:
        self._sample, self._fitted, self._half_life = sample, fitted, half_life
        self._size = affordable(size, Batch(sample))
        self._n_sampled = 0 if fitted is None else len(sample)
        self._n_curves: int | None = getattr(loader, "n_curves", None)
        self._one_pass = half_life is None and comes_again(loader, by_default=fitted is not None)
        self._mark = [len(sample), float(sample.cpu().double().abs().nansum())]
        self.is_open = False

    def begin(self, model: BandedLowRankCovariance, saved: dict[str, Any] | None) -> None:
        """Start from the model of the run, and from what a checkpoint held, if there was one."""
        streaming = self._fitted is None
        if self._fitted is not None and _shape_of(self._fitted) != _shape_of(model):
            self._fitted = unfitted_like(model).fit(self._sample)  # a checkpoint chose otherwise
        # A finished pass says nothing of other curves.
        resumed = saved is not None and (saved["is_open"] or self._has_mark(saved["mark"]))
        continued = streaming and model.is_fitted and not resumed
        start = self._refined(model) if continued else unfitted_like(model)
        self._chunks = ChunkedFit(start, self._size, self._half_life)
        is_all = self._n_sampled < self._size or self._n_sampled == self._n_curves
        self.is_open = streaming or not is_all
        if resumed and saved is not None:
            self._chunks.restore(saved["chunks"])
            self.is_open = saved["is_open"]

    def add(self, curves: Tensor, is_last_batch: bool) -> None:
        """Count the batch of all processes, while `is_open`."""
        assert self._chunks is not None
        self._chunks.add(curves)
        # An epoch over arrays may be cut short, and the next one then goes on from there.
        passed = is_last_batch if self._n_curves is None else self._chunks.count >= self._n_curves
        self.is_open = not (self._one_pass and passed)
        if is_last_batch and passed:
            self._chunks.settle()  # so that a checkpoint need not hold curves

    def estimate(self) -> BandedLowRankCovariance | None:
        """The best model so far, which must not be changed."""
        if self._chunks is None or self._chunks.count <= self._n_sampled:
            return self._fitted
        return self._chunks.estimate() or self._fitted

    def state(self) -> dict[str, Any] | None:
        if self._chunks is None:
            return None
        return {"chunks": self._chunks.state(), "is_open": self.is_open, "mark": self._mark}

    def _has_mark(self, mark: list[float]) -> bool:
        return all(map(math.isclose, mark, self._mark))

    def _refined(self, model: BandedLowRankCovariance) -> BandedLowRankCovariance:
        """A copy that `partial_fit` will refine, as it does only what is refined already."""
        report = model.report
        if report is None or report.refined or report.n_curves is None:
            return deepcopy(model)
        if model.mean.numel() > self._size:  # its covariance would be larger than a sample
            warn(
                "The stream goes on from an unrefined model, and on so long a grid it stays "
                "unrefined. Start from a refined one, or set refine=False.",
                UserWarning,
            )
            return deepcopy(model)
        n_curves = max(round(report.n_curves), report.rank + 2)
        return unfitted_like(model).fit_covariance(
            model.covariance(), n_curves=n_curves, mean=model.mean, progress=False
        )


def _shape_of(model: BandedLowRankCovariance) -> tuple[int | str, int | str]:
    return model.rank, model.bandwidth
