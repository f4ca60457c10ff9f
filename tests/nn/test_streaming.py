import io

import numpy as np
import pytest
import torch
from support import covariance_of, randn, relative_error, unchanged, with_gaps
from torch.testing import assert_close

from torchfda import BandedLowRankCovariance, RunningCovariance
from torchfda.datasets import simulate

both_grids = pytest.mark.parametrize("n_points", [60, 300])


def stream_of(scenario, n_curves, n_points, **options):
    return simulate(
        scenario, n_curves, n_points, delta=6 / n_points, noise_variance=0.05, **options
    )


def fed(model, curves, size=32, **options):
    for batch in curves.split(size):
        model.partial_fit(batch, **options)
    return model


def assert_errors_within(ratio, streamed, batch, truth):
    for part in ("smooth_covariance", "rough_covariance"):
        errors = [
            relative_error(getattr(m, part)(), getattr(truth, part)()) for m in (streamed, batch)
        ]
        assert errors[0] < ratio * errors[1], part


def test_running_moments_are_exact_in_float32_far_from_zero():
    curves, moments = (randn(65, 8) + 1e4).float(), RunningCovariance(8)
    for batch in curves.split(32):
        moments.half().update(batch)
    assert_close(moments.covariance(), covariance_of(curves.double()).float())
    assert_close(moments.mean(), curves.mean(0))
    assert moments.n_curves == 65


@pytest.mark.parametrize("half_life", [None, 10])
def test_running_moments_with_gaps_match_numpy(half_life):
    curves, moments = with_gaps(randn(50, 6) + 100, 0.4), RunningCovariance(6, half_life)
    for batch in curves.split([1, 0, 2, 30, 17]):
        moments.update(batch)
    weights = 0.5 ** (np.arange(50)[::-1] / (half_life or np.inf))
    masked = np.ma.masked_invalid(curves.numpy())
    mean = np.ma.average(masked, 0, weights).data
    centred, seen = (masked - mean).filled(0), ~masked.mask
    assert_close(moments.mean().numpy(), mean)
    expected = (centred.T * weights) @ centred / ((seen.T * weights) @ seen)
    assert_close(moments.covariance().numpy(), expected)


def test_merging_and_reloading_running_moments_lose_nothing():
    curves = with_gaps(randn(50, 6), 0.3)
    first, second = RunningCovariance(6).update(curves[:7]), RunningCovariance(6)
    second.load_state_dict(RunningCovariance(6).update(curves[7:]).state_dict())
    assert_close(first.merge(second).covariance(), RunningCovariance(6).update(curves).covariance())
    with unchanged(first), pytest.raises(ValueError, match="infinite"):
        first.update(curves / 0)
    with pytest.raises(ValueError, match="must agree"):
        first.merge(RunningCovariance(6, half_life=3))
    with pytest.raises(RuntimeError, match="Call update"):
        RunningCovariance(6).mean()
    with pytest.raises(MemoryError, match="partial_fit"):
        RunningCovariance(100_000)


@both_grids
@pytest.mark.parametrize(("scenario", "rank", "regime"), [("A", 3, 2), ("F", 5, 1)])
def test_one_pass_comes_near_the_batch_fit(n_points, scenario, rank, regime):
    sample = stream_of(scenario, 3200, n_points, rank=rank, regime=regime)
    streamed = fed(BandedLowRankCovariance(n_points, rank, 6), sample.curves)
    batch = BandedLowRankCovariance(n_points, rank, 6).fit(sample.curves, refine=False)
    assert_errors_within(1.5, streamed, batch, sample)
    assert_close(streamed.mean, sample.curves.mean(0))


@both_grids
@pytest.mark.parametrize(("size", "share"), [(1, 0), (2, 0.1), (32, 0.3)])
def test_tiny_and_gappy_batches_learn(n_points, size, share):
    sample = stream_of("A", 96 * min(size, 4), n_points)
    curves = with_gaps(sample.curves + 1000, share)
    model = BandedLowRankCovariance(n_points, 3, 4).partial_fit(curves[:size])
    assert model(curves[:2]).isfinite().all()
    fed(model, curves[size:], size)
    batch = BandedLowRankCovariance(n_points, 3, 4).fit(curves, refine=False)
    assert_errors_within(1.5, model, batch, sample)


@both_grids
@pytest.mark.parametrize("refine", [False, True])
def test_forgetting_follows_a_change(n_points, refine):
    before, after = stream_of("A", 300, n_points), stream_of("C", 3200, n_points, seed=1)
    model = BandedLowRankCovariance(n_points, 3, 4).fit(before.curves, refine=refine)
    fed(model, after.curves, 64, half_life=300)
    assert relative_error(model.smooth_covariance(), after.smooth_covariance()) < 0.2


@both_grids
@pytest.mark.parametrize("scenario", "AD")
def test_fine_tuning_a_refined_model_does_not_spoil_it(n_points, scenario):
    sample = stream_of(scenario, 1300, n_points, regime=2)
    model = BandedLowRankCovariance(n_points, 3, 6).fit(sample.curves[:200])

    def error():
        return relative_error(model(sample.curves[800:]), sample.smooth[800:])

    before = error()
    fed(model, sample.curves[200:208], 2)
    assert error() < 1.01 * before
    fed(model, sample.curves[208:800])
    assert error() < before
    assert model.report.refined


@both_grids
def test_streamed_covariances_equal_streamed_curves(n_points):
    curves = stream_of("A", 160, n_points).curves
    model = BandedLowRankCovariance(n_points, 3, 4)
    for batch in curves.split(32):
        model.partial_fit_covariance(covariance_of(batch), 32, mean=batch.mean(0))
    reference = fed(BandedLowRankCovariance(n_points, 3, 4), curves)
    assert relative_error(model.covariance(), reference.covariance()) < 0.01
    assert_close(model.mean, reference.mean)


@both_grids
@pytest.mark.parametrize("refine", [False, True])
def test_resuming_equals_never_stopping_in_constant_memory(n_points, refine):
    curves = with_gaps(stream_of("A", 260, n_points).curves.float(), 0.002)
    model = BandedLowRankCovariance(n_points, 3, 4, smoothing=0.1).fit(curves[:100], refine=refine)
    fed(model, curves[100:164], half_life=99)
    torch.save(model.state_dict(), saved := io.BytesIO())
    resumed = BandedLowRankCovariance(n_points)
    state = torch.load(io.BytesIO(saved.getvalue()), weights_only=True)
    resumed.load_state_dict(state)
    final = [fed(m, curves[164:], half_life=99).state_dict() for m in (model, resumed)]
    assert_close(*final)
    assert all(final[0][name].shape == state[name].shape for name in state if name != "report")


def test_a_stream_needs_enough_to_choose_and_a_weight_to_continue():
    curves = stream_of("A", 150, 40, rank=2).curves
    with pytest.raises(ValueError, match="32 curves are too few"):
        BandedLowRankCovariance(40).partial_fit(curves[:32])
    assert fed(BandedLowRankCovariance(40), curves, 120).rank == 2
    model = BandedLowRankCovariance(40, 2, 3).fit_covariance(covariance_of(curves), refine=False)
    with pytest.raises(RuntimeError, match="Pass n_curves"):
        model.partial_fit(curves)
