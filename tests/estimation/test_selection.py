"""The criterion against dense algebra, the folds, and what the search finds."""

import pytest
import torch
from support import covariance_of, randn, random_banded, relative_error, with_gaps
from torch.testing import assert_close

from torchfda import BandedLowRankCovariance
from torchfda._estimation import Sample
from torchfda._estimation.moments.offband import trim_band
from torchfda._estimation.selection import Model, folds_of
from torchfda._estimation.selection.criterion import HiddenGaps, SparseGaps, _masks
from torchfda._estimation.selection.folds import with_surrogate_curves
from torchfda._estimation.selection.rank_tests import generous_bandwidth
from torchfda._estimation.selection.stationary import MovingAverages
from torchfda._gaussian import RoughCovariance
from torchfda._linalg import to_band
from torchfda.datasets import simulate


def sample_of(curves):
    return Sample.of_curves(curves, torch.linspace(0, 1, curves.shape[1]).double())


def kriging_errors(covariance, centred, channels):
    masks = _masks(centred, channels)
    sums = torch.zeros(len(masks), len(centred), channels).double()
    for pattern, mask in enumerate(masks):
        for index, curve in enumerate(centred):
            seen = ~mask & ~curve.isnan()
            weights = torch.linalg.solve(covariance[seen][:, seen], curve[seen])
            errors = (curve - covariance[:, seen] @ weights).nan_to_num() * mask
            sums[pattern, index] = errors.view(-1, channels).square().sum(0)
    return sums


@pytest.mark.parametrize(("size", "channels"), [(30, 1), (30, 2), (54, 2), (260, 1), (700, 1)])
def test_the_errors_of_every_rank_are_those_of_dense_kriging(size, channels):
    rough, factor, mean = random_banded(size, 3), randn(size, 3, seed=1), randn(size, seed=2)
    curves, scalings = randn(2, size, seed=3), [randn(rank).exp() for rank in (0, 1, 3)]
    model = Model(mean, factor, RoughCovariance(to_band(rough, 3)))
    found = HiddenGaps(curves, channels, curves).squared_errors(model, scalings)
    for errors, scaling in zip(found, scalings, strict=True):
        columns = factor[:, : len(scaling)] * scaling
        assert_close(errors, kriging_errors(rough + columns @ columns.T, curves - mean, channels))


@pytest.mark.parametrize("channels", [1, 2])
def test_the_errors_in_sparse_curves_are_those_of_dense_kriging(channels):
    rough, factor, mean = random_banded(30, 3), randn(30, 3, seed=1), randn(30, seed=2)
    curves = with_gaps(randn(6, 30, seed=3), 0.7)
    model = Model(mean, factor, RoughCovariance(to_band(rough, 3)))
    found = SparseGaps(curves, channels).squared_errors(model)[0]
    expected = kriging_errors(rough + factor @ factor.T, curves - mean, channels)
    assert_close(found.sort(1).values, expected.sort(1).values)


@pytest.mark.parametrize("channels", [None, 2])
def test_the_stationary_estimate_finds_a_moving_average_beneath_strong_components(channels):
    truth = simulate("A", 4000, 120, channels=channels, delta=0.1, noise_variance=0.05)
    curves, rough = truth.curves, truth.rough + truth.noise
    if channels:
        curves, rough = curves.mT.flatten(1), rough.mT.flatten(1)
    sample = Sample.of_curves(curves, torch.linspace(0, 1, 120).double())
    band = MovingAverages(sample, 30).rough(truth.bandwidth).band
    expected = trim_band(to_band(covariance_of(rough), len(band) - 1), channels or 1)
    assert relative_error(band, expected) < 0.25


@pytest.mark.parametrize("scenario", "ADH")
def test_the_generous_bandwidth_holds_the_true_one(scenario):
    truth = simulate(scenario, 300, 200, rank=5, delta=0.05, noise_variance=0.05)
    assert truth.bandwidth <= generous_bandwidth(sample_of(truth.curves), 50) < 50


