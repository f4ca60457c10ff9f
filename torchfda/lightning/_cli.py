"""The command line."""

import logging
import warnings
from itertools import count
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint, StochasticWeightAveraging
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from torchfda.lightning._base import CurveModule, choose_optimization
from torchfda.lightning._checkpoints import check_checkpoint
from torchfda.lightning._data import CurveDataModule, plain_settings
from torchfda.lightning._writer import PredictionWriter
from torchfda.nn import read_tensors

_DESCRIPTION = "Separate smooth and rough curves."


class CommandLine(LightningCLI):
    """`fit`, `validate`, `test` and `predict`, for either module."""

    def __init__(self, args: list[str] | None = None) -> None:
        self._command_parsers: list[LightningArgumentParser] = []
        self._last_save = _SaveAtTheEnd()
        with _HeldNotices() as notices:
            # An epoch may have only a few steps.
            defaults = {"log_every_n_steps": 1, "callbacks": [notices, self._last_save]}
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
        self._command_parsers.append(parser)

    def after_instantiate_classes(self) -> None:
        config = self.config[self.subcommand]
        given = {name: config.get(name) for name in ("optimizer", "lr_scheduler")}
        choose_optimization(self.model, {name: x.as_dict() for name, x in given.items() if x})
        callbacks = config.trainer.callbacks or []
        callbacks = callbacks if isinstance(callbacks, list) else [callbacks]
        counters = (callback.get("init_args.enable_version_counter") for callback in callbacks)
        self._last_save.overwrites = any(counter is False for counter in counters)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        try:
            super().parse_arguments(parser, args)
        except UnicodeDecodeError as error:
            message = "The --config file is not text. A checkpoint is a --ckpt_path."
            raise ValueError(message) from error
        command = self.config.subcommand

        def defaults(values: dict[str, Any]) -> None:
            for command_parser in self._command_parsers:
                command_parser.set_defaults(values)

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
        check_checkpoint(checkpoint := read_tensors(path))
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
        self._held, self._show = held, warnings.showwarning
        self._level = logging.root.manager.disable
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

    overwrites = False  # a file of the same name from another run
    _saved_step: int | None = None

    def on_save_checkpoint(self, trainer: Any, *_: Any) -> None:
        self._saved_step = trainer.global_step

    def on_fit_end(self, trainer: Any, *_: Any) -> None:
        saver, step = trainer.checkpoint_callback, trainer.global_step
        if not isinstance(saver, ModelCheckpoint) or saver.save_top_k == 0 or trainer.fast_dev_run:
            return
        averaged = any(isinstance(other, StochasticWeightAveraging) for other in trainer.callbacks)
        old, is_saved = saver.best_model_path, step == self._saved_step and not averaged
        if old and (saver.monitor or is_saved):
            return
        values = {**trainer.callback_metrics, "step": step}
        values["epoch"] = max(trainer.current_epoch - 1, 0)
        names = (saver.format_checkpoint_name(values, ver=version or None) for version in count())
        replaces = saver.save_top_k == 1 and self._saved_step is not None
        saver.best_model_path = next(
            x for x in names if self.overwrites or x == old or not saver.file_exists(x, trainer)
        )
        trainer.save_checkpoint(saver.best_model_path, saver.save_weights_only)
        if replaces and old not in ("", saver.best_model_path, str(trainer.ckpt_path)):
            trainer.strategy.remove_checkpoint(old)
