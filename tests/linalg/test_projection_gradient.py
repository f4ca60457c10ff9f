from functools import partial

import pytest
import torch
from support import band_mask, randn, random_banded, relative_error

from torchfda import ConvergenceWarning
from torchfda._linalg.band import to_band
from torchfda._linalg.projection import dense, interior
from torchfda._linalg.projection.cone import typical_eigenvalue
from torchfda.nn._projection import project_banded_psd

tight = partial(project_banded_psd, tol=1e-10)
both_solvers = pytest.mark.parametrize(("n_points", "bandwidth"), [(24, 3), (26, 14)])


def gradient(matrix, bandwidth, weights, **options):
    matrix = matrix.clone().requires_grad_()
    (project_banded_psd(matrix, bandwidth, **options) * weights).sum().backward()
    return matrix.grad


def assert_matches_differences(matrix, bandwidth):
    weights, direction = randn(2, *matrix.shape, seed=1)
    ahead, behind = (tight(matrix + h * direction, bandwidth) for h in (1e-5, -1e-5))
    slope = (weights * (ahead - behind)).sum((-2, -1)) / 2e-5
    found = (gradient(matrix, bandwidth, weights) * direction).sum((-2, -1))
    torch.testing.assert_close(found, slope, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("bandwidth", [0, 1, 2, 4])
def test_gradcheck(bandwidth):
    matrix = randn(5, 5, seed=bandwidth).requires_grad_()
    assert torch.autograd.gradcheck(partial(tight, bandwidth=bandwidth), matrix)


def test_gradcheck_in_band_storage():
    band = randn(2, 3, 6).requires_grad_()
    assert torch.autograd.gradcheck(partial(tight, bandwidth=2, storage="band"), band)


@both_solvers
def test_each_matrix_of_a_mixed_batch_has_its_own_gradient(n_points, bandwidth):
    definite = random_banded(n_points, bandwidth)
    batch = torch.stack([definite, -definite, *randn(2, n_points, n_points)])
    assert_matches_differences(batch, bandwidth)


@pytest.mark.parametrize(("n_points", "bandwidth"), [(12, 2), (24, 14), (12, 11)])
def test_tied_eigenvalues(n_points, bandwidth):
    signs = torch.tensor([1.0, 1.0, -1.0], dtype=torch.float64).repeat(n_points // 3)
    block = torch.tensor([[1.0, 2.0], [2.0, 1.0]], dtype=torch.float64)
    twins = torch.block_diag(*[block] * (n_points // 2))
    # Decoupled blocks are a kink: each entry has a derivative, but they do not add up linearly.
    weights, steps = randn(n_points, n_points), torch.zeros(n_points, n_points, n_points).double()
    steps[:, 4] = 1e-3 * torch.eye(n_points)
    for matrix in (signs.diag(), twins):
        nearby = matrix + torch.stack([steps, -steps])
        ahead, behind = project_banded_psd(nearby, bandwidth, tol=1e-7)
        slopes = (weights * (ahead - behind)).sum((1, 2)) / 2e-3
        found = gradient(matrix, bandwidth, weights)[4]
        torch.testing.assert_close(found, slopes, rtol=1e-4, atol=1e-4)


def test_at_a_kink_the_gradient_is_that_of_the_inside():
    weights = randn(6, 6)
    expected = (weights + weights.T) / 2 * band_mask(6, 2)
    for diagonal in ([0.0] * 6, [1.0, 0.0] * 3):
        matrix = torch.tensor(diagonal, dtype=torch.float64).diag()
        torch.testing.assert_close(gradient(matrix, 2, weights), expected)


def test_the_interior_point_takes_over_where_the_dense_route_stalls(monkeypatch):
    matrix, weights = randn(2, 26, 26)
    expected = gradient(matrix, 14, weights)
    monkeypatch.setattr(dense, "MAX_STEPS", 2)
    assert relative_error(gradient(matrix, 14, weights, tol=1e-8), expected) < 1e-4


@pytest.mark.parametrize(("bandwidth", "channels"), [(1, 1), (4, 1), (10, 1), (1, 2), (0, 3)])
def test_a_training_batch_has_the_gradient_of_differences(bandwidth, channels):
    matrices, weights, direction = randn(3, 6, 30, 30, seed=bandwidth)
    nearby = torch.stack([matrices + 1e-5 * direction, matrices - 1e-5 * direction])
    ahead, behind = project_banded_psd(nearby, bandwidth, tol=1e-10, channels=channels)
    found = gradient(matrices, bandwidth, weights, channels=channels)
    slopes = (weights * (ahead - behind)).sum((1, 2)) / 2e-5
    torch.testing.assert_close((found * direction).sum((1, 2)), slopes, rtol=0, atol=3e-3)


@pytest.mark.parametrize(("tol", "allowed"), [(1e-6, 1e-4), (1e-10, 5e-6)])
def test_the_solvers_agree_on_the_derivative(tol, allowed):
    bands, directions = to_band(randn(2, 8, 24, 24), 10)
    bands = bands / typical_eigenvalue(bands)
    expected = dense.differentiate(dense.solve(bands, 1e-11).state, directions)
    found = interior.differentiate(interior.solve(bands, tol).state, directions)
    assert relative_error(found, expected) < allowed


def test_a_gradient_that_stops_short_warns(monkeypatch):
    monkeypatch.setattr(dense, "_MAX_CONJUGATE_GRADIENTS", 1)
    with pytest.warns(ConvergenceWarning, match="gradient"):
        gradient(randn(26, 26), 14, randn(26, 26, seed=1))


@both_solvers
def test_the_squared_norm_has_its_known_gradient(n_points, bandwidth):
    """The gradient of ‖X‖² / 2 is X, whatever the scale."""
    matrix = 1e12 * randn(n_points, n_points)
    result = project_banded_psd(matrix, bandwidth)
    assert relative_error(gradient(matrix, bandwidth, result), result) < 1e-5


@both_solvers
def test_what_is_saved_does_not_grow_with_the_iterations(n_points, bandwidth):
    def saved(tol):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()), id):
            project_banded_psd(randn(n_points, n_points).requires_grad_(), bandwidth, tol=tol)
        return sum(sizes)

    assert 0 < saved(1e-1) == saved(1e-7)


@both_solvers
def test_autocast_changes_nothing(n_points, bandwidth):
    matrix, weights = randn(2, n_points, n_points).float()
    with torch.autocast("cpu"):
        found = gradient(matrix, bandwidth, weights)
    assert torch.equal(found, gradient(matrix, bandwidth, weights))


@pytest.mark.parametrize("bandwidth", [0, 2, 5])
def test_function_transforms(bandwidth):
    matrices, weights = randn(3, 6, 6), randn(6, 6, seed=1)
    project = partial(project_banded_psd, bandwidth=bandwidth)
    score = torch.func.grad(lambda matrix: (project(matrix) * weights).sum())
    expected = gradient(matrices, bandwidth, weights)
    close = partial(torch.testing.assert_close, rtol=0, atol=1e-5)
    close(score(matrices[0]), expected[0])
    close(torch.vmap(score)(matrices), expected)
    close(torch.vmap(project, in_dims=2)(matrices.movedim(0, 2)), project(matrices))
    close(torch.tensordot(weights, torch.func.jacrev(project)(matrices[0])), expected[0])


def test_a_compiled_function_may_call_it():
    matrix, weights = randn(2, 6, 6)
    leaf = matrix.clone().requires_grad_()
    score = torch.compile(lambda x: (project_banded_psd(x, 2) * weights).sum(), backend="aot_eager")
    score(leaf).backward()
    torch.testing.assert_close(leaf.grad, gradient(matrix, 2, weights))


def test_a_second_derivative_is_refused():
    matrix = randn(5, 5).requires_grad_()
    (first,) = torch.autograd.grad(project_banded_psd(matrix, 1).sum(), matrix, create_graph=True)
    with pytest.raises(NotImplementedError, match="second derivative"):
        first.sum().backward()
