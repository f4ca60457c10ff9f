"""Split curves into a smooth, global part and a rough, local part."""

import importlib as _importlib
import pathlib as _pathlib
import sys as _sys
import typing as _typing

__version__ = "0.3.0"


def _is_the_command() -> bool:
    """Whether this process is `torchfda ...` or `python -m torchfda ...`."""
    program = "".join(_sys.argv[:1])
    if program == "-m":  # which stands for the module's name until Python has found it
        program = "".join(_sys.orig_argv[-len(_sys.argv) :][:1])
    return _pathlib.Path(program).name in ("torchfda", "torchfda.exe")


# The command answers `--help` without torch. Any other program may go on to load an exported graph
# or an old pickle, so it needs the operators and aliases at once.
if _typing.TYPE_CHECKING or not _is_the_command():
    from torchfda._public import *  # noqa: F403
    from torchfda._public import __all__


def __getattr__(name: str) -> _typing.Any:
    """Load what is slow to import on first use."""
    if name in ("datasets", "lightning", "plot", "sklearn"):
        return _importlib.import_module(f"{__name__}.{name}")
    if name == "__all__" or not name.startswith("_"):
        public = _importlib.import_module(f"{__name__}._public")
        if name in ("__all__", *public.__all__):
            return getattr(public, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
