"""The module that trains the covariance model alone."""

from typing import Any, Literal

import torch
from lightning.pytorch import Callback, callbacks
from torch import Tensor

from torchfda import BandedLowRankCovariance
from torchfda._estimation import PooledCovariance
from torchfda._input import check_choice, check_count, check_half_life, check_number
from torchfda._linalg import for_fitting, to_working_dtype, without_autocast
from torchfda._warnings import warn
from torchfda.lightning import _modes as modes
from torchfda.lightning._base import CurveModule
from torchfda.lightning._batches import Batch
from torchfda.lightning._model import model_settings, pretrained_model
from torchfda.nn._covariance import Units

_AVERAGING = callbacks.WeightAveraging, callbacks.StochasticWeightAveraging
# By `optimizer` and `refine`.
_MODES: dict[tuple[str, bool | str], type[modes.Mode]] = {
    ("adam", True): modes.RefinedPass,
    ("lbfgs", True): modes.RefinedPass,
    ("streaming", True): modes.RefinedStream,
    ("adam", "rough"): modes.RoughGradient,
    ("adam", False): modes.PlainGradient,
    ("lbfgs", False): modes.PooledLbfgs,
    ("streaming", False): modes.Streaming,
}


class CovarianceModule(CurveModule):
    """Trains a `BandedLowRankCovariance`, and saves it complete with its rough part.

    It logs `val_loss`, the masked loss of all held-out curves together, and `val_log_prob`, their
    mean log-density; likewise `test_loss` and `test_log_prob`. A setting that has no effect in the
    chosen mode warns when training starts.

    Args:
        n_points: The number K of grid points; by default that of the data.
        rank: An integer, or "auto" to choose it from the sample.
        bandwidth: Likewise.
        channels: The number c of channels in batches (n, c, K); by default that of the data.
        optimizer: "adam" trains for as long as the trainer says, and "lbfgs" stops after one epoch.
            "streaming" uses only the curves that have passed, and continues a pretrained model.
        learning_rate: The size of Adam's first steps, relative to the scale of the data. It then
            shrinks. Only "adam" with `refine="rough"` or `refine=False` takes such steps.
        half_life: For "streaming", the number of curves after which a curve counts half.
        refine: True gives the estimator of the model's `fit`, with no gradient steps. "rough" lets
            the optimiser train C by smooth steps, and takes B from the likelihood. False gives the
            published estimator.
        sample_size: The most training curves to hold in memory. This sample settles what is
            "auto", and gives the mean and B where the mode estimates only C.
        pretrained: A checkpoint or a saved `state_dict`, whose model is the start.

    Attributes:
        model: The `BandedLowRankCovariance`, once a run has started or a checkpoint is loaded.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from torchfda.lightning import CurveDataModule
        >>> module = CovarianceModule(rank=3, bandwidth=2)
        >>> quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
        >>> trainer = Trainer(max_epochs=1, enable_checkpointing=False, **quiet)
        >>> trainer.fit(module, CurveDataModule("simulation", options={"n_points": 20}))
        >>> module.model.factor.shape
        torch.Size([20, 3])
    """

    def __init__(
        self,
        n_points: int | None = None,
        rank: int | str = "auto",
        bandwidth: int | str = "auto",
        *,
        channels: int | None = None,
        optimizer: str = "adam",
        learning_rate: float = 0.05,
        half_life: float | None = None,
        refine: bool | Literal["rough"] = True,
        sample_size: int = 4096,
        pretrained: str | None = None,
    ) -> None:
        super().__init__()
        n_points, rank, bandwidth, channels, pretrained = model_settings(
            n_points, rank, bandwidth, channels, pretrained
        )
        check_choice(optimizer, "optimizer", ("adam", "lbfgs", "streaming"))
        if isinstance(refine, str):
            check_choice(refine, "refine, if not True or False,", ("rough",))
        optimizer, refine = str(optimizer), "rough" if isinstance(refine, str) else bool(refine)
        if (optimizer, refine) not in _MODES:
            raise ValueError(f"refine='rough' needs optimizer='adam', got {optimizer!r}.")
        learning_rate = check_number(learning_rate, "learning_rate", positive=True)
        sample_size = check_count(sample_size, "sample_size", 2)
        if (half_life := check_half_life(half_life)) is not None and optimizer != "streaming":
            raise ValueError(f"half_life needs optimizer='streaming', got {optimizer!r}.")
        self.save_hyperparameters()

    def forward(self, curves: Tensor) -> Tensor:
        """Predict the smooth parts of curves.

        Args:
            curves: (..., K) or (..., c, K), with NaN at gaps.

        Returns:
            The smooth parts with the mean, in the same shape.
        """
        self._require_model()
        return self.model(curves)

    def __getattr__(self, name: str) -> Any:
        """A refined run fits nothing ahead of need, so asking for `model` may start its fit."""
        value = super().__getattr__(name)
        if name == "model" and "_mode" in vars(self) and not self._model.is_fitted:
            self._mode.update_model()
        return value

    def configure_callbacks(self) -> list[Callback]:
        if self.trainer.state.fn == "fit" and not self._takes_steps():
            self._warn_of_gradient_settings()
            for callback in self._callbacks_of(*_AVERAGING):
                self._callbacks().remove(callback)  # an average of fits is no fit
        return super().configure_callbacks()

    def configure_optimizers(self) -> Any:
        if isinstance(self._mode, modes.PlainGradient):
            return self._optimization_of([self._mode.parameter_group()])
        # Lightning's loop and tools want an optimiser to exist. This one has no step to take.
        return torch.optim.Optimizer([self._model.factor], {"lr": 0.0})

    def training_step(self, batch: Any) -> Tensor:
        if self._takes_steps():
            return super().training_step(batch)
        self._mode.learn(self._checked(batch).curves)
        if self.hparams["optimizer"] == "lbfgs" and self.trainer.is_last_batch:
            self.trainer.should_stop = True
        return torch.zeros((), device=self.device)  # DDP refuses None

    def backward(self, *args: Any, **kwargs: Any) -> None:
        if self._takes_steps():
            super().backward(*args, **kwargs)

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        if self._takes_steps():
            super().optimizer_step(epoch, batch_idx, optimizer, optimizer_closure)
        else:
            optimizer_closure()  # which runs `training_step`

    def on_train_epoch_end(self) -> None:
        if not self._takes_steps():
            self._mode.update_model()
            if (report := self.model.report) is not None:
                self.log("train_loss", report.loss, sync_dist=True)

    def validation_step(self, batch: Any) -> None:
        curves = self._checked(batch).curves
        if self._model.is_fitted or not self.trainer.sanity_checking:
            with without_autocast(self.device):
                self._held_out = self._held_out or _HeldOut(self.model)
                self._held_out.add(curves)

    def _mode_class(self) -> type[modes.Mode]:
        return _MODES[self.hparams["optimizer"], self.hparams["refine"]]

    def _takes_steps(self) -> bool:
        return issubclass(self._mode_class(), modes.PlainGradient)

    def _warn_of_gradient_settings(self) -> None:
        trainer, optimizer = self.trainer, self.hparams["optimizer"]
        reason = (
            f"with optimizer={optimizer!r} and refine={self.hparams['refine']}, a mode that takes "
            "no gradient steps. For those, set optimizer='adam' and refine='rough'"
        )
        if self._optimization and optimizer != "adam":
            raise ValueError(f"An optimizer or an lr_scheduler has no use {reason}.")
        self._warn_if_set(["learning_rate"], reason)
        tools = self._callbacks_of(*_AVERAGING, callbacks.LearningRateFinder)
        names = [*self._optimization, *(type(tool).__name__ for tool in tools)]
        names += ["gradient_clip_val"] * bool(trainer.gradient_clip_val)
        names += ["accumulate_grad_batches"] * (trainer.accumulate_grad_batches > 1)
        for name in names:
            warn(f"{name} has no effect {reason}.", UserWarning)

    def _sample_size(self) -> int:
        """A stream looks ahead only to choose a rank or a bandwidth."""
        settings = self.hparams
        chooses = "auto" in (settings["rank"], settings["bandwidth"]) and not settings["pretrained"]
        if chooses or settings["optimizer"] != "streaming":
            return settings["sample_size"]
        if not settings["refine"]:
            self._warn_if_set(["sample_size"], "on an unrefined stream that has nothing to choose")
        return 1

    def _start_mode(self, loader: Any) -> modes.Mode:
        self._model.factor.requires_grad_()  # a regression may have frozen it
        return self._mode_class()(self, self._sample.curves, loader)

    def _loss(self, batch: Batch) -> Tensor:
        assert isinstance(self._mode, modes.PlainGradient)
        return self._mode.loss(batch.curves)

    def _metrics(self, held_out: "_HeldOut") -> dict[str, Tensor]:
        moments = self._processes().pooled(held_out.moments)
        figures = {"log_prob": self._processes().summed(held_out.log_prob) / moments.count}
        if moments.count > 1:
            off_band = moments.covariance().off_band(int(self.model.bandwidth))
            figures["loss"] = off_band.loss(held_out.factor.to(off_band.size.device))
        return figures

    def _require_model(self) -> None:
        if self._model is None and self.hparams["pretrained"] is not None:
            with torch.inference_mode(False):  # it may be trained later
                self.model = self._cast(pretrained_model(self.hparams)).to(self.device)
        super()._require_model()


class _HeldOut:
    """The moments and the summed log-density of this process's held-out curves."""

    def __init__(self, model: BandedLowRankCovariance) -> None:
        self._model, self._units = model, Units.of_model(model)
        # Weight averaging swaps its factor out of the model again before the epoch ends.
        self.factor = self._units.columns(for_fitting(model.factor.detach()))
        self.moments = PooledCovariance(self._units.layout.width)
        self.log_prob = to_working_dtype(model.mean.new_zeros(()))

    def add(self, curves: Tensor) -> None:
        self.moments.add(self._units.rows(for_fitting(curves)))
        if len(curves):
            self.log_prob = self.log_prob + self._model.log_prob(to_working_dtype(curves)).sum()
