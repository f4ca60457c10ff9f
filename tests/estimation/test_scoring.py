import pytest
import torch
from support import band_mask, randn
from torch.testing import assert_close

from torchfda._estimation.refinement import rough_of
from torchfda._estimation.sample import filled_rows
from torchfda._estimation.scoring import Likelihood, Scoring, stationarity_penalty
from torchfda._linalg.band import to_band, to_dense


def lower_triangle(n_points, bandwidth):
    lower = (0.2 * randn(n_points, n_points) * band_mask(n_points, bandwidth)).tril()
    return lower + torch.eye(n_points)


@pytest.mark.parametrize("n_points", [25, 300])
def test_objective_and_gradient_match_dense_autograd(n_points):
    dense = lower_triangle(n_points, 3).requires_grad_()
    factor, rows = randn(n_points, 2, seed=1), randn(9, n_points, seed=2) / 3
    stiffness = torch.tensor([1.0, 2.0, 3.0, 4.0], dtype=torch.float64)
    sigma = factor @ factor.T + dense @ dense.T + 0.25 * torch.eye(n_points)
    value = sigma.logdet() + torch.linalg.solve(sigma, rows.T @ rows).trace()
    penalty = sum(stiffness[d] * dense.diagonal(-d).diff().square().sum() for d in range(4))
    (gradient,) = torch.autograd.grad(value + penalty, dense)

    lower = to_band(dense.detach(), 3)
    likelihood = Likelihood(factor, rough_of(lower, 0.25), rows)
    scoring = Scoring(likelihood, lower, stiffness)
    assert likelihood.value == pytest.approx(value.item())
    assert stationarity_penalty(lower, stiffness) == pytest.approx(penalty.item())
    assert_close(2 * (scoring.gradient + scoring.penalty_gradient()), to_band(gradient, 3))


def test_freedom_runs_from_every_entry_to_one_per_diagonal():
    lower, factor = to_band(lower_triangle(40, 2), 2), randn(40, 1)
    likelihood = Likelihood(factor, rough_of(lower, 0.1), randn(9, 40))
    free, stiff = (Scoring(likelihood, lower, lower.new_full((3,), s)) for s in (1e-9, 1e7))
    assert free.lag_freedom.tolist() == pytest.approx([40, 39, 38], abs=1e-3)
    assert stiff.lag_freedom.tolist() == pytest.approx([1, 1, 1], abs=1e-3)


def test_filling_gaps_under_the_truth_keeps_the_covariance():
    rough, factor = rough_of(to_band(lower_triangle(12, 2), 2), 0.1), randn(12, 2, seed=1)
    truth = factor @ factor.T + to_dense(rough.band)
    curves = randn(20_000, 12, seed=2) @ torch.linalg.cholesky(truth).T
    curves[randn(20_000, 12, seed=3) > 0] = torch.nan
    rows = filled_rows(curves, torch.zeros_like(truth[0]), factor, rough).root
    assert (rows.T @ rows - truth).norm() < 0.03 * truth.norm()
