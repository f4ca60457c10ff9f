"""What the Lightning modules share: building the model from the data, saving it and predicting."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from torchfda import BandedLowRankCovariance
from torchfda._input import as_curves, check_bandwidth, check_choice, check_count
from torchfda.lightning import _checkpoints as checkpoints
from torchfda.lightning._batches import Batch, as_batch, first_curves
from torchfda.lightning._data import CurveDataModule
from torchfda.lightning._processes import gathered

if TYPE_CHECKING:
    from typing_extensions import Self


def model_settings(
    n_points: int | None, rank: int | str, bandwidth: int | str, pretrained: str | None
) -> tuple[int | None, int | str, int | str, str | None]:
    """Check them, and make them primitives: a checkpoint that holds anything else will not load."""
    for name, value in (("rank", rank), ("bandwidth", bandwidth)):
        if isinstance(value, str):
            check_choice(value, f"{name}, if not an integer,", ("auto",))
    return (
        None if n_points is None else check_count(n_points, "n_points", 2),
        "auto" if isinstance(rank, str) else check_count(rank, "rank"),
        "auto" if isinstance(bandwidth, str) else check_bandwidth(bandwidth),
        None if pretrained is None else os.fspath(pretrained),
    )


class CurveModule(LightningModule):
    """Holds a `BandedLowRankCovariance` as `model`, from the start of a run or of a load."""

    model: BandedLowRankCovariance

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
        }
        # The command line builds the module from this, also if the run came from Python.
        kind = type(self)
        home = "torchfda.lightning" if CurveModule in kind.__bases__ else kind.__module__
        checkpoint["hyper_parameters"].setdefault("_class_path", f"{home}.{kind.__qualname__}")

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoints.check_checkpoint(checkpoint)
        saved = checkpoint[checkpoints.ENTRY].get("module")
        if saved != self._kind():
            raise ValueError(
                f"The checkpoint is of a {saved}, not a {self._kind()}. To start from its model, "
                "pass it as `pretrained`."
            )
        # Lightning builds the optimiser and DDP after this, so they hold the new parameter.
        self.model = checkpoints.model_of(checkpoint["state_dict"], "model.")

    def setup(self, stage: str) -> None:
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

    def on_fit_start(self) -> None:
        wrapper = self.trainer.strategy.model
        if isinstance(wrapper, DistributedDataParallel):
            wrapper.broadcast_buffers = False  # every process computes the same ones

    def predict_step(self, batch: Any) -> dict[str, Tensor]:
        """The `smooth` and `rough` curves and the `scores` of the whole batch, in order."""
        # Some kernels refuse an empty batch, which a process gets when curves are few.
        curves = self._checked(batch).curves
        padded = curves if len(curves) else curves.new_zeros(1, curves.shape[1])
        outputs = self._predictions(padded)
        return {name: gathered(rows[: len(curves)]) for name, rows in outputs.items()}

    def _checked(self, batch: Any) -> Batch:
        self._require_model()
        batch = as_batch(batch)
        as_curves(batch.curves, self.model.n_points)
        return batch

    def _predictions(self, curves: Tensor) -> dict[str, Tensor]:
        parts = self.model.separate(curves)
        return {"smooth": parts.smooth, "rough": parts.rough, "scores": parts.scores}

    def _kind(self) -> str:
        """The name of the public class, also in a user's subclass."""
        return next(c.__name__ for c in type(self).__mro__ if CurveModule in c.__bases__)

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
            return loader.sample(size)
        if isinstance(loader, Iterator):
            raise ValueError("An iterator can be read only once. Wrap it in a CurveDataModule.")
        with torch.random.fork_rng(devices=[]):
            return first_curves(map(as_batch, loader), size)

    def _build_model(self, curves: Tensor) -> None:
        """Keep a model that is fitted, or else take the pretrained one, or else make a new one."""
        settings, n_points = self.hparams, curves.shape[1]
        grid = self._data().grid if isinstance(self._data(), CurveDataModule) else None
        as_curves(curves, settings["n_points"] or n_points)
        if hasattr(self, "model") and self.model.is_fitted:
            model = self.model
        elif settings["pretrained"] is not None:
            model = self._pretrained_model()
        else:
            dtype = torch.float64 if self.trainer.precision == "64-true" else curves.dtype
            model = BandedLowRankCovariance(
                n_points, settings["rank"], settings["bandwidth"], grid=grid, dtype=dtype
            )
        as_curves(curves, model.n_points)
        if grid is not None and not torch.allclose(model.grid.to(grid), grid, atol=0):
            raise ValueError("The model was fitted on another grid than that of the curves.")
        self.model = model

    def _pretrained_model(self) -> BandedLowRankCovariance:
        model = checkpoints.read_model(self.hparams["pretrained"])
        if not model.is_fitted:
            raise ValueError(f"The model in {self.hparams['pretrained']} was never fitted.")
        for name in ("rank", "bandwidth"):
            if self.hparams[name] not in ("auto", getattr(model, name)):
                raise ValueError(
                    f"{name}={self.hparams[name]}, but the pretrained model has "
                    f"{getattr(model, name)}. Leave {name} out."
                )
        return model

    def _log_pooled(self, name: str, value: Tensor | float) -> None:
        """Log a value that is the same in every process."""
        self.log(name, value, prog_bar=True, sync_dist=True)

    def _log_training(self, loss: Tensor) -> None:
        self.log("train_loss", loss, on_step=False, on_epoch=True, sync_dist=True, batch_size=1)
