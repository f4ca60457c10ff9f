import numpy as np
import pytest
import torch
from support import ROOT, covariance_of, fitted, unchanged
from torch import nn
from torch.testing import assert_close

from torchfda import BandedLowRankCovariance, Denoiser, FunctionalLinear, RunningCovariance


@pytest.mark.parametrize("settings", [(), (1, 0), (4, 6)])
@pytest.mark.parametrize("refine", [False, True])
def test_a_state_loads_whole_into_any_fresh_module(settings, refine):
    curves = fitted()[1]
    model = BandedLowRankCovariance(30, grid=torch.arange(30) ** 1.5).fit(curves, refine=refine)
    fresh = BandedLowRankCovariance(30, *settings)
    parameter = fresh.factor
    fresh.load_state_dict(model.state_dict())
    assert_close(fresh.separate(curves), model.separate(curves))
    assert (fresh.report, repr(fresh)) == (model.report, repr(model))
    assert fresh.factor is parameter


def test_an_unfitted_state_carries_the_factor_in_training():
    model, fresh = BandedLowRankCovariance(30, 2, 3), fitted()[0]
    model.factor.data += 1
    fresh.load_state_dict(model.state_dict())
    assert not fresh.is_fitted
    assert_close(fresh.factor.float(), model.factor)


DAMAGE = {
    "format version 2.*Upgrade": lambda s: s | {"format_version": torch.tensor(2)},
    "missing rough_band": lambda s: {k: v for k, v in s.items() if k != "rough_band"},
    "factor has the wrong shape": lambda s: s | {"factor": s["factor"][:, :1]},
    "mean is not finite": lambda s: s | {"mean": s["mean"] / 0},
    "not positive definite": lambda s: s | {"rough_band": -s["rough_band"]},
    "report cannot be read": lambda s: s | {"report": s["report"][:9]},
    "40 grid points": lambda s: BandedLowRankCovariance(40).state_dict(),
}


@pytest.mark.parametrize("message", DAMAGE)
@pytest.mark.parametrize("strict", [False, True])
def test_a_newer_or_damaged_state_is_refused_whole(message, strict):
    model, state = fitted(rank=1)[0], DAMAGE[message](dict(fitted()[0].state_dict()))
    with unchanged(model), pytest.raises(RuntimeError, match=message):
        model.load_state_dict(state, strict)


def test_newer_running_moments_are_refused():
    state = RunningCovariance(3).state_dict() | {"format_version": torch.tensor(2)}
    with pytest.raises(RuntimeError, match="Upgrade"):
        RunningCovariance(3).load_state_dict(state)


def test_the_dtype_follows_the_first_data_unless_it_was_chosen():
    curves = fitted()[1]

    def dtype_after_fit(model):
        return model.fit(curves, refine=False).covariance().dtype

    assert dtype_after_fit(BandedLowRankCovariance(30, 2, 3).cpu()) == torch.float64
    assert dtype_after_fit(BandedLowRankCovariance(30, 2, 3).float()) == torch.float32
    assert dtype_after_fit(BandedLowRankCovariance(30, 2, 3, dtype=torch.float32)) == torch.float32
    assert fitted()[0].half().state_dict()["rough_band"].dtype == torch.float64


def test_format_version_1_opens():
    """The file is a record of what version 1 wrote and predicted: never regenerate it."""
    stored = torch.load(ROOT / "tests/stored/state_v1.pt", weights_only=True)
    modules = nn.ModuleDict(
        {
            "network": nn.Sequential(
                Denoiser(BandedLowRankCovariance(16)), FunctionalLinear(16, n_basis=6).double()
            ),
            "sketched": BandedLowRankCovariance(260),
            "moments": RunningCovariance(4),
        }
    )
    modules.load_state_dict(stored["state_dict"])
    model, sketched = modules["network"][0].model, modules["sketched"]
    assert_close(modules["network"](stored["curves"]), stored["predictions"])
    assert_close(model.log_prob(stored["curves"]), stored["log_prob"])
    assert_close(sketched(stored["long_curves"]), stored["long_smooth"])
    assert_close(modules["moments"].covariance(), stored["covariance"])
    assert model.partial_fit(stored["curves"]).report.n_curves == 64
    assert sketched.partial_fit(stored["long_curves"]).report.n_curves == 12


def test_numpy_scalars_do_not_reach_the_state():
    curves = fitted()[1]
    model = BandedLowRankCovariance(np.int64(30), np.int32(2), np.int64(3), smoothing=np.float32(1))
    for update in (
        lambda: model.fit_covariance(covariance_of(curves), n_curves=np.int64(120)),
        lambda: model.partial_fit(curves, half_life=np.float32(50)),
    ):
        fresh = BandedLowRankCovariance(30)
        fresh.load_state_dict(update().state_dict())
        assert fresh.report == model.report


def test_a_module_built_and_loaded_in_inference_mode_can_learn_afterwards():
    source, curves = fitted()
    with torch.inference_mode():
        model = BandedLowRankCovariance(30, 2, 3).partial_fit(curves)
        model(curves)
        model.load_state_dict(source.state_dict())
    model.separate(curves).scores.square().sum().backward()
    assert model.factor.grad.any()
