"""Opening a saved model whose settings are not known beforehand."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchfda.nn._covariance.model import BandedLowRankCovariance


def read_tensors(path: str | os.PathLike[str]) -> Any:
    """Load tensors and plain containers onto the CPU, and refuse anything else."""
    with Path(path).expanduser().open("rb") as file:
        try:
            return torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # foreign bytes raise all kinds
            raise ValueError(
                f"{path} is damaged, is no checkpoint or saved state, or holds Python objects, "
                "which are never unpickled."
            ) from error


def model_from_state(
    state: Any, prefix: str = "", *, dtype: torch.dtype | None = None
) -> BandedLowRankCovariance:
    """Build the model stored under `prefix`, by default in its own dtype but at least float32."""
    factor = state.get(f"{prefix}factor") if isinstance(state, Mapping) else None
    if not isinstance(factor, Tensor) or factor.ndim not in (2, 3):
        raise ValueError(
            f"The file is damaged, or holds something other than a model: it has no matrix "
            f"'{prefix}factor'."
        )
    model = BandedLowRankCovariance(
        factor.shape[-2],
        channels=len(factor) if factor.ndim == 3 else None,
        dtype=dtype or torch.promote_types(factor.dtype, torch.float32),
    )
    own = {key.removeprefix(prefix): state[key] for key in state if key.startswith(prefix)}
    try:
        model.load_state_dict(own)
    except RuntimeError as error:
        raise ValueError(str(error).splitlines()[-1].strip()) from error
    return model
