"""Every route of conditioning, against dense algebra on the seen points of each curve."""

import math

import pytest
import torch
from support import imitated_mps, randn, random_banded, relative_error, with_gaps
from torch.testing import assert_close

from benchmarks.routes import GAP_ROUTES
from torchfda._gaussian import (
    RoughCovariance,
    by_count,
    condition,
    dense_precision,
    gap_precisions,
    gap_variance,
    gap_variance_by,
    predictor_gain,
    standardised_residuals,
)
from torchfda._gaussian.conditioning import condition_by
from torchfda._gaussian.restriction import FewGaps, NoGaps, Restriction, restrictions
from torchfda._linalg import to_band

each_route = pytest.mark.parametrize("route", GAP_ROUTES, ids=lambda route: route.__name__)
shapes = pytest.mark.parametrize(
    ("n_points", "rank", "bandwidth"), [(9, 2, 8), (30, 0, 0), (70, 1, 3), (210, 3, 11)]
)


def problem(n_points, rank, bandwidth, shares=(0, 0.1, 0.5, 0.9, 1)):
    """C, B, curves that are zero at their gaps, and those gaps."""
    curves = torch.cat(
        [with_gaps(randn(1, n_points, seed=i), s, i + 9) for i, s in enumerate(shares)]
    )
    rough = random_banded(n_points, bandwidth)
    return randn(n_points, rank, seed=5), rough, curves.nan_to_num(), curves.isnan()


def problem_for(route, *shape):
    return problem(*shape, (0, 0)) if route is NoGaps else problem(*shape)


def seen_inverse(matrix, missing):
    """The inverse over the seen points of each curve, with zeros elsewhere, and its log det."""
    inverses, log_dets = matrix.new_zeros(len(missing), *matrix.shape), []
    for inverse, gaps in zip(inverses, missing, strict=True):
        seen = (~gaps).nonzero()
        inverse[seen, seen.T] = matrix[seen, seen.T].inverse()
        log_dets.append(matrix[seen, seen.T].logdet())
    return inverses, torch.stack(log_dets)


def schur_diagonal(matrix, missing):
    return (matrix - matrix @ seen_inverse(matrix, missing)[0] @ matrix).diagonal(0, 1, 2) * missing


def assert_is_posterior(found, factor, rough, centred, missing):
    total = factor @ factor.T + rough
    inverse, log_det = seen_inverse(total, missing)
    weighted = (inverse @ centred[..., None])[..., 0]
    distance = (weighted * centred).sum(1)
    covariance = torch.eye(factor.shape[1]) - factor.T @ inverse @ factor
    assert_close(found.latent, weighted @ factor)
    assert_close(found.latent_root @ found.latent_root.mT, covariance)
    assert_close(found.distance, distance)
    assert_close(
        -2 * found.log_prob, (~missing).double().sum(1) * math.log(2 * math.pi) + log_det + distance
    )
    assert_close(found.filled, weighted @ total)


def test_no_route_is_left_out():
    assert set(GAP_ROUTES) == set(Restriction.__subclasses__())


@each_route
@shapes
def test_a_route_restricts_the_rough_covariance(route, n_points, rank, bandwidth):
    factor, rough, centred, missing = problem_for(route, n_points, rank, bandwidth)
    restricted = GAP_ROUTES[route](to_band(rough, bandwidth), missing)
    (inverse, log_det), curves = seen_inverse(rough, missing), centred[..., None]
    assert_close(restricted.log_det().expand(len(missing)), log_det)
    assert_close(restricted.solve(factor).expand(len(missing), -1, -1), inverse @ factor)
    assert_close(restricted.solve(curves), inverse @ curves)
    assert_close(restricted.precision_diagonal() * ~missing, inverse.diagonal(0, 1, 2))
    expected = schur_diagonal(rough, missing)
    assert_close(restricted.gap_variance() * missing, expected, rtol=1e-10, atol=0)


@each_route
@shapes
def test_a_route_gives_the_posterior(route, n_points, rank, bandwidth):
    factor, rough, centred, missing = problem_for(route, n_points, rank, bandwidth)
    restricted = GAP_ROUTES[route](to_band(rough, bandwidth), missing)
    found = condition_by(restricted, factor, centred, missing, fill=True)
    assert_is_posterior(found, factor, rough, centred, missing)
    expected = schur_diagonal(factor @ factor.T + rough, missing)
    assert_close(gap_variance_by(restricted, factor) * missing, expected)


