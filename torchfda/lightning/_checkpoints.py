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


def migrate_optimizer(state: dict[str, Any]) -> None:
    """Convert a stored Adam that saw the factor in the data's units, and had a `unit` of steps."""
    for group in state.get("param_groups", ()):
        if (unit := group.pop("unit", None)) is not None:
            group["channel_scale"] = [unit * scale for scale in group["channel_scale"]]
            group["eps"] *= unit
            if moments := state["state"].get(group["params"][0]):
                moments["exp_avg"] = moments["exp_avg"] * unit
                moments["exp_avg_sq"] = moments["exp_avg_sq"] * unit**2


def _check_format(version: int, what: str) -> None:
    try:
        check_version(version, FORMAT_VERSION)
    except ValueError as error:
        raise ValueError(f"Cannot load this {what}: {error}") from None
