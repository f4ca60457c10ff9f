"""The estimator of `fit`, for curves that come in batches and cannot all be held."""

import math
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

from torchfda import BandedLowRankCovariance
from torchfda._warnings import warn
from torchfda.lightning._batch import Batch, affordable
from torchfda.lightning._batches import comes_again
from torchfda.lightning._checkpoints import model_of

# The curves of a chunk are forgotten together. At this share of a half-life, none is off by 5%.
_HALF_LIVES_PER_CHUNK = 1 / 8
_FEWEST_TO_START = 128  # a first fit settles the priors, so a short half-life must not starve it


def unfitted_like(model: BandedLowRankCovariance) -> BandedLowRankCovariance:
    """A new model with the shapes of one whose rank and bandwidth are known."""
    return BandedLowRankCovariance(
        model.n_points,
        model.rank,
        model.bandwidth,
        channels=model.channels,
        grid=model.grid,
        device=model.mean.device,
        dtype=model.mean.dtype,
    )


class ChunkedFit:
    """`fit` on the first `size` curves, and then `partial_fit` on each further chunk of as many.

    The result does not depend on when it is asked for. A fitted `start` is continued.
    """

    def __init__(
        self, start: BandedLowRankCovariance, size: int, half_life: float | None = None
    ) -> None:
        self._model, self._size, self._half_life = start, size, half_life
        self._waiting: list[Tensor] = []
        self.count = 0  # of all curves added

    def add(self, curves: Tensor) -> None:
        """Count a batch, of any size."""
        self.count += len(curves)
        self._waiting.append(curves[~curves.isnan().flatten(1).all(1)].detach())
        while sum(map(len, self._waiting)) > (size := self._chunk_size(len(curves))):
            waiting = torch.cat(self._waiting)
            self._waiting = [waiting[size:].clone()]
            self._learn(self._model, waiting[:size])

    def settle(self) -> None:
        """Learn from the curves that are waiting, and let go of them."""
        if (model := self.estimate()) is not None:
            self._model, self._waiting = model, []

    def estimate(self) -> BandedLowRankCovariance | None:
        """The model of all curves so far, or None while they cannot be fitted."""
        model = self._model
        if any(map(len, self._waiting)):
            self._learn(model := deepcopy(model), torch.cat(self._waiting))
        return model if model.is_fitted else None

    def state(self) -> dict[str, Any]:
        return {"model": self._model.state_dict(), "waiting": [*self._waiting], "count": self.count}

    def restore(self, state: dict[str, Any]) -> None:
        like = self._model.mean
        if (model := model_of(state["model"])).is_fitted:
            self._model = model.to(like)
        self._waiting, self.count = [x.to(like) for x in state["waiting"]], state["count"]

    def _chunk_size(self, batch_size: int) -> int:
        if self._half_life is None:
            return self._size
        fewest = max(batch_size, 1) if self._model.is_fitted else _FEWEST_TO_START
        return int(min(self._size, max(fewest, _HALF_LIVES_PER_CHUNK * self._half_life)))

    def _learn(self, model: BandedLowRankCovariance, curves: Tensor) -> None:
        if model.is_fitted:
            model.partial_fit(curves, half_life=self._half_life)
            return
        try:
            model.fit(curves, progress=False)
        except ValueError as error:  # a stream may start with few curves, or with flat ones
            warn(f"The first {len(curves)} curves cannot be refined. {error}", UserWarning)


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
        self._fitted, self._half_life = fitted, half_life
        self._size = affordable(size, Batch(sample))
        self._n_sampled = 0 if fitted is None else len(sample)
        self._n_curves: int | None = getattr(loader, "n_curves", None)
        self._one_pass = half_life is None and comes_again(loader, by_default=fitted is not None)
        self._mark = [len(sample), float(sample.cpu().double().abs().nansum())]
        self.is_open = False

    def begin(self, model: BandedLowRankCovariance, saved: dict[str, Any] | None) -> None:
        """Start from the model of the run, and from what a checkpoint held, if there was one."""
        streaming = self._fitted is None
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
