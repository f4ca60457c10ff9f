"""What the Lightning modules share: building the model from the data, saving it and predicting."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import LearningRateFinder
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from torchfda import BandedLowRankCovariance
from torchfda._input import Layout
from torchfda._linalg import to_working_dtype, without_autocast
from torchfda.lightning import _checkpoints as checkpoints
from torchfda.lightning._batch import Batch, as_batch, first_curves, has_float64
from torchfda.lightning._data import CurveDataModule
from torchfda.lightning._model import check_shape, starting_model
from torchfda.lightning._objective import BatchObjective
from torchfda.lightning._optimizers import Group, configured, in_own_units
from torchfda.lightning._processes import Processes
from torchfda.lightning._specs import is_spec
from torchfda.lightning._units import Units

if TYPE_CHECKING:
    from typing_extensions import Self


def choose_optimization(module: "CurveModule", choices: dict[str, Any]) -> None:
    """Set the `optimizer` or the `lr_scheduler`, each a spec or a callable. None leaves one."""
    made = {name: choice for name, choice in choices.items() if choice is not None}
    module._optimization = {**module._optimization, **made}


class _Ahead(Callback):
    """Acts before the other callbacks, all of which Lightning calls before the module's own hooks.

    Those that average weights copy the module in `setup`, and overwrite it in `on_train_end`.
    """

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if isinstance(pl_module, CurveModule):
            pl_module._prepare(stage)
            pl_module._prepared = True

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if isinstance(pl_module, CurveModule):
            pl_module._before_averaging()


class CurveModule(LightningModule):
    """Holds a `BandedLowRankCovariance` as `model`, from the start of a run or of a load."""

    model: BandedLowRankCovariance

    # What a run sets up for itself, and so a pickle leaves out.
    _OF_A_RUN: ClassVar[tuple[str, ...]] = ("_sample", "_objective", "_prepared", "_tuning")
    _sample: Batch
    _objective: BatchObjective
    _optimization: Mapping[str, Any] = {}
    _prepared = False
    _tuning = False  # from `setup` to `on_fit_start`, when only a tuner takes steps

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> "Self":
        """Load a checkpoint. A damaged one, or one of a newer format, raises a `ValueError`."""
        local = isinstance(checkpoint_path, str | os.PathLike) and Path(checkpoint_path).is_file()
        if local and kwargs.get("weights_only") is not False:
            checkpoints.check_checkpoint(checkpoints.read_file(checkpoint_path))
        return super().load_from_checkpoint(checkpoint_path, *args, **kwargs)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[checkpoints.ENTRY] = {
            "format_version": checkpoints.FORMAT_VERSION,
            "module": self._kind(),
            "optimization": {name: x for name, x in self._optimization.items() if is_spec(x)},
        }
        # The command line builds the module from this, also if the run came from Python.
        kind = type(self)
        path = f"{kind.__module__}.{kind.__qualname__}"
        checkpoint["hyper_parameters"].setdefault("_class_path", path)
        if kind.__module__ == __package__:  # ours take specs, and keep them for the next checkpoint
            checkpoint["hyper_parameters"].pop("_instantiator", None)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoints.check_checkpoint(checkpoint)
        saved = checkpoint[checkpoints.ENTRY].get("module")
        if saved != self._kind():
            raise ValueError(
                f"The checkpoint is of a {saved}, not a {self._kind()}. To start from its model, "
                "pass it as `pretrained`."
            )
        self._make_room(checkpoint["state_dict"], "")
        stored = checkpoint[checkpoints.ENTRY].get("optimization", {})
        self._optimization = {**stored, **self._optimization}

    def configure_callbacks(self) -> list[Callback]:
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        # One that is returned would come last.
        callbacks[:] = [_Ahead(), *(other for other in callbacks if not isinstance(other, _Ahead))]
        return []

    def setup(self, stage: str) -> None:
        if not self._prepared:
            self._prepare(stage)
        self._prepared = False

    def on_fit_start(self) -> None:
        self._tuning = False
        wrapper = self.trainer.strategy.model
        if isinstance(wrapper, DistributedDataParallel):
            wrapper.broadcast_buffers = False  # every process computes the same ones

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        with in_own_units(optimizer, optimizer_closure) as closure:
            super().optimizer_step(epoch, batch_idx, optimizer, closure)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, index: int) -> Any:
        if not has_float64(device):
            batch = as_batch(batch).suited_to(device)
        return super().transfer_batch_to_device(batch, device, index)

    def predict_step(self, batch: Any) -> dict[str, Tensor]:
        """The `smooth` and `rough` curves and the `scores` of the whole batch, in order."""
        # Some kernels refuse an empty batch, which a process gets when curves are few.
        curves = self._checked(batch).curves
        padded = curves if len(curves) else curves.new_zeros(1, *curves.shape[1:])
        outputs, gathered = self._predictions(padded), self._processes().gathered
        return {name: gathered(rows[: len(curves)]) for name, rows in outputs.items()}

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return checkpoints.versioned({k: x for k, x in state.items() if k not in self._OF_A_RUN})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = checkpoints.unversioned(state)
        super().__setstate__({k: x for k, x in state.items() if k not in self._OF_A_RUN})

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        # This is also how a spawned run hands its result to a module that was never set up.
        if not hasattr(self, "model") and f"{prefix}model.factor" in state_dict:
            self._make_room(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _make_room(self, state: dict[str, Tensor], prefix: str) -> None:
        """Build what `state` needs. Parts that can take it stay, as an optimiser may hold them."""
        model = self._suited(checkpoints.model_of(state, f"{prefix}model."))
        old = getattr(self, "model", None)
        if old is None or (old.mean.shape, old.mean.dtype) != (model.mean.shape, model.mean.dtype):
            self.model = model

    def _prepare(self, stage: str) -> None:
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise ValueError(
                f"precision={self.trainer.precision!r} would round the covariance until it is "
                "indefinite. Use '32-true', '64-true' or a mixed precision."
            )
        if self.trainer.world_size > 1 and not isinstance(self._data(), CurveDataModule):
            raise ValueError(
                "Several processes need a CurveDataModule: Lightning pads other loaders with "
                "repeated curves. It also accepts an array or a loader as its source."
            )
        if not has_float64(self.device):
            self.float()
        if stage == "fit":
            callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
            tuned = any(isinstance(callback, LearningRateFinder) for callback in callbacks)
            if tuned and getattr(self._training_loader(), "one_shot", False):
                raise ValueError("The learning rate finder would use up an iterator. Give a list.")
            self._prepare_fit()
            self._tuning = True

    def _prepare_fit(self) -> None:
        """Build every parameter and buffer, in its final shape."""
        raise NotImplementedError

    def _before_averaging(self) -> None:
        """A callback may be about to overwrite the state with an average."""

    def _loss(self, batch: Batch) -> Tensor:
        """This process's part of Adam's loss. DDP averages the parts."""
        raise NotImplementedError

    def _step(self, batch: Batch) -> Tensor:
        loss = self._loss(batch)
        if self._tuning:
            # The start is so good that a tuner would see only the noise of the batches.
            with torch.no_grad():
                offset = self._loss(self._sample.map(lambda x: x.to(self.device))) - loss
            loss = loss + offset
        self.log("train_loss", loss, on_step=False, on_epoch=True, sync_dist=True, batch_size=1)
        return loss

    def _masked_loss(self, curves: Tensor) -> Tensor:
        with without_autocast(self.device):
            loss = self._objective.loss(self.model.factor, curves, int(self.model.bandwidth))
        return self._processes().weight(len(curves)) * loss

    def _track(self, curves: Tensor, half_life: float | None) -> None:
        """Update the model from the batch of all processes."""
        if not curves.isnan().all():
            self.model.partial_fit(curves, half_life=half_life)

    def _optimization_of(self, groups: list[Group], decaying: bool = True) -> Any:
        rate, chosen = self.hparams["learning_rate"], dict(self._optimization)
        return configured(groups, rate, chosen, self.trainer, decaying)

    def _processes(self) -> Processes:
        return Processes.of(self._trainer)

    def _suited(self, model: BandedLowRankCovariance) -> BandedLowRankCovariance:
        """The model in the dtype that the device or the trainer demands, if either does."""
        if self._trainer is not None and self.trainer.precision == "64-true":
            return model.double()
        return model if has_float64(self.device) else model.float()

    def _checked(self, batch: Any) -> Batch:
        self._require_model()
        batch = as_batch(batch)
        check_shape(batch.curves, Layout(self.model.n_points, self.model.channels))
        return batch

    def _predictions(self, curves: Tensor) -> dict[str, Tensor]:
        parts = self.model.separate(curves)
        return {"smooth": parts.smooth, "rough": parts.rough, "scores": parts.scores}

    def _kind(self) -> str:
        """The name of the public class, also in a user's subclass."""
        return next(c.__name__ for c in type(self).__mro__ if c.__module__ == __package__)

    def _require_model(self) -> None:
        if not hasattr(self, "model"):
            raise RuntimeError(
                f"The {self._kind()} is not trained. Call Trainer.fit, or give a checkpoint as "
                "ckpt_path."
            )

    def _data(self) -> Any:
        return getattr(self.trainer, "datamodule", None)

    def _training_loader(self) -> Any:
        # Lightning has no public way to the loader this early, when shapes must be fixed.
        return self.trainer.fit_loop._data_source.dataloader()

    def _training_sample(self, size: int) -> Batch:
        """Up to `size` training curves, the same in every process."""
        loader = self._training_loader()
        if isinstance(self._data(), CurveDataModule):
            return loader.sample(size).suited_to(self.device)
        if isinstance(loader, Iterator):
            raise ValueError("An iterator can be read only once. Wrap it in a CurveDataModule.")
        with torch.random.fork_rng(devices=[]):
            return first_curves(map(as_batch, loader), size).suited_to(self.device)

    def _build_model(self, curves: Tensor) -> None:
        grid = self._data().grid if isinstance(self._data(), CurveDataModule) else None
        present = getattr(self, "model", None)
        self.model = self._suited(starting_model(self.hparams, curves, grid, present))

    def _start_objective(self, curves: Tensor) -> None:
        units = Units.of_model(self.model) if self.model.is_fitted else None
        self._objective = BatchObjective(curves, units)

    def _log_pooled(self, name: str, value: Tensor) -> None:
        """Log a value that is the same in every process."""
        self.log(name, to_working_dtype(value, self.device), prog_bar=True, sync_dist=True)
