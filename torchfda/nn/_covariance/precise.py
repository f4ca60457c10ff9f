"""A module whose buffers keep their precision through `.half()` and `.float()`."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from torch import Tensor, nn

from torchfda._linalg import precise

if TYPE_CHECKING:
    from typing_extensions import Self


class PreciseBuffers(nn.Module):
    """Casts move its floating buffers between devices, but leave them in the working dtype."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Self":
        def move_only(values: Tensor) -> Tensor:
            # A float32 stand-in tells where `fn` leads, even to a device without float64.
            device = fn(values.new_empty(0).float()).device
            return precise(values, device) if values.is_floating_point() else values.to(device)

        return super()._apply(move_only, recurse)
