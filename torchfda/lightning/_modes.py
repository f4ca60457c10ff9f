"""The ways in which a run can train a module's model. A run has one of these objects.

Each keeps whatever it works on, and `update_model` turns that into a complete model whenever one is
validated, saved or handed back. Every process must make the same calls.
"""

import math
from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

from torchfda import BandedLowRankCovariance, smooth_steps
from torchfda._estimation import PooledCovariance
from torchfda._linalg import for_fitting, without_autocast
from torchfda.lightning._batches import repeats_its_curves
from torchfda.lightning._checkpoints import ENTRY
from torchfda.lightning._processes import Processes
from torchfda.nn._covariance import ChunkedFit, MinibatchLoss, capped_count, unfitted_like


class Mode:
    """The base class, which trains nothing. `sample` holds some of the curves of `loader`."""

    def __init__(self, module: Any, sample: Tensor, loader: Any) -> None:
        self._module, self._sample = module, sample
        self._is_outdated = False  # whether the model lacks something that the mode has learnt
        if "auto" in (self.model.rank, self.model.bandwidth):
            self._choose_shape()

    @property
    def model(self) -> BandedLowRankCovariance:
        return self._module._model  # which a checkpoint may replace

    def start(self, saved: Mapping[str, Any]) -> None:
        """Begin training, from our entry of a checkpoint if the run resumes."""

    def before_batch(self, index: int) -> None:
        """Make the model ready for the batch of this index in its epoch."""

    def learn(self, curves: Tensor) -> None:
        """Take in this process's share of a batch."""

    def after_step(self) -> None:
        """An optimiser has taken a step."""

    def update_model(self) -> None:
        """Bring the model up to date with all that was learnt."""
        if self._is_outdated:
            self._update()
        self._is_outdated = False

    def finish(self) -> None:
        """End training."""
        self.update_model()

    def save(self, checkpoint: dict[str, Any]) -> None:
        """Put an up-to-date model into a checkpoint, and what `start` needs to resume."""
        self.update_model()
        checkpoint["state_dict"].update(self.model.state_dict(prefix="model."))

    def _choose_shape(self) -> None:
        """Keep only the rank and the bandwidth of a fit, so that no curve counts twice."""
        self._module.model = unfitted_like(self.model.fit(self._sample, refine=False))

    def _update(self) -> None:
        raise NotImplementedError

    def _processes(self) -> Processes:
        return Processes.of(self._module)


class Streaming(Mode):
    """Calls `partial_fit` on each batch."""

    def learn(self, curves: Tensor) -> None:
        if not (curves := self._processes().gathered(curves)).isnan().all():
            self.model.partial_fit(curves, half_life=self._module.hparams["half_life"])


class RefinedStream(Mode):
    """Passes the curves to a `ChunkedFit`. Later epochs count only if they may bring new curves."""

    _chunks: ChunkedFit | None = None
    _assumes_repeats = False  # of an iterable without a length

    def __init__(self, module: Any, sample: Tensor, loader: Any) -> None:
        self._size = capped_count(module.hparams["sample_size"], sample)
        self._half_life = module.hparams["half_life"]
        self._n_curves: int | None = getattr(loader, "n_curves", None)
        repeats = repeats_its_curves(loader, by_default=self._assumes_repeats)
        self._has_one_pass = repeats and self._half_life is None
        self._checksum = [len(sample), float(sample.cpu().double().abs().nansum())]
        super().__init__(module, sample, loader)

    def start(self, saved: Mapping[str, Any]) -> None:
        state = saved.get("refinement")
        if state and (state["is_open"] or all(map(math.isclose, state["mark"], self._checksum))):
            self._chunks = ChunkedFit(unfitted_like(self.model), self._size, self._half_life)
            self._chunks.restore(state["chunks"])
            self._is_open = state["is_open"]
        else:  # also after a finished pass over other curves
            start, self._is_open = self._fresh_start()
            self._chunks = ChunkedFit(start, self._size, self._half_life)
        self._is_outdated = True

    def learn(self, curves: Tensor) -> None:
        if not self._is_open or (chunks := self._chunks) is None:
            return
        self._is_outdated, is_last = True, self._module.trainer.is_last_batch
        if chunks.add(self._processes().gathered(curves)):
            self.model.load_state_dict(chunks.model.state_dict())
        # An epoch over arrays may be cut short, and the next one then goes on from there.
        has_passed = is_last if self._n_curves is None else chunks.count >= self._n_curves
        self._is_open = not (self._has_one_pass and has_passed)
        if is_last and has_passed:
            chunks.flush()  # so that a checkpoint need not hold curves

    def save(self, checkpoint: dict[str, Any]) -> None:
        super().save(checkpoint)
        if self._chunks is not None and "optimizer_states" in checkpoint:  # it can be resumed
            state = {"chunks": self._chunks.state(), "is_open": self._is_open}
            checkpoint[ENTRY]["refinement"] = state | {"mark": self._checksum}

    def _fresh_start(self) -> tuple[BandedLowRankCovariance, bool]:
        """The model to go on from, and whether the batches have anything to add."""
        return self.model if self.model.is_fitted else unfitted_like(self.model), True

    def _update(self) -> None:
        if self._chunks is not None and (estimate := self._chunks.estimate()).is_fitted:
            self.model.load_state_dict(estimate.state_dict())


