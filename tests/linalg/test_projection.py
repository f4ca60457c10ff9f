import numpy as np
import pytest
import torch
from support import (
    band_mask,
    foreign_default_device,
    imitated_mps,
    needs_cuda,
    randn,
    random_banded,
    relative_error,
)

from torchfda import ConvergenceWarning
from torchfda._linalg.band import to_band, to_dense
from torchfda._linalg.projection import approximate, dense, interior
from torchfda._linalg.projection.approximate import approximate_projection
from torchfda._linalg.projection.cone import norm, typical_eigenvalue
from torchfda._linalg.projection.routes import SOLVERS
from torchfda.nn._projection import project_banded_psd

NARROW, WIDE = (40, 3), (30, 14)
both_solvers = pytest.mark.parametrize(("n_points", "bandwidth"), [NARROW, WIDE])


def symmetric(n_points, seed=0):
    matrix = randn(n_points, n_points, seed=seed)
    return matrix + matrix.T


def planted(n_points, bandwidth, seed=0, *, pull=1.0, degenerate=False):
    """A matrix X - S and its projection X: X is banded and PSD, S is PSD, and X S = 0."""
    root = (randn(n_points, n_points, seed=seed) * band_mask(n_points, bandwidth)).tril()
    root = root[:, torch.arange(n_points) % 3 > 0]
    null = torch.linalg.svd(root).U[:, root.shape[1] :]
    null = null[:, ::2] if degenerate else null
    truth = root @ root.T / bandwidth
    return truth - pull * null @ null.T, truth


def residual_covariance(n_points, bandwidth, seed=0):
    smooth = randn(300, 1, seed=seed) * torch.linspace(1, 2, n_points)
    noise = randn(300, n_points + bandwidth, seed=seed + 1).unfold(1, bandwidth + 1, 1)
    curves = smooth + noise @ randn(bandwidth + 1, seed=seed + 2) / bandwidth**0.5
    return (curves.T @ curves - smooth.T @ smooth) / 300 * band_mask(n_points, bandwidth)


def assert_in_cone(result, bandwidth):
    assert torch.equal(result, result.mT)
    assert not (result * ~band_mask(len(result), bandwidth)).any()
    values = torch.linalg.eigvalsh(result.double())
    assert values[0] >= -1e-13 * values[-1]


@pytest.mark.parametrize(("n_points", "bandwidth"), [(30, 1), (40, 6), (20, 14), (9, 7)])
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_agrees_with_clarabel(n_points, bandwidth):
    cvxpy = pytest.importorskip("cvxpy")
    matrix, mask = symmetric(n_points), band_mask(n_points, bandwidth).numpy()
    free = cvxpy.Variable((n_points, n_points), symmetric=True)
    distance = cvxpy.sum_squares(free - matrix.numpy() * mask)
    problem = cvxpy.Problem(cvxpy.Minimize(distance), [cvxpy.multiply(mask, free) >> 0])
    problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    result = project_banded_psd(matrix, bandwidth, tol=1e-8)
    assert relative_error(result, torch.from_numpy(free.value * mask)) < 1e-6


@pytest.mark.parametrize(("n_points", "bandwidth"), [(150, 1), (60, 5), (40, 20)])
@pytest.mark.parametrize("tol", [1e-1, 1e-3, 1e-6])
@pytest.mark.parametrize(("pull", "degenerate"), [(0.01, False), (10, False), (1, True)])
def test_result_is_in_the_cone_and_within_tol(n_points, bandwidth, tol, pull, degenerate):
    matrix, truth = planted(n_points, bandwidth, pull=pull, degenerate=degenerate)
    result = project_banded_psd(matrix, bandwidth, tol=tol)
    assert_in_cone(result, bandwidth)
    assert relative_error(result, truth) <= tol


@pytest.mark.parametrize("route", SOLVERS, ids=lambda route: route.name)
@pytest.mark.parametrize(("n_points", "bandwidth"), [(12, 4), (20, 12)])
def test_each_solver_finds_a_planted_projection_and_its_derivative(route, n_points, bandwidth):
    solver, (matrix, truth) = SOLVERS[route], planted(n_points, bandwidth, pull=0.1)
    band, direction = to_band(torch.stack([matrix, symmetric(n_points)]), bandwidth)
    scale = typical_eigenvalue(band)
    # The planted matrix is at a kink, so the derivative is taken beside it.
    steps = torch.tensor([0, 0.1, 0.1 + 1e-5, 0.1 - 1e-5], dtype=band.dtype)[:, None, None]
    found = solver.solve(band / scale + steps * direction, 1e-10, 60, 1)
    assert relative_error(scale * to_dense(found.band[0]), truth) < 1e-7
    derivative = solver.differentiate(found.state[1:2], direction[None], 1)[0]
    assert relative_error(derivative, (found.band[2] - found.band[3]) / 2e-5) < 1e-3


