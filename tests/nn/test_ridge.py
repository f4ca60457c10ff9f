import itertools

import pytest
import torch
from support import randn, relative_error

from torchfda.nn._regression import ridge

ROUGHNESS = (torch.pi * torch.tensor([0.0, 0, 1, 2, 3, 4, 5, 6], dtype=torch.float64)) ** 4


def pose(curves, targets, resolution=2e-16):
    identity = torch.eye(8, dtype=torch.float64)
    problem = ridge.prepare(curves, identity, ROUGHNESS, resolution, centre=True)[0]
    return problem, targets - ridge.exact_mean(targets)


def noisy_problem(n_curves, n_channels, n_targets=1, seed=0):
    curves = randn(n_curves, n_channels, 8, seed=seed)
    slopes = randn(n_targets, n_channels, 8, seed=seed + 1) / (1 + 1e-3 * ROUGHNESS).sqrt()
    targets = curves.flatten(1) @ slopes.flatten(1).T + randn(n_curves, n_targets, seed=seed + 2)
    return pose(curves, targets)


def log_posterior(problem, targets, precisions):
    """From the dense covariance of the targets' contrasts, up to a constant."""
    design, n_curves = problem.features.flatten(1), len(targets)
    kernel = design / precisions.flatten() @ design.T
    identity = torch.eye(n_curves, dtype=torch.float64)
    inverse = (identity + kernel).inverse()
    residual = targets[:, 0] @ inverse @ targets[:, 0]
    likelihood = (inverse.logdet() - (n_curves - 1) * residual.log()) / 2
    spare = max(1 - design.shape[1] / (n_curves - 1), 0)
    return float(likelihood + spare / 2 * kernel.trace().log() + (inverse.trace() - 1).log())


@pytest.mark.parametrize("n_curves", [9, 60])
@pytest.mark.parametrize("automatic", [False, True])
def test_slopes_solve_the_normal_equations_of_the_reported_weights(n_curves, automatic):
    problem, targets = noisy_problem(n_curves, 2, 3)
    if automatic:
        solution = ridge.solve_automatically(problem, targets, torch.tensor([0, 1, 1]))
        assert torch.equal(solution.ridge[1], solution.ridge[2])
    else:
        solution = ridge.solve(problem, 1e-3, torch.tensor([0, 0.1, 3], dtype=torch.float64))
    design = problem.features.flatten(1)
    rows = zip(targets.T, solution.slopes_for(targets), *solution[1:], strict=True)
    for target, slopes, penalty, shrink, freedom in rows:
        diagonal = n_curves * (penalty[:, None] * ROUGHNESS + shrink[:, None]).flatten()
        smoother = torch.linalg.solve(design.T @ design + diagonal.diag(), design.T)
        assert relative_error(slopes.flatten(), smoother @ target) < 1e-8
        assert float(freedom) == pytest.approx(float((design @ smoother).trace()))


@pytest.mark.parametrize(("n_curves", "n_channels"), [(7, 1), (30, 1), (30, 2)])
def test_the_search_does_as_well_as_brute_force(n_curves, n_channels):
    problem, targets = noisy_problem(n_curves, n_channels, seed=n_curves)
    chosen = ridge.solve_automatically(problem, targets, torch.tensor([0]))
    found = log_posterior(
        problem, targets, n_curves * (chosen.penalty.T * ROUGHNESS + chosen.ridge.T)
    )
    priors = [
        10.0**power * (1 + length**4 * ROUGHNESS)
        for power in range(-3, 4)
        for length in (0, 0.05, 0.1, 0.2, 1)
    ]
    best = max(
        log_posterior(problem, targets, torch.stack(precisions))
        for precisions in itertools.product(priors, repeat=n_channels)
    )
    assert found > best - 0.2


def test_extreme_penalties_give_the_smallest_solution_and_the_best_line():
    (problem, targets), no_ridge = noisy_problem(6, 1), torch.zeros(1, dtype=torch.float64)
    design = problem.features[:, 0]
    free, stiff = (
        ridge.solve(problem, weight, no_ridge).slopes_for(targets)[0].T for weight in (0, 1e40)
    )
    assert relative_error(free, design.pinverse(1e-10) @ targets) < 1e-10
    assert relative_error(stiff[:2], design[:, :2].pinverse() @ targets) < 1e-7
    assert stiff[2:].abs().max() < 1e-9


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16])
def test_rounding_error_does_not_count_as_rank(dtype):
    curves = (5 + randn(30, 1, 3) @ randn(3, 8, seed=1)).to(dtype)
    assert pose(curves.double(), randn(30, 1), torch.finfo(dtype).eps)[0].rank == 3


def test_constant_channels_and_targets_get_zero_slopes():
    curves, targets = randn(20, 2, 8), torch.full((20, 2), 0.1, dtype=torch.float64)
    curves[:, 1], targets[:, 0] = 0.3, 2 * curves[:, 0, 0]
    problem, targets = pose(curves, targets)
    slopes = ridge.solve_automatically(problem, targets, torch.arange(2)).slopes_for(targets)
    assert float(slopes[0, 0, 0]) == pytest.approx(2)
    assert not slopes[1].any()
    assert not slopes[:, 1].any()
