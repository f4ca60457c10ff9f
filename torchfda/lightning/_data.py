"""The data module: any source of curves, split and batched."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from lightning.pytorch import LightningDataModule
from torch import Tensor

from torchfda._input import check_count, check_number
from torchfda.lightning._batches import ArrayBatches, Batch, StreamBatches
from torchfda.lightning._checkpoints import unversioned, versioned
from torchfda.lightning._processes import Processes
from torchfda.lightning._sources import Arrays, Items, is_file, open_source

_DEFAULT_VALIDATION = 0.2
_HELD_OUT_RUNS = 10

Batches = ArrayBatches | StreamBatches


class Labels(NamedTuple):
    """What is known of the targets before any batch is read."""

    values: Tensor | None = None  # those of the source, held out or not, (n, m)
    text_targets: tuple[str, ...] = ()  # the targets that are text
    class_names: tuple[str, ...] = ()  # what a batch's 0, 1, ... then stand for


class CurveDataModule(LightningDataModule):
    """Curves from a simulation, the bundled data, a file, arrays or an iterable.

    Under DDP each process takes a slice of every batch. Nothing is padded or dropped, so each curve
    counts once and the batches do not depend on the number of processes.

    Args:
        source: "simulation", "humidity", or a file for `read_curves`; a .npy file is memory-mapped.
            From Python also an (n, K) or (n, c, K) array, a tuple of curves and targets, a
            `CurveSet`, a `Simulation`, a map-style `Dataset` of curves, or an iterable of batches.
            An item of the last two may be a tuple with its targets.
        options: Keyword arguments for `simulate`, or for `read_curves` of a file or a frame.
        batch_size: Curves in a step, over all processes. An iterable keeps its own batches.
        validation: The share of the curves to hold out, or a source of its own. By default 0.2,
            and nothing of a `Dataset` or an iterable.
        test: The same for `Trainer.test`; by default nothing.
        shuffle: Whether each epoch has an order of its own. An iterable keeps its order.
        seed: Fixes those orders.
        sharded: Whether each process is given an iterable of its own curves, of any length.
        channels: Says that a `Dataset`'s items of shape (c, K) are curves, and not batches. Other
            sources show their channels by their shape.
        num_workers: Processes that read the batches of arrays, files and map-style datasets. The
            batches are the same with any number.
        pin_memory: As in a `DataLoader`.
        persistent_workers: Likewise.
        prefetch_factor: Likewise.

    Example:
        >>> data = CurveDataModule("humidity", batch_size=100)
        >>> [len(batch.curves) for batch in data.train_dataloader()]
        [100, 22]
    """

    # Pickles of format version 1 may lack these.
    _channels: int | None = None
    _loading: dict[str, Any] | None = None

    def __init__(
        self,
        source: Any = "simulation",
        *,
        options: dict[str, Any] | None = None,
        batch_size: int = 64,
        validation: Any = None,
        test: Any = None,
        shuffle: bool = True,
        seed: int = 0,
        sharded: bool = False,
        channels: int | None = None,
        num_workers: int = 0,
        pin_memory: bool = False,
        persistent_workers: bool = False,
        prefetch_factor: int | None = None,
    ) -> None:
        super().__init__()
        self._source, self._options = source, dict(options or {})
        self._held_out = {"validation": validation, "test": test}
        self._batch_size = check_count(batch_size, "batch_size", 1)
        self._seed = check_count(seed, "seed") if shuffle else None
        self._sharded = sharded
        self._channels = None if channels is None else check_count(channels, "channels", 1)
        if check_count(num_workers, "num_workers") == 0 and (persistent_workers or prefetch_factor):
            raise ValueError("persistent_workers and prefetch_factor need num_workers above 0.")
        if num_workers or pin_memory:
            workers = {"persistent_workers": persistent_workers, "prefetch_factor": prefetch_factor}
            self._loading = {"num_workers": int(num_workers), "pin_memory": pin_memory, **workers}
        self._loaders: dict[str, Batches] = {}
        self._settings: dict[str, Any] | None = None
        self._grid: Tensor | None = None
        self._labels = Labels()

    @property
    def grid(self) -> Tensor | None:
        """The grid of the source, (K,), or None if it has none."""
        self.setup()
        return self._grid

    def setup(self, stage: str | None = None) -> None:
        """Open and split the source, unless that is done. The loaders call this themselves."""
        if not self._loaders:
            self._loaders = self._build_loaders()
            source = {"source": self._source, "options": self._options, **self._held_out}
            order = {"shuffle": self._seed is not None, "seed": self._seed or 0}
            self._settings = plain_settings({**source, "batch_size": self._batch_size, **order})
        if stage == "fit" and isinstance(train := self._loaders["train"], ArrayBatches):
            train.position = 0  # a resumed run restores it later

    def train_dataloader(self) -> Batches:
        """The batches of the curves that are not held out, each with `curves` and `targets`."""
        return self._loader("train")

    def val_dataloader(self) -> Batches | list[Batch]:
        """The batches of the validation curves, in order."""
        self.setup()
        fitting = self.trainer is not None and self.trainer.state.fn == "fit"
        return [] if fitting and "validation" not in self._loaders else self._loader("validation")

    def test_dataloader(self) -> Batches:
        """The batches of the test curves, in order."""
        return self._loader("test")

    def predict_dataloader(self) -> Batches:
        """The batches of all curves of the source, held out or not, in order."""
        if self._sharded:
            raise ValueError("Shards have no common order. Predict with sharded=False.")
        return self._loader("predict")

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        # Counted here, where a batch is used, because Lightning may fetch ahead.
        train = self._loader("train")
        if self.trainer is not None and self.trainer.training and isinstance(train, ArrayBatches):
            train.position += 1
        return batch

    # Lightning restores a loader's own state only in mid-epoch, and this one always.
    def state_dict(self) -> dict[str, Any]:
        train = self._loader("train")
        state: dict[str, Any] = {"settings": self._settings}
        return state | train.state_dict() if isinstance(train, ArrayBatches) else state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if isinstance(train := self._loader("train"), ArrayBatches):
            train.load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the settings, and opens its source again."""
        return versioned(vars(self) | {"_loaders": {}, "_labels": None, "trainer": None})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(unversioned(state), _loaders={}, _labels=Labels())

    def _build_loaders(self) -> dict[str, Batches]:
        source = open_source(self._source, self._options, self._channels)
        if isinstance(source, Arrays):
            self._labels = Labels(source.targets, source.text_targets, source.class_names)
        elif self._loading is not None:
            raise ValueError(
                "An iterable reads itself. Set num_workers and pin_memory on a DataLoader, and "
                "give that as the source."
            )
        shares = {"validation": 0.0, "test": 0.0}
        loaders: dict[str, Batches] = {}
        for name, held_out in self._held_out.items():
            if isinstance(held_out, int | float):
                shares[name] = check_number(held_out, name)
            elif held_out is not None:
                options = self._options if is_file(held_out) and is_file(self._source) else {}
                own = open_source(held_out, options, self._channels)
                if isinstance(own, Arrays) and own.class_names:  # each file numbers its classes
                    own = own.coded_like(self._labels.class_names)
                    self._labels = self._labels._replace(class_names=own.class_names)
                loaders[name] = self._whole(own)
            elif name == "validation" and type(source) is Arrays:
                shares[name] = _DEFAULT_VALIDATION
        loaders["predict"] = self._whole(source)
        if self._sharded and isinstance(source, Items):  # this process's own dataset
            source = self._whole(source)
        if not isinstance(source, Arrays):
            if any(shares.values()):
                raise ValueError("An iterable cannot be split. Give held-out curves as a source.")
            loaders["train"] = StreamBatches(source, self._sharded)
        elif self._sharded:
            raise ValueError("sharded=True is for iterables. Arrays and files are shared out.")
        else:
            self._grid = source.grid
            for name, rows in _split(len(source.curves), **shares).items():
                seed = self._seed if name == "train" else None
                if len(rows) or name == "train":
                    loaders[name] = self._batches(source, rows, seed)
        return loaders

    def _loader(self, name: str) -> Batches:
        self.setup()
        if name not in self._loaders:
            raise ValueError(f"There are no {name} curves. Set `{name}` to a share or a source.")
        self._loaders[name].processes = Processes.of(self)
        return self._loaders[name]

    def _whole(self, source: Arrays | Iterable[Any]) -> Batches:
        if isinstance(source, Arrays):
            return self._batches(source, np.arange(len(source.curves)))
        return StreamBatches(source)

    def _batches(self, source: Arrays, rows: np.ndarray, seed: int | None = None) -> ArrayBatches:
        return ArrayBatches(source, rows, self._batch_size, seed, self._loading)


