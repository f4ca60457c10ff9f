import pytest
import torch
from support import band_mask, randn
from torch.testing import assert_close

from torchfda._estimation.likelihood.expectation import drawn_moments, expected_moments
from torchfda._estimation.likelihood.refinement import rough_of
from torchfda._estimation.likelihood.scoring import Likelihood, Scoring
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
    information = sigma.logdet() - (sigma - factor @ factor.T).logdet()
    value = value + 20 / 400 * information
    strains = [400 * stiffness[d] * dense.diagonal(-d).diff().square() for d in range(4)]
    penalty = 3 / 400 * (torch.cat(strains) / 2).log1p().sum()
    (gradient,) = torch.autograd.grad(value + penalty, dense)

    lower = to_band(dense.detach(), 3)
    likelihood = Likelihood(factor, rough_of(lower, 0.25), rows, 400)
    scoring = Scoring(likelihood, lower, stiffness, 400)
    assert likelihood.value == pytest.approx(value.item())
    assert scoring.penalty(lower) == pytest.approx(penalty.item())
    assert_close(2 * (scoring.gradient + scoring.penalty_gradient()), to_band(gradient, 3))


def test_freedom_runs_from_every_entry_to_one_per_diagonal():
    lower = to_band(torch.ones(40, 40, dtype=torch.float64), 2) * torch.tensor([[1], [0.4], [0.2]])
    likelihood = Likelihood(randn(40, 1), rough_of(lower, 0.1), randn(9, 40), 9)
    free, stiff = (Scoring(likelihood, lower, lower.new_full((3,), s), 9) for s in (1e-9, 1e7))
    assert free.lag_freedom.tolist() == pytest.approx([40, 39, 38], abs=1e-3)
    assert stiff.lag_freedom.tolist() == pytest.approx([1, 1, 1], abs=1e-3)


@pytest.mark.parametrize("moments", [drawn_moments, expected_moments])
def test_filling_gaps_under_the_truth_keeps_the_covariance(moments):
    rough, factor = rough_of(to_band(lower_triangle(12, 2), 2), 0.1), randn(12, 2, seed=1)
    truth = factor @ factor.T + to_dense(rough.band)
    curves = randn(20_000, 12, seed=2) @ torch.linalg.cholesky(truth).T
    curves[randn(20_000, 12, seed=3) > 0] = torch.nan
    rows = moments(curves, torch.zeros_like(truth[0]), factor, rough).root
    assert (rows.T @ rows - truth).norm() < 0.03 * truth.norm()
