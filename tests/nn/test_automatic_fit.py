import functools

import pytest
import torch
from support import REAL_DATA, covariance_of, needs_real_data, randn, relative_error, with_gaps

from torchfda import BandedLowRankCovariance, ModelMismatchWarning
from torchfda.datasets import read_curves, simulate
from torchfda.nn._covariance import model as _model

CASES = [
    ("A", 3, 1, 0.1),
    ("B", 1, 1, 0.05),
    ("D", 3, 2, 0.1),
    ("F", 5, 1, 0.05),
    ("H", 3, 2, 0.05),
]


@functools.cache
def default_fit(scenario, rank, regime, delta):
    sample = simulate(scenario, 600, rank=rank, regime=regime, delta=delta, noise_variance=0.05)
    model = BandedLowRankCovariance(100).fit(sample.curves[:300])
    return sample, model, model.separate(sample.curves[300:])


@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_default_fit_finds_its_settings_and_comes_near_the_oracle(case):
    sample, model, parts = default_fit(*case)
    assert model.rank == sample.rank
    assert abs(model.bandwidth - sample.bandwidth) <= 2
    assert model.report.rank_evidence[-1].p_value > 0.01
    assert min(model.report.bandwidth_evidence, key=lambda t: t.criterion)[1] == model.bandwidth
    assert len(model.report.smoothing_evidence) == sample.rank

    curves, truth = sample.curves[300:], sample.smooth[300:]
    oracle = curves @ torch.linalg.solve(sample.covariance(), sample.smooth_covariance())
    assert relative_error(parts.smooth, truth) ** 2 < 1.5 * relative_error(oracle, truth) ** 2


def test_the_bands_cover_over_the_scenarios():
    covered = [
        (parts.smooth - sample.smooth[300:]).abs() < 1.96 * parts.smooth_std
        for sample, _, parts in (default_fit(*case) for case in CASES)
    ]
    assert 0.9 < torch.cat(covered).double().mean() < 0.98


@pytest.mark.parametrize("share", [0.5, 0.7])
def test_many_gaps_do_not_pass_for_components_or_hide_them(share):
    curves = simulate("D", 300, 60, delta=0.1, noise_variance=0.05).curves
    assert BandedLowRankCovariance(60).fit(with_gaps(curves, share), progress=False).rank == 3


@pytest.mark.parametrize(("scenario", "gain"), [("A", 2), ("D", 15), ("I", 15)])
def test_refining_beats_the_published_estimator(scenario, gain):
    sample = simulate(scenario, rank=3, regime=2)
    errors = [
        relative_error(
            BandedLowRankCovariance(100, 3, 10)
            .fit(sample.curves, refine=refine)
            .smooth_covariance(),
            covariance_of(sample.smooth),
        )
        for refine in (True, False)
    ]
    assert gain * errors[0] < errors[1]


def test_a_rough_part_of_low_rank_is_not_taken_for_smooth_components():
    sample = simulate("D", rank=3, regime=2, delta=0.1, noise_variance=0.05, seed=71)
    assert BandedLowRankCovariance(100).fit(sample.curves).rank == 3


@pytest.mark.parametrize("heavy_tails", [False, True])
def test_the_rank_test_holds_its_level_without_a_smooth_part(heavy_tails):
    ranks = []
    for seed in range(12):
        curves = simulate("A", 150, 40, rank=0, delta=0.1, seed=seed).curves
        if heavy_tails:
            curves = curves / randn(150, 4, seed=seed).norm(dim=1, keepdim=True)
        ranks.append(BandedLowRankCovariance(40).fit(curves).rank)
    assert ranks.count(0) >= 11


def test_white_noise_gets_no_band():
    model = BandedLowRankCovariance(60).fit(simulate("white", 300, 60, rank=2).curves)
    assert (model.rank, model.bandwidth) == (2, 0)


def test_a_long_grid_finds_its_band():
    sample = simulate("B", 150, 400, rank=2, delta=0.04, noise_variance=0.05)
    model = BandedLowRankCovariance(400).fit(sample.curves)
    assert model.rank == 2
    assert abs(model.bandwidth - sample.bandwidth) <= 2


@pytest.mark.parametrize("n_points", [60, 300])
def test_every_observed_value_counts_when_no_curve_is_complete(n_points):
    sample = simulate("A", 100, n_points, rank=2, delta=6 / n_points, noise_variance=0.05)
    curves = with_gaps(sample.curves, 0.3)
    assert curves.isnan().any(1).all()
    whole = BandedLowRankCovariance(n_points, 2, 4).fit(sample.curves)
    model = BandedLowRankCovariance(n_points, 2, 4).fit(curves)
    assert relative_error(model.smooth_covariance(), whole.smooth_covariance()) < 0.1
    assert relative_error(model.rough_covariance(), whole.rough_covariance()) < 0.15


