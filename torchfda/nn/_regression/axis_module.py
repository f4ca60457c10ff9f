"""Casting and saving a module whose weights are expansions in a basis."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchfda.nn._regression.axis import Axis

if TYPE_CHECKING:
    from typing_extensions import Self

_FORMAT_VERSION = 1


class AxisModule(nn.Module):
    """Its buffers derive from its axes, which travel in the `state_dict` as plain tensors."""

    weight: nn.Parameter
    report: Any  # describes the present weights, so loading others clears it
    _axes: dict[str, Axis]  # by the prefix of their names: "" is the input, "out_" the output

    def _constants(self) -> dict[str, Tensor]:
        """The buffers, in full precision."""
        raise NotImplementedError

    def _rebuild_buffers(self) -> None:
        """Round the buffers afresh, so that casts leave no trace. Roughness overflows float16."""
        dtype = torch.promote_types(self.weight.dtype, torch.float32)
        with torch.inference_mode(False):
            for name, values in self._constants().items():
                values = values.to(self.weight.device, dtype, copy=True)
                self.register_buffer(name, values, persistent=False)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Self":
        before = next(self.buffers())
        super()._apply(fn, recurse)
        if next(self.buffers()) is not before:
            self._rebuild_buffers()
        return self

    def _description(self) -> dict[str, Tensor]:
        """The entries of the state beside the parameters."""
        state = {"_format_version": torch.tensor(_FORMAT_VERSION, device="cpu")}
        for side, axis in self._axes.items():
            state |= {f"_{side}{name}": values for name, values in axis.state().items()}
        return state

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + name: value for name, value in self._description().items()})

    def _load_from_state_dict(
        self,
        state_dict: Any,
        prefix: str,
        local_metadata: Any,
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        state = dict(state_dict)
        saved = {name: state.pop(prefix + name, None) for name in self._description()}
        version = saved["_format_version"]
        if version is not None and version > _FORMAT_VERSION:
            error_msgs.append(
                f"The state has format version {int(version)}, but this torchfda reads up to "
                f"{_FORMAT_VERSION}. Upgrade torchfda."
            )
            return
        missing = [prefix + name for name, value in saved.items() if value is None]
        missing_keys += missing
        axes = self._axes
        if not missing:
            try:
                axes = {
                    side: axis.restored(saved[f"_{side}grid"], saved[f"_{side}modes"])
                    for side, axis in axes.items()
                }
            except ValueError as error:
                error_msgs.append(str(error))
                return
        n_errors = len(error_msgs)
        super()._load_from_state_dict(
            state, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
        )
        if len(error_msgs) == n_errors:
            self._axes, self.report = axes, None
            self._rebuild_buffers()
