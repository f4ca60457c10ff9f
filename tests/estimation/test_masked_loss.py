import copy

import numpy as np
import pytest
import torch
from support import band_mask, covariance_of, randn, with_gaps
from torch.testing import assert_close

from torchfda import BandedLowRankCovariance, masked_covariance_loss, scree
from torchfda._estimation.moments.covariance import moments_of_curves
from torchfda.datasets import simulate


def pairwise(curves):
    masked = np.ma.masked_invalid(curves.numpy())
    centred, seen = (masked - masked.mean(0)).filled(0), 1.0 - np.ma.getmaskarray(masked)
    counts = seen.T @ seen
    return torch.tensor(centred.T @ centred / counts.clip(1)), torch.tensor(counts)


@pytest.mark.parametrize(("n_points", "bandwidth"), [(20, 0), (40, 7), (300, 0), (333, 21)])
@pytest.mark.parametrize("share", [0, 0.4])
def test_loss_and_gradient_match_the_definition(n_points, bandwidth, share):
    curves = with_gaps(randn(12, n_points) + 5, share)
    model = BandedLowRankCovariance(n_points, 3, bandwidth, dtype=torch.float64)
    model.factor.data = randn(n_points, 3, seed=1)
    covariance, counts = pairwise(curves)
    weights = counts * ~band_mask(n_points, bandwidth)
    residual = covariance - model.factor @ model.factor.T
    expected = (weights * residual.square()).sum() / weights.sum()
    loss = model.loss(curves)
    assert_close(loss, expected)
    assert_close(*(torch.autograd.grad(value, model.factor) for value in (loss, expected)))

    off_band, columns = moments_of_curves(curves)[1].off_band(bandwidth), randn(n_points, 2)
    assert_close(off_band.residual_times(model.factor, columns), weights * residual @ columns / 12)


def test_loss_of_a_very_long_grid_with_gaps_is_estimated_closely():
    curves = with_gaps(simulate("A", 20, 2500, delta=0.002).curves)
    model = BandedLowRankCovariance(2500, 1, 3, dtype=torch.float64)
    covariance, counts = pairwise(curves)
    weights = counts * ~band_mask(2500, 3)
    expected = (weights * (covariance - model.factor @ model.factor.T) ** 2).sum() / weights.sum()
    assert_close(model.loss(curves), expected, rtol=0.03, atol=0)


def test_the_three_losses_agree_and_ignore_the_band():
    curves = randn(30, 20)
    model = BandedLowRankCovariance(20, 2, 3, dtype=torch.float64)
    assert_close(model.loss(curves), model.covariance_loss(covariance_of(curves)))
    bumped = covariance_of(curves) + band_mask(20, 3)
    assert_close(model.loss(curves), masked_covariance_loss(model.factor, bumped, 3))


def test_loss_keeps_its_digits_in_float32_far_from_zero():
    curves = (simulate("D", 40, 400, delta=0.02).curves + 1e4).float()
    model = BandedLowRankCovariance(400, 3, 8).fit(curves, refine=False)
    assert model.loss(curves).dtype == torch.float32
    assert_close(model.loss(curves), model.loss(curves.double()).float())


def test_scree_levels_out_at_the_rank_and_matches_separate_fits():
    curves = simulate("D", rank=3).curves
    fits = scree(curves, 10, max_rank=5)
    assert (fits.diff() <= 0).all()
    assert fits[1] / fits[2] > 50 > fits[2] / fits[3]
    for rank in (1, 2, 3):
        model = BandedLowRankCovariance(100, rank, 10).fit(curves, refine=False)
        assert float(fits[rank - 1]) == pytest.approx(model.report.loss, rel=0.01)
    assert fits.rank_by_penalty(float(fits[2])) == 3
    assert fits.rank_by_penalty(10 * float(fits[0])) == 1
    assert copy.deepcopy(fits).rank_by_threshold(2 * float(fits[2])) == 3
    with pytest.raises(ValueError, match="Raise c or max_rank"):
        fits.rank_by_threshold(0)
    with pytest.raises(ValueError, match="largest admissible rank is 39"):
        scree(curves, 10, max_rank=40)
