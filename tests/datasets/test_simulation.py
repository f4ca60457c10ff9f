import math

import numpy as np
import pytest
import torch
from support import band_mask, needs_cuda, relative_error

from torchfda.datasets import simulate

SCENARIOS = [*"ABCDEFGHI", "white"]


def second_moments(curves):
    return curves.T @ curves / len(curves)


def operator_eigenvalues(covariance):
    return torch.linalg.eigvalsh(covariance).flip(0) / len(covariance)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_samples_have_the_stated_covariances(scenario):
    data = simulate(scenario, 10_000, 24, rank=5, delta=0.2, noise_variance=0.25)
    local = data.rough + data.noise
    assert torch.allclose(data.curves, data.smooth + local)
    assert relative_error(second_moments(data.smooth), data.smooth_covariance()) < 0.06
    assert relative_error(second_moments(local), data.rough_covariance()) < 0.07
    assert relative_error(second_moments(data.curves), data.covariance()) < 0.06


@pytest.mark.parametrize("scenario", SCENARIOS)
@pytest.mark.parametrize(("regime", "expected"), [(1, [1.45, 0.85, 0.25]), (2, [1, 0.52, 0.04])])
def test_spectra_are_those_of_the_paper(scenario, regime, expected):
    data = simulate(scenario, 1, regime=regime)
    assert data.eigenvalues.tolist() == pytest.approx(expected)
    smooth = operator_eigenvalues(data.smooth_covariance())
    assert smooth[:4].tolist() == pytest.approx([*expected, 0], abs=1e-12)
    assert torch.allclose(data.eigenfunctions @ data.eigenfunctions.T / 100, torch.eye(3).double())
    rough = operator_eigenvalues(data.rough_covariance())
    assert rough[0] == pytest.approx(0.09)
    assert rough[-1] > -1e-12
    if scenario in "DEFGHI":
        assert rough[1:21].tolist() == pytest.approx(np.linspace(0.04, 0, 20), abs=1e-12)


def test_eigenfunctions_are_those_of_the_paper():
    t = simulate("A", 1, 2000).grid
    sine, cosine = (2 * math.pi * t).sin(), (2 * math.pi * t).cos()
    families = {
        ("A", 1): [sine],
        ("A", 3): [t**0, sine, cosine],
        ("B", 1): [5 * t * sine],
        ("C", 4): [6 * t**2 - 6 * t + 1, 2 * t - 1, t**0, 20 * t**3 - 30 * t**2 + 12 * t - 1],
    }
    for (scenario, rank), functions in families.items():
        expected = torch.stack([f / f.square().mean().sqrt() for f in functions])
        found = simulate(scenario, 1, 2000, rank=rank, delta=0.001).eigenfunctions
        assert relative_error(found, expected) < 1e-5


@pytest.mark.parametrize(
    ("scenario", "n_points", "delta", "bandwidth"),
    [
        ("A", 100, 0.05, 3),
        ("A", 100, 0.14, 7),
        ("A", 200, 0.07, 7),
        ("D", 100, 0.07, 6),
        ("D", 50, 0.05, 2),
        ("D", 10, 0.001, 0),
        ("G", 100, 0.1, 9),
        ("G", 10, 1, 9),
        ("white", 100, 0.1, 0),
    ],
)
def test_bandwidth_is_exact(scenario, n_points, delta, bandwidth):
    data = simulate(scenario, 1, n_points, delta=delta)
    rough = data.rough_covariance()
    assert data.bandwidth == bandwidth
    assert rough.diagonal(bandwidth).any()
    assert not rough[~band_mask(n_points, bandwidth)].any()


def test_ranks_beyond_the_paper():
    assert not simulate(rank=0).smooth.any()
    for scenario in "AC":
        assert torch.linalg.matrix_rank(simulate(scenario, rank=12).smooth) == 12
    assert simulate(rank=1).eigenvalues.tolist() == [0.25]
    assert simulate(rank=1, top_eigenvalue=1.45).eigenvalues.tolist() == [1.45]


@pytest.mark.parametrize(("kind", "cycles"), [("SHF", range(2, 6)), ("RHF", range(11, 21))])
def test_wave_contamination_has_its_frequencies_and_share(kind, cycles):
    data = simulate("D", 2000, contamination=kind)
    power = torch.fft.rfft(data.noise).abs().square().mean(0)
    assert (power > 1e-12).nonzero().flatten().tolist() == list(cycles)
    assert 2.55 / (2.55 + data.noise.square().mean()) == pytest.approx(0.95, abs=0.002)


