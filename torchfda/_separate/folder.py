"""The output folder, which gets all of its files or none."""

import os
import tempfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import BinaryIO

from torchfda._separate.progress import counted
from torchfda._separate.report import REPORT, is_report


def check_folder(folder: Path, names: Iterable[str], inputs: Iterable[Path]) -> None:
    """Before any work, insist that writing can succeed and replaces only earlier results."""
    existing = _nearest_existing(folder)
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise ValueError(f"{existing} is not a folder that can be written to. Change --output.")
    taken = [folder / name for name in names if (folder / name).exists()]
    for source in inputs:
        if any(source.samefile(path) for path in taken):
            raise ValueError(f"The results would overwrite {source}. Give another --output.")
    for path in taken:
        if not path.is_file() or not is_report(folder / REPORT):
            raise ValueError(f"{path} exists, and no earlier run wrote it. Give another --output.")


def write_folder(folder: Path, writers: Mapping[str, Callable[[BinaryIO], object]]) -> None:
    """Write everything aside first, on the same disk, and only then move it into place."""
    with tempfile.TemporaryDirectory(prefix=".torchfda-", dir=_nearest_existing(folder)) as aside:
        for name in counted(list(writers), "Writing"):
            with Path(aside, name).open("wb") as file:
                writers[name](file)
        folder.mkdir(parents=True, exist_ok=True)
        earlier, moved = Path(tempfile.mkdtemp(dir=aside)), []
        moves = [(folder / name, earlier / name) for name in writers if (folder / name).exists()]
        try:
            for source, target in moves + [(Path(aside, name), folder / name) for name in writers]:
                source.replace(target)
                moved.append((source, target))
        except BaseException:  # such as for a table that is open in a spreadsheet, on Windows
            for source, target in reversed(moved):
                target.replace(source)
            raise


def _nearest_existing(path: Path) -> Path:
    return next(place for place in (path, *path.absolute().parents) if place.exists())
