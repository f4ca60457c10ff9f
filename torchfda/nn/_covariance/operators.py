"""Single nodes for the steps that branch on values or sizes, which graphs and `vmap` cannot."""

from typing import Any

import torch
from torch import Tensor

from torchfda._gaussian import (
    RoughCovariance,
    condition,
    find_spikes,
    predictor_gain,
    residual_precision,
)
from torchfda._linalg import band_matmul, to_working_dtype, without_autocast
from torchfda.nn._covariance.state import holds_fit, require_fit


class Anywhere(torch.autograd.Function):
    """Whether any flag is set. Under `vmap` it answers for the whole batch."""

    @staticmethod
    def forward(flags: Tensor) -> Tensor:
        return flags.any()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: Any, flags: Tensor) -> tuple[Tensor, None]:
        return Anywhere.apply(flags), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor) -> None:
        return None


@torch.library.custom_op("torchfda::gain", mutates_args=())
def traced_gain(factor: Tensor, band: Tensor) -> Tensor:
    """`Σ⁻¹ C`, as one node of a graph."""
    with without_autocast(factor.device):
        return predictor_gain(factor, RoughCovariance(band).cholesky.solve).contiguous()


@torch.library.custom_op("torchfda::gain_backward", mutates_args=())
def _gain_gradient(upstream: Tensor, factor: Tensor, band: Tensor) -> Tensor:
    with without_autocast(factor.device):
        rough = RoughCovariance(band)
        gain = predictor_gain(factor, rough.cholesky.solve)
        solved = residual_precision(factor, rough, upstream.mT).mT
        return (solved - solved @ (gain.mT @ factor) - gain @ (solved.mT @ factor)).contiguous()


@torch.library.custom_op("torchfda::fill_gaps", mutates_args=())
def fill_gaps(curves: Tensor, mean: Tensor, factor: Tensor, band: Tensor) -> Tensor:
    """Impute (n, K) curves, as one node of a graph. The predictor of whole curves is then exact."""
    require_fit(holds_fit(band))
    missing = curves.isnan()
    if not missing.any():
        return curves.clone(memory_format=torch.contiguous_format)
    with without_autocast(curves.device):
        filled = mean + _filled(
            to_working_dtype(curves) - mean, missing, factor, RoughCovariance(band)
        )
    return filled.to(curves.dtype).where(missing, curves).contiguous()


@torch.library.custom_op("torchfda::fill_gaps_backward", mutates_args=())
def _gradients(
    upstream: Tensor, curves: Tensor, mean: Tensor, factor: Tensor, band: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Of `μ + Σ[:, seen] Σ[seen, seen]⁻¹ (x - μ)[seen]`, in x, μ and C."""
    missing = curves.isnan()
    if not missing.any():
        same = upstream.clone(memory_format=torch.contiguous_format)
        return same, mean.new_zeros(mean.shape), factor.new_zeros(factor.shape)
    with without_autocast(curves.device):
        rough, at_gaps = RoughCovariance(band), to_working_dtype(upstream) * missing

        def solve_seen(rows: Tensor) -> Tensor:
            whole = residual_precision(factor, rough, _filled(rows, missing, factor, rough))
            return whole.masked_fill(missing, 0)

        passed_on = solve_seen(at_gaps @ factor @ factor.mT + band_matmul(band, at_gaps.mT).mT)
        pull, rest = solve_seen(to_working_dtype(curves) - mean), at_gaps - passed_on
        of_factor = rest.mT @ (pull @ factor) + pull.mT @ (rest @ factor)
    return (upstream - rest).to(curves.dtype).contiguous(), rest.sum(0), of_factor.contiguous()


@torch.library.custom_op("torchfda::find_spikes", mutates_args=())
def traced_spikes(curves: Tensor, mean: Tensor, factor: Tensor, band: Tensor) -> Tensor:
    """Flags at the spikes of (n, K) curves, as one node of a graph."""
    require_fit(holds_fit(band))
    with without_autocast(curves.device):
        centred = (to_working_dtype(curves) - mean).nan_to_num()
        return find_spikes(factor, RoughCovariance(band), centred, curves.isnan()).contiguous()


def _filled(centred: Tensor, missing: Tensor, factor: Tensor, rough: RoughCovariance) -> Tensor:
    return condition(factor, rough, centred.masked_fill(missing, 0), missing, fill=True).filled


def _blank(values: Tensor) -> Tensor:
    return values.new_empty(values.shape)


fill_gaps.register_fake(lambda curves, mean, factor, band: _blank(curves))
_gradients.register_fake(lambda upstream, *inputs: tuple(map(_blank, inputs[:3])))
fill_gaps.register_autograd(
    lambda ctx, upstream: (*_gradients(upstream, *ctx.saved_tensors), None),
    setup_context=lambda ctx, inputs, output: ctx.save_for_backward(*inputs),
)


traced_gain.register_fake(lambda factor, band: _blank(factor))
_gain_gradient.register_fake(lambda upstream, factor, band: _blank(factor))
traced_gain.register_autograd(
    lambda ctx, upstream: (_gain_gradient(upstream, *ctx.saved_tensors), None),
    setup_context=lambda ctx, inputs, output: ctx.save_for_backward(*inputs),
)


traced_spikes.register_fake(lambda curves, *model: curves.new_empty(curves.shape, dtype=torch.bool))