class RefinedPass(RefinedStream):
    """Estimates from scratch. Until the batches outnumber the sample, it uses the sample's fit."""

    _assumes_repeats = True
    _sample_fit: BandedLowRankCovariance | None = None

    def __init__(self, module: Any, sample: Tensor, loader: Any) -> None:
        super().__init__(module, sample, loader)
        self._has_all = len(sample) < self._size or len(sample) == self._n_curves
        self._is_outdated = not self.model.is_fitted
        if self._has_all:
            self.update_model()

    def _choose_shape(self) -> None:
        self._sample_fit = deepcopy(self.model.fit(self._sample))

    def _fresh_start(self) -> tuple[BandedLowRankCovariance, bool]:
        return unfitted_like(self.model), not self._has_all

    def _update(self) -> None:
        if self._chunks is not None and self._chunks.count > len(self._sample):
            super()._update()
            return
        fit, model = self._sample_fit, self.model
        if fit is None or (fit.rank, fit.bandwidth) != (model.rank, model.bandwidth):
            fit = self._sample_fit = unfitted_like(model).fit(self._sample)
        model.load_state_dict(fit.state_dict())


class PooledLbfgs(Mode):
    """Pools the covariance of an epoch, and minimises its masked loss. B comes from the sample."""

    def __init__(self, module: Any, sample: Tensor, loader: Any) -> None:
        super().__init__(module, sample, loader)
        self._masked_loss = MinibatchLoss.started(self.model, sample)
        self._moments = PooledCovariance(self.model.channels or 1)

    def start(self, saved: Mapping[str, Any]) -> None:
        self._moments = PooledCovariance(self._moments.channels)
        if "pass" in saved and self._processes().own == 0:
            self._moments.merge(saved["pass"], for_fitting(self.model.mean).device)

    def before_batch(self, index: int) -> None:
        if index == 0:
            self.start({})

    def learn(self, curves: Tensor) -> None:
        with without_autocast(curves.device):
            self._moments.add(self._masked_loss.units.rows(for_fitting(curves)))
        self._is_outdated = True

    def save(self, checkpoint: dict[str, Any]) -> None:
        super().save(checkpoint)
        if self._processes().total(self._moments.count) and not self._module.trainer.is_last_batch:
            checkpoint[ENTRY]["pass"] = self._processes().pooled(self._moments).state()

    def _update(self) -> None:
        if (moments := self._processes().pooled(self._moments)).count > 1:
            self._masked_loss.minimize(self.model, moments.covariance())
            self.model.fit_rough(self._sample.to(self.model.mean.device), refine=False)