def test_ornstein_uhlenbeck_contamination_has_its_kernel():
    data = simulate("D", 10_000, 20, contamination="OU")
    s, t = data.grid[:, None], data.grid
    kernel = 0.25**2 / 1.4 * ((-0.7 * (s - t).abs()).exp() - (-0.7 * (s + t)).exp())
    assert relative_error(second_moments(data.noise), kernel) < 0.04


@pytest.mark.parametrize("scenario", "AG")
def test_the_seed_alone_fixes_the_population(scenario):
    state = torch.get_rng_state()
    few, many = simulate(scenario, 5, seed=1), simulate(scenario, 9, seed=1, noise_variance=1)
    assert torch.equal(few.rough_band[1:], many.rough_band[1:])
    assert torch.allclose(few.curves, (many.curves - many.noise)[:5])
    assert not torch.equal(few.rough_band, simulate(scenario, 5, seed=2).rough_band)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("scenario", "AD")
def test_long_grids_need_no_dense_matrix(scenario):
    data = simulate(scenario, 12, 100_000, delta=1e-4, dtype=torch.float32)
    assert data.curves.dtype == data.rough_band.dtype == torch.float32
    assert len(data.curves[:, 0].unique()) == 12
    assert float(data.rough.square().mean() / data.rough_band[0].mean()) == pytest.approx(1, 0.05)
    with pytest.raises(MemoryError, match="rough_band"):
        data.covariance()


def test_results_go_to_the_device():
    data = simulate(contamination="OU", noise_variance=1, device="meta")
    assert all(value.is_meta for value in vars(data).values())


@needs_cuda
def test_cuda_gives_the_same_curves():
    assert torch.allclose(simulate(device="cuda").curves.cpu(), simulate().curves)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenario": "J"}, "scenario must be one of"),
        ({"scenario": "B", "rank": 6}, "five eigenfunctions"),
        ({"n_points": 4, "rank": 5}, "too few"),
        ({"n_curves": 0}, "n_curves"),
        ({"delta": 10}, "fraction"),
        ({"regime": 3}, "regime"),
        ({"noise_variance": -1}, "noise_variance"),
        ({"contamination": "SHF", "rank": 11}, "rank 1 to 10"),
        ({"top_eigenvalue": 0.1}, "at least 0.25"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        simulate(**options)


@pytest.mark.parametrize("scenario", ["A", "E", "white"])
def test_channels_have_the_stated_covariances(scenario):
    data = simulate(scenario, 10_000, 12, channels=3, delta=0.25, noise_variance=0.1)
    assert (data.curves.shape, data.factor.shape) == ((10_000, 3, 12), (3, 12, 3))
    local, rough = (data.rough + data.noise).flatten(1), data.rough_covariance()
    assert relative_error(second_moments(data.smooth.flatten(1)), data.smooth_covariance()) < 0.06
    assert relative_error(second_moments(local), rough) < 0.07
    lags = (torch.arange(36) % 12 - torch.arange(36)[:, None] % 12).abs()
    assert lags[rough != 0].max() == data.bandwidth
    assert rough[0, 12] == pytest.approx(0.6 * (rough[0, 0] - 0.1))
    functions = data.eigenfunctions.flatten(1)
    assert torch.allclose(functions @ functions.T / 12, torch.eye(3).double())
    assert torch.allclose(functions.T * data.eigenvalues @ functions, data.smooth_covariance())


@pytest.mark.parametrize("options", [{"rank": 0}, {"noise_variance": 0.1, "contamination": "OU"}])
def test_one_channel_is_the_same_numbers_with_an_axis(options):
    plain, one = (simulate("G", 5, 30, channels=c, **options) for c in (None, 1))
    assert one.curves.equal(plain.curves[:, None])
    assert one.eigenfunctions.equal(plain.eigenfunctions[:, None])
    assert one.covariance().equal(plain.covariance())
    assert repr(one) == repr(plain).replace(")", ", channels=1)")


def test_channels_need_no_dense_matrix():
    data = simulate("D", 2, 100_000, channels=2, rank=0, delta=4e-5)
    assert (data.bandwidth, data.rough_band.shape) == (3, (8, 200_000))
    with pytest.raises(ValueError, match="channels"):
        simulate(channels=0)
