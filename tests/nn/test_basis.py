import numpy as np
import pytest
import torch
from scipy.integrate import quad_vec
from scipy.interpolate import BSpline, CubicSpline
from support import foreign_default_device, randn

from torchfda._gaussian.grid import domain, interpolate, to_unit_interval
from torchfda._input.arrays import as_grid
from torchfda.nn._regression.axis import fourier_basis, spline_basis


def uneven_grid(n_points):
    return 850 + (0.2 + randn(n_points, seed=7).abs()).cumsum(0)


def across(grid, n_points=41):
    return torch.linspace(*domain(grid), n_points, dtype=torch.float64)


@pytest.mark.parametrize("n_points", [2, 3, 4, 30])
def test_interpolation_is_exact_at_grid_points_and_for_polynomials(n_points):
    grid, values = uneven_grid(n_points), randn(2, 3, n_points)
    assert torch.equal(interpolate(values, grid, grid), values)

    polynomial = np.polynomial.Polynomial([1, -2, 0.5, 0.1][:n_points], domain=[850, 860])
    result = interpolate(torch.tensor(polynomial(grid.numpy())), grid, across(grid))
    np.testing.assert_allclose(result, polynomial(across(grid).numpy()), atol=1e-9)


def test_interpolation_error_falls_with_the_fourth_power_of_the_step():
    points = torch.linspace(0, 1, 1001, dtype=torch.float64)
    coarse, fine = (
        (interpolate((7 * grid).cos(), grid, points) - (7 * points).cos()).abs().max()
        for grid in (as_grid(None, 40), as_grid(None, 80))
    )
    assert fine < coarse / 14 < 1e-4


def test_interpolation_is_differentiable_and_follows_the_values():
    grid = uneven_grid(6)
    points, values = across(grid, 6).view(2, 3), randn(4, 6).requires_grad_()
    assert torch.autograd.gradcheck(lambda values: interpolate(values, grid, points), values)
    with foreign_default_device():
        result = interpolate(values.half(), grid, points)
    assert (result.shape, result.dtype) == ((4, 2, 3), torch.float16)
    assert interpolate(values.to("meta"), grid, points).is_meta
    assert interpolate(values, grid, grid[2]).shape == (4,)


@pytest.mark.parametrize("point", [-0.001, 1.001, float("nan")])
def test_interpolation_refuses_points_outside_the_domain(point):
    grid = as_grid(None, 7).float()
    assert interpolate(grid, grid, torch.tensor([0.0, 1.0])).tolist() == pytest.approx(
        [0, 1], abs=1e-6
    )
    with pytest.raises(ValueError, match=r"points must (lie in the domain|be finite)"):
        interpolate(grid, grid, torch.tensor([0.5, point]))


@pytest.mark.parametrize(("n_points", "n_basis"), [(2, 4), (30, 5), (30, 12), (12, 12), (5, 9)])
def test_splines_match_scipy_and_diagonalise_both_norms(n_points, n_basis):
    grid = uneven_grid(n_points)
    basis = spline_basis(n_basis, to_unit_interval(grid, grid))
    splines = BSpline(basis.knots.numpy(), basis.modes.numpy(), 3)
    points = torch.linspace(0, 1, 101, dtype=torch.float64)
    np.testing.assert_allclose(basis(points), splines(points), atol=1e-12)

    for order, diagonal in [(0, np.ones(n_basis)), (2, basis.roughness.numpy())]:
        gram, _ = quad_vec(
            lambda t, order=order: np.outer(splines(t, order), splines(t, order)),
            0,
            1,
            points=splines.t,
        )
        np.testing.assert_allclose(gram, np.diag(diagonal), atol=1e-11 * diagonal.max())


def test_one_spline_a_point_spans_the_interpolating_splines():
    grid, values = uneven_grid(15), randn(15)
    grid = to_unit_interval(grid, grid)
    basis, points = spline_basis(15, grid), across(grid)
    result = basis(points) @ torch.linalg.solve(basis(grid), values)
    np.testing.assert_allclose(result, CubicSpline(grid, values)(points), atol=1e-9)


def test_smooth_splines_stay_accurate_on_a_grid_that_spans_four_decades():
    grid = torch.logspace(0, 4, 128, dtype=torch.float64)
    basis = spline_basis(128, to_unit_interval(grid, grid))
    # The lowest vibration of a free beam has the wave number 4.7300.
    assert float(basis.roughness[2]) == pytest.approx(4.73004**4, rel=1e-3)


def test_fourier_functions_diagonalise_both_norms():
    points, step = as_grid(None, 64), 1e-4
    basis = fourier_basis(6, points)
    values = basis(points)
    curvatures = (basis(points + step) - 2 * values + basis(points - step)) / step**2
    np.testing.assert_allclose(values.T @ values / 64, np.eye(6), atol=1e-12)
    np.testing.assert_allclose(
        curvatures.T @ curvatures / 64, basis.roughness.diag(), rtol=1e-5, atol=1e-3
    )


def test_splines_are_differentiable_in_the_points():
    basis, points = spline_basis(8, as_grid(None, 20)), as_grid(None, 5).requires_grad_()
    assert torch.autograd.gradcheck(basis, points)
    assert torch.autograd.gradgradcheck(basis, points)
    slopes = torch.autograd.grad(basis(points).sum(), points)[0]
    assert torch.allclose(torch.func.grad(lambda x: basis(x).sum())(points), slopes)
