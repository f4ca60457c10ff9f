import pytest
import torch
from support import band_mask, randn
from torch.testing import assert_close

from torchfda._estimation.likelihood.complete import ComplexityPenalty, Likelihood
from torchfda._estimation.likelihood.estimate import rough_of
from torchfda._estimation.likelihood.expectation import drawn_moments, expected_moments
from torchfda._estimation.likelihood.scoring import Scoring
from torchfda._estimation.likelihood.sparse import SeenValues, SparseLikelihood
from torchfda._estimation.likelihood.tying import Tying
from torchfda._linalg.band import to_band, to_dense


def lower_triangle(n_points, bandwidth):
    lower = (0.2 * randn(n_points, n_points) * band_mask(n_points, bandwidth)).tril()
    return lower + torch.eye(n_points)


def scoring_of(likelihood, lower, stationarity, n_curves):
    return Scoring(Tying(lower, 1, 1e6, 1e6), likelihood.bands()[0], lower, stationarity, n_curves)


@pytest.mark.parametrize("n_points", [25, 300])
def test_objective_and_gradient_match_dense_autograd(n_points):
    dense = lower_triangle(n_points, 3).requires_grad_()
    factor, rows = randn(n_points, 2, seed=1), randn(9, n_points, seed=2) / 3
    stationarity, detail = (
        torch.tensor([1.0, 2.0, 3.0, 4.0], dtype=torch.float64),
        randn(n_points, 1),
    )
    rough = dense @ dense.T + 0.25 * torch.eye(n_points)
    sigma = factor @ factor.T + rough
    value = sigma.logdet() + torch.linalg.solve(sigma, rows.T @ rows).trace()
    value = (
        value
        + 0.05 * (sigma.logdet() - rough.logdet())
        + (detail.T @ rough.inverse() @ detail).sum()
    )
    value = value - 0.02 * rough.logdet()
    squares = [400 * stationarity[d] * dense.diagonal(-d).diff().square() for d in range(4)]
    penalty = 3 / 400 * (torch.cat(squares) / 2).log1p().sum()
    (gradient,) = torch.autograd.grad(value + penalty, dense)

    lower = to_band(dense.detach(), 3)
    likelihood = Likelihood(
        factor, rough_of(lower, 0.25), rows, ComplexityPenalty(0.02, 0.05, detail)
    )
    scoring = scoring_of(likelihood, lower, stationarity, 400)
    assert likelihood.value == pytest.approx(value.item())
    assert scoring.penalty(scoring.start) == pytest.approx(penalty.item())
    half = scoring.tying.gradient(likelihood.bands()[1], lower) + scoring.penalty_gradient(
        scoring.start
    )
    assert_close(2 * scoring.tying.entries(half), to_band(gradient, 3))


@pytest.mark.parametrize("channels", [1, 3])
def test_tied_parameters_have_the_gradient_of_their_entries(channels):
    size, n_values = 9 * channels, 25 * channels
    tying = Tying(torch.zeros(size, n_values, dtype=torch.float64), channels, 12, 100)
    assert 1 < tying.cell < 25
    assert len(tying.knots) < size
    parameters = (randn(*tying.free.shape) * tying.free).requires_grad_()
    lower, of_band = tying.entries(parameters), to_band(randn(n_values, n_values, seed=1), size - 1)
    root = to_dense(lower).tril()
    (gradient,) = torch.autograd.grad((to_dense(of_band) * (root @ root.T)).sum(), parameters)
    assert_close(2 * tying.gradient(of_band, lower), gradient * tying.free)
    assert_close(tying.parameters(lower), parameters)
    times = torch.arange(n_values) // channels
    assert not (root @ root.T)[(times[:, None] - times).abs() > 8].any()


def test_the_sparse_likelihood_and_its_gradients_match_dense_autograd():
    curves = randn(40, 30, seed=1).masked_fill(
        randn(40, 30, seed=2) > randn(40, 1) - 0.5, torch.nan
    )
    curves = curves[~curves.isnan().all(1)]
    band = rough_of(to_band(lower_triangle(30, 2), 2), 0.1).band.requires_grad_()
    columns = randn(30, 3, seed=3).requires_grad_()
    mean, factor = columns[:, 0], columns[:, 1:]
    sigma, total = factor @ factor.T + to_dense(band), 0
    for curve, seen in zip(curves, ~curves.isnan(), strict=True):
        block, centred = sigma[seen][:, seen], (curve.nan_to_num() - mean)[seen]
        total = total + (block.logdet() + centred @ block.inverse() @ centred) / len(curves)
    expected = torch.autograd.grad(total, (columns, band))
    with torch.no_grad():
        likelihood = SparseLikelihood(SeenValues(curves), mean, factor, band)
        of_columns, of_band = likelihood.gradients()
    assert likelihood.deviance == pytest.approx(total.item())
    assert_close((2 * of_columns, of_band * torch.tensor([[1], [2], [2]])), expected)


def test_degrees_of_freedom_run_from_every_entry_to_one_per_diagonal():
    lower = to_band(torch.ones(40, 40, dtype=torch.float64), 2) * torch.tensor([[1], [0.4], [0.2]])
    likelihood = Likelihood(randn(40, 1), rough_of(lower, 0.1), randn(9, 40))
    weak, strong = (scoring_of(likelihood, lower, lower.new_full((3,), s), 9) for s in (1e-9, 1e7))
    assert weak.dof()[0].tolist() == pytest.approx([40, 39, 38], abs=1e-3)
    assert strong.dof()[0].tolist() == pytest.approx([1, 1, 1], abs=1e-3)


@pytest.mark.parametrize("moments", [drawn_moments, expected_moments])
def test_filling_gaps_under_the_truth_keeps_the_covariance(moments):
    rough, factor = rough_of(to_band(lower_triangle(12, 2), 2), 0.1), randn(12, 2, seed=1)
    truth = factor @ factor.T + to_dense(rough.band)
    curves = randn(20_000, 12, seed=2) @ torch.linalg.cholesky(truth).T
    curves[randn(20_000, 12, seed=3) > 0] = torch.nan
    rows = moments(curves, torch.zeros_like(truth[0]), factor, rough).root
    assert (rows.T @ rows - truth).norm() < 0.03 * truth.norm()
