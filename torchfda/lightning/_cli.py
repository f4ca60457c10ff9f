"""The command line."""

from pathlib import Path

from lightning.pytorch.cli import ArgsType, LightningArgumentParser, LightningCLI

from torchfda.lightning._base import CurveModule
from torchfda.lightning._checkpoints import check_checkpoint, read_file
from torchfda.lightning._data import CurveDataModule
from torchfda.lightning._writer import PredictionWriter


class CommandLine(LightningCLI):
    """`fit`, `validate`, `test` and `predict`, for either module."""

    def __init__(self, args: ArgsType = None) -> None:
        super().__init__(
            CurveModule,
            CurveDataModule,
            subclass_mode_model=True,
            seed_everything_default=False,  # nothing here draws from the global random state
            save_config_kwargs={"overwrite": True},
            parser_kwargs={"prog": "torchfda", "description": "Separate smooth and rough curves."},
            trainer_defaults={"log_every_n_steps": 1},  # an epoch may have only a few
            auto_configure_optimizers=False,
            args=args,
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(PredictionWriter, "output")
        parser.set_defaults({"model": {"class_path": "torchfda.lightning.CovarianceModule"}})

    def parse_arguments(self, parser: LightningArgumentParser, args: ArgsType) -> None:
        super().parse_arguments(parser, args)
        settings = self.config[self.config.subcommand]
        if settings.ckpt_path is not None and Path(settings.ckpt_path).is_file():
            check_checkpoint(read_file(settings.ckpt_path))
        if self.config.subcommand == "predict":
            settings.return_predictions = False  # they go to files, and may not fit in memory
