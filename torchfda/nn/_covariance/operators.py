"""Single graph nodes for the steps that branch on values or sizes, which graphs and `vmap` cannot.

Exported programs name `torchfda::gain`, `fill_gaps` and `find_spikes`, so those must stay. A custom
operator has a backward formula but no forward one, and would silently drop a tangent. So the first
two are composites, which call one operator for the value and another for the tangent.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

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


@torch.library.custom_op("torchfda::gain_value", mutates_args=())
def _gain(factor: Tensor, band: Tensor) -> Tensor:
    """`Σ⁻¹ C`."""
    with without_autocast(factor.device):
        return predictor_gain(factor, RoughCovariance(band).cholesky.solve).contiguous()


@torch.library.custom_op("torchfda::gain_backward", mutates_args=())
def _gain_gradient(upstream: Tensor, factor: Tensor, band: Tensor) -> Tensor:
    with without_autocast(factor.device):
        gain = _gain(factor, band)
        solved = residual_precision(factor, RoughCovariance(band), upstream.mT).mT
        return (solved - solved @ (gain.mT @ factor) - gain @ (solved.mT @ factor)).contiguous()


@torch.library.custom_op("torchfda::gain_tangent", mutates_args=())
def _gain_tangent(change: Tensor, factor: Tensor, band: Tensor) -> Tensor:
    with without_autocast(factor.device):
        gain = _gain(factor, band)
        columns = change - change @ (factor.mT @ gain) - factor @ (change.mT @ gain)
        return residual_precision(factor, RoughCovariance(band), columns.mT).mT.contiguous()


class _Imputation:
    """The map `F x = Σ[:, seen] Σ[seen, seen]⁻¹ x[seen]` on each of (n, K) centred rows."""

    def __init__(self, curves: Tensor, mean: Tensor, factor: Tensor, band: Tensor) -> None:
        self.centred, self._missing = to_working_dtype(curves) - mean, curves.isnan()
        self._factor, self._rough = factor, RoughCovariance(band)

    def __call__(self, rows: Tensor) -> Tensor:
        rows = rows.masked_fill(self._missing, 0)
        return condition(self._factor, self._rough, rows, self._missing, fill=True).filled

    def solve(self, rows: Tensor) -> Tensor:
        """`Σ[seen, seen]⁻¹ x[seen]`, with zeros at the gaps."""
        solved = residual_precision(self._factor, self._rough, self(rows))
        return solved.masked_fill(self._missing, 0)


@torch.library.custom_op("torchfda::fill_gaps_value", mutates_args=())
def _fill(curves: Tensor, mean: Tensor, factor: Tensor, band: Tensor) -> Tensor:
    """`μ + F (x - μ)`. The predictor for complete curves is exact on the result."""
    require_fit(holds_fit(band))
    missing = curves.isnan()
    if not missing.any():
        return curves.clone(memory_format=torch.contiguous_format)
    with without_autocast(curves.device):
        impute = _Imputation(curves, mean, factor, band)
        return (mean + impute(impute.centred)).to(curves.dtype).where(missing, curves).contiguous()


@torch.library.custom_op("torchfda::fill_gaps_backward", mutates_args=())
def _fill_gradients(
    upstream: Tensor, curves: Tensor, mean: Tensor, factor: Tensor, band: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    missing = curves.isnan()
    if not missing.any():
        same = upstream.clone(memory_format=torch.contiguous_format)
        return same, mean.new_zeros(mean.shape), factor.new_zeros(factor.shape)
    with without_autocast(curves.device):
        impute = _Imputation(curves, mean, factor, band)
        at_gaps = to_working_dtype(upstream) * missing
        passed_on = impute.solve(at_gaps @ factor @ factor.mT + band_matmul(band, at_gaps.mT).mT)
        solved, rest = impute.solve(impute.centred), at_gaps - passed_on
        of_factor = rest.mT @ (solved @ factor) + solved.mT @ (rest @ factor)
    return (upstream - rest).to(curves.dtype).contiguous(), rest.sum(0), of_factor.contiguous()


@torch.library.custom_op("torchfda::fill_gaps_tangent", mutates_args=())
def _fill_tangent(
    of_curves: Tensor,
    of_mean: Tensor,
    of_factor: Tensor,
    curves: Tensor,
    mean: Tensor,
    factor: Tensor,
    band: Tensor,
) -> Tensor:
    with without_autocast(curves.device):
        impute = _Imputation(curves, mean, factor, band)
        solved = impute.solve(impute.centred)
        shift = of_mean + solved @ of_factor @ factor.mT + solved @ factor @ of_factor.mT
        return (shift + impute(to_working_dtype(of_curves) - shift)).to(curves.dtype).contiguous()


@torch.library.custom_op("torchfda::find_spikes", mutates_args=())
def traced_spikes(curves: Tensor, mean: Tensor, factor: Tensor, band: Tensor) -> Tensor:
    """Flags at the spikes of (n, K) curves."""
    require_fit(holds_fit(band))
    with without_autocast(curves.device):
        centred = (to_working_dtype(curves) - mean).nan_to_num()
        return find_spikes(factor, RoughCovariance(band), centred, curves.isnan()).contiguous()


def _differentiable(
    name: str, arguments: str, value: Any, gradients: Any, tangent: Any
) -> Callable[..., Tensor]:
    """Define an operator whose result is shaped like its first argument. Its last, B, is fixed."""

    def composite(*inputs: Tensor) -> Tensor:
        duals = [forward_ad.unpack_dual(x) for x in inputs[:-1]]
        if all(x.tangent is None for x in duals):
            return value(*inputs)
        primals = [x.primal for x in duals] + [forward_ad.unpack_dual(inputs[-1]).primal]
        tangents = [torch.zeros_like(x.primal) if x.tangent is None else x.tangent for x in duals]
        return forward_ad.make_dual(value(*primals), tangent(*tangents, *primals))

    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        found = gradients(upstream, *ctx.saved_tensors)
        return (*found, None) if isinstance(found, tuple) else (found, None)

    for operator in (value, tangent):
        operator.register_fake(lambda first, *_: _empty(first))
    value.register_autograd(
        backward, setup_context=lambda ctx, inputs, output: ctx.save_for_backward(*inputs)
    )
    torch.library.define(f"torchfda::{name}", f"({arguments}) -> Tensor")
    torch.library.impl(f"torchfda::{name}", "CompositeImplicitAutograd", composite)
    return getattr(torch.ops.torchfda, name).default


def _empty(values: Tensor) -> Tensor:
    return values.new_empty(values.shape)


_gain_gradient.register_fake(lambda upstream, factor, band: _empty(factor))
_fill_gradients.register_fake(lambda upstream, *inputs: tuple(map(_empty, inputs[:3])))
traced_spikes.register_fake(lambda curves, *model: curves.new_empty(curves.shape, dtype=torch.bool))

_MODEL = "Tensor factor, Tensor band"
traced_gain = _differentiable("gain", _MODEL, _gain, _gain_gradient, _gain_tangent)
fill_gaps = _differentiable(
    "fill_gaps", f"Tensor curves, Tensor mean, {_MODEL}", _fill, _fill_gradients, _fill_tangent
)
