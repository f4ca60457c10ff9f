"""The projection as an autograd function, by implicit differentiation of its optimality."""

from typing import Any, NoReturn

import torch
from torch import Tensor

from torchfda._linalg.band import ahead
from torchfda._linalg.precision import check_finite, without_autocast
from torchfda._linalg.projection.cone import round_into_cone
from torchfda._linalg.projection.routes import differentiate, project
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
            (result, errors, states), routes = project(bands[None].flatten(0, -3), tol, block)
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
        of_bands = _ProjectionGradient.apply(gradient.to(states.dtype), routes, states, ctx.block)
        return of_bands, None, None, None

    @staticmethod
    def vmap(info: Any, in_dims: Any, bands: Tensor, *options: Any) -> tuple[Any, Any]:
        return Projection.apply(bands.movedim(in_dims[0], 0), *options), (0, 0, 0)


class _ProjectionGradient(torch.autograd.Function):
    """The backward pass, as a function of its own so that `vmap` can batch it."""

    @staticmethod
    def forward(gradient: Tensor, routes: Tensor, states: Tensor, block: int) -> Tensor:
        size, n_points = gradient.shape[-2:]
        # The derivative is self-adjoint in the Frobenius product, where off-diagonals count twice.
        weights = gradient.new_full((size, 1), 2)
        weights[0] = 1
        directions = gradient / weights * ahead(gradient.new_ones(n_points), size - 1)
        routes, states = routes.flatten(), states.reshape(routes.numel(), states.shape[-1])
        with without_autocast(gradient.device):
            changes = differentiate(routes, states, directions.reshape(-1, size, n_points), block)
        return weights * changes.reshape(gradient.shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> NoReturn:
        raise NotImplementedError("project_banded_psd has no second derivative.")

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> tuple[Tensor, int]:
        *tensors, block = inputs
        batched = [
            tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
            for tensor, dim in zip(tensors, in_dims[:-1], strict=True)
        ]
        return _ProjectionGradient.apply(*batched, block), 0