def test_a_covariance_with_its_count_does_as_well_as_the_curves():
    curves = simulate("B", 300, 60, noise_variance=0.05).curves
    direct = BandedLowRankCovariance(60).fit(curves)
    model = BandedLowRankCovariance(60)
    model.fit_covariance(covariance_of(curves), n_curves=300, mean=curves.mean(0))
    assert (model.rank, model.bandwidth) == (direct.rank, direct.bandwidth)
    assert relative_error(model.covariance(), direct.covariance()) < 0.02
    assert torch.equal(model.mean, curves.mean(0))


@pytest.mark.parametrize("scenario", "AEI")
def test_refining_a_population_covariance_keeps_it_exact(scenario):
    truth = simulate(scenario, 2, regime=2)
    model = BandedLowRankCovariance(100, 3, 10, smoothing=0).fit_covariance(truth.covariance())
    assert relative_error(model.smooth_covariance(), truth.smooth_covariance()) < 1e-4


def test_a_bare_covariance_asks_for_its_count():
    covariance = simulate("A", 2, 30, rank=2).covariance()
    with pytest.raises(ValueError, match="Pass n_curves"):
        BandedLowRankCovariance(30).fit_covariance(covariance)
    with pytest.warns(UserWarning, match="needs n_curves"):
        BandedLowRankCovariance(30, 2, 3).fit_covariance(covariance)


@pytest.mark.parametrize("refine", [False, True])
def test_more_smoothing_gives_smoother_components(refine):
    curves = simulate("A", 100, 60).curves
    models = [BandedLowRankCovariance(60, 3, 3, smoothing=s) for s in (0, 0.1, 0.4)]
    roughness = [m.fit(curves, refine=refine).factor.diff(3, 0).norm() for m in models]
    assert roughness[0] > 2 * roughness[1] > 4 * roughness[2]


def test_long_memory_is_reported():
    walks = randn(2000, 30).cumsum(1)
    with pytest.warns(ModelMismatchWarning, match="No admissible rank.*wider bandwidth"):
        BandedLowRankCovariance(30, bandwidth=1).fit(walks + 30 * randn(2000, 30) @ randn(30, 30))


def test_the_progress_bar_waits_and_can_be_switched(capsys, monkeypatch):
    curves, model = simulate("A", 50, 30, rank=1).curves, BandedLowRankCovariance(30, 1, 2)
    model.fit(curves)
    assert capsys.readouterr() == ("", "")
    model.fit(curves, progress=True)
    assert "Fitting" in capsys.readouterr().err
    monkeypatch.setattr(_model, "_PATIENCE", 0)
    model.fit(curves)
    assert "Fitting" in capsys.readouterr().err
    model.fit(curves, progress=False)
    assert capsys.readouterr() == ("", "")


@needs_real_data
@pytest.mark.parametrize("refine", [False, True])
def test_london_separates_with_its_gaps_and_empty_weeks(refine):
    curves = read_curves(REAL_DATA / "london_no2_weekly.csv").curves
    model = BandedLowRankCovariance(168, 3, 24).fit(curves, refine=refine)
    parts, seen = model.separate(curves), ~curves.isnan()
    assert all(part.isfinite().all() for part in parts)
    torch.testing.assert_close((parts.smooth + parts.rough)[seen], curves[seen])
    torch.testing.assert_close(parts.smooth[~seen.any(1)], model.mean.expand(2, -1))


@needs_real_data
@pytest.mark.filterwarnings("ignore::torchfda.ModelMismatchWarning")
@pytest.mark.parametrize("name", ["dti_rcst", "growth", "phoneme", "tecator"])
def test_real_curves_fit_with_defaults_and_bridge_gaps_better_than_lines(name):
    data = read_curves(REAL_DATA / f"{name}.csv")
    curves, grid = data.curves, data.grid
    model = BandedLowRankCovariance(len(grid), grid=grid).fit(curves[::2], progress=False)
    test = curves[1::2][~curves[1::2].isnan().any(1)]
    filled = model.impute(test.index_fill(1, torch.arange(15, 21), torch.nan))[:, 15:21]
    line = test[:, 14:15].lerp(test[:, 21:22], (grid[15:21] - grid[14]) / (grid[21] - grid[14]))
    assert (filled - test[:, 15:21]).norm() < (line - test[:, 15:21]).norm()


def test_priors_that_go_in_a_circle_do_not_pass_for_a_failure_to_converge():
    sample = simulate("E", 600, rank=5, delta=0.1, noise_variance=0.05, seed=2_139_005)
    assert BandedLowRankCovariance(100).fit(sample.curves[:300], progress=False).report.converged
