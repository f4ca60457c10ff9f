"""Several channels, against dense formulas on `curves.flatten(-2)` and against one channel."""

import copy
import functools

import cvxpy
import onnxruntime
import pytest
import torch
from support import (
    LargestTensor,
    covariance_of,
    fitted,
    foreign_default_device,
    randn,
    relative_error,
    unchanged,
    with_gaps,
)
from torch import nn
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from torchfda import (
    BandedLowRankCovariance,
    Denoiser,
    FunctionalLinear,
    masked_covariance_loss,
    scree,
)

UNITS = torch.tensor([[1e-4], [1.0], [1e5]], dtype=torch.float64)

pytestmark = pytest.mark.filterwarnings("ignore:The projected B")


def beyond_band(n_points, bandwidth):
    times = torch.arange(n_points).repeat(3)
    return (times[:, None] - times).abs() > bandwidth


@functools.cache
def population(n_points):
    """Two shared waves, and a moving average of order 1 that mixes three channels."""
    angles = 6 * torch.linspace(0, 1, n_points, dtype=torch.float64) + randn(3, 1)
    factor = torch.stack([angles.sin(), (2 * angles).cos() / 2], -1).flatten(0, 1)
    eye = torch.eye(n_points, dtype=torch.float64)
    root = torch.kron(torch.eye(3) + 0.4 * randn(3, 3, seed=1), eye) / 2
    root += torch.kron(0.15 * randn(3, 3, seed=2), eye.roll(1, 0).tril())
    return factor, root


def drawn(n_curves, n_points=20, seed=0):
    factor, root = population(n_points)
    smooth = randn(n_curves, 2, seed=seed) @ factor.T
    curves = smooth + randn(n_curves, 3 * n_points, seed=seed + 100) @ root.T
    return curves.view(-1, 3, n_points) + 2, smooth.view(-1, 3, n_points) + 2


@functools.cache
def _joint(n_points, refine):
    return BandedLowRankCovariance(n_points, 2, 1, channels=3).fit(
        drawn(150, n_points)[0], refine=refine
    )


def joint(n_points=20, refine=True):
    return copy.deepcopy(_joint(n_points, refine))


def test_the_automatic_fit_finds_its_settings_and_comes_near_the_oracle():
    model, (curves, smooth) = (
        BandedLowRankCovariance(20, channels=3).fit(drawn(300)[0]),
        drawn(500, seed=1),
    )
    assert (model.rank, model.bandwidth) == (2, 1)
    factor, root = population(20)
    gain = torch.linalg.solve(factor @ factor.T + root @ root.T, factor @ factor.T)
    oracle = ((curves - 2).flatten(1) @ gain).view_as(curves) + 2
    assert relative_error(model(curves), smooth) ** 2 < 1.25 * relative_error(oracle, smooth) ** 2


@pytest.mark.parametrize("n_points", [20, 100])
@pytest.mark.parametrize("refine", [False, True])
def test_conditioning_matches_dense_formulas_with_a_whole_channel_missing(n_points, refine):
    model, curves = joint(n_points, refine), with_gaps(drawn(3, n_points, seed=1)[0])
    curves[0, 1], curves[1] = torch.nan, with_gaps(curves[1], 0.9)
    total, mean = model.covariance(), model.mean.flatten()
    assert not model.rough_covariance()[beyond_band(n_points, 1)].any()
    parts, law, points = (
        model.separate(curves),
        model.conditional(curves),
        model.outliers(curves).points,
    )
    for row, curve in enumerate(curves.flatten(1)):
        seen = ~curve.isnan()
        inverse = total[seen][:, seen].inverse()
        pull = inverse @ (curve - mean)[seen]
        assert_close(parts.smooth[row].flatten(), mean + model.smooth_covariance()[:, seen] @ pull)
        assert_close(law.mean[row].flatten(), mean + total[:, seen] @ pull)
        expected = MultivariateNormal(mean[seen], total[seen][:, seen]).log_prob(curve[seen])
        assert_close(model.log_prob(curves)[row], expected)
        variance = (total - total[:, seen] @ inverse @ total[seen]).diagonal()
        for ratios in (
            law.stddev[row].flatten()[~seen] ** 2 / variance[~seen],
            points[row].flatten()[seen] / pull * inverse.diagonal().sqrt(),
        ):
            assert ratios.std() < 1e-4 * ratios.mean()


