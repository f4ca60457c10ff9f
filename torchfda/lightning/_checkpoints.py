"""Reading checkpoints, and refusing those that cannot be trusted to give the right model."""

import os
import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchfda import BandedLowRankCovariance
from torchfda.nn import check_version

FORMAT_VERSION = 1
ENTRY = "torchfda"  # our part of a Lightning checkpoint

_LOAD_ERRORS = (pickle.UnpicklingError, RuntimeError, EOFError, LookupError, OSError, ValueError)


def read_file(path: str | os.PathLike[str]) -> Any:
    """Load tensors and plain containers, and nothing else."""
    with Path(path).expanduser().open("rb") as file:
        try:
            return torch.load(file, map_location="cpu", weights_only=True)
        except _LOAD_ERRORS as error:
            raise ValueError(
                f"{path} is damaged, is no checkpoint, or holds Python objects, which are never "
                "unpickled."
            ) from error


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


def model_of(state: Any, prefix: str = "") -> BandedLowRankCovariance:
    """Build the model whose state is stored under `prefix`."""
    factor = state.get(f"{prefix}factor") if isinstance(state, Mapping) else None
    if not isinstance(factor, Tensor) or factor.ndim not in (2, 3):
        raise ValueError(f"The checkpoint is damaged: it has no matrix '{prefix}factor'.")
    if not factor.isfinite().all():
        raise ValueError("The checkpoint is damaged: its factor is not finite.")
    model = BandedLowRankCovariance(
        factor.shape[-2],
        channels=len(factor) if factor.ndim == 3 else None,
        dtype=torch.promote_types(factor.dtype, torch.float32),
    )
    own = {key.removeprefix(prefix): state[key] for key in state if key.startswith(prefix)}
    try:
        model.load_state_dict(own)
    except RuntimeError as error:
        raise ValueError(f"The checkpoint is damaged or too new. {error}") from error
    return model


def read_model(path: str) -> BandedLowRankCovariance:
    """The model in a checkpoint of either Lightning module, or in a saved `state_dict`."""
    content = read_file(path)
    if isinstance(content, Mapping) and "state_dict" not in content:
        return model_of(content)
    check_checkpoint(content)
    return model_of(content["state_dict"], "model.")
