"""What keeps the default path fast, counted and not timed, and that it costs no accuracy."""

import copy
import threading

import pytest
import torch
from support import fitted, foreign_default_device, randn, relative_error, with_gaps
from threadpoolctl import threadpool_info
from torch.testing import assert_close

from benchmarks.release_jobs import HostReads, Lists
from torchfda import BandedLowRankCovariance, Denoiser
from torchfda._linalg import lapack, threads_for, tridiagonal
from torchfda.datasets import simulate


def reads(work):
    with HostReads() as operations, Lists() as lists:
        work()
    return operations.reads + lists.reads


@pytest.mark.parametrize(("share", "most"), [(0, 1), (0.1, 3)])
def test_the_frozen_layer_reads_few_values_on_the_host(share, most):
    model, curves = fitted()
    layer, curves = Denoiser(model), with_gaps(curves, share)
    layer(curves)
    assert 0 < reads(lambda: layer(curves)) <= most


def test_a_tracking_step_reads_few_values_on_the_host():
    model, curves = fitted()
    layer = Denoiser(model, track=True)
    assert reads(lambda: [layer(batch) for batch in curves.split(4)]) <= 20 * 30


@pytest.mark.parametrize("share", [0.02, 0.3, 0.9])
def test_the_frozen_layer_fills_gaps_as_dense_algebra_does_after_any_change(share):
    model, curves = fitted()
    layer, curves = Denoiser(model, "filled"), with_gaps(curves, share)
    for changed in (model.mean, model.factor.data, model.rough_band):
        layer(curves)
        changed *= 1.5
        covariance, filled = model.covariance(), layer(curves)
        for curve, found in zip(curves[::10] - model.mean, filled[::10], strict=True):
            seen = ~curve.isnan()
            pull = torch.linalg.solve(covariance[seen][:, seen], curve[seen])
            assert_close(found, model.mean + covariance[:, seen] @ pull)
    pair = curves[:2].nan_to_num().requires_grad_()
    gaps = curves[:2].isnan()
    assert torch.autograd.gradcheck(
        lambda x: layer(x.masked_fill(gaps, torch.nan)), pair, fast_mode=True
    )


def test_the_routes_of_other_devices_give_the_same_fit(monkeypatch):
    curves = simulate("A", 60, 220, rank=2, delta=0.02, noise_variance=0.05).curves
    on_cpu = BandedLowRankCovariance(220, 2, 4).fit(curves)
    monkeypatch.setattr(tridiagonal, "LapackTridiagonal", tridiagonal.CyclicTridiagonal)
    monkeypatch.setattr(lapack, "_WIDEST", 0)
    elsewhere = BandedLowRankCovariance(220, 2, 4)
    with foreign_default_device():
        elsewhere.fit(curves)
    assert relative_error(elsewhere.covariance(), on_cpu.covariance()) < 1e-4


def test_small_batches_keep_up_with_a_fit_of_all_the_curves():
    sample = simulate("A", 1500, 40, rank=2, noise_variance=0.05)
    model = BandedLowRankCovariance(40, 2, 2).fit(sample.curves[:200])
    for batch in sample.curves[200:1000].split(16):
        before = copy.deepcopy(model)
        model.partial_fit(batch)
        assert not torch.equal(model.factor, before.factor)
        assert not torch.equal(model.mean, before.mean)
    whole = BandedLowRankCovariance(40, 2, 2).fit(sample.curves[:1000])
    for error in (
        lambda fit: relative_error(fit(sample.curves[1000:]), sample.smooth[1000:]),
        lambda fit: relative_error(fit.covariance(), sample.covariance()),
    ):
        assert error(model) < 1.05 * error(whole)


def test_strong_local_functions_do_not_pass_for_components():
    curves = simulate("D", 300, 240, delta=0.125, noise_variance=0.05).curves
    assert BandedLowRankCovariance(240).fit(curves).rank == 3


@pytest.mark.parametrize("seed", range(4))
def test_a_slack_band_does_not_swallow_the_components_of_ten_curves(seed):
    angles = 2 * torch.pi * torch.linspace(0, 1, 500, dtype=torch.float64)
    smooth = randn(60, 2, seed=seed) @ torch.stack([angles.sin(), (2 * angles).sin() / 2])
    curves = smooth + randn(60, 500, seed=seed + 10) / 2
    model = BandedLowRankCovariance(500).fit(curves[:10])
    assert (model(curves) - smooth)[10:].square().mean() < 0.03 / 4


@pytest.fixture
def _three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


@pytest.mark.usefixtures("_three_threads")
def test_small_work_takes_one_thread_and_the_settings_come_back():
    pools = threadpool_info()
    with threads_for(100):
        assert torch.get_num_threads() == 1
    with threads_for(10**8):
        assert torch.get_num_threads() == 3
    model, curves = fitted()
    with pytest.raises(ValueError, match="all the same"):
        model.fit(curves * 0)
    model.fit(curves)
    assert (torch.get_num_threads(), threadpool_info()) == (3, pools)


@pytest.mark.usefixtures("_three_threads")
def test_overlapping_fits_leave_the_settings_for_later_threads():
    entered, leave, seen = threading.Event(), threading.Event(), []

    def overlap():
        with threads_for(100):
            entered.set()
            leave.wait()

    with threads_for(100):
        (other := threading.Thread(target=overlap)).start()
        entered.wait()
    leave.set()
    other.join()
    (later := threading.Thread(target=lambda: seen.append(torch.get_num_threads()))).start()
    later.join()
    assert (torch.get_num_threads(), seen) == (3, [3])
