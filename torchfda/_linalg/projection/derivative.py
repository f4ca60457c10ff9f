"""The backward pass of the projection, as a function of its own so that `vmap` can batch it."""

from typing import Any, NoReturn

import torch
from torch import Tensor

from torchfda._linalg.band import ahead
from torchfda._linalg.precision import without_autocast
from torchfda._linalg.projection.routes import differentiate


class Derivative(torch.autograd.Function):
    """The gradient in the projections, (..., b + 1, K) -> the gradient in the bands."""

    @staticmethod
    def forward(gradient: Tensor, routes: Tensor, states: Tensor, block: int) -> Tensor:
        size, n_points = gradient.shape[-2:]
        # The derivative is self-adjoint in the Frobenius product, where off-diagonals count twice.
        weights = gradient.new_full((size, 1), 2)
        weights[0] = 1
        directions = gradient / weights * ahead(gradient.new_ones(n_points), size - 1)
        with without_autocast(gradient.device):
            changes = differentiate(
                routes.flatten(),
                states.reshape(routes.numel(), states.shape[-1]),
                directions.reshape(-1, size, n_points),
                block,
            )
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
        return Derivative.apply(*batched, block), 0
