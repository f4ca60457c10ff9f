"""The estimator of `fit` for more curves than memory holds."""

from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

from torchfda._estimation import batch_of_curves
from torchfda._warnings import ConvergenceWarning, warn
from torchfda.nn._covariance.minibatch import Units
from torchfda.nn._covariance.model import BandedLowRankCovariance
from torchfda.nn._covariance.model_file import model_from_state

_MOST_VALUES = 2**24  # that are held at once, unless the fewest curves have more
_FEWEST_CURVES = 128  # fewer leave the priors, which a fit settles for good, too much to chance
_MANY_GAPS = 0.25  # a smaller share is filled well enough from earlier curves
# The curves of a chunk are forgotten together. At this share of a half-life, no weight is 5% off.
_HALF_LIVES_PER_CHUNK = 1 / 8


def capped_count(n_curves: int, curves: Tensor) -> int:
    """Limit `n_curves` to as many curves shaped like `curves`, (n, ...), as memory may hold."""
    return min(n_curves, max(_FEWEST_CURVES, _MOST_VALUES // curves.shape[1:].numel()))


def unfitted_like(model: BandedLowRankCovariance) -> BandedLowRankCovariance:
    """A new model with the rank, the bandwidth, the grid, the device and the dtype of `model`."""
    shape = model.n_points, model.rank, model.bandwidth
    return BandedLowRankCovariance(*shape, channels=model.channels, grid=model.grid).to(model.mean)


class ChunkedFit:
    """Calls `fit` on the first `size` curves, and `partial_fit` on each further chunk of as many.

    The result does not depend on when it is asked for. A fitted `start` is continued.

    Attributes:
        model: The estimate from all complete chunks.
        count: The number of curves that were added.
    """

    def __init__(
        self, start: BandedLowRankCovariance, size: int, half_life: float | None = None
    ) -> None:
        self.model = _refined_copy(start, size) if start.is_fitted else start
        self._size, self._half_life, self._needs_fit = size, half_life, not start.is_fitted
        self._waiting: list[Tensor] = []
        self.count = self._n_waiting = 0

    def add(self, curves: Tensor) -> bool:
        """Count a batch of any size, and tell whether `model` has changed."""
        self.count += len(curves)
        self._waiting.append(curves[~curves.isnan().flatten(1).all(1)].detach())
        self._n_waiting = before = self._n_waiting + len(self._waiting[-1])
        while self._n_waiting > (size := self._chunk_size(curves)):
            waiting = torch.cat(self._waiting)
            if self._needs_fit and _has_many_gaps(waiting[:size]) and size < curves[0].numel():
                message = (
                    f"{size} curves, the most that are held at once, may be too few to estimate B "
                    "through so many gaps. Use a coarser grid, or call fit on all curves."
                )
                warn(message, ConvergenceWarning)
            self._learn(waiting[:size])
            self._hold([waiting[size:].clone()])
        return self._n_waiting < before

    def flush(self) -> None:
        """Learn from the curves that are waiting, and let go of them."""
        if self._n_waiting:
            self._learn(torch.cat(self._waiting))
            self._hold([])

    def estimate(self) -> BandedLowRankCovariance:
        """The model of all curves so far, including those that are waiting."""
        if not self._n_waiting:
            return self.model
        copy = deepcopy(self)
        copy.flush()
        return copy.model

    def state(self) -> dict[str, Any]:
        """Tensors and plain values, for `restore`."""
        state = {"model": self.model.state_dict(), "waiting": [*self._waiting]}
        return state | {"count": self.count, "needs_fit": self._needs_fit}

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a `state`, on the device and in the dtype of the start."""
        like, model = self.model.mean, model_from_state(state["model"])
        self.model = model.to(like) if model.is_fitted else self.model
        self.count, self._needs_fit = state["count"], state.get("needs_fit", not model.is_fitted)
        self._hold([curves.to(like) for curves in state["waiting"]])

    def _hold(self, batches: list[Tensor]) -> None:
        self._waiting, self._n_waiting = batches, sum(map(len, batches))

    def _chunk_size(self, batch: Tensor) -> int:
        size = self._size
        if self._half_life is not None:
            fewest = _FEWEST_CURVES if self._needs_fit else max(len(batch), 1)
            size = int(min(size, max(fewest, _HALF_LIVES_PER_CHUNK * self._half_life)))
        may_grow = self._n_waiting > size and (self._needs_fit or self._half_life is None)
        if may_grow and _has_many_gaps(torch.cat(self._waiting)[:size]):
            # Finding B through many gaps takes about as many curves as a curve has values.
            return max(size, capped_count(batch.shape[1:].numel(), batch))
        return size

    def _learn(self, curves: Tensor) -> None:
        model = self.model
        if self._needs_fit and _try_to_fit(model, curves):
            self._needs_fit = False
            return
        # Gaps that are filled from earlier curves repeat their errors, so a large chunk with many
        # gaps is filled from a fit of its own.
        is_large = not self._needs_fit and len(curves) >= max(_FEWEST_CURVES, curves[0].numel())
        if is_large and _has_many_gaps(curves) and _try_to_fit(own := unfitted_like(model), curves):
            units = Units.of_model(own)
            rows = units.rows(curves)
            batch = batch_of_curves(rows, units.layout.width, own._stored_fit(rows.device))
            root, mean = units.curves(batch.covariance.root()).flatten(1), units.curves(batch.mean)
            model.partial_fit_covariance(
                root.mT @ root, len(curves), mean=mean, half_life=self._half_life
            )
        else:
            model.partial_fit(curves, half_life=self._half_life)


def _has_many_gaps(curves: Tensor) -> bool:
    return bool(curves.isnan().sum() > _MANY_GAPS * curves.numel())


def _try_to_fit(model: BandedLowRankCovariance, curves: Tensor) -> bool:
    try:
        model.fit(curves, progress=False)
    except (ValueError, MemoryError) as error:
        # A stream may start with few curves, or with flat ones, and must go on.
        warn(f"A chunk of {len(curves)} curves cannot be refined. {error}", UserWarning)
        return False
    return True


def _refined_copy(model: BandedLowRankCovariance, size: int) -> BandedLowRankCovariance:
    """A copy that `partial_fit` will refine, as it refines only what is refined already."""
    report = model.report
    if report is None or report.refined or report.n_curves is None:
        return deepcopy(model)
    if model.mean.numel() > size:  # its covariance would be larger than a chunk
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
