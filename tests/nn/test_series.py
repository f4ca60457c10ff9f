"""`fill_series`, against dense kriging with the true covariance and against straight lines."""

import math

import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from support import LargestTensor, foreign_default_device, imitated_mps, randn, with_gaps
from torch.testing import assert_close

from torchfda import BandedLowRankCovariance, fill_series
from torchfda import _kriging as kriging


def log_of(n, period=24, memory=0.97, noise=0.1, seed=0):
    """A daily wave, an autoregression of unit variance and noise."""
    shocks = randn(n * period + 500, seed=seed).numpy() * math.sqrt(1 - memory**2)
    level = torch.from_numpy(lfilter([1], [1, -memory], shocks)[500:]).view(n, period)
    return wave(period) + level + noise * randn(n, period, seed=seed + 99)


def wave(period):
    return 2 * torch.sin(torch.arange(period).double() * 2 * math.pi / period)


def with_outages(curves, length, shift=0):
    steps = torch.arange(curves.numel()).view_as(curves) + shift
    return curves.masked_fill(steps % (8 * length + 5) // length == 3, torch.nan)


def rmse(filled, truth, given):
    return float((filled - truth)[given.isnan()].square().mean().sqrt())


def coverage(law, truth, given):
    lower, upper = law.interval(0.95)
    return float(((lower <= truth) & (truth <= upper))[given.isnan()].double().mean())


def lines(given):
    seen = np.flatnonzero(~given.isnan())
    filled = np.interp(np.arange(given.numel()), seen, given.flatten()[seen])
    return torch.from_numpy(filled).view_as(given)


@pytest.mark.parametrize("length", [1, 6, 24, 72])
def test_it_comes_near_kriging_with_the_true_law(length):
    truth = log_of(100)
    given = with_outages(truth, length)
    steps, gaps = torch.arange(2400.0).double(), given.isnan().flatten()
    covariance = 0.97 ** (steps[:, None] - steps).abs() + 0.01 * torch.eye(2400)
    weights = torch.linalg.solve(covariance[~gaps][:, ~gaps], (given - wave(24)).flatten()[~gaps])
    best = (covariance[:, ~gaps] @ weights).view_as(truth) + wave(24)
    law = fill_series(given, None)
    assert rmse(law.mean, truth, given) < 1.1 * rmse(best, truth, given)
    assert coverage(law, truth, given) > 0.9
    assert law.stddev[given.isnan()].mean() < 1.3 * rmse(best, truth, given)
    assert torch.equal(law.mean[~given.isnan()], truth[~given.isnan()])
    assert torch.equal(law.stddev > 0, given.isnan())


@pytest.mark.parametrize("share", [0.2, 0.8, 1.0])
def test_both_routes_condition_as_dense_algebra_does(share):
    covariance = (root := randn(12, 20)) @ root.T
    windows, targets = with_gaps(randn(9, 12, seed=1), share), torch.tensor([3, 4, 8])
    windows[:, targets] = torch.nan
    found = kriging._condition(windows, targets, covariance, covariance.inverse())
    for window, moments in zip(windows, found.unbind(1), strict=True):
        seen = ~window.isnan()
        gain = covariance[targets][:, seen] @ covariance[seen][:, seen].inverse()
        variance = (covariance[targets] - gain @ covariance[seen])[:, targets].diagonal()
        assert_close(moments, torch.stack([gain @ window[seen], variance]))


def test_the_covariance_of_cells_is_that_of_their_means(monkeypatch):
    monkeypatch.setattr(kriging, "_NUGGET", 0)
    edges, cells = kriging._cells.__wrapped__(4, 30, torch.device("cpu"))
    steps = torch.arange(edges[0], edges[-1])
    dense = kriging._kernels((steps - steps[0]).double(), 4)[:, (steps[:, None] - steps).abs()]
    means = ((edges[:-1, None] <= steps) & (steps < edges[1:, None])).double()
    means /= means.sum(1, keepdim=True)
    assert edges.diff().max() > 1
    assert_close(cells, means @ dense @ means.T)


def test_scattered_gaps_do_not_bias_the_covariance():
    series, lags = (log_of(1000, memory=0.8, noise=0.5) - wave(24)).view(1, -1), torch.arange(8)
    weights = kriging._fit_kernel_weights(with_gaps(series, 0.5, seed=7), 24)
    complete = torch.stack([(series * series.roll(int(lag))).mean() for lag in lags])
    assert_close(
        weights.flatten() @ kriging._kernels(lags.double(), 24), complete, atol=0.07, rtol=0
    )


def test_a_forecast_starts_at_the_last_value_and_grows_less_sure():
    given = log_of(60)
    given[-4] += torch.linspace(0, 3, 24) - (given[-4, -1] - wave(24)[-1])
    given[-3:] = torch.nan
    law = fill_series(given, None)
    level, deviation = (law.mean - wave(24))[-3:].flatten(), law.stddev[-3:].flatten()
    assert level[0] > 2.5 > 1.5 > level[-1]
    assert deviation[0] < deviation[12] < deviation[-1]


@pytest.mark.parametrize(("n", "period"), [(2, 24), (3, 24), (5, 24), (4, 1440)])
def test_short_logs_beat_straight_lines(n, period):
    found = []
    for seed in range(2 if period > 24 else 10):
        truth = log_of(n, period, 0.97 ** (24 / period), seed=seed)
        given = with_outages(truth, period // 3, seed)
        law = fill_series(given)
        errors = (rmse(x, truth, given) for x in (law.mean, lines(given)))
        found.append([*errors, coverage(law, truth, given)])
    ours, theirs, covered = np.mean(found, 0)
    assert ours < theirs
    assert covered > 0.85


def test_channels_help_each_other_in_any_units():
    first = log_of(50)
    truth = torch.stack([first, 0.1 * randn(50, 24, seed=5) - first], 1)
    given = torch.stack([with_outages(first, 24), truth[:, 1]], 1)
    law, units = fill_series(given, None), torch.tensor([[1e-6], [1e7]]).double()
    assert rmse(law.mean, truth, given) < 0.15
    other = fill_series((given + 5) * units, None)
    assert_close((other.mean / units - 5, other.stddev / units), tuple(law), atol=1e-5, rtol=0)


def test_a_model_adds_what_depends_on_the_time_of_day():
    shape = (torch.arange(24) % 2 - 0.5) * torch.arange(24).sub(12).abs().lt(6)
    truth = 4 * randn(120, 1) * shape + 0.1 * randn(120, 24, seed=1)
    given = with_gaps(truth)
    alone, both = (rmse(fill_series(given, x).mean, truth, given) for x in (None, "auto"))
    assert both < 0.8 * alone


def test_a_model_fills_a_single_period_and_a_channel_without_values():
    truth = torch.stack([log_of(40), log_of(40, seed=1)], 1)
    model, given = BandedLowRankCovariance(24, 2, 1, channels=2).fit(truth), with_gaps(truth)
    assert_close(fill_series(given[:1], model).mean, model.impute(given[:1]))
    given[:, 1] = torch.nan
    assert_close(fill_series(given, model).stddev[:, 1], model.conditional(given).stddev[:, 1])
    with pytest.raises(ValueError, match="Channel 1 of the curves has no value"):
        fill_series(given)


def test_nights_at_zero_stay_there_and_days_are_covered():
    truth = wave(24).clamp_min(0).round(decimals=9) * (5 + log_of(200, memory=0.9) - wave(24))
    given = with_outages(truth, 24)
    law = fill_series(given, None)
    assert not law.mean[:, 12:].any()
    assert not law.stddev[:, 12:].any()
    assert coverage(law, truth, given.where(truth != 0, 0)) > 0.9


@pytest.mark.parametrize("seed", range(14))
def test_any_log_gets_finite_values(seed):
    rng = np.random.default_rng(seed)
    n, channels, period = (int(rng.choice(x)) for x in ([1, 2, 9, 29], [1, 2, 9], [1, 2, 7, 14]))
    noise, ramp = randn(n, 1, period, seed=seed), torch.arange(n * period).view(n, 1, period)
    kinds = [noise, 0 * noise + 3, ramp.double(), (noise > 1).double(), (9 * noise).exp()]
    truth = torch.cat([kinds[i] for i in rng.integers(5, size=channels)], 1)
    given = with_gaps(truth, rng.choice([0.1, 0.5, 0.95]), seed + 1)
    given[0, :, 0] = truth[0, :, 0]
    assert torch.stack(fill_series(given)).isfinite().all()


def test_memory_is_linear_in_the_length():
    sizes = []
    for n in (400, 1600):
        given = with_outages(log_of(n), 24)
        with LargestTensor() as largest:
            fill_series(given, None)
        sizes.append(largest.size)
    assert sizes[1] <= 4 * sizes[0]


def test_it_keeps_the_dtype_the_device_and_the_callers_array():
    given = with_gaps(log_of(8)).float()
    before, expected = given.clone(), fill_series(given.numpy())
    assert expected.mean.dtype == expected.interval()[0].dtype == torch.float32
    assert_close(given, before, equal_nan=True)
    with foreign_default_device():
        assert_close(fill_series(given).mean, expected.mean)
    with imitated_mps():
        assert fill_series(given.to("mps")).stddev.is_mps


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.ones(9),), "Cut a series into periods"),
        ((torch.ones(0, 4),), "must have shape"),
        ((torch.full((3, 4), torch.inf),), "infinite"),
        ((torch.ones(3, 4), "best"), "must be one of"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        fill_series(*arguments)
