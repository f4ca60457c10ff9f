"""Differentiating a solve with a fixed matrix."""

from typing import Any

import torch
from torch import Tensor

from torchfda._linalg.cholesky import BandCholesky
from torchfda._linalg.lapack import LapackBandCholesky
from torchfda._linalg.precision import without_autocast


class FixedSolve(torch.autograd.Function):
    """`A⁻¹ columns`. The backward pass is one more solve, not a walk through every level."""

    @staticmethod
    def forward(ctx: Any, columns: Tensor, cholesky: BandCholesky | LapackBandCholesky) -> Tensor:
        ctx.cholesky = cholesky
        with without_autocast(columns.device):
            return cholesky.solve(columns).clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        return FixedSolve.apply(upstream, ctx.cholesky), None