class PlainGradient(Mode):
    """An optimiser minimises the masked loss under the variance bound: the published estimator."""

    _refines_rough: bool | None = False  # the `refine` of `fit_rough`
    _completed: BandedLowRankCovariance | None = None  # the last result of `_complete`

    def __init__(self, module: Any, sample: Tensor, loader: Any) -> None:
        super().__init__(module, sample, loader)
        self._masked_loss = MinibatchLoss.started(self.model, sample)

    def parameter_group(self) -> dict[str, Any]:
        """C, with the unit of its steps in each channel."""
        units = self._masked_loss.units
        sizes = self._step_unit() * units.scale[: units.layout.width]
        return {"params": [self.model.factor], "channel_scale": sizes.tolist()}

    def loss(self, curves: Tensor) -> Tensor:
        """This process's part of the loss of a batch. DDP averages the parts."""
        weight = self._processes().weight(len(curves))
        # A process with no curves must still send a gradient.
        return weight * (self._mean_loss(curves) if len(curves) else self.model.factor.sum())

    def start(self, saved: Mapping[str, Any]) -> None:
        self._is_outdated = self._module.trainer.global_step > 0

    def learn(self, curves: Tensor) -> None:
        self._is_outdated = True

    def after_step(self) -> None:
        self._masked_loss.clip(self.model.factor)

    def update_model(self) -> None:
        """Fit B to C as it stands, every time: weight averaging may swap C between two calls."""
        if self._is_outdated:
            self.model.load_state_dict(self._complete(self.model.factor).state_dict())

    def finish(self) -> None:
        self.update_model()
        self._is_outdated = False

    def save(self, checkpoint: dict[str, Any]) -> None:
        if self._is_outdated or "averaging_state" in checkpoint:
            state = checkpoint["state_dict"]
            state.update(self._complete(state["model.factor"]).state_dict(prefix="model."))

    def _step_unit(self) -> float:
        """The size of a typical entry of C."""
        return self._masked_loss.deviation / math.sqrt(max(self.model.factor.shape[-1], 1))

    def _mean_loss(self, curves: Tensor) -> Tensor:
        return self._masked_loss(self.model.factor, curves, int(self.model.bandwidth))

    def _complete(self, factor: Tensor) -> BandedLowRankCovariance:
        """A model of this factor, with the mean and B of the sample."""
        model = self._completed
        if model is None or not torch.equal(model.factor, factor.to(model.factor)):
            model = deepcopy(self.model)
            model.factor.detach().copy_(factor.detach())
            sample = self._sample.to(model.mean.device)
            self._completed = model.fit_rough(sample, refine=self._refines_rough)
        return model


class SmoothGradient(PlainGradient):
    """An optimiser moves a fitted C by smooth steps, and B follows by the likelihood.

    Training sees a new B once an epoch only, so validating or saving does not change its course.
    """

    _refines_rough = None
    _epoch_model: Mapping[str, Tensor] = {}  # the state whose mean and B training sees

    def __init__(self, module: Any, sample: Tensor, loader: Any) -> None:
        if (report := module._model.report) is None:
            module._model.fit(sample)
        elif report.stale or not report.refined:  # the likelihood needs a B that suits it
            module._model.fit_rough(sample)
        super().__init__(module, sample, loader)
        with torch.no_grad():
            self._log_prob_at_start = float(self.model.log_prob(sample).mean())

    def start(self, saved: Mapping[str, Any]) -> None:
        super().start(saved)
        self._epoch_model = saved.get("epoch_model") or deepcopy(self.model.state_dict())
        self._needs_epoch_model = True
        smooth_steps(self.model, self._module.trainer.optimizers[0], scale_channels=False)

    def before_batch(self, index: int) -> None:
        factor = self.model.factor.detach()
        if index == 0 and self._is_outdated:
            self._epoch_model = self._complete(factor).state_dict()
        if index == 0 or self._needs_epoch_model:
            self.model.load_state_dict({**self._epoch_model, "factor": factor})
        self._needs_epoch_model = False

    def after_step(self) -> None:
        """Smooth steps cannot build a spike inside the band, and clipping would roughen C."""

    def update_model(self) -> None:
        super().update_model()
        self._needs_epoch_model = True

    def save(self, checkpoint: dict[str, Any]) -> None:
        super().save(checkpoint)
        if "optimizer_states" in checkpoint:
            checkpoint[ENTRY]["epoch_model"] = self._epoch_model

    def _mean_loss(self, curves: Tensor) -> Tensor:
        if self._module.hparams.get("regularizer") == "likelihood":
            return self._likelihood_loss(curves)
        return super()._mean_loss(curves)

    def _likelihood_loss(self, curves: Tensor) -> Tensor:
        """Minus the log-density for each value, shifted to start near 1 for a tuner."""
        gain = self.model.log_prob(curves).mean() - self._log_prob_at_start
        return 1 - gain / self.model.mean.numel()


class RoughGradient(SmoothGradient):
    """Smooth steps for C alone. The likelihood sets its shapes, and the masked loss their sizes."""

    def _step_unit(self) -> float:
        """A fraction of the rough part's deviation, as that sets the error of the fitted start."""
        variance = self.model.rough_band[0] / self._masked_loss.units.scale.square()
        return math.sqrt(variance.mean()) / 4

    def _mean_loss(self, curves: Tensor) -> Tensor:
        return super()._mean_loss(curves) + self._likelihood_loss(curves)
