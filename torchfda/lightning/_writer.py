"""Writing predictions to files as they come."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Callback, Trainer
from torch import Tensor


class PredictionWriter(Callback):
    """A callback that writes the results of `Trainer.predict` to .npy files.

    They are `smooth.npy`, `rough.npy`, `scores.npy` and, for a regression, `prediction.npy`. For a
    classification that holds the logits, and `probabilities.npy` and `labels.npy` are added.
    Each has one row a curve, in the order of the source, and is never held in memory as a whole.

    Args:
        folder: Where the files go; by default `predictions` in the trainer's root directory.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> trainer = Trainer(callbacks=[PredictionWriter("results")], logger=False)
    """

    def __init__(self, folder: str | None = None) -> None:
        self._folder = None if folder is None else os.fspath(folder)
        self._headers: dict[Path, dict[str, Any]] = {}

    def on_predict_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._headers = {}

    def on_predict_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, *args: Any, **kwargs: Any
    ) -> None:
        if not trainer.is_global_zero:
            return
        folder = Path(self._folder or Path(trainer.default_root_dir, "predictions")).expanduser()
        folder.mkdir(parents=True, exist_ok=True)
        for name, rows in outputs.items():
            rows = rows.numpy(force=True) if isinstance(rows, Tensor) else rows
            self._append(folder / f"{name}.partial", rows)

    def on_predict_end(self, trainer: Trainer, pl_module: Any) -> None:
        # Renamed last, so that a failed run leaves no file that looks complete.
        for path in self._headers:
            path.replace(path.with_suffix(".npy"))

    def _append(self, path: Path, rows: np.ndarray) -> None:
        with path.open("r+b" if path in self._headers else "wb") as file:
            empty = np.lib.format.header_data_from_array_1_0(np.ascontiguousarray(rows[:0]))
            header = self._headers.setdefault(path, empty)
            header["shape"] = (header["shape"][0] + len(rows), *rows.shape[1:])
            np.lib.format.write_array_header_1_0(file, header)  # NumPy leaves room for it to grow
            file.seek(0, os.SEEK_END)
            file.write(rows.astype(header["descr"], copy=False).tobytes())
