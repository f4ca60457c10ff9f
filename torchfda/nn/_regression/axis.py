"""A grid with a spline or Fourier basis on its domain: one argument of a coefficient function."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfda._gaussian import domain, quadrature_weights, to_unit_interval
from torchfda._input import TensorLike, as_float_tensor, as_grid, check_choice, check_count
from torchfda._linalg import check_memory

_MAX_DEFAULT_BASIS = 128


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


@dataclass(frozen=True, eq=False)
class Axis:
    """A grid and its basis, kept in float64 on the CPU whatever the module is cast to."""

    grid: Tensor
    basis: SplineBasis | FourierBasis

    @classmethod
    def build(
        cls, n_points: int, grid: TensorLike | None, kind: str, n_basis: int | None, side: str = ""
    ) -> "Axis":
        """Check a constructor's arguments, whose names begin with `side`: "" or "out_"."""
        n_points = check_count(n_points, f"{side or 'n_'}points", 2)
        grid = as_grid(grid, n_points, f"{side}grid")
        check_choice(kind, "basis", ("spline", "fourier"))
        name, fewest = f"n_{side}basis", 4 if kind == "spline" else 1
        if n_basis is None:
            n_basis = max(fewest, min(n_points, _MAX_DEFAULT_BASIS))
        n_basis = check_count(n_basis, name, fewest)
        check_memory(n_basis * (3 * n_points + 20 * n_basis), f"{name}={n_basis}", "Use fewer.")
        if kind == "fourier":
            return cls(grid, fourier_basis(n_basis, grid))
        return cls(grid, spline_basis(n_basis, to_unit_interval(grid, grid)))

    @property
    def kind(self) -> str:
        """The name of the basis."""
        return "spline" if isinstance(self.basis, SplineBasis) else "fourier"

    @property
    def n_basis(self) -> int:
        """The number of basis functions, m."""
        return len(self.basis.roughness)

    @property
    def length(self) -> float:
        """The length of the domain in the grid's units."""
        start, end = domain(self.grid)
        return abs(float(end - start))

    def as_points(self, points: TensorLike | None, name: str = "points") -> Tensor:
        """Return `points` as a vector, by default the grid."""
        points = self.grid if points is None else torch.atleast_1d(as_float_tensor(points, name))
        if points.ndim != 1:
            raise ValueError(f"{name} must be one-dimensional, got shape {tuple(points.shape)}.")
        return points

    def values(self, points: TensorLike | None = None, name: str = "points") -> Tensor:
        """The basis functions at points in the grid's units: (P, m)."""
        return self.basis(to_unit_interval(self.as_points(points, name), self.grid, name))

    def integrator(self) -> Tensor:
        """The (K, m) matrix that takes a curve to its inner products with the basis on [0, 1]."""
        return self.values() * quadrature_weights(self.grid)[:, None] / self.length

    def harmonics(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Functions of increasing roughness that are orthonormal under `weights` on the grid, (K,).

        On an uneven grid the basis itself is far from that, and expanding a curve in it amplifies
        noise. Returns the (K, h) matrix that takes a curve to its inner products with them, their
        (m, h) expansions in the basis, and their roughness, (h,). Functions that vanish on the grid
        are left out, so h ≤ m.
        """
        roughness, roots = self.basis.roughness, (weights / weights.sum()).sqrt()[:, None]
        # A generalised SVD. The added term breaks ties, which rounding would otherwise decide.
        distinct = roughness + (1 + 1e-6 * roughness) * torch.arange(self.n_basis, device="cpu")
        stacked = torch.cat([roots * self.values(), 1e-3 * distinct.sqrt().diag()])
        rotation, triangle = torch.linalg.qr(stacked)
        left, values, right = torch.linalg.svd(rotation[: len(roots)], full_matrices=False)
        resolved = values > 1e-8
        unscaled = torch.linalg.solve_triangular(triangle, right[resolved].T, upper=True)
        expansions = unscaled / values[resolved]
        return roots * left[:, resolved], expansions, roughness @ expansions.square()

    def state(self) -> dict[str, Tensor]:
        """The grid and the basis, without which saved weights could not be interpreted.

        Splines of nearly equal roughness may be mixed differently on another machine, so the modes
        are saved, not recomputed.
        """
        modes = self.basis.modes if isinstance(self.basis, SplineBasis) else self.grid.new_empty(0)
        return {"grid": self.grid.clone(), "modes": modes.clone()}

    def restored(self, grid: Tensor, modes: Tensor) -> "Axis":
        """The axis that `state` came from, which must have the same sizes and kind of basis."""
        if grid.shape != self.grid.shape or modes.shape != self.state()["modes"].shape:
            saved = f"{len(modes)} splines" if len(modes) else "a Fourier basis"
            raise ValueError(
                f"it was saved with {len(grid)} grid points and {saved}, but this module "
                f"has {len(self.grid)} points and {self.n_basis} {self.kind} functions."
            )
        axis = Axis.build(len(grid), grid, self.kind, self.n_basis)
        if isinstance(axis.basis, SplineBasis):
            modes = modes.cpu().to(torch.float64, copy=True)
            return replace(axis, basis=axis.basis._replace(modes=modes))
        return axis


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
