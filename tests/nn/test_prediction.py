import numpy as np
import pytest
import torch
from support import fitted, randn, relative_error, with_gaps
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from torchfda import BandedLowRankCovariance
from torchfda._gaussian import RoughCovariance
from torchfda._gaussian.restriction import FewGaps, FewSeen, MaskedBand, NoGaps, restrictions
from torchfda.datasets import simulate

pytestmark = pytest.mark.filterwarnings("ignore:The projected B", "ignore:The factor has moved")


def awkward_gaps(curves):
    curves = torch.cat(
        [curves[:2], with_gaps(curves[2:6]), with_gaps(curves[6:8], 0.9), curves[:2]]
    )
    curves[-1], curves[-2, 5:15] = torch.nan, torch.nan
    return curves


@pytest.mark.parametrize(
    ("n_points", "rank", "bandwidth"), [(30, 2, 3), (30, 0, 0), (300, 0, 2), (300, 3, 9)]
)
@pytest.mark.parametrize("refine", [False, True])
def test_conditioning_matches_dense_gaussian_formulas(n_points, rank, bandwidth, refine):
    model, curves = fitted(n_points, rank, bandwidth, refine)
    curves, low_rank, total = awkward_gaps(curves), model.smooth_covariance(), model.covariance()
    model.calibration_scalars.zero_()  # the formulas take the model as known
    model.function_variance.zero_()
    law, residuals = model.conditional(curves), model.outliers(curves).points
    parts, imputed, log_prob = model.separate(curves), model.impute(curves), model.log_prob(curves)
    for row, curve in enumerate(curves):
        seen = ~curve.isnan()
        inverse = total[seen][:, seen].inverse()
        weighted = inverse @ (curve - model.mean)[seen]
        variance = low_rank - low_rank[:, seen] @ inverse @ low_rank[seen]
        assert_close(parts.smooth[row], model.mean + low_rank[:, seen] @ weighted)
        assert_close(parts.smooth_std[row] ** 2, variance.diagonal())
        assert_close(imputed[row], model.mean + total[:, seen] @ weighted)
        assert torch.equal(imputed[row, seen], curve[seen])
        assert_close(residuals[row, seen], weighted / inverse.diagonal().sqrt())
        # Of a Student law with 30 degrees of freedom.
        scale = (30 + weighted @ (curve - model.mean)[seen]) / (28 + seen.sum())
        variance = scale * (total - total[:, seen] @ inverse @ total[seen]).diagonal() * ~seen
        assert_close(law.stddev[row] ** 2, variance, rtol=1e-5, atol=0)
        if seen.any():
            gaussian = MultivariateNormal(model.mean[seen], total[seen][:, seen])
            assert_close(log_prob[row], gaussian.log_prob(curve[seen]))
        else:
            assert abs(log_prob[row]) < 1e-8
    assert_close(law.mean, imputed)
    assert_close(model(curves), parts.smooth)
    assert_close(model(curves[:2]), parts.smooth[:2])
    assert_close(parts.smooth + parts.rough, imputed)


@pytest.mark.parametrize("leading", [(), (0,), (5,), (2, 3)])
@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
def test_output_follows_the_shape_and_dtype_of_the_input(leading, dtype):
    model, _ = fitted()
    curves = randn(*leading, 30).to(dtype)
    outputs = [model(curves), model.impute(curves), model.log_prob(curves), *model.separate(curves)]
    assert [output.shape[len(leading) :] for output in outputs] == [
        (30,), (30,), (), (30,), (30,), (2,), (30,)
    ]  # fmt: skip
    assert {(output.shape[: len(leading)], output.dtype) for output in outputs} == {
        (leading, dtype)
    }


@pytest.mark.parametrize("method", ["forward", "separate", "impute", "log_prob"])
@pytest.mark.parametrize(
    ("route", "share"), [(NoGaps, 0), (FewGaps, 0.1), (FewSeen, 0.9), (MaskedBand, 0.5)]
)
def test_gradients_match_finite_differences(method, route, share):
    model, curves = fitted(200, 2, 3)
    curves = with_gaps(curves[:3], share)
    taken = restrictions(RoughCovariance(model.rough_band), curves.isnan())
    assert {type(restricted) for _, restricted in taken} == {route}
    if method != "forward":
        model.forward = getattr(model, method)

    def call(curves, factor):
        return torch.func.functional_call(model, {"factor": factor}, (curves,))

    factor = model.factor.detach().clone()
    inputs = curves.requires_grad_(), factor.requires_grad_()
    assert torch.autograd.gradcheck(call, inputs, fast_mode=True)


def test_score_gradients_are_finite_at_tied_eigenvalues():
    model, curves = fitted()
    model.factor.data = torch.eye(30, 2, dtype=torch.float64)
    model.separate(curves).scores.square().sum().backward()
    assert model.factor.grad.isfinite().all()


def test_samples_have_the_models_law_and_follow_the_generator():
    model, _ = fitted(200, 2, 3)
    draws = model.sample(20_000, torch.Generator().manual_seed(0)).detach()
    white = torch.linalg.solve_triangular(
        torch.linalg.cholesky(model.covariance()), (draws - model.mean).T, upper=False
    )
    assert (white @ white.T / 20_000 - torch.eye(200)).abs().max() < 0.05
    assert torch.equal(*(model.sample(3, torch.Generator().manual_seed(1)) for _ in range(2)))


@pytest.mark.parametrize("even", [True, False])
def test_components_are_eigenpairs_of_the_operators(even):
    curves = simulate("A", 100, 40).curves
    grid = None if even else (0.1 + randn(40).abs()).cumsum(0)
    model = BandedLowRankCovariance(40, 3, 3, grid=grid).fit(curves)
    weights = torch.tensor(np.gradient(model.grid.numpy()))
    for found, covariance in [
        (model.smooth_components(), model.smooth_covariance()),
        (model.rough_components(4), model.rough_covariance()),
    ]:
        values, functions, ratio = found
        operator = covariance * weights
        assert_close(functions @ operator.T, values[:, None] * functions)
        assert_close(functions * weights @ functions.T, torch.eye(len(values)).double())
        spectrum = torch.linalg.eigvals(operator).real.sort(descending=True).values
        assert_close(values, spectrum[: len(values)])
        assert_close(ratio, values / spectrum.sum())
        assert (functions.amax(1) >= -0.999 * functions.amin(1)).all()
    parts, functions = model.separate(curves), model.smooth_components().eigenfunctions
    assert_close(parts.scores, (parts.smooth - model.mean) * weights @ functions.T)


def test_smooth_functions_can_be_read_between_grid_points_and_smoothed_afterwards():
    coarse, fine = (simulate("D", 2, n_points, rank=1, delta=0.1) for n_points in (40, 120))
    model = BandedLowRankCovariance(40, 1, 4).fit_covariance(coarse.covariance(), refine=False)
    between = model.smooth_components(fine.grid).eigenfunctions
    assert relative_error(between, fine.eigenfunctions) < 1e-3

    model.fit(simulate("D", 100, 40, rank=1, noise_variance=1).curves, refine=False)
    raw, smoothed = (model.smooth_components(smoothing=s).eigenfunctions.abs() for s in (0, 0.4))
    truth = coarse.eigenfunctions.abs()
    assert relative_error(smoothed, truth) < 0.6 * relative_error(raw, truth)
