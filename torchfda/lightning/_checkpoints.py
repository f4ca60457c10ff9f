"""The format of checkpoints and pickles."""

from collections.abc import Mapping
from typing import Any

from torchfda.nn import check_version

FORMAT_VERSION = 1
ENTRY = "torchfda"  # our part of a Lightning checkpoint


def check_checkpoint(checkpoint: Any) -> None:
    """Refuse what is not a checkpoint of ours in a known format."""
    entry = checkpoint.get(ENTRY) if isinstance(checkpoint, Mapping) else None
    version = entry.get("format_version") if isinstance(entry, Mapping) else None
    if not isinstance(version, int) or "state_dict" not in checkpoint:
        raise ValueError("The checkpoint is damaged, or was not written by torchfda.lightning.")
    _check_format(version, "checkpoint")


def versioned(attributes: dict[str, Any]) -> dict[str, Any]:
    """The state of a pickle."""
    return attributes | {"_pickle_version": FORMAT_VERSION}


def unversioned(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes in a pickle, unless it is from a later release."""
    _check_format(state.pop("_pickle_version", 1), "pickle")
    return state


def _check_format(version: int, what: str) -> None:
    try:
        check_version(version, FORMAT_VERSION)
    except ValueError as error:
        raise ValueError(f"Cannot load this {what}: {error}") from None
