"""Regression heads: linear maps of curves with a smooth coefficient function.

Least squares on response curves with gaps uses the solver for complete ones, on filled curves.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfda._gaussian import interpolate, quadrature_weights, to_unit_interval
from torchfda._input import TensorLike, check_count
from torchfda._linalg import to_working_dtype, without_autocast
from torchfda.nn._regression import ridge
from torchfda.nn._regression.axis import Axis
from torchfda.nn._regression.head import Head

_ITERATIONS = 3  # of choosing the penalty and filling the gaps of responses; more change little
_MAX_STEPS = 200  # a bound for responses so sparse that the fit is barely determined


class FunctionalLinear(Head):
    """Scalars or class logits from a curve: `y = bias + ∫ β(t) x(t) dt`.

    Maps (..., n_points) to (..., out_features), by quadrature on the grid. Train it with any
    optimiser, adding a multiple of `penalty()` to the loss, or call `fit` for squared error.

    Args:
        n_points: The number of grid points, K.
        out_features: The number of outputs, each with its own coefficient function β.
        channels: If given, input is (..., channels, n_points), with one β for each channel.
        grid: Monotone points; by default the midpoints of K equal cells of [0, 1]. The domain
            reaches half a step beyond each end.
        basis: "spline" (cubic) or "fourier" (periodic on the domain).
        n_basis: The number of basis functions; by default one for each point, up to 128. The
            penalty, not this number, should set the smoothness.
        bias: Whether there is an intercept.
        device: The device of the parameters.
        dtype: The dtype of the parameters.

    Attributes:
        report: The penalties that `fit` chose, or None if the weights come from elsewhere.

    Example:
        >>> import torch
        >>> generator = torch.Generator().manual_seed(0)
        >>> curves = torch.randn(80, 50, generator=generator)
        >>> head = FunctionalLinear(50)
        >>> targets = (curves * (1 + 2 * head.grid)).mean(-1)
        >>> head.fit(curves, targets)(curves).shape
        torch.Size([80, 1])
        >>> head.coefficient([0, 0.5, 1]).detach().round(decimals=2)
        tensor([[1., 2., 3.]])
    """

    def __init__(
        self,
        n_points: int,
        out_features: int = 1,
        *,
        channels: int | None = None,
        grid: TensorLike | None = None,
        basis: str = "spline",
        n_basis: int | None = None,
        bias: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        out_features = check_count(out_features, "out_features", 1)
        axes = {"": Axis.build(n_points, grid, basis, n_basis)}
        super().__init__(axes, out_features, out_features, channels, bias, device, dtype)
        self.out_features = out_features

    def coefficient(self, points: TensorLike | None = None) -> Tensor:
        """Evaluate the coefficient function β.

        Args:
            points: P points of the domain, in the grid's units; by default the grid.

        Returns:
            β, of shape (out_features, P) or (out_features, channels, P).
        """
        with without_autocast(self.weight.device):
            return self._rows_at(points).to(self.weight.dtype)

    def extra_repr(self) -> str:
        return f"{self.n_points}, {self.out_features}, {super().extra_repr()}"

    def _predict(self, curves: Tensor) -> Tensor:
        kernel = self.weight.to(curves) @ self._integrator.to(curves).T
        return curves.flatten(-1 - len(self._channel_shape)) @ kernel.flatten(1).T

    def _regress(
        self, problem: ridge.RidgeProblem, targets: Tensor, penalty: float | str
    ) -> tuple[ridge.RidgeFit, Tensor]:
        if not isinstance(penalty, str):
            return ridge.solve(problem, penalty, ridge=torch.zeros_like(targets[0])), targets
        pools = torch.arange(self.out_features, device=targets.device)
        return ridge.solve_automatically(problem, targets - self._level(targets), pools), targets


class FunctionToFunction(Head):
    """A curve from a curve: `y(s) = α(s) + ∫ β(s, t) x(t) dt`.

    Maps (..., n_points) to (..., out_points). The surface β is expanded in a basis along each
    argument; the intercept function α has one free value for each output point. With a given
    penalty, `fit` integrates along the output curve by quadrature on its grid. NaN marks a gap in
    a response, and every observed value counts.

    Args:
        n_points: The number of input grid points.
        out_points: The number of output grid points.
        channels: If given, input is (..., channels, n_points), with one β for each channel.
        grid: Monotone input points; by default the midpoints of equal cells of [0, 1].
        out_grid: Monotone output points, with the same default.
        basis: "spline" (cubic) or "fourier" (periodic on the domain), for both arguments.
        n_basis: The number of basis functions along the input; by default one a point, up to 128.
        n_out_basis: The number of basis functions along the output, with the same default.
        bias: Whether there is an intercept.
        device: The device of the parameters.
        dtype: The dtype of the parameters.

    Attributes:
        report: The penalties that `fit` chose, or None if the weights come from elsewhere.

    Example:
        >>> import torch
        >>> head = FunctionToFunction(50, 20)
        >>> head(torch.ones(8, 50)).shape
        torch.Size([8, 20])
        >>> head.coefficient([0.1, 0.2, 0.3], out_points=[0, 1]).shape
        torch.Size([2, 3])
    """

    _out_values: Tensor

    def __init__(
        self,
        n_points: int,
        out_points: int,
        *,
        channels: int | None = None,
        grid: TensorLike | None = None,
        out_grid: TensorLike | None = None,
        basis: str = "spline",
        n_basis: int | None = None,
        n_out_basis: int | None = None,
        bias: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        output = Axis.build(out_points, out_grid, basis, n_out_basis, "out_")
        axes = {"": Axis.build(n_points, grid, basis, n_basis), "out_": output}
        super().__init__(axes, output.n_basis, len(output.grid), channels, bias, device, dtype)
        self.out_points = len(output.grid)

    @property
    def out_grid(self) -> Tensor:
        """The grid of the output curves, always in float64 on the CPU."""
        return self._axes["out_"].grid.clone()

    def coefficient(
        self, points: TensorLike | None = None, out_points: TensorLike | None = None
    ) -> Tensor:
        """Evaluate the coefficient surface β.

        Args:
            points: P points of the input's domain; by default its grid.
            out_points: Q points of the output's domain; by default its grid.

        Returns:
            β, of shape (Q, P) or (Q, channels, P).
        """
        values = self._axes["out_"].values(out_points, "out_points")
        with without_autocast(self.weight.device):
            rows = self._rows_at(points)
            values = values.to(rows.dtype).to(rows.device)
            return torch.tensordot(values, rows, dims=1).to(self.weight.dtype)

    def intercept(self, out_points: TensorLike | None = None) -> Tensor:
        """Evaluate the intercept function α.

        Args:
            out_points: Q points of the output's domain; by default its grid.

        Returns:
            α, of shape (Q,), interpolated by cubics between grid points.
        """
        axis = self._axes["out_"]
        points = axis.as_points(out_points, "out_points")
        to_unit_interval(points, axis.grid, "out_points")  # so that an error names this argument
        values = self.weight.new_zeros(self.out_points) if self.bias is None else self.bias
        return interpolate(values, axis.grid, points)

    def extra_repr(self) -> str:
        sizes = f"{self.n_points}, {self.out_points}"
        return f"{sizes}, {super().extra_repr()}, n_out_basis={len(self.weight)}"

    def _predict(self, curves: Tensor) -> Tensor:
        features = (curves @ self._integrator.to(curves)).flatten(-1 - len(self._channel_shape))
        return features @ self.weight.to(curves).flatten(1).T @ self._out_values.to(curves).T

    def _has_label(self, targets: Tensor) -> Tensor:
        return ~targets.isnan().all(-1)

    def _regress(
        self, problem: ridge.RidgeProblem, targets: Tensor, penalty: float | str
    ) -> tuple[ridge.RidgeFit, Tensor]:
        axis, automatic = self._axes["out_"], isinstance(penalty, str)
        # To the likelihood every point is one observation; a given penalty goes with an integral.
        weights = torch.ones_like(axis.grid) if automatic else quadrature_weights(axis.grid)
        analysis, expansions, roughness = (part.to(targets) for part in axis.harmonics(weights))
        # One strength for each octave of frequencies: alone, some would fit their noise.
        octaves = [index.bit_length() for index in range(len(roughness))]

        def chosen_for(complete: Tensor) -> ridge.RidgeFit:
            if isinstance(penalty, str):
                harmonics = (complete - self._level(complete)) @ analysis
                pools = torch.tensor(octaves, device=complete.device)
                found = ridge.solve_automatically(problem, harmonics, pools)
            else:
                found = ridge.solve(problem, penalty, ridge=penalty * roughness)
            return found._replace(
                slopes_for=lambda y: torch.tensordot(expansions, found.slopes_for(y @ analysis), 1)
            )

        if not targets.isnan().any():
            return chosen_for(targets), targets
        out_values = axis.values().to(targets)

        def fitted(complete: Tensor) -> Tensor:
            slopes = solution.slopes_for(complete - self._level(complete)).flatten(1)
            return self._level(complete) + problem.features.flatten(1) @ slopes.T @ out_values.T

        guess = _mean_responses(targets, axis.grid).expand_as(targets)
        for _ in range(_ITERATIONS if automatic else 1):
            solution = chosen_for(_pseudo_responses(targets, guess))
            filled = _self_consistent_fill(targets, guess, fitted, weights.to(targets))
            guess = fitted(filled)
        return solution, filled

    def _expand(self, rows: Tensor) -> Tensor:
        return to_working_dtype(self._axes["out_"].values(), rows.device) @ rows

    def _constants(self) -> dict[str, Tensor]:
        constants, axis = super()._constants(), self._axes["out_"]
        along_output = axis.basis.roughness.view(-1, *[1] * (self.weight.ndim - 1))
        roughness = constants["_roughness"] + along_output
        return constants | {"_roughness": roughness, "_out_values": axis.values()}


def _mean_responses(targets: Tensor, grid: Tensor) -> Tensor:
    """The mean of each point of (n, Q), borrowed from its neighbours where nothing was seen."""
    means = targets.nanmean(0)
    known = ~means.isnan().cpu()
    if known.sum() < 2:
        raise ValueError("targets must have values at two or more points of the output grid.")
    inside = grid.clamp(grid[known].min(), grid[known].max())
    return means.where(~means.isnan(), interpolate(means[known], grid[known], inside))


def _pseudo_responses(targets: Tensor, fitted: Tensor) -> Tensor:
    """Complete responses from which to choose a penalty, by inverse-probability weighting.

    Filled gaps have no noise, and would lead to too weak a penalty. Dividing the observed residuals
    by the share observed is unbiased, whatever was fitted, and has the variance of so few values.
    """
    share = (~targets.isnan()).to(targets).mean(0)
    return fitted + ((targets - fitted) / share).nan_to_num()


def _self_consistent_fill(
    targets: Tensor, start: Tensor, fit: Callable[[Tensor], Tensor], weights: Tensor
) -> Tensor:
    """Fill the gaps with what `fit` then predicts there, so that their residuals are zero.

    This is the fixed point of Healy and Westmacott's iteration for missing responses. `fit` is
    linear, and symmetric under `weights`, (Q,), so conjugate gradients apply.
    """
    gaps = targets.isnan()
    filled = start.where(gaps, targets)
    residual = direction = (fit(filled) - filled) * gaps
    norm = (weights * residual.square()).sum()
    enough = torch.finfo(norm.dtype).eps * (weights * (filled - filled.mean(0)).square()).sum()
    for _ in range(_MAX_STEPS):
        image = (direction - fit(direction)) * gaps
        curvature = (weights * direction * image).sum()
        if norm <= enough or curvature <= 0:
            break
        length = norm / curvature
        filled, residual = filled + length * direction, residual - length * image
        norm, before = (weights * residual.square()).sum(), norm
        direction = residual + norm / before * direction
    return filled