@pytest.mark.parametrize(("n_points", "share"), [(20, 0), (100, 0), (100, 0.1)])
def test_the_loss_leaves_out_the_band_in_time_alone(n_points, share):
    model, curves = joint(n_points), with_gaps(drawn(30, n_points, seed=1)[0], share)
    units = model.channel_scale[:, None]
    rows, factor = (
        ((curves - curves.nanmean(0)) / units).flatten(1),
        model.factor / units[..., None],
    )
    seen = (~rows.isnan()).double()
    covariance = rows.nan_to_num().T @ rows.nan_to_num() / (seen.T @ seen)
    squares = (covariance - factor.flatten(0, 1) @ factor.flatten(0, 1).T).square()
    weights = seen.T @ seen * beyond_band(n_points, 1)
    losses = model.loss(curves), (weights * squares).sum() / weights.sum()
    assert_close(*losses)
    assert_close(*(torch.autograd.grad(loss, model.factor) for loss in losses))
    assert_close(
        masked_covariance_loss(factor, covariance, 1), squares[beyond_band(n_points, 1)].mean()
    )
    if share == 0:
        assert_close(model.covariance_loss(covariance_of(curves.flatten(1))), losses[0])


@pytest.mark.parametrize("optimizer", ["lbfgs", "adam"])
def test_the_published_estimator_recovers_a_population(optimizer):
    factor, root = population(20)
    model = BandedLowRankCovariance(20, 2, 1, channels=3)
    model.fit_covariance(factor @ factor.T + root @ root.T, optimizer=optimizer, refine=False)
    assert relative_error(model.smooth_covariance(), factor @ factor.T) < 1e-3
    assert relative_error(model.rough_covariance(), root @ root.T) < 1e-2


def test_the_published_rough_part_is_the_projection_that_a_conic_solver_finds():
    curves = drawn(8, 12)[0]
    model = BandedLowRankCovariance(12, 1, 1, channels=3).fit(curves, refine=False)
    units = model.channel_scale.repeat_interleave(12)
    left = (covariance_of(curves.flatten(1)) - model.smooth_covariance()) / units / units[:, None]
    matrix = cvxpy.Variable((36, 36), PSD=True)
    banded = cvxpy.multiply(beyond_band(12, 1).double().numpy(), matrix) == 0
    cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(matrix - left.numpy())), [banded]).solve(
        "CLARABEL"
    )
    assert (
        relative_error(
            model.rough_covariance() / units / units[:, None], torch.tensor(matrix.value)
        )
        < 5e-3
    )


