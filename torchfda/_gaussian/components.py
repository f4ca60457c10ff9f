"""Functional principal components of the two parts."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._linalg import for_fitting, leading_eigenpairs_of_band, precise, scaled_band


class Components(NamedTuple):
    """Eigenpairs of a covariance operator, largest first."""

    eigenvalues: Tensor  # (m,)
    eigenfunctions: Tensor  # (m, K), of unit L² norm
    explained_variance_ratio: Tensor  # (m,): the share of the variance of that part


class Metric(NamedTuple):
    """The inner product of curves: `Σ weights x y / units²` over their values."""

    weights: Tensor  # (K,): of the quadrature
    units: Tensor  # (K,): of each value's channel

    @classmethod
    def of(cls, quadrature: Tensor, scale: Tensor) -> "Metric":
        """From the weights of the grid points and the units of the channels."""
        weights = quadrature[:, None].expand(-1, len(scale))
        return cls(weights.flatten(), scale.expand_as(weights).flatten())

    def on(self, device: torch.device) -> "Metric":
        return Metric(precise(self.weights, device), precise(self.units, device))

    @property
    def diagonal(self) -> Tensor:
        return self.weights / self.units.square()


def principal_axes(factor: Tensor, metric: Metric) -> Tensor:
    """The rotation, (r, r), that turns the columns of C into scaled eigenfunctions.

    Its gradient is that of first-order perturbation, damped at ties, where `eigh` would give NaN.
    """
    factor = factor / metric.units[:, None]
    gram = factor.mT @ (metric.weights[:, None] * factor)
    if len(gram) == 0:
        return gram
    values, axes = torch.linalg.eigh(for_fitting(gram.detach()))
    values, axes = values.flip(0).to(gram), axes.flip(1).to(gram)
    axes = axes * _signs(factor.detach() @ axes)
    largest = values[0].clamp_min(torch.finfo(values.dtype).tiny)
    gaps = (values - values[:, None]) / largest
    change = axes.mT @ (gram - gram.detach()) @ axes / largest
    return axes + axes @ (change * gaps / (gaps.square() + 1e-20))


def smooth_components(factor: Tensor, metric: Metric) -> Components:
    """The components of `C Cᵀ`."""
    scaled = factor @ principal_axes(factor, metric)
    values = metric.diagonal @ scaled.square()
    safe = values.clamp_min(torch.finfo(values.dtype).tiny)
    return Components(values, (scaled / safe.sqrt()).mT, values / safe.sum())


def rough_components(band: Tensor, metric: Metric, count: int) -> Components:
    """The leading components of B."""
    root = metric.diagonal.sqrt()
    operator = scaled_band(band, root)
    values, vectors = leading_eigenpairs_of_band(operator, count)
    functions = vectors / root[:, None]
    return Components(
        values,
        (functions * _signs(functions / metric.units[:, None])).mT,
        values / operator[0].sum(),
    )


def _signs(columns: Tensor) -> Tensor:
    """Make the highest peak of each column positive; the first, where several are level."""
    heights = columns.abs()
    peak = (heights >= 0.999 * heights.amax(0)).to(torch.uint8).argmax(0, keepdim=True)
    return 1 - 2 * (columns.gather(0, peak) < 0).to(columns.dtype)