@both_solvers
@pytest.mark.parametrize("seed", range(2))
def test_is_idempotent_and_non_expansive_and_commutes_with_reversal(n_points, bandwidth, seed):
    first = symmetric(n_points, seed) * band_mask(n_points, bandwidth)
    second = first + 0.1 * random_banded(n_points, bandwidth, seed + 10)
    one, other, flipped = project_banded_psd(
        torch.stack([first, second, first.flip(0, 1)]), bandwidth
    )
    assert torch.equal(project_banded_psd(one, bandwidth), one)
    assert (one - other).norm() <= (first - second).norm()
    assert relative_error(flipped.flip(0, 1), one) < 2e-6


@both_solvers
@pytest.mark.parametrize("scale", [1e-200, 1e-16, 1e16, 1e200])
def test_commutes_with_scaling(n_points, bandwidth, scale):
    matrix, truth = planted(n_points, bandwidth)
    assert relative_error(project_banded_psd(scale * matrix, bandwidth) / scale, truth) < 1e-6


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_low_precision_stays_in_the_cone(dtype):
    matrix, truth = planted(*NARROW)
    result = project_banded_psd(matrix.to(dtype), NARROW[1])
    assert result.dtype == dtype
    assert_in_cone(result, NARROW[1])
    assert relative_error(result, truth) < 1e-6 + 3 * torch.finfo(dtype).eps


@both_solvers
def test_a_batch_may_mix_every_kind_of_input(n_points, bandwidth):
    definite = random_banded(n_points, bandwidth)
    matrix, singular = planted(n_points, bandwidth)
    # The band of this matrix is indefinite, and yet it projects to zero.
    polar = -torch.ones_like(matrix)
    inputs = torch.stack([0 * matrix, definite, singular, -definite, polar, 1e9 * matrix])
    results = project_banded_psd(inputs.unflatten(0, (2, 3)), bandwidth).flatten(0, 1)
    torch.testing.assert_close(results[:3], inputs[:3], rtol=0, atol=1e-15)
    assert not results[3:5].any()
    assert relative_error(results[5], 1e9 * singular) < 1e-6


@pytest.mark.parametrize("bandwidth", [1, 4, 10, 18])
@pytest.mark.parametrize("tol", [1e-2, 1e-6])
def test_each_matrix_of_a_batch_stops_within_tol(bandwidth, tol):
    problems = [
        planted(30, bandwidth, seed, pull=pull) for seed in range(3) for pull in (1e-3, 0.1, 3)
    ]
    matrices, truths = map(torch.stack, zip(*problems, strict=True))
    for result, truth in zip(project_banded_psd(matrices, bandwidth, tol=tol), truths, strict=True):
        assert_in_cone(result, bandwidth)
        assert relative_error(result, truth) <= tol


@pytest.mark.parametrize("bandwidth", [12, 18])
def test_the_solvers_agree_on_parts_of_very_different_scale(bandwidth):
    units = torch.logspace(0, -3, 30, dtype=torch.float64)
    bands = to_band(randn(6, 30, 30) * units * units[:, None], bandwidth)
    bands /= typical_eigenvalue(bands)
    found, truth = dense.solve(bands, 1e-6, max_steps=20), interior.solve(bands, 1e-8)
    errors = norm(found.band - truth.band) / norm(truth.band)
    assert (found.error <= 1e-6).any()
    assert (errors <= found.error.clamp(min=1e-6)).all()


@pytest.mark.parametrize("n_points", [20, 150])
def test_what_is_nearly_in_the_cone_is_only_shifted(n_points):
    _, singular = planted(n_points, 3)
    deficits = torch.tensor([0, 3e-11, 2e-8], dtype=torch.float64)
    matrices = singular - deficits[:, None, None] * torch.eye(n_points)
    shifts = project_banded_psd(matrices, 3) - matrices
    assert not shifts.tril(-1).any()
    assert (deficits <= shifts[:, 0, 0]).all()
    assert (shifts[:, 0, 0] <= 10 * deficits).all()


