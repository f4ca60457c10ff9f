"""Intervals, draws, p-values and spikes."""

import functools
import pickle

import pytest
import torch
from scipy import stats
from support import fitted, foreign_default_device, randn, relative_error, with_gaps
from torch.testing import assert_close

from torchfda import BandedLowRankCovariance, Denoiser, ModelMismatchWarning
from torchfda.datasets import simulate


@functools.cache
def clean_case():
    sample = simulate("B", 1000, 50, delta=0.1, noise_variance=0.05, seed=3)
    return BandedLowRankCovariance(50).fit(sample.curves[:200]), sample.curves, sample.smooth


def with_spikes(curves):
    signs = randn(*curves.shape, seed=5).sign()
    return curves + 10 * curves.std() * signs * with_gaps(curves, 0.01, seed=6).isnan()


@pytest.mark.parametrize("n_curves", [20, 200])
@pytest.mark.parametrize("heavy_tails", [False, True])
def test_intervals_cover_the_gaps_of_new_curves(n_curves, heavy_tails):
    curves = clean_case()[1]
    if heavy_tails:
        curves = curves / randn(1000, 5).square().mean(1, keepdim=True).sqrt()
    model, test = BandedLowRankCovariance(50).fit(curves[:n_curves]), curves[200:]
    law = model.conditional(gappy := with_gaps(test, 0.3))
    for level in (0.5, 0.95):
        lower, upper = law.interval(level)
        assert (
            abs(((lower < test) & (test < upper))[gappy.isnan()].double().mean() - level)
            < 0.015 + 0.7 / n_curves
        )
    seen = ~gappy.isnan()
    assert_close(
        (lower[seen], upper[seen], law.stddev[seen]), (test[seen], test[seen], 0 * test[seen])
    )


def test_the_smooth_band_covers_with_fifteen_curves():
    covered = []
    for seed, scenario in enumerate("ABEH"):
        sample = simulate(scenario, 215, 40, rank=2, delta=0.1, noise_variance=0.05, seed=seed)
        parts = BandedLowRankCovariance(40).fit(sample.curves[:15]).separate(sample.curves[15:])
        covered.append((parts.smooth - sample.smooth[15:]).abs() < 1.96 * parts.smooth_std)
    assert 0.9 < torch.cat(covered).double().mean() < 0.99


def test_draws_have_the_stated_law_and_the_dense_correlation():
    model, curves = fitted()
    gappy = curves[:2].index_fill(1, torch.arange(5, 12), torch.nan)
    law = model.conditional(gappy)
    draws = law.rsample((20_000,), torch.Generator().manual_seed(0)).detach()
    assert_close(draws.mean(0), law.mean, atol=0.05, rtol=0)
    assert_close(draws.std(0), law.stddev, atol=1e-9, rtol=0.03)
    assert torch.equal(draws[0, :, :5], curves[:2, :5])
    dense = model.covariance().inverse()[5:12, 5:12].inverse()
    scale = dense.diagonal().sqrt()
    assert_close(draws[:, 0, 5:12].T.corrcoef(), dense / scale / scale[:, None], atol=0.03, rtol=0)


@pytest.mark.parametrize("leading", [(), (0,), (2, 3)])
@pytest.mark.parametrize("draws", [(), (4, 1)])
def test_results_follow_the_shape_dtype_and_device_of_the_curves(leading, draws):
    model, curves = fitted()[0], with_gaps(randn(*leading, 30)).float()
    with foreign_default_device():
        law, odd = model.conditional(curves), model.outliers(curves)
        results = [law.mean, law.stddev, *law.interval(), odd.points, model.despike(curves)]
        drawn = law.rsample(draws)
    assert {(x.shape, x.dtype) for x in results} == {(curves.shape, torch.float32)}
    assert (drawn.shape, odd.smooth.shape, odd.rough.shape) == (
        (*draws, *leading, 30),
        leading,
        leading,
    )


@pytest.mark.filterwarnings("ignore:The factor has moved")
def test_draws_and_intervals_are_differentiable():
    model, curves = fitted(12, 2, 2)

    def forward(curves):
        law = model.conditional(curves)
        return law.rsample((2,), torch.Generator().manual_seed(0)), law.stddev, law.interval(0.9)[0]

    model.forward = forward
    inputs = (
        with_gaps(curves[:3], 0.3).requires_grad_(),
        model.factor.detach().clone().requires_grad_(),
    )
    assert torch.autograd.gradcheck(
        lambda x, c: torch.func.functional_call(model, {"factor": c}, (x,)), inputs
    )


@pytest.mark.parametrize("share", [0, 0.8])
def test_p_values_of_clean_curves_are_uniform(share):
    model, curves, _ = clean_case()
    smooth, rough, points = model.outliers(gappy := with_gaps(curves[200:], share))
    assert max(stats.kstest(p_values, "uniform").statistic for p_values in (smooth, rough)) < 0.1
    assert abs(points[~gappy.isnan()].std() - 1) < 0.05


def test_the_two_p_values_tell_global_from_local_oddities():
    model, curves, smooth = clean_case()
    odd_globally = model.outliers(curves[200:] + 7 * model.factor[:, -1].detach())
    odd_locally = model.outliers(smooth[200:].lerp(curves[200:], 2.5))
    assert odd_globally.smooth.median() < 1e-4 < 0.2 < odd_globally.rough.median()
    assert odd_locally.rough.median() < 1e-4 < 0.2 < odd_locally.smooth.median()
    assert model.outliers(torch.full((50,), torch.nan))[:2] == (1, 1)


