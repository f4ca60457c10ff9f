"""The data module: any source of curves, split and batched."""

import inspect
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset

from torchfda._input import MAX_CHANNELS, as_float_tensor, check_count, check_number
from torchfda._warnings import warn
from torchfda.datasets import CurveSet, Simulation, load_humidity, map_npy, read_curves, simulate
from torchfda.lightning._batches import ArrayBatches, Batch, StreamBatches, as_batch, joined
from torchfda.lightning._checkpoints import unversioned, versioned
from torchfda.lightning._processes import Processes

_DEFAULT_VALIDATION = 0.2
_HELD_OUT_RUNS = 10

Batches = ArrayBatches | StreamBatches


class _Arrays(NamedTuple):
    curves: Any
    targets: Any = None
    grid: Tensor | None = None
    text_targets: tuple[str, ...] = ()
    channels: int | None = None

    def read(self, rows: np.ndarray) -> Batch:
        return as_batch((self.curves[rows], None if self.targets is None else self.targets[rows]))


class _Items(_Arrays):
    """`curves` is a map-style dataset, whose items are curves or tuples of a curve and targets."""

    def read(self, rows: np.ndarray) -> Batch:
        # Even an empty share has the shapes of an item.
        items = [as_batch(self.curves[row], self.channels) for row in rows.tolist() or [0]]
        return joined(items).take(slice(len(rows)))


