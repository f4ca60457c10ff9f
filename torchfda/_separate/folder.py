"""The output folder, which gets all of its files or none."""

import itertools
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from torchfda._separate.report import REPORT, files_of_report
from torchfda._separate.results import with_progress

# Files are written here first. It is in plain view, so that a killed run leaves nothing hidden.
_UNFINISHED = "torchfda-unfinished-"


def check_folder(folder: Path, names: Iterable[str], inputs: Iterable[Path]) -> list[str]:
    """Insist that writing `names` can succeed and replaces only an earlier run's files.

    Return those of them that are there.
    """
    existing = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise ValueError(f"{existing} is not a folder that can be written to. Change --output.")
    earlier = [name for name in files_of_report(folder / REPORT) if (folder / name).is_file()]
    taken = [name for name in dict.fromkeys([*earlier, *names]) if (folder / name).exists()]
    for source in inputs:
        if any(source.samefile(folder / name) for name in taken):
            raise ValueError(f"The results would overwrite {source}. Give another --output.")
    for name in set(taken) - set(earlier):
        raise ValueError(
            f"{folder / name} exists, and no earlier run wrote it. Give another --output."
        )
    return earlier


def unused_subfolder(folder: Path) -> Path:
    return next(path for n in itertools.count(1) if not (path := folder / f"earlier-{n}").exists())


def write_folder(
    folder: Path,
    writers: Mapping[str, Callable[[BinaryIO], object]],
    earlier: Iterable[str],
    keep_in: Path | None,
) -> None:
    """Write all files aside, and only then swap them for the `earlier` ones, which may be kept."""
    for stale in (*folder.glob(f"{_UNFINISHED}*"), *folder.glob(".torchfda-????????")):
        shutil.rmtree(stale, ignore_errors=True)
    created = [x for x in (keep_in, folder, *folder.absolute().parents) if x and not x.exists()]
    (keep_in or folder).mkdir(parents=True, exist_ok=True)
    aside, moved = Path(tempfile.mkdtemp(prefix=_UNFINISHED, dir=folder)), []
    try:
        for name in with_progress(list(writers), "Writing"):
            with (aside / name).open("wb") as file:
                writers[name](file)
        # The report says which files are ours, so it is the last to go and the first to come.
        old = keep_in or Path(tempfile.mkdtemp(dir=aside))
        moves = [(folder / x, old / x) for x in sorted(earlier, key=REPORT.__eq__)]
        moves += [(aside / x, folder / x) for x in sorted(writers, key=REPORT.__ne__)]
        for source, target in moves:
            source.replace(target)
            moved.append((source, target))
    except BaseException:  # such as for a table that is open in a spreadsheet, on Windows
        for source, target in reversed(moved):
            target.replace(source)
        shutil.rmtree(aside)
        with suppress(OSError):
            for place in created:
                place.rmdir()
        raise
    shutil.rmtree(aside)