@pytest.mark.parametrize("how", ["automatic", "published", "covariance", "stream", "sparse"])
def test_the_units_of_each_channel_do_not_matter(how):
    curves = with_gaps(drawn(120)[0], {"covariance": 0, "sparse": 0.8}.get(how, 0.05))

    def results(units):
        model, scaled = (
            BandedLowRankCovariance(20, *[] if how == "automatic" else [2, 1], channels=3),
            curves * units,
        )
        if how == "covariance":
            model.fit_covariance(
                covariance_of(scaled.flatten(1)), n_curves=120, mean=scaled.mean(0)
            )
        elif how != "stream":
            model.fit(scaled, refine=how != "published", progress=False)
        for batch in scaled.split(40):
            model.partial_fit(batch)
        smooth, _, scores, deviation = model.separate(scaled)
        return (
            smooth / units,
            scores,
            deviation / units,
            model.loss(scaled),
            *model.outliers(scaled),
        )

    assert_close(results(UNITS), results(1), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("settings", [(), (2, 3)])
def test_one_channel_gives_the_numbers_of_none(settings):
    curves = with_gaps(fitted()[1], 0.05)

    def results(curves, **options):
        model = (
            BandedLowRankCovariance(30, *settings, **options).fit(curves).partial_fit(curves[:9])
        )
        parts = *model.separate(curves), *model.outliers(curves), *model.smooth_components()
        more = (
            model.conditional(curves).stddev,
            model.loss(curves),
            model.covariance(),
            Denoiser(model, "both")(curves),
        )
        return [x.flatten() for x in (*parts, *more)]

    assert_close(results(curves[:, None], channels=1), results(curves), rtol=1e-9, atol=1e-9)


def test_components_are_those_of_weighted_multivariate_fpca():
    curves = drawn(150)[0] * UNITS
    model = BandedLowRankCovariance(20, 2, 1, channels=3).fit(curves)
    weights = (model.channel_scale**-2).repeat_interleave(20) / 20
    for (values, functions, _), covariance in [
        (model.smooth_components(), model.smooth_covariance()),
        (model.rough_components(3), model.rough_covariance()),
    ]:
        flat = functions.flatten(1)
        assert_close(flat * weights @ flat.T, torch.eye(len(flat)).double())
        assert_close(flat * weights @ covariance, values[:, None] * flat)
    parts, functions = model.separate(curves), model.smooth_components().eigenfunctions
    assert_close(model.mean + torch.tensordot(parts.scores, functions, 1), parts.smooth)
    assert model.smooth_components([0.2, 0.3], smoothing=0.1).eigenfunctions.shape == (2, 3, 2)
    assert scree(curves, 1, 3, channels=3).rank_by_threshold(0.005) == 2


def test_samples_have_the_models_law():
    model = joint()
    draws = model.sample(20_000, torch.Generator().manual_seed(0)).detach()
    assert relative_error(covariance_of(draws.flatten(1)), model.covariance()) < 0.03
    assert_close(draws.mean(0), model.mean, atol=0.05, rtol=0)
    assert model.conditional(with_gaps(draws[:2])).rsample((5,)).shape == (5, 2, 3, 20)


@pytest.mark.parametrize("n_points", [20, 100])
@pytest.mark.parametrize("start", [None, True])
def test_a_tracking_layer_learns_from_a_stream_and_resumes(n_points, start):
    model = joint(n_points) if start else BandedLowRankCovariance(n_points, 2, 1, channels=3)
    layer, (curves, smooth) = Denoiser(model, track=True), drawn(600, n_points, seed=1)
    for batch in with_gaps(curves, 0.02).split(100):
        layer(batch)
    assert relative_error(model(curves), smooth) < 1.1 * relative_error(
        joint(n_points, bool(start))(curves), smooth
    )
    fresh = BandedLowRankCovariance(n_points, channels=3)
    fresh.load_state_dict(model.state_dict())
    assert_close(fresh.partial_fit(curves)(curves), model.partial_fit(curves)(curves))


def test_a_layer_ahead_of_a_convolution_trains_compiles_and_exports(tmp_path):
    model, curves = joint(), drawn(8, seed=1)[0]
    layer = Denoiser(model, "both", trainable=True)
    network = nn.Sequential(
        layer, nn.Conv1d(6, 2, 3, padding=1), FunctionalLinear(20, channels=2)
    ).double()
    assert_close(layer(curves), torch.cat(model.separate(curves)[:2], 1))
    torch.compiler.reset()
    compiled, gappy = torch.compile(network, fullgraph=True, backend="aot_eager"), with_gaps(curves)
    assert_close(
        *(torch.autograd.grad(call(gappy).sum(), model.factor) for call in (compiled, network))
    )
    assert_close(torch.export.export(network, (curves,)).module()(gappy), network(gappy))
    assert_close(torch.vmap(layer)(gappy), layer(gappy))
    network, curves = network.float().eval(), curves.float()
    torch.onnx.export(
        network, (curves,), tmp_path / "net.onnx", input_names=["x"], dynamo=True, verbose=False
    )
    session = onnxruntime.InferenceSession(
        tmp_path / "net.onnx", providers=["CPUExecutionProvider"]
    )
    assert_close(torch.from_numpy(session.run(None, {"x": curves.numpy()})[0]), network(curves))


def test_a_spike_in_a_small_channel_is_found_and_kept_out_of_a_fit():
    curves, smooth = drawn(150)
    dirty = (curves * UNITS).index_put(
        (torch.arange(20), torch.tensor(0), torch.arange(20)), 30 * UNITS[0, 0]
    )
    model = BandedLowRankCovariance(20, 2, 1, channels=3).fit(dirty, robust=True)
    assert torch.equal(model.despike(dirty).isnan(), dirty != curves * UNITS)
    assert relative_error(model(curves * UNITS) / UNITS, smooth) < 1.05 * relative_error(
        joint()(curves), smooth
    )


@pytest.mark.parametrize("weights", [(0, 0), (1, 0), (2, -3)], ids=["constant", "repeated", "sum"])
@pytest.mark.parametrize("refine", [False, True])
def test_a_channel_that_follows_from_the_others_fits_and_is_filled(weights, refine):
    curves = drawn(200)[0]
    curves[:, 2] = 7 + weights[0] * curves[:, 0] + weights[1] * curves[:, 1]
    model = BandedLowRankCovariance(20, channels=3).fit(curves[:150], refine=refine)
    filled = model.impute(curves[150:].index_fill(1, torch.tensor(2), torch.nan))
    assert relative_error(filled[:, 2], curves[150:, 2]) < 0.01


def test_no_tensor_is_made_on_the_default_device_or_grows_with_the_square_of_the_grid():
    curves = torch.cat([drawn(20, 100, seed)[0] for seed in [0] * 12], 2) + randn(20, 3, 1200) / 5
    curves[0, 1, 5:50] = torch.nan
    with LargestTensor() as largest, foreign_default_device():
        model = BandedLowRankCovariance(1200, 2, 1, channels=3, device="cpu").fit(
            curves, progress=False
        )
        law = model.partial_fit(curves[:4]).conditional(curves[:4])
        assert all(x.isfinite().all() for x in (law.stddev, law.rsample(), model.loss(curves)))
    assert largest.size < 3600**2 / 10


BAD_CALLS = {
    r"\(\.\.\., 3, 20\).*channels come last": lambda m, x: m.fit(x.mT),
    r"\(\.\.\., 3, 20\).*got \(9, 20\)": lambda m, x: m(x[:, 0]),
    "Channels 1 have no value": lambda m, x: m.fit(x.index_fill(1, torch.tensor(1), torch.nan)),
    "point 0 of channel 2": lambda m, x: m.impute(x.index_fill(1, torch.tensor(2), torch.inf)),
    r"shape \(60, 60\)": lambda m, x: m.fit_covariance(torch.eye(20), n_curves=50),
    "at most 64.*PCA": lambda m, x: BandedLowRankCovariance(20, channels=65),
    "channels must be at least 1": lambda m, x: BandedLowRankCovariance(20, channels=0),
    "channels=None, but the module has 3": lambda m, x: m.load_state_dict(
        BandedLowRankCovariance(20).state_dict()
    ),
}


@pytest.mark.parametrize("message", BAD_CALLS)
def test_bad_input_is_named_and_changes_nothing(message):
    model = joint()
    with unchanged(model), pytest.raises((ValueError, RuntimeError), match=message):
        BAD_CALLS[message](model, drawn(9)[0])
