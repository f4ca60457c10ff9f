"""What both Lightning modules share: the hooks that build, train, evaluate and save the model."""

import inspect
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import LearningRateFinder
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel
from typing_extensions import Self

from torchfda import BandedLowRankCovariance
from torchfda._linalg import to_working_dtype
from torchfda._warnings import warn
from torchfda.lightning import _checkpoints as checkpoints
from torchfda.lightning._batches import Batch, as_batch, first_curves, has_float64
from torchfda.lightning._data import CurveDataModule, reloaded_training_loader
from torchfda.lightning._model import check_shape, starting_model
from torchfda.lightning._modes import Mode
from torchfda.lightning._networks import is_spec
from torchfda.lightning._optimizers import Group, optimizer_config, rescaled
from torchfda.lightning._processes import Processes
from torchfda.nn import model_from_state, read_tensors

# What a run sets up for itself, and so a pickle leaves out. The last two are in old pickles.
_TRANSIENT = ("_mode", "_sample", "_saved", "_is_tuning", "_held_out", "_objective", "_pass")


def choose_optimization(module: "CurveModule", choices: dict[str, Any]) -> None:
    """Set the `optimizer` or the `lr_scheduler`, each a spec or a callable. None leaves one."""
    made = {name: choice for name, choice in choices.items() if choice is not None}
    module._optimization = {**module._optimization, **made}


class _PrepareFirst(Callback):
    """Builds the model before the `setup` of other callbacks, which may copy the module."""

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if isinstance(pl_module, CurveModule):
            pl_module._prepare(stage)


