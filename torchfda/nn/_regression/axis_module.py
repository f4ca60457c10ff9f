"""Casting and saving a module whose weights are expansions in a basis."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor, nn

from torchfda.nn._regression.axis import Axis
from torchfda.nn._stored import StoredModule, check_shapes

if TYPE_CHECKING:
    from typing_extensions import Self


class RegressionReport(NamedTuple):
    """The penalties that a linear head's `fit` chose.

    Each row's coefficient β minimises its mean squared error plus, summed over channels,
    `penalty ∫ β''² + ridge ∫ β²` on the domain rescaled to unit length. Rows are the outputs, or
    the basis functions of an output curve from smooth to rough.

    Attributes:
        penalty: The weight of the roughness, (rows,) or (rows, channels).
        ridge: The weight of the squared norm, of the same shape.
        degrees_of_freedom: Effective ones, without the intercept, (rows,).
        n_curves: The number of labelled curves.
    """

    penalty: Tensor
    ridge: Tensor
    degrees_of_freedom: Tensor
    n_curves: int


class AxisModule(StoredModule):
    """A module whose buffers are computed from its axes, which it saves as plain tensors."""

    _VERSION_KEY = "_format_version"

    weight: nn.Parameter
    _integrator: Tensor
    report: RegressionReport | None  # describes the present weights, so loading others clears it
    _axes: dict[str, Axis]  # by the prefix of their names: "" is the input, "out_" the output

    def _constants(self) -> dict[str, Tensor]:
        """The buffers, in full precision."""
        raise NotImplementedError

    def _rebuild_buffers(self) -> None:
        """Recompute the buffers after a cast, in float32 at least: roughness overflows float16."""
        dtype = torch.promote_types(self.weight.dtype, torch.float32)
        with torch.inference_mode(False):
            self._register_description(self.weight.device)
            for name, values in self._constants().items():
                values = values.to(dtype, copy=True).to(self.weight.device)
                self.register_buffer(name, values, persistent=False)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Self":
        before = self._integrator
        super()._apply(fn, recurse)
        if self._integrator is not before:
            self._rebuild_buffers()
        return self

    def _description(self) -> dict[str, Tensor]:
        state = super()._description()
        for side, axis in self._axes.items():
            state |= {f"_{side}{name}": values for name, values in axis.state().items()}
        return state

    def _prepare_load(self, entries: dict[str, Tensor], version: int) -> None:
        self._restored_axes(entries)
        check_shapes(entries, self._parameters)

    def _make_room(self, entries: dict[str, Tensor]) -> None:
        self._axes = self._restored_axes(entries)
        if "weight" in entries:
            self.report = None

    def _after_load(self) -> None:
        self._rebuild_buffers()

    def _restored_axes(self, entries: dict[str, Tensor]) -> dict[str, Axis]:
        saved = self._description() | entries
        return {
            side: axis.restored(saved[f"_{side}grid"], saved[f"_{side}modes"])
            for side, axis in self._axes.items()
        }

    def __getstate__(self) -> dict[str, Any]:
        axes = {side: (axis.kind, axis.n_basis, axis.state()) for side, axis in self._axes.items()}
        return super().__getstate__() | {
            "_axes": axes,
            "report": self.report and tuple(self.report),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.report = state["report"] and RegressionReport(*state["report"])
        self._axes = {side: _unpickled(axis) for side, axis in state["_axes"].items()}
        if self._VERSION_KEY not in self._buffers:  # a pickle of format version 1
            self._register_description(self.weight.device)


def _unpickled(axis: Any) -> Axis:
    if isinstance(axis, Axis):  # as in a pickle of format version 1
        return axis
    kind, n_basis, state = axis
    return Axis.build(len(state["grid"]), state["grid"], kind, n_basis).restored(**state)
