"""`model.pt`: the model's `state_dict`, with how its curves were read in torch's metadata."""

from collections.abc import Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import torch
from torch import Tensor

from torchfda import BandedLowRankCovariance, CurveScaler
from torchfda.nn import model_from_state, read_tensors

_KEY = "torchfda separate"


class Stored(NamedTuple):
    """A model, and what it takes to treat new curves like those that it was fitted to.

    Attributes:
        model: The fitted model.
        channel_names: The names of the measured columns, if the file had any.
        reading: The options of `read_curves` that say what a curve is.
        robust: Whether spikes are treated as gaps.
        first_date: The date that is 0 on a grid of days.
        scaler: The map to the scale of the model, if the file has one.
    """

    model: BandedLowRankCovariance
    channel_names: tuple[str, ...] = ()
    reading: Mapping[str, Any] = {}
    robust: bool = False
    first_date: str | None = None
    scaler: CurveScaler | None = None

    def scaler_for(self, curves: Tensor) -> CurveScaler:
        """Its inverse stops at 0 only if neither these curves nor those of the fit go below."""
        own = CurveScaler("identity").fit(curves)
        scaler = deepcopy(self.scaler or own)
        scaler.non_negative &= own.non_negative
        return scaler

    def save(self, file: BinaryIO) -> None:
        state: Any = self.model.state_dict()
        notes = {name: getattr(self, name) for name in self._fields[1:]}
        state._metadata[""][_KEY] = notes | {"scaler": self.scaler and self.scaler.state_dict()}
        torch.save(state, file)

    @classmethod
    def load(cls, path: Path) -> "Stored":
        """Open what the command, or `torch.save(model.state_dict(), path)`, has written."""
        state = read_tensors(path)
        notes = getattr(state, "_metadata", {}).get("", {}).get(_KEY, {})
        try:
            model = model_from_state(state, dtype=torch.float64)
            if scale := notes.get("scaler"):
                notes["scaler"] = CurveScaler()
                notes["scaler"].load_state_dict(scale)
        except (ValueError, RuntimeError) as error:
            raise ValueError(f"{path}: {error}") from error
        if not model.is_fitted:
            raise ValueError(f"The model in {path} is not fitted. Give an earlier run's model.pt.")
        return cls(model, **{name: notes[name] for name in cls._fields[1:] if name in notes})
