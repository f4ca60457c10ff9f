import pytest
import torch
from torch.testing import assert_close

from torchfda import BandedLowRankCovariance
from torchfda._estimation import PooledCovariance, moments_of_curves
from torchfda.datasets import simulate


@pytest.mark.parametrize("counts", [(3, 4), (0, 9), (10, 10), (5, 40), (40, 5), (30, 30)])
def test_pooling_gives_the_covariance_of_all_curves(counts):
    generator = torch.Generator().manual_seed(0)
    curves = torch.randn(sum(counts), 6, generator=generator, dtype=torch.float64) + 1e5
    curves[torch.rand(curves.shape, generator=generator) < 0.2] = torch.nan
    total = PooledCovariance(1)
    for share in curves.split(counts):
        part = PooledCovariance(1)
        for batch in share.split(7):
            part.add(batch)
        total.merge(part.state(), curves.device)
    found, expected = total.covariance(), moments_of_curves(curves)[1]
    assert total.count == len(curves)
    assert_close((found.matrix, found.pair_share), (expected.matrix, expected.pair_share))


@pytest.mark.parametrize("start", ["nothing", "unrefined", "refined"])
@pytest.mark.parametrize(("given", "rank"), [("covariances", 3), ("curves", 2)])
def test_a_stream_on_a_long_grid_reports_its_loss_on_all_curves(start, given, rank):
    curves = simulate("D", 400, 400, rank=3, delta=0.01, noise_variance=0.05).curves
    model, batches = BandedLowRankCovariance(400, rank, 4), list(curves.split(100))
    if start != "nothing":
        model.fit(batches.pop(0), refine=start == "refined")
    for batch in batches:
        if given == "curves":
            model.partial_fit(batch)
        else:
            model.partial_fit_covariance(batch.T.cov(correction=0), 100, mean=batch.mean(0))
    assert model.report.loss == pytest.approx(float(model.loss(curves).detach()), rel=0.1)
