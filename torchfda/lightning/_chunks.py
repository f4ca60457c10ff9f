"""The estimator of `fit`, for curves that come in batches and cannot all be held."""

from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

from torchfda import BandedLowRankCovariance
from torchfda._linalg import to_working_dtype
from torchfda._warnings import warn
from torchfda.lightning._checkpoints import model_of
from torchfda.lightning._model import unfitted_like

# The curves of a chunk are forgotten together. At this share of a half-life, none is off by 5%.
_HALF_LIVES_PER_CHUNK = 1 / 8
_FEWEST_TO_FIT = 128  # fewer curves leave the priors, which a fit settles, too much to chance
_MANY_GAPS = 0.25  # a smaller share is filled about as well without a fit of its own


class ChunkedFit:
    """`fit` on the first `size` curves, and then `partial_fit` on each further chunk of as many.

    The result does not depend on when it is asked for. A fitted `start` is continued.
    """

    def __init__(
        self, start: BandedLowRankCovariance, size: int, half_life: float | None = None
    ) -> None:
        self._model, self._size, self._half_life = start, size, half_life
        self._waiting: list[Tensor] = []
        self._n_waiting = 0
        self.count = 0  # of all curves added

    def add(self, curves: Tensor) -> None:
        """Count a batch, of any size."""
        self.count += len(curves)
        self._waiting.append(curves[~curves.isnan().flatten(1).all(1)].detach())
        self._n_waiting += len(self._waiting[-1])
        while self._n_waiting > (size := self._chunk_size(len(curves))):
            waiting = torch.cat(self._waiting)
            self._waiting, self._n_waiting = [waiting[size:].clone()], len(waiting) - size
            self._learn(self._model, waiting[:size])

    def settle(self) -> None:
        """Learn from the curves that are waiting, and let go of them."""
        if (model := self.estimate()) is not None:
            self._model, self._waiting, self._n_waiting = model, [], 0

    def estimate(self) -> BandedLowRankCovariance | None:
        """The model of all curves so far, or None while they cannot be fitted."""
        model = self._model
        if self._n_waiting:
            self._learn(model := deepcopy(model), torch.cat(self._waiting))
        return model if model.is_fitted else None

    def state(self) -> dict[str, Any]:
        return {"model": self._model.state_dict(), "waiting": [*self._waiting], "count": self.count}

    def restore(self, state: dict[str, Any]) -> None:
        like = self._model.mean
        if (model := model_of(state["model"])).is_fitted:
            self._model = model.to(like)
        self._waiting, self.count = [x.to(like) for x in state["waiting"]], state["count"]
        self._n_waiting = sum(map(len, self._waiting))

    def _chunk_size(self, batch_size: int) -> int:
        if self._half_life is None:
            return self._size
        fewest = max(batch_size, 1) if self._model.is_fitted else _FEWEST_TO_FIT
        return int(min(self._size, max(fewest, _HALF_LIVES_PER_CHUNK * self._half_life)))

    def _learn(self, model: BandedLowRankCovariance, curves: Tensor) -> None:
        if not model.is_fitted:
            _try_to_fit(model, curves)
        elif self._fills_itself(curves) and _try_to_fit(own := unfitted_like(model), curves):
            mean, covariance = _expected_moments(own, curves)
            model.partial_fit_covariance(
                covariance, len(curves), mean=mean, half_life=self._half_life
            )
        else:
            model.partial_fit(curves, half_life=self._half_life)

    def _fills_itself(self, curves: Tensor) -> bool:
        """Gaps filled from earlier curves repeat their errors, which many gaps keep for long.

        A chunk can do without them if it is large, also beside its covariance.
        """
        large = len(curves) >= max(_FEWEST_TO_FIT, curves[0].numel())
        return large and bool(curves.isnan().sum() > _MANY_GAPS * curves.numel())


def _try_to_fit(model: BandedLowRankCovariance, curves: Tensor) -> bool:
    try:
        model.fit(curves, progress=False)
    except (ValueError, MemoryError) as error:
        # A stream may start with few curves, or with flat ones, and must go on.
        warn(f"A chunk of {len(curves)} curves cannot be refined. {error}", UserWarning)
    return model.is_fitted


@torch.no_grad()
def _expected_moments(model: BandedLowRankCovariance, curves: Tensor) -> tuple[Tensor, Tensor]:
    """Those that the curves would have without gaps. Draws show what the filling misses."""
    filled = model.impute(to_working_dtype(curves))
    seed = int(curves.isnan().sum())  # each chunk needs its own draws, or their errors add up
    drawn = to_working_dtype(
        model.sample(len(curves), torch.Generator(curves.device).manual_seed(seed))
    )
    misses = drawn - model.impute(drawn.masked_fill(curves.isnan(), torch.nan))
    rows = torch.cat([filled - filled.mean(0), misses]).flatten(1)
    return filled.mean(0), rows.mT @ rows / len(curves)
