"""The projection as an autograd function."""

from typing import Any

import torch
from torch import Tensor

from torchfda._linalg.precision import check_finite, without_autocast
from torchfda._linalg.projection.cone import round_into_cone
from torchfda._linalg.projection.derivative import Derivative
from torchfda._linalg.projection.routes import project
from torchfda._warnings import ConvergenceWarning, warn


class Projection(torch.autograd.Function):
    """Bands (..., b + 1, K) -> their projections in `dtype`, the routes and the solvers' states."""

    @staticmethod
    def forward(
        bands: Tensor, tol: float, dtype: torch.dtype, block: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        check_finite(bands, "matrix")
        batch = bands.shape[:-2]
        with without_autocast(bands.device):
            (result, errors, states), routes = project(
                bands.reshape(-1, *bands.shape[-2:]), tol, block
            )
        if (errors > tol).any():
            worst = float(errors.max())
            warn(
                f"The projection stopped at an estimated relative error of {worst:.1e}, above "
                f"tol={tol:g}. The result is banded and PSD all the same. If that is close "
                f"enough, pass tol={2 * worst:.0e}.",
                ConvergenceWarning,
            )
        result = round_into_cone(result, dtype).reshape(bands.shape)
        # Copies, since autograd forbids changing in place a view that a function returns.
        return result.clone(), routes.view(batch), states.view(*batch, states.shape[1])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.save_for_backward(*output[1:])
        ctx.block = inputs[3]
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
        if gradient is None:
            return None, None, None, None
        routes, states = ctx.saved_tensors
        return (
            Derivative.apply(gradient.to(states.dtype), routes, states, ctx.block),
            None,
            None,
            None,
        )

    @staticmethod
    def vmap(info: Any, in_dims: Any, bands: Tensor, *options: Any) -> tuple[Any, Any]:
        return Projection.apply(bands.movedim(in_dims[0], 0), *options), (0, 0, 0)