def test_folds_cover_every_curve_once_and_keep_repeats_together():
    curves = randn(20, 30).cumsum(1).repeat(3, 1) + 0.05 * randn(60, 30, seed=1)
    folds = folds_of(sample_of(curves), 60)
    assert torch.cat([fold.rows for fold in folds]).sort().values.tolist() == list(range(60))
    assert sum(len(set((fold.rows % 20).tolist())) for fold in folds) == 20
    assert all(len(fold.rows) + fold.training.n_curves == 60 for fold in folds)


def test_surrogate_curves_have_the_given_moments():
    for count in (12, 200):
        given = sample_of(randn(count, 20).cumsum(1))
        surrogate = with_surrogate_curves(Sample(given.grid, given.mean, given.covariance, count))
        assert_close(surrogate.mean, given.mean)
        assert_close(surrogate.covariance.dense(), given.covariance.dense())


@pytest.mark.parametrize("share", [0, 0.8])
def test_neither_the_order_of_the_curves_nor_rounding_moves_the_fit(share):
    curves = with_gaps(simulate("B", 120, 30, rank=2, noise_variance=0.05).curves, share)
    first, second = (
        BandedLowRankCovariance(30).fit(x)
        for x in (curves, curves[randn(120).argsort()].float().double())
    )
    assert (first.rank, first.bandwidth) == (second.rank, second.bandwidth)
    assert relative_error(second.covariance(), first.covariance()) < 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_repeats_do_not_pass_for_components_or_narrow_the_intervals(seed):
    curves = simulate("A", 260, 60, rank=2, delta=0.1, noise_variance=0.05, seed=seed).curves
    thrice = curves[:60].repeat(3, 1) + 0.01 * randn(180, 60)
    model, gappy = BandedLowRankCovariance(60).fit(thrice), with_gaps(curves[60:], 0.2)
    lower, upper = model.conditional(gappy).interval()
    assert model.rank == 2
    assert ((lower < curves[60:]) & (curves[60:] < upper))[gappy.isnan()].double().mean() > 0.92
    assert (model.outliers(curves[60:]).rough < 0.01).double().mean() < 0.04


def test_components_that_fade_without_end_are_predicted_and_covered():
    curves = randn(250, 120).cumsum(1).cumsum(1).cumsum(1)
    model, test = BandedLowRankCovariance(120).fit(curves[:50]), curves[50:]
    covariance = covariance_of(curves[:50])
    ridges = [(covariance + 10.0**power * torch.eye(120)).inverse() for power in range(-5, 4)]
    centred = test - curves[:50].mean(0)
    for gap in (slice(50, 55), slice(45, 75)):
        gappy = test.clone()
        gappy[:, gap] = torch.nan
        law = model.conditional(gappy)
        tuned = min(torch.linalg.solve(x[gap, gap], (centred @ x)[:, gap].T).norm() for x in ridges)
        lower, upper = law.interval()
        assert (law.mean - test).norm() < 1.2 * tuned
        assert ((lower < test) & (test < upper))[:, gap].double().mean() > 0.88


def test_local_functions_on_a_long_grid_do_not_pass_for_components():
    curves = simulate("D", 300, 400, delta=0.1, noise_variance=0.05).curves
    assert BandedLowRankCovariance(400).fit(curves, progress=False).rank == 3


@pytest.mark.parametrize("scenario", "DEH")
def test_a_rough_part_without_noise_does_not_pass_for_components(scenario):
    truth = simulate(scenario, 300, 100, delta=0.1, seed=2)
    model = BandedLowRankCovariance(100).fit(truth.curves)
    assert model.rank in (3, 4)  # 13 components and no band would give the same covariance
    assert model.bandwidth >= truth.bandwidth


@pytest.mark.parametrize("share", [0, 0.8])
def test_a_fitted_model_holds_no_inference_tensor(share):
    curves = with_gaps(simulate("A", 80, 20, rank=2, noise_variance=0.05).curves, share)
    model = BandedLowRankCovariance(20).fit(curves)
    assert not any(x.is_inference() for x in (*model.parameters(), *model.buffers()))
    model.load_state_dict(model.state_dict())


def test_components_that_stand_in_for_a_changing_band_are_dropped():
    truth = simulate("D", 100, 12, channels=3, rank=2, delta=0.25, noise_variance=0.05)
    assert BandedLowRankCovariance(12, bandwidth=2, channels=3).fit(truth.curves).rank <= 3