class CurveDataModule(LightningDataModule):
    """Curves from a simulation, the bundled data, a file, arrays or an iterable.

    Under DDP each process takes a slice of every batch. Nothing is padded or dropped, so each curve
    counts once and the batches do not depend on the number of processes.

    Args:
        source: "simulation", "humidity", or a file for `read_curves`; a .npy file is memory-mapped.
            From Python also an (n, K) or (n, c, K) array, a tuple of curves and targets, a
            `CurveSet`, a `Simulation`, a map-style `Dataset` of curves, or an iterable of batches.
            An item of the last two may be a tuple with its targets.
        options: Keyword arguments for `simulate` or `read_curves`.
        batch_size: Curves in a step, over all processes. An iterable keeps its own batches.
        validation: The share of the curves to hold out, or a source of its own. By default 0.2,
            and nothing of a `Dataset` or an iterable.
        test: The same for `Trainer.test`; by default nothing.
        shuffle: Whether each epoch has an order of its own. An iterable keeps its order.
        seed: Fixes those orders.
        sharded: Whether each process is given an iterable of its own curves, of any length.
        channels: Says that a `Dataset`'s items of shape (c, K) are curves, and not batches. Other
            sources show their channels by their shape.

    Example:
        >>> data = CurveDataModule("humidity", batch_size=100)
        >>> [len(batch.curves) for batch in data.train_dataloader()]
        [100, 22]
    """

    _channels: int | None = None  # for pickles of the first release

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
    ) -> None:
        super().__init__()
        self._source, self._options = source, dict(options or {})
        self._held_out = {"validation": validation, "test": test}
        self._batch_size = check_count(batch_size, "batch_size", 1)
        self._seed = check_count(seed, "seed") if shuffle else None
        self._sharded = sharded
        self._channels = None if channels is None else check_count(channels, "channels", 1)
        self._loaders: dict[str, Batches] = {}
        self._settings: dict[str, Any] | None = None
        self._grid: Tensor | None = None
        self._text_targets: tuple[str, ...] = ()

    @property
    def grid(self) -> Tensor | None:
        """The grid of the source, if it has one."""
        self.setup()
        return self._grid

    def setup(self, stage: str | None = None) -> None:
        if not self._loaders:
            self._loaders = self._build_loaders()
            self._settings = plain_settings(
                {"source": self._source, "options": self._options, **self._held_out}
                | {"batch_size": self._batch_size, "shuffle": self._seed is not None}
                | {"seed": self._seed or 0}
            )
        if stage == "fit" and isinstance(train := self._loaders["train"], ArrayBatches):
            train.position = 0  # a resumed run restores it later

    def train_dataloader(self) -> Batches:
        return self._loader("train")

    def val_dataloader(self) -> Batches | list[Batch]:
        self.setup()
        fitting = self.trainer is not None and self.trainer.state.fn == "fit"
        return [] if fitting and "validation" not in self._loaders else self._loader("validation")

    def test_dataloader(self) -> Batches:
        return self._loader("test")

    def predict_dataloader(self) -> Batches:
        """Every curve of the source, held out or not, in its order."""
        if self._sharded:
            raise ValueError("Shards have no common order. Predict with sharded=False.")
        return self._loader("predict")

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        # Counted here, where a batch is used, because Lightning may fetch ahead.
        train = self._loader("train")
        if self.trainer is not None and self.trainer.training and isinstance(train, ArrayBatches):
            train.position += 1
        if self.trainer is not None and isinstance(batch, Batch):
            return batch.suited_to(self.trainer.strategy.root_device)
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
        return versioned(vars(self) | {"_loaders": {}, "trainer": None})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(unversioned(state), _loaders={})

    def _build_loaders(self) -> dict[str, Batches]:
        source = _open(self._source, self._options, self._channels)
        shares = {"validation": 0.0, "test": 0.0}
        loaders: dict[str, Batches] = {}
        for name, held_out in self._held_out.items():
            if isinstance(held_out, int | float):
                shares[name] = check_number(held_out, name)
            elif held_out is not None:
                both_files = _is_file(held_out) and _is_file(self._source)
                options = self._options if both_files else {}
                loaders[name] = self._whole(_open(held_out, options, self._channels))
            elif name == "validation" and type(source) is _Arrays:
                shares[name] = _DEFAULT_VALIDATION
        loaders["predict"] = self._whole(source)
        if self._sharded and isinstance(source, _Items):  # this process's own dataset
            source = ArrayBatches(source.read, np.arange(len(source.curves)), self._batch_size)
        if not isinstance(source, _Arrays):
            if any(shares.values()):
                raise ValueError("An iterable cannot be split. Give held-out curves as a source.")
            loaders["train"] = StreamBatches(source, self._sharded)
        elif self._sharded:
            raise ValueError("sharded=True is for iterables. Arrays and files are shared out.")
        else:
            self._grid, self._text_targets = source.grid, source.text_targets
            for name, rows in _split(len(source.curves), **shares).items():
                seed = self._seed if name == "train" else None
                if len(rows) or name == "train":
                    loaders[name] = ArrayBatches(source.read, rows, self._batch_size, seed)
        return loaders

    def _loader(self, name: str) -> Batches:
        self.setup()
        if name not in self._loaders:
            raise ValueError(f"There are no {name} curves. Set `{name}` to a share or a source.")
        self._loaders[name].processes = Processes.of(self.trainer)
        return self._loaders[name]

    def _whole(self, source: _Arrays | Iterable[Any]) -> Batches:
        if isinstance(source, _Arrays):
            return ArrayBatches(source.read, np.arange(len(source.curves)), self._batch_size)
        return StreamBatches(source)


def plain_settings(settings: Any) -> dict[str, Any] | None:
    """Data settings as a checkpoint holds them, or None if they cannot say where the curves are."""
    try:
        sources = {name: settings[name] for name in ("source", "validation", "test")}
        if not all(isinstance(x, str | os.PathLike | int | float | None) for x in sources.values()):
            return None
        files = {k: Path(x).expanduser().absolute() for k, x in sources.items() if _is_file(x)}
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


def _is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and source not in ("simulation", "humidity")


