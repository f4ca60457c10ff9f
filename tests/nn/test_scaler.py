"""`CurveScaler`: its maps, its choice and its state."""

import math
import pickle

import pytest
import torch
from support import foreign_default_device, imitated_mps, randn, unchanged, with_gaps
from torch.testing import assert_close

from torchfda import BandedLowRankCovariance, CurveScaler

each_kind = pytest.mark.parametrize("kind", ["identity", "sqrt", "log"])


def gaussian(n=150, n_points=16, seed=0):
    grid = torch.linspace(0, math.pi, n_points)
    return randn(n, 1, seed=seed) * grid.sin() + 0.3 * randn(n, n_points, seed=seed + 1)


@each_kind
def test_the_maps_increase_undo_each_other_and_stop_at_zero(kind):
    curves = with_gaps(gaussian().clamp_min(0), seed=3)
    scaler = CurveScaler(kind).fit(curves.numpy())
    assert_close(scaler.inverse(scaler(curves)), curves, equal_nan=True)
    line = torch.arange(-20, 21) / 4
    assert (scaler(line).diff() > 0).all()
    assert not scaler.inverse(line)[:21].any()
    assert (scaler.inverse(line)[20:].diff() > 0).all()
    signed = CurveScaler(kind).fit(gaussian())
    assert_close(signed.inverse(signed(line)), line)


@each_kind
def test_gradients_are_right_and_finite_at_zeros_and_gaps(kind):
    scaler = CurveScaler(kind).fit(gaussian())
    for function in (scaler, scaler.inverse):
        assert torch.autograd.gradcheck(function, randn(5).requires_grad_())
        values = torch.tensor([0, torch.nan, 2.0], requires_grad=True)
        function(values).nansum().backward()
        assert values.grad.isfinite().all()


def test_each_channel_gets_the_scale_that_makes_it_gaussian_in_any_units():
    parts = [gaussian(seed=2 * i) for i in range(4)]
    curves = torch.stack([parts[0] + 4, (parts[1] + 2) ** 2, (1.5 * parts[2]).exp(), parts[3]], 1)
    like = BandedLowRankCovariance(16, 4, 0, channels=4)
    for unit in (1, 1e-5):
        scaler = CurveScaler().fit(with_gaps(curves * unit, 0.03, seed=9), like=like)
        assert scaler.kinds == ("identity", "sqrt", "log", "identity")
    assert scaler.non_negative.flatten().tolist() == [True, True, True, False]
    assert not like.is_fitted


@pytest.mark.parametrize("curves", [torch.zeros(20, 8), torch.ones(1, 1), gaussian(3).exp()])
def test_curves_that_allow_no_trial_keep_their_scale(curves):
    assert CurveScaler().fit(curves).kinds == ("identity",)


def test_the_state_loads_into_a_new_scaler_and_survives_casts():
    curves = 1e-9 * gaussian().exp().view(-1, 2, 16)
    scaler, new = CurveScaler("log").fit(curves), CurveScaler()
    new.load_state_dict(scaler.state_dict())
    for other in (new, pickle.loads(pickle.dumps(scaler)).half()):
        assert torch.equal(other(curves), scaler(curves))
    for damage in ({"codes": torch.full((2, 1), 7)}, {"offset": torch.ones(3)}):
        with unchanged(new), pytest.raises(RuntimeError, match="Cannot load"):
            new.load_state_dict(scaler.state_dict() | damage)
    compiled = torch.compile(scaler, backend="eager", fullgraph=True)
    assert_close(compiled(curves), scaler(curves))


def test_it_works_on_other_devices():
    curves = gaussian(40).exp().float()
    scaler = CurveScaler("log")
    with foreign_default_device():
        expected = scaler.fit(curves)(curves)
    with imitated_mps():
        there = curves.to("mps")
        assert_close(CurveScaler("log").to("mps").fit(there)(there).cpu(), expected)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="kind must be one of"):
        CurveScaler("cube")
    with pytest.raises(RuntimeError, match="not fitted"):
        CurveScaler()(torch.ones(3))
    scaler = CurveScaler("sqrt").fit(torch.ones(5, 2, 4))
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 2, K\)"):
        scaler(torch.ones(5, 4))
    with unchanged(scaler), pytest.raises(ValueError, match="infinite"):
        scaler.fit(torch.full((5, 4), torch.inf))


def test_curves_that_are_zero_at_night_are_covered_by_day():
    daylight = -torch.linspace(0, 2 * math.pi, 24).cos().clamp_max(0)
    curves = daylight * (5 + gaussian(500, 24))
    scaler = CurveScaler("identity").fit(curves[:300])
    model = BandedLowRankCovariance(24, 1, 1).fit(scaler(curves[:300]))
    truth = curves[300:]
    for noon in (torch.tensor([12]), torch.arange(9, 15)):
        law = model.conditional(scaler(truth).index_fill(1, noon, torch.nan))
        lower, upper = map(scaler.inverse, law.interval(0.95))
        assert ((lower <= truth) & (truth <= upper))[:, noon].double().mean() > 0.9
