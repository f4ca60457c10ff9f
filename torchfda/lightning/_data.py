"""The data module: any source of curves, split and batched."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from lightning.pytorch import LightningDataModule
from torch import Tensor

from torchfda._input import as_float_tensor, check_count, check_number
from torchfda.datasets import CurveSet, Simulation, load_humidity, read_curves, simulate
from torchfda.datasets._reading.arrays import map_npy
from torchfda.lightning._batches import ArrayBatches, Batch, StreamBatches

_DEFAULT_VALIDATION = 0.2
_HELD_OUT_RUNS = 10

Batches = ArrayBatches | StreamBatches


class _Arrays(NamedTuple):
    curves: Any
    targets: Any = None
    grid: Tensor | None = None
    text_targets: tuple[str, ...] = ()


class CurveDataModule(LightningDataModule):
    """Curves from a simulation, the bundled data, a file, arrays or an iterable.

    Under DDP each process takes a slice of every batch. Nothing is padded or dropped, so each curve
    counts once and the batches do not depend on the number of processes.

    Args:
        source: "simulation", "humidity", or a file for `read_curves`; a .npy file is memory-mapped.
            From Python also an (n, K) array, a tuple of curves and targets, a `CurveSet`, a
            `Simulation`, or an iterable whose items are batches or tuples of a batch and targets.
        options: Keyword arguments for `simulate` or `read_curves`.
        batch_size: Curves in a step, over all processes. An iterable keeps its own batches.
        validation: The share of the curves to hold out, or a source of its own. By default 0.2,
            and nothing of an iterable.
        test: The same for `Trainer.test`; by default nothing.
        shuffle: Whether each epoch has an order of its own. An iterable keeps its order.
        seed: Fixes those orders.
        sharded: Whether each process is given an iterable of its own curves, of any length.

    Example:
        >>> data = CurveDataModule("humidity", batch_size=100)
        >>> [len(batch.curves) for batch in data.train_dataloader()]
        [100, 22]
    """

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
    ) -> None:
        super().__init__()
        self._source, self._options = source, dict(options or {})
        self._held_out = {"validation": validation, "test": test}
        self._batch_size = check_count(batch_size, "batch_size", 1)
        self._seed = check_count(seed, "seed") if shuffle else None
        self._sharded = sharded
        self._loaders: dict[str, Batches] = {}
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
        if stage == "fit" and isinstance(train := self._loaders["train"], ArrayBatches):
            train.position = 0  # a resumed run restores it later

    def train_dataloader(self) -> Batches:
        return self._loader("train")

    def val_dataloader(self) -> Batches | list[Batch]:
        self.setup()
        if self.trainer is not None and self.trainer.state.fn == "fit":
            return self._loaders.get("validation", [])
        return self._loader("validation")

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
        return batch

    # Lightning restores a loader's own state only in mid-epoch, and this one always.
    def state_dict(self) -> dict[str, Any]:
        train = self._loader("train")
        return train.state_dict() if isinstance(train, ArrayBatches) else {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if isinstance(train := self._loader("train"), ArrayBatches):
            train.load_state_dict(state_dict)

    def _build_loaders(self) -> dict[str, Batches]:
        source = _open(self._source, self._options)
        shares = {"validation": 0.0, "test": 0.0}
        loaders: dict[str, Batches] = {}
        for name, held_out in self._held_out.items():
            if isinstance(held_out, int | float):
                shares[name] = check_number(held_out, name)
            elif held_out is not None:
                both_files = _is_file(held_out) and _is_file(self._source)
                loaders[name] = self._whole(_open(held_out, self._options if both_files else {}))
            elif name == "validation" and isinstance(source, _Arrays):
                shares[name] = _DEFAULT_VALIDATION
        loaders["predict"] = self._whole(source)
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
                    loaders[name] = ArrayBatches(*source[:2], rows, self._batch_size, seed)
        return loaders

    def _loader(self, name: str) -> Batches:
        self.setup()
        if name not in self._loaders:
            raise ValueError(f"There are no {name} curves. Set `{name}` to a share or a source.")
        return self._loaders[name]

    def _whole(self, source: _Arrays | Iterable[Any]) -> Batches:
        if isinstance(source, _Arrays):
            return ArrayBatches(*source[:2], np.arange(len(source.curves)), self._batch_size)
        return StreamBatches(source)


def _is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and source not in ("simulation", "humidity")


def _open(source: Any, options: dict[str, Any]) -> _Arrays | Iterable[Any]:
    if _is_file(source):
        path = Path(source).expanduser()
        if not path.is_file():
            raise FileNotFoundError(f"'{source}' is not 'simulation', 'humidity' or a file.")
        mapped = path.suffix.lower() == ".npy" and not options
        source = map_npy(path) if mapped else read_curves(path, **options)
    elif isinstance(source, str) and source == "simulation":
        source = simulate(**options)
    elif options:
        raise ValueError("options apply only to a simulation or a file.")
    elif isinstance(source, str):
        source = load_humidity()

    if isinstance(source, CurveSet):
        return _Arrays(source.curves, source.targets, source.grid, tuple(source.class_names))
    if isinstance(source, Simulation):
        return _Arrays(source.curves, None, source.grid)
    if isinstance(source, tuple) and len(source) == 2:
        return _checked(*source)
    if hasattr(source, "__array__"):
        return _checked(source, None)
    if isinstance(source, Iterable) or hasattr(source, "__getitem__"):
        return source
    raise TypeError(f"A source must be a name, a file, an array or an iterable, got {source!r}.")


def _checked(curves: Any, targets: Any) -> _Arrays:
    if not isinstance(curves, np.ndarray):  # a memory map must not be copied
        curves = as_float_tensor(curves, "curves").detach()
    if curves.ndim != 2:
        raise ValueError(f"curves must have shape (n, K), got {tuple(curves.shape)}.")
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