def _open(source: Any, options: dict[str, Any], channels: int | None) -> _Arrays | Iterable[Any]:
    if _is_file(source):
        path = Path(source).expanduser()
        if not path.is_file():
            raise FileNotFoundError(f"'{source}' is not 'simulation', 'humidity' or a file.")
        mapped = path.suffix.lower() == ".npy" and not options
        source = map_npy(path) if mapped else _called(read_curves, path, **options)
    elif isinstance(source, str) and source == "simulation":
        source = _called(simulate, **options)
    elif options:
        raise ValueError("options apply only to a simulation or a file.")
    elif isinstance(source, str):
        source = load_humidity()

    if isinstance(source, CurveSet):
        return _checked(source.curves, source.targets, channels)._replace(
            grid=source.grid, text_targets=tuple(source.class_names)
        )
    if isinstance(source, Simulation):
        return _checked(source.curves, None, channels)._replace(grid=source.grid)
    if isinstance(source, tuple) and len(source) == 2:
        return _checked(source[0], source[1], channels)
    if hasattr(source, "__array__"):
        return _checked(source, None, channels)
    if _is_map_of_curves(source, channels):
        return _Items(source, channels=channels)
    if isinstance(source, Iterable) or hasattr(source, "__getitem__"):
        return source
    raise TypeError(f"A source must be a name, a file, an array or an iterable, got {source!r}.")


def _called(function: Any, /, *args: Any, **options: Any) -> Any:
    try:
        inspect.signature(function).bind(*args, **options)
    except TypeError as error:
        raise TypeError(f"The options do not suit {function.__name__}: it {error}.") from None
    return function(*args, **options)


def _is_map_of_curves(source: Any, channels: int | None) -> bool:
    """A list, or a dataset whose items are whole batches, is an iterable like any other."""
    is_map = isinstance(source, Dataset) or not isinstance(source, Iterable)
    indexed = hasattr(source, "__getitem__") and hasattr(source, "__len__")
    if not (is_map and indexed) or isinstance(source, IterableDataset) or len(source) == 0:
        return False
    item = source[0]
    shape = np.shape(item[0] if isinstance(item, tuple) and item else item)
    if channels is None and len(shape) == 2 and 1 < shape[0] <= MAX_CHANNELS:
        warn(
            f"The dataset's items of shape {tuple(shape)} are taken as batches of {shape[0]} "
            f"curves. If each is one curve, give the CurveDataModule channels={shape[0]}; if not, "
            "wrap the dataset in DataLoader(dataset, batch_size=None).",
            UserWarning,
        )
    return len(as_batch(item, channels).curves) == 1


def _checked(curves: Any, targets: Any, channels: int | None) -> _Arrays:
    if not isinstance(curves, np.ndarray):  # a memory map must not be copied
        curves = as_float_tensor(curves, "curves").detach()
    if curves.ndim not in (2, 3) or (channels is not None and curves.shape[1:-1] != (channels,)):
        wanted = "(n, K) or (n, c, K)" if channels is None else f"(n, {channels}, K)"
        raise ValueError(f"curves must have shape {wanted}, got {tuple(curves.shape)}.")
    if targets is None:
        return _Arrays(curves)
    targets = as_float_tensor(targets, "targets").detach()
    if targets.shape[:1] != curves.shape[:1]:
        raise ValueError(
            f"targets must have one row for each of {len(curves)} curves, got shape "
            f"{tuple(targets.shape)}."
        )
    return _Arrays(curves, targets.reshape(len(targets), -1))


def _split(n_curves: int, validation: float, test: float) -> dict[str, np.ndarray]:
    """Hold out runs spread over the sample: neighbours are alike, and files are often sorted."""
    if validation + test > 1:
        raise ValueError(f"validation={validation} and test={test} are shares that exceed 1.")
    order = np.argsort(np.arange(n_curves) * _HELD_OUT_RUNS % max(n_curves, 1), kind="stable")
    cuts = [round(n_curves * test), round(n_curves * (test + validation))]
    parts = map(np.sort, np.split(order, cuts))
    return dict(zip(("test", "validation", "train"), parts, strict=True))
