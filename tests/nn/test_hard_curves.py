"""Few values per curve, few curves, spectra, and covariances with holes."""

import math

import pytest
import torch
from support import (
    REAL_DATA,
    band_mask,
    covariance_of,
    needs_real_data,
    randn,
    relative_error,
    with_gaps,
)
from torch.testing import assert_close

from torchfda import BandedLowRankCovariance
from torchfda.datasets import read_curves, simulate


def error_over_oracle(model, sample, curves, truth):
    seen = (~curves.isnan()).double()
    blocks = sample.covariance() * seen[:, None] * seen[..., None] + (1 - seen).diag_embed()
    oracle = torch.linalg.solve(blocks, curves.nan_to_num()) @ sample.smooth_covariance()
    return (relative_error(model(curves), truth) / relative_error(oracle, truth)) ** 2


@pytest.mark.parametrize(("scenario", "share"), [("A", 0.08), ("B", 0.2), ("G", 0.15)])
def test_few_values_per_curve_come_near_the_oracle(scenario, share):
    sample = simulate(scenario, 1200, 50, noise_variance=0.05, seed=7)
    curves = with_gaps(sample.curves, 1 - share)
    model = BandedLowRankCovariance(50).fit(curves[:400], progress=False)
    assert error_over_oracle(model, sample, curves[400:], sample.smooth[400:]) < 1.15


def test_fragments_are_continued_where_no_curve_has_both_points():
    sample = simulate("B", 800, 30, rank=2, noise_variance=0.05)
    offsets = torch.arange(30) - torch.arange(800)[:, None] % 16
    curves = sample.curves.where((offsets >= 0) & (offsets < 15), torch.nan)
    model = BandedLowRankCovariance(30, 2, 1).fit(curves[:400], progress=False)
    assert error_over_oracle(model, sample, curves[400:], sample.smooth[400:]) < 1.5


@pytest.mark.parametrize(("n_points", "share"), [(40, 0), (40, 0.8), (300, 0.05)])
def test_points_that_nobody_saw_are_predicted(n_points, share):
    sample = simulate("A", 200, n_points, rank=2, delta=2 / n_points, noise_variance=0.05)
    unseen = torch.tensor([0, 11, 12, 30])
    curves = with_gaps(sample.curves + 5, share).index_fill(1, unseen, torch.nan)
    model = BandedLowRankCovariance(n_points).fit(curves, progress=False)
    errors = (model(curves) - 5 - sample.smooth).detach().square()
    assert errors[:, unseen].mean() < 2 * errors.mean()
    assert model.partial_fit(curves[:20])(curves).isfinite().all()


def test_a_sparse_fit_is_free_of_units_and_keeps_a_held_factor():
    curves = with_gaps(simulate("A", 150, 24, rank=1, noise_variance=0.05).curves, 0.75)
    first, second = (
        BandedLowRankCovariance(24, 1, 1).fit(x) for x in (curves, 1e6 * (curves + 40))
    )
    assert relative_error(second(1e6 * (curves + 40)) / 1e6 - 40, first(curves).detach()) < 1e-3
    factor = first.factor.detach().clone()
    assert_close(first.fit_rough(curves, refine=True).factor.detach(), factor)


@pytest.mark.parametrize("seed", range(5))
def test_ten_long_curves_get_no_component_of_noise(seed):
    angles = 2 * math.pi * torch.linspace(0, 1, 1000, dtype=torch.float64)
    smooth = randn(50, 2, seed=seed) @ torch.stack([angles.sin(), (2 * angles).sin() / 2])
    curves = smooth + 0.3 * randn(50, 1000, seed=seed + 10)
    model = BandedLowRankCovariance(1000).fit(curves[:10], progress=False)
    assert model.rank == 2
    assert (model(curves) - smooth).square().mean() < 0.03 * 0.3**2


def test_many_components_from_few_curves_do_not_collapse_the_noise():
    functions = randn(60, 150, seed=1).cumsum(1) * 0.85 ** torch.arange(60)[:, None]
    curves = randn(90, 60) @ functions + 0.05 * randn(90, 150, seed=2)
    model = BandedLowRankCovariance(150, 20, 4).fit(curves[:30], progress=False)
    assert model.rough_covariance().diagonal().median() > 0.05**2
    gappy = with_gaps(curves[30:])
    law = model.conditional(gappy)
    scores = ((law.mean - curves[30:]) / law.stddev)[gappy.isnan()]
    assert 0.6 < scores.square().mean().sqrt() < 1.1


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("unknown", ["band", "corners", "scattered"])
def test_unknown_entries_of_a_covariance_are_completed(unknown, refine):
    truth = simulate("A", 2, 40, rank=2, delta=0.1, noise_variance=0.05)
    holes = {
        "band": band_mask(40, 2),
        "corners": ~band_mask(40, 25),
        "scattered": ((noise := randn(40, 40)) + noise.T > 1.5) & ~band_mask(40, 0),
    }[unknown]
    covariance = truth.covariance().masked_fill(holes, torch.nan)
    model = BandedLowRankCovariance(40, 2, 2, smoothing=0).fit_covariance(covariance, refine=refine)
    assert relative_error(model.smooth_covariance(), truth.smooth_covariance()) < 1e-3
    assert model(truth.curves).isfinite().all()

    model.factor.data *= 2
    residual = (covariance - model.smooth_covariance())[~holes & ~band_mask(40, 2)]
    assert_close(loss := model.covariance_loss(covariance), residual.square().mean())
    assert all(x.isfinite().all() for x in torch.autograd.grad(loss, model.factor))


def test_an_open_rank_is_found_despite_unknown_entries_but_needs_the_variances():
    covariance = covariance_of(simulate("A", 400, 40, rank=2, noise_variance=0.05).curves)
    model = BandedLowRankCovariance(40)
    assert (
        model.fit_covariance(covariance.where(band_mask(40, 32), torch.nan), n_curves=400).rank == 2
    )
    with pytest.raises(ValueError, match="needs the variances"):
        model.fit_covariance(covariance.fill_diagonal_(torch.nan), n_curves=400)


@needs_real_data
def test_cell_counts_fit_with_no_setting_and_beat_each_subjects_own_mean():
    data = read_curves(REAL_DATA / "cd4.csv")
    model = BandedLowRankCovariance(61, grid=data.grid).fit(data.curves[::2], progress=False)
    test = data.curves[1::2][data.curves[1::2].isfinite().sum(1) > 1]
    owner, point = test.isfinite().nonzero().unbind(1)
    hidden = torch.arange(61) == point[:, None]
    others, truth = test[owner].masked_fill(hidden, torch.nan), test[owner, point]
    assert (model.impute(others)[hidden] - truth).norm() < 0.9 * (others.nanmean(1) - truth).norm()


def test_a_wide_band_does_not_stand_in_for_every_component_of_sparse_curves():
    sample = simulate("B", 400, 50, regime=2, delta=0.1, noise_variance=0.05, seed=1001)
    curves = sample.curves.where(randn(400, 50).argsort(1) < 5, torch.nan)
    model = BandedLowRankCovariance(50).fit(curves, progress=False)
    assert error_over_oracle(model, sample, curves, sample.smooth) < 1.15
