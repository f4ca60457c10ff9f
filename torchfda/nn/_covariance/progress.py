"""A progress bar that stays out of sight unless a fit takes long."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Literal

from tqdm.auto import tqdm

Progress = bool | Literal["auto"]

_PATIENCE = 5.0  # seconds


@contextmanager
def progress_bar(progress: Progress) -> Iterator[Callable[[], object]]:
    """Yield the function to call after each step."""
    if progress is not True and progress is not False and progress != "auto":
        raise ValueError(f'progress must be True, False or "auto", got {progress!r}.')
    delay = _PATIENCE if progress == "auto" else 0
    with tqdm(desc="Fitting", unit=" steps", delay=delay, disable=not progress, leave=False) as bar:
        yield bar.update
