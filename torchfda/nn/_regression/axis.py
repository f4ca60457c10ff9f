"""A grid with a basis on its domain: one argument of a coefficient function."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfda._gaussian import domain, quadrature_weights, to_unit_interval
from torchfda._input import TensorLike, as_float_tensor, as_grid, check_choice, check_count
from torchfda._linalg import check_memory
from torchfda.nn._regression.basis import FourierBasis, SplineBasis, fourier_basis, spline_basis

_MAX_DEFAULT_BASIS = 128


@dataclass(frozen=True, eq=False)
class Axis:
    """A grid and its basis, kept in float64 on the CPU whatever the module is cast to."""

    grid: Tensor
    basis: SplineBasis | FourierBasis

    @classmethod
    def build(
        cls,
        n_points: int,
        grid: TensorLike | None,
        kind: str,
        n_basis: int | None,
        prefix: str = "",
    ) -> "Axis":
        """Check a constructor's arguments, whose names carry `prefix`."""
        n_points = check_count(n_points, f"{prefix or 'n_'}points", 2)
        grid = as_grid(grid, n_points, f"{prefix}grid")
        check_choice(kind, "basis", ("spline", "fourier"))
        name, fewest = f"n_{prefix}basis", 4 if kind == "spline" else 1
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
        expansions = (
            torch.linalg.solve_triangular(triangle, right[resolved].T, upper=True)
            / values[resolved]
        )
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
