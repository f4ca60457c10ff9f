"""`model.pt`: the model's `state_dict`, with how its curves were read in torch's metadata."""

from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import torch
from torch import Tensor

from torchfda import BandedLowRankCovariance

_KEY = "torchfda separate"


class Stored(NamedTuple):
    """A model, and what it takes to treat new curves like those it was fitted to."""

    model: BandedLowRankCovariance
    channel_names: tuple[str, ...]
    reading: dict[str, Any]
    robust: bool

    def cleaned(self, curves: Tensor) -> Tensor:
        """In float64, and with gaps for their spikes if `robust`."""
        return self.model.despike(curves.double()) if self.robust else curves.double()

    def save(self, file: BinaryIO) -> None:
        state: Any = self.model.state_dict()
        state._metadata[""][_KEY] = {name: getattr(self, name) for name in self._fields[1:]}
        torch.save(state, file)

    @classmethod
    def load(cls, path: Path) -> "Stored":
        """Open what the command, or `torch.save(model.state_dict(), path)`, has written."""
        wanted = "Give the model.pt of an earlier run, or the state_dict of a fitted model."
        with path.open("rb") as file:
            try:
                state = torch.load(file, "cpu", weights_only=True)
            except Exception as error:  # foreign bytes raise all kinds
                raise ValueError(f"{path} is damaged, or not made of tensors. {wanted}") from error
        mean = state.get("mean") if isinstance(state, dict) else None
        if not isinstance(mean, Tensor) or mean.ndim not in (1, 2):
            raise ValueError(f"{path} holds something other than a model. {wanted}")
        channels = len(mean) if mean.ndim == 2 else None
        model = BandedLowRankCovariance(mean.shape[-1], channels=channels, dtype=torch.float64)
        try:
            model.load_state_dict(state)
        except RuntimeError as error:
            raise ValueError(f"{path}: {str(error).splitlines()[1]}") from error
        if not model.is_fitted:
            raise ValueError(f"The model in {path} is not fitted. {wanted}")
        notes = getattr(state, "_metadata", {}).get("", {}).get(_KEY, {})
        return cls(
            model,
            notes.get("channel_names", ()),
            notes.get("reading", {}),
            notes.get("robust", False),
        )
