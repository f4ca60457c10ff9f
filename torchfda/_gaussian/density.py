"""The log-density of `N(0, C Cᵀ + B)`, with its gradient in closed form.

With α = Σ⁻¹ x, the gradient is -α in x and `(α αᵀ - Σ⁻¹) / 2` in Σ. B needs only the band of that,
which selected inversion gives. This is about three times as fast as autograd through the
factorisation (`python -m benchmarks.routes`), so it serves where B itself is trained.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchfda._gaussian.conditioning import covariance_root
from torchfda._gaussian.restriction import masked_band
from torchfda._gaussian.rough import resolvable
from torchfda._linalg import BandCholesky, band_of_gram, fastest_cholesky, without_autocast


def log_density(factor: Tensor, band: Tensor, centred: Tensor, missing: Tensor) -> Tensor:
    """The log-density of the seen values of `centred`, (..., K), which is zero where missing.

    The leading dimensions of the other arguments broadcast to those of `centred`. It branches on
    values, and is differentiable in reverse mode.
    """
    band, n_seen = resolvable(band), band.new_tensor(band.shape[-1])
    if missing.any():
        seen = (~missing).to(band.dtype)
        n_seen = seen.sum(-1)
        factor, band = factor * seen[..., None], masked_band(band, seen, seen)
    # Curves that share a covariance become columns of one solve.
    laws, batch = torch.broadcast_shapes(factor.shape[:-2], band.shape[:-2]), centred.shape[:-1]
    shared = [i for i in range(-len(batch), 0) if i < -len(laws) or laws[i] == 1]
    last = list(range(-len(shared), 0))
    moved = centred.movedim([i - 1 for i in shared], last)
    count, n_columns = laws.numel(), math.prod(batch[i] for i in shared)
    factor, band = (x.expand(*laws, -1, -1).reshape(count, *x.shape[-2:]) for x in (factor, band))
    found = _LogDensity.apply(factor, band, moved.reshape(count, band.shape[-1], n_columns))
    found = found.reshape(moved.select(-len(shared) - 1, 0).shape).movedim(last, shared)
    return found - n_seen * math.log(2 * math.pi) / 2


class _LogDensity(torch.autograd.Function):
    """`-(log det Σ + xᵀ Σ⁻¹ x) / 2` for n laws with m columns x each, (n, K, m): -> (n, m)."""

    @staticmethod
    def forward(ctx: Any, factor: Tensor, band: Tensor, columns: Tensor) -> Tensor:
        ctx.cholesky = fastest_cholesky(band.detach())
        root, low_rank, alpha = _woodbury(ctx.cholesky, factor, columns)
        ctx.save_for_backward(factor, band, columns, root, low_rank, alpha)
        log_det = ctx.cholesky.log_det() - 2 * root.diagonal(0, 1, 2).log().sum(1)
        return -(log_det[:, None] + (alpha * columns).sum(1)) / 2

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor | None, Tensor]:
        (factor, band, columns, root, low_rank, alpha), cholesky = ctx.saved_tensors, ctx.cholesky
        with without_autocast(band.device):
            if torch.is_grad_enabled():  # a second derivative needs the graph of these
                cholesky = BandCholesky(band)
                root, low_rank, alpha = _woodbury(cholesky, factor, columns)
            total, weighted = upstream.sum(1)[:, None, None], alpha * upstream[:, None]
            of_factor = ((factor.mT @ alpha) @ weighted.mT).mT - total * (low_rank @ root.mT)
            if not ctx.needs_input_grad[1]:
                return of_factor, None, -weighted
            width = band.shape[1] - 1
            left = torch.cat([weighted.mT, total * low_rank.mT], dim=1)
            of_band = band_of_gram(left, width, torch.cat([alpha.mT, low_rank.mT], dim=1))
            of_band = of_band - total * cholesky.inverse_band(width)
            of_band[:, 0] /= 2  # the other diagonals stand in Σ twice
        return of_factor, of_band, -weighted


def _woodbury(cholesky: Any, factor: Tensor, columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """R with `R Rᵀ = (I + Cᵀ B⁻¹ C)⁻¹`, `W = B⁻¹ C R` with `Σ⁻¹ = B⁻¹ - W Wᵀ`, and Σ⁻¹ columns."""
    solved, rank = cholesky.solve(torch.cat([factor.mT, columns.mT], dim=1).mT), factor.shape[2]
    root = covariance_root(factor.mT @ solved[..., :rank])
    low_rank = solved[..., :rank] @ root
    alpha = solved[..., rank:].mT.baddbmm(columns.mT @ low_rank, low_rank.mT, alpha=-1)
    return root, low_rank, alpha.mT