def test_despiking_removes_the_spikes_and_little_else():
    model, curves, smooth = clean_case()
    spiky = with_spikes(curves)
    spiky[0, 10:13], spiky[1, 0] = 40, -999
    despiked = model.despike(spiky)
    assert despiked[spiky != curves].isnan().all()
    assert despiked[spiky == curves].isnan().double().mean() < 1e-3
    error = relative_error(Denoiser(model, despike=True)(spiky), smooth)
    assert (
        error
        < 1.05 * relative_error(model(curves), smooth)
        < 0.6 * relative_error(model(spiky), smooth)
    )


@pytest.mark.parametrize("width", [2, 3])
def test_spikes_side_by_side_do_not_hide_in_a_very_smooth_rough_part(width):
    window = torch.hann_window(12, dtype=torch.float64)
    curves = randn(100, 71).unfold(1, 12, 1) @ window + 0.02 * randn(100, 60, seed=1)
    model = BandedLowRankCovariance(60, 1, 11).fit(curves + 3 * randn(100, 1, seed=2))
    offsets = torch.arange(60) - torch.arange(5, 45)[:, None]
    spikes = (offsets >= 0) & (offsets < width)
    assert torch.equal(model.despike(curves[:40] + 40 * spikes).isnan(), spikes)


def test_a_despiking_layer_compiles_exports_and_tracks():
    model, curves = fitted()
    layer, spiky = Denoiser(model, "both", despike=True), with_spikes(curves)
    expected = Denoiser(model, "both")(model.despike(spiky))
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for call in (layer, compiled, torch.export.export(layer, (curves,)).module()):
        assert_close(call(spiky), expected)
    assert_close(torch.vmap(layer)(spiky[:9]), expected[:9])
    expected = fitted()[0].partial_fit(model.despike(spiky)).covariance()
    Denoiser(model, despike=True, track=True)(spiky)
    assert_close(model.covariance(), expected)


def test_a_robust_fit_ignores_spikes_foreign_curves_and_a_code():
    clean, curves, smooth = clean_case()
    dirty = with_spikes(curves[:200])
    dirty[:10], dirty[50, 7] = randn(10, 50).cumsum(1), -999
    original = dirty.clone()
    errors = [
        relative_error(model(curves[200:]), smooth[200:]) ** 2
        for model in (
            clean,
            *(
                BandedLowRankCovariance(50).fit(x, robust=True, progress=False)
                for x in (curves[:200], dirty)
            ),
        )
    ]
    assert errors[1] < 1.05 * errors[0]
    assert errors[2] < 1.3 * errors[0]
    assert torch.equal(dirty, original)
    published = BandedLowRankCovariance(50, 3, 3).fit(dirty, robust=True, refine=False)
    assert relative_error(published.smooth_covariance(), clean.smooth_covariance()) < 0.25


def test_foreign_curves_do_not_hide_in_a_wider_band():
    sample = simulate("E", 600, 50, delta=0.1, noise_variance=0.05)
    train, test, walks = sample.curves[:300], sample.curves[300:], randn(15, 50).cumsum(1)
    dirty = torch.cat([walks * train.std() / walks.std(), train[15:]])
    models = (
        BandedLowRankCovariance(50).fit(dirty, robust=True),
        BandedLowRankCovariance(50).fit(train),
    )
    robust, clean = (relative_error(model(test), sample.smooth[300:]) ** 2 for model in models)
    assert robust < 1.3 * clean


@pytest.mark.parametrize("dirt", ["spikes", "code", "row of codes"])
@pytest.mark.parametrize("refine", [False, True])
def test_a_plain_fit_warns_of_gross_outliers(dirt, refine):
    curves = clean_case()[1][:200].clone()
    if dirt == "spikes":
        curves = with_spikes(curves)
    else:
        curves[3, 7 if dirt == "code" else slice(None)] = -999
    with pytest.warns(ModelMismatchWarning, match="robust=True"):
        BandedLowRankCovariance(50, 3, 3).fit(curves, refine=refine)


def test_outliers_of_an_unrefined_fit_come_with_a_warning():
    model, curves = fitted(refine=False)
    with pytest.warns(UserWarning, match="refine=True"):
        model.outliers(curves)


@pytest.mark.parametrize("share", [0, 0.8])
def test_flat_p_values_are_uniform_but_for_frozen_curves(share):
    model, curves, _ = clean_case()
    gappy = with_gaps(curves[200:], share)
    assert stats.kstest(model.outliers(gappy).flat, "uniform").statistic < 0.12
    frozen = (0 * gappy + curves[200:, :1])[(~gappy.isnan()).sum(1) > 7]
    assert model.outliers(frozen + 1e-3 * randn(*frozen.shape)).flat.max() < 1e-3
    assert model.outliers(torch.full((50,), torch.nan)).flat == 1


def test_a_frozen_channel_shows_among_calm_curves_also_after_training_on_some():
    curves = randn(1200, 3, 20).cumsum(2) * (randn(1200, 3, 1, seed=1) / 2).exp()
    curves[:, 1] *= 1e3
    curves[:20, 2] = 4.0
    model = BandedLowRankCovariance(20, 6, 2, channels=3).fit(curves[:250])
    loaded = BandedLowRankCovariance(20, channels=3)
    loaded.load_state_dict(model.state_dict())
    odd = loaded.outliers(curves)
    assert odd.flat[:20].max() < 0.005
    assert 0.02 < (odd.flat[250:] < 0.05).double().mean() < 0.1
    assert len(odd) == 3
    assert torch.equal(pickle.loads(pickle.dumps(odd)).flat, model.outliers(curves).flat)


def test_an_update_that_keeps_b_keeps_the_report_stale():
    model, curves = fitted()
    model.partial_fit(curves)
    model.factor.data *= 1.5
    band = model.rough_band.clone()
    assert model.partial_fit(curves[:2]).report.stale
    assert torch.equal(model.rough_band, band)
    assert not model.partial_fit(curves).report.stale