def test_the_narrowest_and_widest_bands_have_closed_forms():
    matrix = symmetric(12)
    values, vectors = torch.linalg.eigh(matrix)
    assert torch.equal(project_banded_psd(matrix, 0), matrix.diag().clamp(min=0).diag())
    for bandwidth in (11, 500):
        result = project_banded_psd(matrix, bandwidth)
        assert relative_error(result, vectors * values.clamp(min=0) @ vectors.T) < 1e-13
    assert project_banded_psd([[-2.0]], 3).tolist() == [[0]]
    assert project_banded_psd(torch.empty(0, 4, 4), 1).shape == (0, 4, 4)


def test_takes_the_symmetric_part_of_an_array_and_leaves_it_alone():
    matrix, truth = planted(*NARROW)
    array = (matrix + matrix.triu() - matrix.tril()).numpy()
    before = array.copy()
    assert relative_error(project_banded_psd(array[::-1, ::-1], 3).flip(0, 1), truth) < 1e-6
    assert np.array_equal(array, before)


@pytest.mark.parametrize("bandwidth", [0, 3, 15])
def test_band_storage_matches_dense_and_ignores_its_padding(bandwidth):
    matrix = symmetric(12)
    band = to_band(matrix, bandwidth)
    result = project_banded_psd(band.where(band != 0, torch.nan), bandwidth, storage="band")
    assert torch.equal(result, to_band(project_banded_psd(matrix, bandwidth), bandwidth))


def test_a_long_band_is_projected_piece_by_piece():
    matrix, truth = planted(20, 2)
    band = to_band(matrix, 2).repeat(1, 250)
    result = project_banded_psd(band, 2, tol=1e-4, storage="band")
    assert relative_error(result, to_band(truth, 2).repeat(1, 250)) < 1e-4


@both_solvers
def test_stopping_short_warns_and_stays_in_the_cone(n_points, bandwidth):
    matrix, truth = planted(n_points, bandwidth)
    with pytest.warns(ConvergenceWarning, match="pass tol=") as caught:
        result = project_banded_psd(matrix, bandwidth, tol=1e-30)
    assert caught[0].filename == __file__
    assert_in_cone(result, bandwidth)
    assert relative_error(result, truth) < 1e-8


@pytest.mark.parametrize(
    ("matrix", "bandwidth", "options", "error", "message"),
    [
        ([[1, np.nan], [0, 1]], 0, {}, ValueError, "finite"),
        ([[1, np.inf], [0, 1]], 1, {"storage": "band"}, ValueError, "finite"),
        ([[np.inf, 0], [0, 1]], 1, {}, ValueError, "finite"),
        (np.ones((2, 5)), 1, {}, ValueError, 'square.*storage="band"'),
        (np.ones(5), 1, {}, ValueError, "square"),
        (np.ones((2, 5)), 2, {"storage": "band"}, ValueError, r"\(\.\.\., 3, K\)"),
        (np.eye(5), 0.1, {}, TypeError, "integer count"),
        (np.eye(5), -1, {}, ValueError, "at least 0"),
        (np.eye(5), 1, {"tol": 0}, ValueError, "tol"),
        (np.eye(5), 1, {"storage": "sparse"}, ValueError, "storage"),
    ],
)
def test_bad_input_names_its_cause(matrix, bandwidth, options, error, message):
    with pytest.raises(error, match=message):
        project_banded_psd(matrix, bandwidth, **options)


def test_a_band_of_thousands_is_refused_at_once():
    band = torch.ones(()).expand(3001, 100_000)
    with pytest.raises(MemoryError, match="narrower band"):
        project_banded_psd(band, 3000, storage="band")
    with pytest.raises(MemoryError, match="narrower band"):
        approximate_projection(band)


@pytest.mark.parametrize(("n_points", "bandwidth"), [(12, 0), (12, 2), (26, 14)])
def test_stays_on_the_device_of_its_input(n_points, bandwidth):
    matrix = torch.stack([symmetric(n_points), -random_banded(n_points, 1)]).float()
    matrix.requires_grad_()
    with foreign_default_device():
        result = project_banded_psd(matrix, bandwidth, tol=1e-2)
        result.sum().backward()
        quick = approximate_projection(to_band(matrix[0], bandwidth).double())
    assert result.device == matrix.grad.device == quick.device == matrix.device
    assert project_banded_psd(matrix.to("meta"), bandwidth).is_meta