@each_route
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_route_keeps_its_digits_when_the_band_is_nearly_singular(route, unit):
    _, _, _, missing = problem_for(route, 80, 0, 4)
    root = sum(math.comb(4, d) * torch.ones(80 - d).double().diag(-d) for d in range(5))
    rough = root @ root.T + 1e-6 * torch.eye(80)
    found = GAP_ROUTES[route](to_band(unit**2 * rough, 4), missing).gap_variance() / unit**2
    for variance, gaps in zip(found.expand(missing.shape), missing, strict=True):
        expected = rough.inverse()[gaps][:, gaps].inverse().diagonal()
        assert_close(variance[gaps], expected, rtol=1e-4, atol=0)


@each_route
@pytest.mark.parametrize("n_points", [10, 60])
def test_a_route_has_the_gradients_of_finite_differences(route, n_points):
    factor, rough, centred, missing = problem_for(route, n_points, 2, 2)

    def results(factor, band, centred):
        restricted = GAP_ROUTES[route](band * (to_band(rough, 2) != 0), missing)
        found = condition_by(restricted, factor, centred * ~missing, missing, fill=True)
        return *found, gap_variance_by(restricted, factor) * missing

    inputs = [x.clone().requires_grad_() for x in (factor, to_band(rough, 2), centred)]
    assert torch.autograd.gradcheck(results, inputs, fast_mode=True)


def test_a_mixed_batch_takes_every_route_and_keeps_its_order():
    factor, dense, centred, missing = problem(
        200, 2, 3, (0.55, 0, 0.95, 0.1, 1, 0.5, 0, *[0.1] * 9)
    )
    rough = RoughCovariance(to_band(dense, 3))
    assert {type(route) for _, route in restrictions(rough, missing)} == set(GAP_ROUTES)
    found = condition(factor, rough, centred, missing, fill=True)
    assert_is_posterior(found, factor, dense, centred, missing)
    total = factor @ factor.T + dense
    assert_close(gap_variance(factor, rough, missing), schur_diagonal(total, missing))
    inverse = seen_inverse(total, missing)[0]
    expected = (inverse @ centred[..., None])[..., 0] / inverse.diagonal(0, 1, 2).sqrt()
    assert_close(standardised_residuals(factor, rough, centred, missing), expected.nan_to_num())


@pytest.mark.parametrize("plain", [False, True])
@shapes
def test_the_dense_precision_gives_the_moments_of_the_gaps(plain, n_points, rank, bandwidth):
    factor, dense, centred, missing = problem(n_points, rank, bandwidth)
    rough, total = (
        RoughCovariance(to_band(dense, bandwidth), plain=plain),
        factor @ factor.T + dense,
    )
    precision = dense_precision(factor, rough)
    assert_close(precision, total.inverse())
    assert_close(predictor_gain(factor, rough.cholesky.solve), total.inverse() @ factor)
    for rows, gaps in gap_precisions(precision, missing, by_count(missing)):
        kriging = total @ seen_inverse(total, missing[rows])[0]
        assert_close(gaps.extend(centred[rows]), (kriging @ centred[rows, :, None])[..., 0])
        assert_close(gaps.summed_covariance(), (total - kriging @ total).sum(0))


@pytest.mark.parametrize("route", [x for x in GAP_ROUTES if x is not FewGaps])  # it needs float64
def test_a_route_runs_on_mps(route):
    factor, rough, centred, missing = problem_for(route, 210, 2, 3)

    def results(factor, band, centred, missing):
        restricted = GAP_ROUTES[route](band, missing)
        filled = condition_by(restricted, factor, centred, missing, fill=True).filled
        pointwise = restricted.precision_diagonal().where(
            ~missing, gap_variance_by(restricted, factor)
        )
        return filled.cpu(), pointwise.cpu()

    inputs = factor, to_band(rough, 3), centred
    with imitated_mps():
        found = results(*(x.float().to("mps") for x in inputs), missing.to("mps"))
    assert max(map(relative_error, found, results(*inputs, missing))) < 1e-4
