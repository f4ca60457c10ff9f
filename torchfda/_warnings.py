"""The library's warning categories."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress


class ConvergenceWarning(UserWarning):
    """A solver stopped before it reached its tolerance."""


class ModelMismatchWarning(UserWarning):
    """The model does not suit the data, or its B is out of date, so results may mislead."""


@contextmanager
def optional_fit() -> Iterator[None]:
    """For a fit that the caller can do without: silence it, and go on if the curves are refused."""
    with suppress(ValueError, MemoryError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line where the user's code called the library."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("torchfda", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