def labels_of(data: CurveDataModule | None) -> Labels:
    """What a data module that is set up knows of its targets. Other loaders tell nothing."""
    return Labels() if data is None else data._labels


def reloaded_training_loader(trainer: Any) -> Any:
    """Make Lightning set up a loader of the user's own at once, even if it has done so before."""
    period = trainer.reload_dataloaders_every_n_epochs
    trainer.reload_dataloaders_every_n_epochs = -1  # a reload is then always due
    try:
        trainer.fit_loop.setup_data()
    finally:
        trainer.reload_dataloaders_every_n_epochs = period
    return trainer.train_dataloader or []


def plain_settings(settings: Any) -> dict[str, Any] | None:
    """Data settings as a checkpoint holds them, or None if they cannot say where the curves are."""
    try:
        sources = {name: settings[name] for name in ("source", "validation", "test")}
        if not all(isinstance(x, str | os.PathLike | int | float | None) for x in sources.values()):
            return None
        files = {k: Path(x).expanduser().absolute() for k, x in sources.items() if is_file(x)}
        return _plain(settings | files)
    except (TypeError, KeyError):
        return None


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray | Tensor):
        value = value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, dict) and "class_path" not in value:  # which the command line would build
        return {_plain(key): _plain(item) for key, item in value.items()}
    if value is None or type(value) in (str, int, float, bool):
        return value
    raise TypeError(f"{value!r} is not a plain value.")


def _split(n_curves: int, validation: float, test: float) -> dict[str, np.ndarray]:
    """Hold out runs spread over the sample: neighbours are alike, and files are often sorted."""
    if validation + test > 1:
        raise ValueError(f"validation={validation} and test={test} are shares that exceed 1.")
    order = np.argsort(np.arange(n_curves) * _HELD_OUT_RUNS % max(n_curves, 1), kind="stable")
    cuts = [round(n_curves * test), round(n_curves * (test + validation))]
    parts = map(np.sort, np.split(order, cuts))
    return dict(zip(("test", "validation", "train"), parts, strict=True))
