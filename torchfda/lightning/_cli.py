"""The command line."""

import logging
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.callbacks import ModelCheckpoint, StochasticWeightAveraging
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from torchfda.lightning._base import CurveModule, choose_optimization
from torchfda.lightning._checkpoints import check_checkpoint, read_file
from torchfda.lightning._data import CurveDataModule, plain_settings
from torchfda.lightning._writer import PredictionWriter

_DESCRIPTION = "Separate smooth and rough curves."


class CommandLine(LightningCLI):
    """`fit`, `validate`, `test` and `predict`, for either module."""

    def __init__(self, args: list[str] | None = None) -> None:
        with _HeldNotices() as notices:
            # An epoch may have only a few steps.
            defaults = {"log_every_n_steps": 1, "callbacks": [notices, _SaveAtTheEnd()]}
            super().__init__(
                CurveModule,
                CurveDataModule,
                subclass_mode_model=True,
                seed_everything_default=False,  # only a user's network draws from the global state
                save_config_kwargs={"overwrite": True},
                parser_kwargs={"prog": "torchfda", "description": _DESCRIPTION},
                trainer_defaults=defaults,
                auto_configure_optimizers=False,  # that would come before there are parameters
                args=args,
            )

    def init_parser(self, **kwargs: Any) -> LightningArgumentParser:
        return super().init_parser(**kwargs, exit_on_error=False)  # it would print pages of usage

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(PredictionWriter, "output")
        parser.set_defaults({"model": {"class_path": "torchfda.lightning.CovarianceModule"}})
        parser.add_optimizer_args()
        parser.add_lr_scheduler_args()

    def after_instantiate_classes(self) -> None:
        config = self.config[self.subcommand]
        given = {name: config.get(name) for name in ("optimizer", "lr_scheduler")}
        choose_optimization(self.model, {name: x.as_dict() for name, x in given.items() if x})

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        try:
            super().parse_arguments(parser, args)
        except UnicodeDecodeError as error:
            raise ValueError(
                "The --config file is not text. A checkpoint is a --ckpt_path."
            ) from error
        command = self.config.subcommand
        defaults = self._parser(command).set_defaults
        # Or the module would inherit the defaults of a CovarianceModule that it replaced.
        defaults({"model": {"class_path": self.config[command].model.class_path}})
        if (path := self.config[command].ckpt_path) is not None:
            defaults({"data.source": None})  # parsing then shows whether the user gave one
            stored = _data_defaults(str(path), parser.parse_args(args)[command].data)
            defaults({f"data.{name}": x for name, x in stored.items()})
        self.config = parser.parse_args(args)
        if command == "predict":  # they go to files, and may not fit in memory
            self.config[command].return_predictions = False


def _data_defaults(path: str, given: Any) -> dict[str, Any]:
    """The data settings of the run that wrote a checkpoint, unless the user has other curves."""
    stored = None
    if is_file := Path(path).is_file():
        check_checkpoint(checkpoint := read_file(path))
        stored = plain_settings(checkpoint.get(CurveDataModule.__name__, {}).get("settings"))
    if given.source is not None:
        same = stored is not None and plain_settings(stored | {"source": given.source}) == stored
        return stored if stored and same else {}
    if stored is not None:
        return stored
    if given.options is not None:  # a config may leave the default source unsaid
        return {"source": "simulation"}
    remedy = "the run's --config, or --data.source."
    if is_file:
        raise ValueError(f"The checkpoint {path} does not record its data. Give {remedy}")
    raise ValueError(f"The checkpoint {path} is not a file. Check the path, or give {remedy}")


class _HeldNotices(Callback):
    """Until a run is under way, banners and warnings would bury the line that names a mistake."""

    _held: list[tuple[Any, ...]] | None = None

    def __enter__(self) -> "_HeldNotices":
        held: list[tuple[Any, ...]] = []
        self._held, self._show, self._level = (
            held,
            warnings.showwarning,
            logging.root.manager.disable,
        )
        warnings.showwarning = lambda *warning: held.append(warning)
        logging.disable(max(self._level, logging.INFO))
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if error and self._held:
            self._held.clear()
        self._release()

    def __getstate__(self) -> dict[str, Any]:
        return {}  # a spawned process holds nothing back

    def _release(self, *_: Any, **__: Any) -> None:
        if self._held is not None:
            held, self._held, warnings.showwarning = self._held, None, self._show
            logging.disable(self._level)
            for warning in held:
                self._show(*warning)

    on_train_start = on_validation_batch_end = on_test_batch_end = on_predict_batch_end = _release


class _SaveAtTheEnd(Callback):
    """`ModelCheckpoint` may wait for a validation that never comes, and saves before SWA ends."""

    def on_fit_end(self, trainer: Any, pl_module: LightningModule) -> None:
        saver = trainer.checkpoint_callback
        if not isinstance(saver, ModelCheckpoint) or saver.save_top_k == 0 or trainer.fast_dev_run:
            return
        averaged = any(isinstance(other, StochasticWeightAveraging) for other in trainer.callbacks)
        # Lightning has no public way to save under the callback's own rules for names.
        behind = averaged or saver._last_global_step_saved != trainer.global_step
        if not saver.best_model_path or (behind and saver.monitor is None):
            epoch = {"epoch": torch.tensor(max(trainer.current_epoch - 1, 0))}
            saver._save_none_monitor_checkpoint(trainer, saver._monitor_candidates(trainer) | epoch)
