import statistics

import pytest
import torch
from support import band_mask, covariance_of, relative_error, with_gaps
from torch.testing import assert_close

from torchfda import BandedLowRankCovariance, ConvergenceWarning, project_banded_psd
from torchfda._estimation import completion
from torchfda._estimation.moments import covariance as moments
from torchfda.datasets import simulate


def published(covariance, rank, **options):
    model = BandedLowRankCovariance(len(covariance), rank, 10, smoothing=0)
    return model.fit_covariance(covariance, refine=False, **options)


def override_lbfgs(monkeypatch, **changes):
    solver = completion.lbfgs
    monkeypatch.setattr(completion, "lbfgs", lambda *args, **kw: solver(*args, **kw | changes))


def error_under_the_papers_protocol(sample):
    smooth, rough = (part.T @ part / len(part) for part in (sample.smooth, sample.rough))
    return relative_error(published(smooth + rough, sample.rank).smooth_covariance(), smooth)


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
@pytest.mark.parametrize(("optimizer", "bound"), [("lbfgs", 1e-4), ("adam", 1e-2)])
@pytest.mark.parametrize(("scenario", "rank", "regime"), [("A", 3, 2), ("E", 3, 1), ("I", 5, 2)])
def test_a_population_covariance_gives_back_l(scenario, rank, regime, optimizer, bound, scale):
    truth = simulate(scenario, 2, rank=rank, regime=regime, delta=0.1)
    model = published(truth.covariance() * scale**2, rank, optimizer=optimizer)
    assert relative_error(model.smooth_covariance() / scale**2, truth.smooth_covariance()) < bound


@pytest.mark.parametrize(
    ("rank", "delta", "table"),
    [(3, 0.05, 0.009), (3, 0.1, 0.007), (5, 0.05, 0.012), (5, 0.1, 0.009)],
)
def test_scenario_d_matches_the_papers_table(rank, delta, table):
    samples = (simulate("D", rank=rank, delta=delta, seed=seed) for seed in range(11))
    assert statistics.median(map(error_under_the_papers_protocol, samples)) < 1.3 * table


@pytest.mark.parametrize("scenario", "CFI")
def test_the_legendre_cases_do_not_explode(scenario):
    for seed in range(6):
        sample = simulate(scenario, rank=5, delta=0.1, regime=1 + seed % 2, seed=seed)
        assert error_under_the_papers_protocol(sample) < 0.3


def test_the_parts_obey_the_variance_bound_and_the_projection():
    covariance = covariance_of(simulate("C", rank=5, regime=2).curves)
    model = published(covariance, 5)
    smooth, rough = model.smooth_covariance(), model.rough_covariance()
    assert (smooth.diagonal() <= covariance.diagonal() * (1 + 1e-12)).all()
    assert not rough[~band_mask(100, 10)].any()
    assert torch.linalg.eigvalsh(rough)[0] > 0
    assert relative_error(rough, project_banded_psd(covariance - smooth, 10, tol=1e-4)) < 5e-3


@pytest.mark.parametrize("share", [0, 0.2])
def test_the_thin_route_agrees_with_the_dense_one(share, monkeypatch):
    override_lbfgs(monkeypatch, tolerance=1e-8)  # the routes start apart when there are gaps
    curves = with_gaps(simulate("A", 60, 300, delta=0.02).curves, share)
    thin = BandedLowRankCovariance(300, 3, 6).fit(curves, refine=False)
    monkeypatch.setattr(moments, "SHORT_GRID", 300)
    dense = BandedLowRankCovariance(300, 3, 6).fit(curves, refine=False)
    assert relative_error(thin.covariance(), dense.covariance()) < 1e-3
    assert_close(thin.mean, curves.nanmean(0))


def test_ones_own_optimiser_reaches_the_same_fit():
    curves = simulate("D", 200, 40, rank=2, noise_variance=0.05).curves.float()
    model = BandedLowRankCovariance(40, 2, 3)
    optimizer = torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(400):
        optimizer.zero_grad()
        model.loss(curves).backward()
        optimizer.step()
    factor = model.factor.detach().clone()
    reference = BandedLowRankCovariance(40, 2, 3).fit(curves, refine=False)
    assert (
        relative_error(model.fit_rough(curves, refine=False).covariance(), reference.covariance())
        < 0.02
    )
    projected = model.log_prob(curves).mean()
    assert model.fit_rough(curves, refine=True).log_prob(curves).mean() > projected
    assert torch.equal(model.factor, factor)


def test_stopping_short_warns_with_a_remedy(monkeypatch):
    override_lbfgs(monkeypatch, max_iterations=2)
    with pytest.warns(ConvergenceWarning, match="Try a lower rank") as caught:
        model = published(simulate("C", rank=5).covariance(), 5)
    assert not model.report.converged
    assert caught[0].filename == __file__