@both_solvers
def test_runs_on_mps(n_points, bandwidth):
    matrix, truth = planted(n_points, bandwidth)
    with imitated_mps():
        result = project_banded_psd(matrix.float().to("mps"), bandwidth)
        assert result.is_mps
    assert relative_error(result, truth) < 2e-6


@needs_cuda
@both_solvers
def test_runs_on_cuda(n_points, bandwidth):
    matrix, truth = planted(n_points, bandwidth)
    assert relative_error(project_banded_psd(matrix.cuda(), bandwidth).cpu(), truth) < 1e-6


@pytest.mark.parametrize(
    ("n_points", "bandwidth"), [(100, 10), (211, 1), (60, 20), (200, 90), (7, 9)]
)
def test_the_approximation_is_in_the_cone_and_close(n_points, bandwidth):
    matrix = residual_covariance(n_points, bandwidth) - 0.3 * torch.eye(n_points)
    band = to_band(matrix, bandwidth)
    result = approximate_projection(band)
    assert_in_cone(to_dense(result), bandwidth)
    distance = (to_dense(result) - project_banded_psd(matrix, bandwidth, tol=1e-5)).norm()
    assert distance < 2e-3 * matrix.norm()
    assert relative_error(approximate_projection(1e-30 * band) * 1e30, result) < 1e-5
    assert torch.equal(result, to_band(to_dense(result), bandwidth))


def test_the_approximation_keeps_what_is_in_the_cone():
    _, singular = planted(50, 4)
    for matrix in (random_banded(50, 4), singular, 0 * singular):
        assert torch.equal(approximate_projection(to_band(matrix, 4)), to_band(matrix, 4))
    rounded = to_dense(approximate_projection(to_band(singular.float().double(), 4)))
    assert_in_cone(rounded, 4)
    assert relative_error(rounded, singular) < 1e-5
    assert approximate_projection(torch.tensor([[1.0, -1.0]])).tolist() == [[1, 0]]


def test_the_approximation_refuses_nan():
    with pytest.raises(ValueError, match="finite"):
        approximate_projection(torch.full((2, 5), torch.nan))


def test_the_approximation_recovers_from_steps_that_are_too_long(monkeypatch):
    monkeypatch.setattr(approximate, "_STEP_SIZE", 4 * approximate._STEP_SIZE)
    matrix, truth = planted(60, 5)
    assert relative_error(to_dense(approximate_projection(to_band(matrix, 5))), truth) < 1e-2


@pytest.mark.parametrize(
    ("channels", "n_points", "bandwidth"), [(2, 10, 1), (3, 7, 2), (3, 4, 0), (2, 4, 9), (4, 6, 3)]
)
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_channels_agree_with_clarabel(channels, n_points, bandwidth):
    cvxpy = pytest.importorskip("cvxpy")
    matrix = symmetric(channels * n_points)
    mask = band_mask(n_points, bandwidth).repeat(channels, channels).numpy()
    free = cvxpy.Variable(matrix.shape, symmetric=True)
    distance = cvxpy.sum_squares(free - matrix.numpy() * mask)
    problem = cvxpy.Problem(cvxpy.Minimize(distance), [cvxpy.multiply(mask, free) >> 0])
    problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    result = project_banded_psd(matrix, bandwidth, channels=channels)
    assert relative_error(result, torch.from_numpy(free.value * mask)) < 1e-5
    assert not result.numpy()[~mask].any()
    assert_in_cone(project_banded_psd(matrix.float(), bandwidth, channels=channels), len(matrix))


def test_channels_have_the_gradient_of_finite_differences():
    def project(matrices):
        return project_banded_psd(matrices, 1, channels=2, tol=1e-10)

    matrices = torch.stack([randn(10, 10), randn(10, 10, seed=1) + 9 * torch.eye(10)])
    assert torch.autograd.gradcheck(project, matrices.requires_grad_(), eps=1e-4, fast_mode=True)
    each = torch.vmap(torch.func.grad(lambda x: project(x).sum()))(matrices.detach())
    torch.testing.assert_close(each, torch.autograd.grad(project(matrices).sum(), matrices)[0])


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((7, 7), {}, "2 K rows"),
        ((258, 258), {}, "at most 256"),
        ((2, 8), {"storage": "band"}, "dense"),
    ],
)
def test_what_does_not_suit_channels_is_refused(shape, options, message):
    with pytest.raises(ValueError, match=message):
        project_banded_psd(torch.zeros(shape), 1, channels=2, **options)
