"""Functional principal components of the two parts."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._linalg import eigh, leading_eigenpairs_of_band, scaled_band, to_working_dtype

_MAX_SWEEPS = 200  # of varimax; only a nearly flat criterion takes more, and then gains nothing


class Components(NamedTuple):
    """The functional principal components of a covariance, largest first, or a rotation of them.

    Attributes:
        eigenvalues: The variance of the score of each component, (m,).
        eigenfunctions: The components, of unit L² norm: (m, K), or (m, c, K) with channels.
        explained_variance_ratio: Their shares of the variance of the smooth or rough part, (m,).

    Example:
        >>> from torchfda import BandedLowRankCovariance
        >>> from torchfda.datasets import simulate
        >>> curves = simulate("A", n_curves=80, n_points=20, rank=2, noise_variance=0.1).curves
        >>> model = BandedLowRankCovariance(20, rank=2, bandwidth=1).fit(curves)
        >>> model.smooth_components().eigenfunctions.shape
        torch.Size([2, 20])
    """

    eigenvalues: Tensor
    eigenfunctions: Tensor
    explained_variance_ratio: Tensor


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
        """A copy in the working dtype of `device`."""
        return Metric(to_working_dtype(self.weights, device), to_working_dtype(self.units, device))

    @property
    def diagonal(self) -> Tensor:
        """The weight of each product `x y`, (K,)."""
        return self.weights / self.units.square()


def principal_axes(factor: Tensor, metric: Metric) -> Tensor:
    """The rotation, (r, r), that turns the columns of C into scaled eigenfunctions.

    Its gradient is that of first-order perturbation, damped at ties, where `eigh` would give NaN.
    """
    factor = factor / metric.units[:, None]
    gram = factor.mT @ (metric.weights[:, None] * factor)
    if len(gram) == 0:
        return gram
    values, axes = eigh(gram.detach())
    values, axes = values.flip(0), axes.flip(1)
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
    functions = functions * _signs(functions / metric.units[:, None])
    return Components(values, functions.mT, values / operator[0].sum())


def varimax(found: Components, metric: Metric) -> Components:
    """Rotate orthonormal functions to the greatest sum of `∫ φ⁴`, which is Kaiser's criterion.

    Jacobi sweeps rotate each pair by its best angle. Gradient steps would stay at the saddle
    where even and odd functions start.
    """
    functions, count = found.eigenfunctions / metric.units, len(found.eigenvalues)
    if count < 2:
        return found
    # The rotation matrix is accumulated beside the functions, as columns without weight.
    rotated = torch.cat([functions, torch.ones_like(found.eigenvalues).diag()], 1)
    weights = torch.cat([metric.weights, torch.zeros_like(found.eigenvalues)])
    tolerance = torch.finfo(rotated.dtype).eps ** 0.6 * (rotated**4 @ weights).mean()
    rounds = [torch.tensor(pairs, device=rotated.device).unbind(1) for pairs in _rounds(count)]
    for _ in range(_MAX_SWEEPS):
        slope = torch.zeros_like(tolerance)
        for left, right in rounds:
            x, y = rotated[left], rotated[right]
            u, v = x.square() - y.square(), 2 * x * y
            sine, cosine = (2 * u * v) @ weights, (u.square() - v.square()) @ weights
            angle = torch.atan2(sine, cosine)[:, None] / 4
            rotated[left] = x * angle.cos() + y * angle.sin()
            rotated[right] = y * angle.cos() - x * angle.sin()
            slope = slope.maximum(sine.abs().maximum(-cosine).max())
        if slope <= tolerance:
            break
    functions, shares = rotated[:, :-count], rotated[:, -count:].square()
    values, order = (shares @ found.eigenvalues).sort(descending=True)
    functions = functions * _signs(functions.mT).mT * metric.units
    return Components(values, functions[order], (shares @ found.explained_variance_ratio)[order])


def _rounds(count: int) -> list[list[tuple[int, int]]]:
    """A round-robin schedule: every pair once, in rounds of pairs that share no member."""
    members = range(count)
    rounds = ([(i, j) for i in members if i < (j := (total - i) % count)] for total in members)
    return [pairs for pairs in rounds if pairs]


def _signs(columns: Tensor) -> Tensor:
    """Make the highest peak of each column positive; the first, where several are level."""
    heights = columns.abs()
    peak = (heights >= 0.999 * heights.amax(0)).to(torch.uint8).argmax(0, keepdim=True)
    return 1 - 2 * (columns.gather(0, peak) < 0).to(columns.dtype)
