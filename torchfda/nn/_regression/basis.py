"""Spline and Fourier bases on [0, 1], in float64 on the CPU."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class SplineBasis(NamedTuple):
    """Cubic splines on [0, 1], combined into orthonormal functions of increasing roughness.

    Their second derivatives are orthogonal too (the Demmler-Reinsch basis), so the roughness
    penalty is a weighted sum of squares: diagonal for ridge regression, and well scaled for Adam.
    """

    knots: Tensor  # (m + 4,)
    modes: Tensor  # (m, m): the B-spline coefficients of one function a column
    roughness: Tensor  # (m,): the integral of each function's squared second derivative

    def __call__(self, points: Tensor) -> Tensor:
        """Evaluate every function: (P,) -> (P, m)."""
        values, shift = _bsplines(self.knots, points), (points - points.detach())[:, None]
        # Taylor's formula, exact for cubics, adds zero but lets gradients reach the points.
        for order in (1, 2, 3) if points.requires_grad else ():
            derivative = _bsplines(self.knots, points, order)
            values = values + derivative * shift**order / math.factorial(order)
        return values @ self.modes


class FourierBasis(NamedTuple):
    """The constant, then sines and cosines of period one in turn, orthonormal on [0, 1]."""

    frequencies: Tensor  # (m,), in radians
    roughness: Tensor  # (m,)

    def __call__(self, points: Tensor) -> Tensor:
        """Evaluate every function: (P,) -> (P, m)."""
        angles = points[:, None] * self.frequencies
        values = math.sqrt(2) * angles.cos()
        values[:, 1::2] = math.sqrt(2) * angles[:, 1::2].sin()
        values[:, 0] = 1
        return values


def fourier_basis(n_basis: int, like: Tensor) -> FourierBasis:
    """The first `n_basis` Fourier functions, with the dtype and device of `like`."""
    cycles = torch.arange(1, n_basis + 1, device=like.device) // 2
    frequencies = 2 * math.pi * cycles.to(like.dtype)
    return FourierBasis(frequencies, frequencies**4)


def spline_basis(n_basis: int, grid: Tensor) -> SplineBasis:
    """At least four splines, with equally many points of a grid in [0, 1] between their knots."""
    # With one function a point, these knots fall on the grid: the splines of not-a-knot
    # interpolation. Knots that drift against the grid would lose its finest detail in places.
    levels = torch.linspace(0, 1, n_basis, dtype=grid.dtype, device=grid.device)[1:-1]
    breaks = torch.cat([grid.new_zeros(1), grid.quantile(levels)[1:-1], grid.new_ones(1)])
    knots = torch.cat([grid.new_zeros(3), breaks, grid.new_ones(3)])

    # Four Gauss points between knots integrate a product of cubics exactly.
    nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(4))
    half_widths = breaks.diff()[:, None] / 2
    points = (breaks[:-1, None] + half_widths * (1 + nodes)).flatten()
    root_weights = (half_widths * weights).sqrt().view(-1, 1)
    values = root_weights * _bsplines(knots, points)
    curvatures = root_weights * _bsplines(knots, points, derivative=2)

    # Square roots throughout: the roughness spans too many orders of magnitude for `eigh`.
    orthonormal = torch.linalg.qr(values).R.inverse()
    _, singular_values, rotation = torch.linalg.svd(curvatures @ orthonormal, full_matrices=False)
    modes, roughness = orthonormal @ rotation.flip(0).T, singular_values.flip(0) ** 2
    # Signs should not vary with the linear algebra library.
    modes = modes * torch.ones_like(roughness).copysign(knots[2:-2].exp().square() @ modes)
    # The two functions without curvature come out in any mixture: make them 1 and a line.
    modes[:, 0] = 1
    modes[:, 1] = math.sqrt(12) * (knots[1:-1].unfold(0, 3, 1).mean(1) - 0.5)
    roughness[:2] = 0
    return SplineBasis(knots, modes.contiguous(), roughness)


def _bsplines(knots: Tensor, points: Tensor, derivative: int = 0) -> Tensor:
    """Cubic B-splines or a derivative of them: (P,) -> (P, m)."""
    from scipy.interpolate import BSpline  # slow to import, and most programs have no head

    splines = BSpline(knots.tolist(), np.eye(len(knots) - 4), 3)
    return torch.from_numpy(splines(points.tolist(), derivative))