class CurveModule(LightningModule):
    """Holds a `BandedLowRankCovariance` as `model`, from the start of a run or of a load."""

    model: BandedLowRankCovariance

    _mode: Mode
    _sample: Batch  # of the training curves
    _saved: Mapping[str, Any] = {}  # our entry of the checkpoint that training resumes
    _optimization: Mapping[str, Any] = {}
    _is_tuning = False  # from `setup` to `on_fit_start`, when only a tuner takes steps
    _held_out: Any = None  # what an evaluation has collected

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Self:
        """Build a trained module from a checkpoint, with the settings that it records.

        Args:
            checkpoint_path: The file. A damaged one, or one of a newer format, is a `ValueError`.
            args: As in `LightningModule.load_from_checkpoint`.
            kwargs: Likewise. Those that name a setting replace it.

        Returns:
            The module, with its `model` ready for use.
        """
        local = isinstance(checkpoint_path, str | os.PathLike) and Path(checkpoint_path).is_file()
        if local and kwargs.get("weights_only") is not False:
            checkpoints.check_checkpoint(read_tensors(checkpoint_path))
        return super().load_from_checkpoint(checkpoint_path, *args, **kwargs)

    # Preparing a run

    def configure_callbacks(self) -> list[Callback]:
        callbacks = self._callbacks()  # one that is returned would come last
        callbacks[:] = [_PrepareFirst(), *(x for x in callbacks if type(x) is not _PrepareFirst)]
        return []

    def setup(self, stage: str) -> None:
        if not self._callbacks_of(_PrepareFirst):  # a subclass configures its own
            self._prepare(stage)

    def _prepare(self, stage: str) -> None:
        trainer, data = self.trainer, self._data()
        if trainer.precision in ("16-true", "bf16-true"):
            raise ValueError(
                f"precision={trainer.precision!r} would round the covariance until it is "
                "indefinite. Use '32-true', '64-true' or a mixed precision."
            )
        if trainer.world_size > 1 and data is None:
            raise ValueError(
                "Several processes need a CurveDataModule: Lightning pads other loaders with "
                "repeated curves. It also accepts an array or a loader as its source."
            )
        if not has_float64(self.device):
            self.float()
        if stage != "fit":
            return
        with torch.random.fork_rng(devices=[]):  # a loader may draw
            loader = data.train_dataloader() if data else reloaded_training_loader(trainer)
            if isinstance(loader, Iterator):
                raise ValueError("An iterator can be read only once. Wrap it in a CurveDataModule.")
            if self._callbacks_of(LearningRateFinder) and getattr(loader, "is_iterator", False):
                raise ValueError("The learning rate finder would use up an iterator. Give a list.")
            size = self._sample_size()
            sample = loader.sample(size) if data else first_curves(map(as_batch, loader), size)
        self._sample, self._saved, self._is_tuning = sample.cast_for(self.device), {}, True
        present, grid = self._model, data.grid if data else None
        self.model = self._cast(starting_model(self.hparams, self._sample.curves, grid, present))
        self._mode = self._start_mode(loader)

    def _sample_size(self) -> int:
        return self.hparams["sample_size"]

    def _start_mode(self, loader: Any) -> Mode:
        """Give every parameter and buffer its final shape, and say how the model is trained."""
        raise NotImplementedError

    def _warn_if_set(self, names: Iterable[str], reason: str) -> None:
        """Name those of these settings that differ from their defaults, as they have no effect."""
        defaults = inspect.signature(self._public_class()).parameters
        for name in names:
            if self.hparams.get(name, defaults[name].default) != defaults[name].default:
                warn(f"{name} has no effect {reason}.", UserWarning)

    # Training

    def on_fit_start(self) -> None:
        self._is_tuning = False
        if isinstance(wrapper := self.trainer.strategy.model, DistributedDataParallel):
            wrapper.broadcast_buffers = False  # every process computes the same ones

    def on_train_start(self) -> None:
        if self._data() is None:  # it was read for the sample, before any checkpoint was restored
            reloaded_training_loader(self.trainer)
        self._mode.start(self._saved)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self._mode.before_batch(batch_idx)

    def training_step(self, batch: Any) -> Tensor:
        self._mode.learn((batch := self._checked(batch)).curves)
        loss = self._loss(batch)
        if self._is_tuning:  # report the loss on the sample, as batch noise would hide its fall
            with torch.no_grad():
                offset = self._loss(self._sample.map(lambda x: x.to(self.device))) - loss
            loss = loss + offset
        self.log("train_loss", loss, on_step=False, on_epoch=True, sync_dist=True, batch_size=1)
        return loss

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        # The optimiser sees the parameters in their own units, and its closure in the data's.
        closure = optimizer_closure and rescaled(optimizer, 1)(optimizer_closure)
        with rescaled(optimizer, -1):
            super().optimizer_step(epoch, batch_idx, optimizer, closure)
        self._mode.after_step()

    def on_train_end(self) -> None:
        if not self._is_tuning:
            self._mode.finish()

    def _loss(self, batch: Batch) -> Tensor:
        """This process's part of the loss. DDP averages the parts."""
        raise NotImplementedError

    def _optimization_of(self, groups: list[Group], decaying: bool = True) -> Any:
        if "optimizer" in self._optimization:
            self._warn_if_set(["learning_rate"], "on an optimizer that is given. Set its own `lr`")
        rate = self.hparams["learning_rate"]
        return optimizer_config(groups, rate, self._optimization, self.trainer, decaying)

    # Evaluating and predicting

    def on_validation_epoch_start(self) -> None:
        self._require_model()
        self._held_out = None
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            self._mode.update_model()

    def on_test_epoch_start(self) -> None:
        self.on_validation_epoch_start()

    def test_step(self, batch: Any) -> None:
        self.validation_step(batch)

    def on_validation_epoch_end(self) -> None:
        self._log_held_out("val")

    def on_test_epoch_end(self) -> None:
        self._log_held_out("test")

    def predict_step(self, batch: Any) -> dict[str, Tensor]:
        """Separate a batch, for `Trainer.predict`.

        Returns:
            The `smooth` and `rough` curves and the `scores`, of all processes and in order.
        """
        # Some kernels refuse an empty batch, which a process gets when curves are few.
        curves = self._checked(batch).curves
        padded = curves if len(curves) else curves.new_zeros(1, *curves.shape[1:])
        outputs, gathered = self._predictions(padded), self._processes().gathered
        return {name: gathered(rows[: len(curves)]) for name, rows in outputs.items()}

    def _predictions(self, curves: Tensor) -> dict[str, Tensor]:
        parts = self.model.separate(curves)
        return {"smooth": parts.smooth, "rough": parts.rough, "scores": parts.scores}

    def _metrics(self, held_out: Any) -> dict[str, Tensor]:
        """The figures of the held-out curves of all processes."""
        raise NotImplementedError

    def _log_held_out(self, stage: str) -> None:
        held_out, self._held_out = self._held_out, None
        for name, value in ({} if held_out is None else self._metrics(held_out)).items():
            value = to_working_dtype(value, self.device)
            self.log(f"{stage}_{name}", value, prog_bar=True, sync_dist=True)

    # Saving and loading

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[checkpoints.ENTRY] = {
            "format_version": checkpoints.FORMAT_VERSION,
            "module": self._public_class().__name__,
            "optimization": {name: x for name, x in self._optimization.items() if is_spec(x)},
        }
        # The command line builds the module from this, also if the run came from Python.
        kind, settings = type(self), checkpoint["hyper_parameters"]
        settings.setdefault("_class_path", f"{kind.__module__}.{kind.__qualname__}")
        if kind.__module__ == __package__:  # ours take specs, and keep them for the next checkpoint
            settings.pop("_instantiator", None)
        if hasattr(self, "_mode"):
            self._mode.save(checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoints.check_checkpoint(checkpoint)
        entry, own = checkpoint[checkpoints.ENTRY], self._public_class().__name__
        if entry.get("module") != own:
            raise ValueError(
                f"The checkpoint is of a {entry.get('module')}, not a {own}. To start from its "
                "model, pass it as `pretrained`."
            )
        self._make_room(checkpoint["state_dict"], "")
        self._saved = entry
        self._optimization = {**entry.get("optimization", {}), **self._optimization}
        for state in checkpoint.get("optimizer_states", ()):
            checkpoints.migrate_optimizer(state)

    def __getstate__(self) -> dict[str, Any]:
        state = checkpoints.versioned(super().__getstate__())
        return {name: x for name, x in state.items() if name not in _TRANSIENT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = checkpoints.unversioned(state)
        super().__setstate__({name: x for name, x in state.items() if name not in _TRANSIENT})

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        # This is also how a spawned run hands its result to a module that was never set up.
        if self._model is None and f"{prefix}model.factor" in state_dict:
            self._make_room(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _make_room(self, state: dict[str, Tensor], prefix: str) -> None:
        """Build what `state` needs. Parts that can take it stay, as an optimiser may hold them."""
        model = self._cast(model_from_state(state, f"{prefix}model."))
        old = self._model
        if old is None or (old.mean.shape, old.mean.dtype) != (model.mean.shape, model.mean.dtype):
            self.model = model

    # The surroundings

    def transfer_batch_to_device(self, batch: Any, device: torch.device, index: int) -> Any:
        batch = batch if has_float64(device) else as_batch(batch).cast_for(device)
        return super().transfer_batch_to_device(batch, device, index)

    @property
    def _model(self) -> Any:
        """`model` as it stands, or None."""
        return self._modules.get("model")

    def _checked(self, batch: Any) -> Batch:
        self._require_model()
        batch = as_batch(batch)
        check_shape(batch.curves, self._model.n_points, self._model.channels)
        return batch

    def _require_model(self) -> None:
        if self._model is None:
            raise RuntimeError(
                f"The {self._public_class().__name__} is not trained. Call Trainer.fit, or give a "
                "checkpoint as ckpt_path."
            )

    def _cast(self, model: BandedLowRankCovariance) -> BandedLowRankCovariance:
        """The model in the dtype that the device or the trainer demands, if either does."""
        with suppress(RuntimeError):  # there may be no trainer
            if self.trainer.precision == "64-true":
                return model.double()
        return model if has_float64(self.device) else model.float()

    def _public_class(self) -> type:
        """Ours, also in a user's subclass."""
        return next(kind for kind in type(self).__mro__ if kind.__module__ == __package__)

    def _data(self) -> CurveDataModule | None:
        data = getattr(self.trainer, "datamodule", None)
        return data if isinstance(data, CurveDataModule) else None

    def _callbacks(self) -> list[Callback]:
        return self.trainer.callbacks  # type: ignore[attr-defined]

    def _callbacks_of(self, *kinds: type) -> list[Callback]:
        return [callback for callback in self._callbacks() if isinstance(callback, kinds)]

    def _processes(self) -> Processes:
        return Processes.of(self)
