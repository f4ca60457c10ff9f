import numpy as np
import pytest
import torch
from support import covariance_of, fitted, unchanged
from torch import nn
from torch.testing import assert_close

from torchfda import BandedLowRankCovariance, Denoiser, RunningCovariance, fit_regression
from torchfda.nn import model_from_state, read_tensors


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
    "format version 4.*Upgrade": lambda s: s | {"format_version": torch.tensor(4)},
    "history_mean has the wrong shape": lambda s: s | {"history_mean": s["mean"][1:]},
    "factor has the wrong shape": lambda s: s | {"factor": s["factor"][:, :1]},
    "mean is not finite": lambda s: s | {"mean": s["mean"] / 0},
    "not positive definite": lambda s: s | {"rough_band": -s["rough_band"]},
    "report cannot be read": lambda s: s | {"summary": s["summary"][:9]},
    "40 grid points": lambda s: BandedLowRankCovariance(40).state_dict(),
}


@pytest.mark.parametrize("message", DAMAGE)
@pytest.mark.parametrize("strict", [False, True])
def test_a_newer_or_damaged_state_is_refused_whole(message, strict):
    model, state = fitted(rank=1)[0], DAMAGE[message](dict(fitted()[0].state_dict()))
    with unchanged(model), pytest.raises(RuntimeError, match=message):
        model.load_state_dict(state, strict)


@pytest.mark.parametrize("wrap", [lambda model: model, lambda m: nn.Sequential(Denoiser(m))])
def test_a_partial_state_is_refused_whole_if_the_load_is_strict(wrap):
    network, state = wrap(fitted(rank=1)[0]), wrap(fitted()[0]).state_dict()
    state = {key: x for key, x in state.items() if not key.endswith(("rough_band", "axes"))}
    with unchanged(network), pytest.raises(RuntimeError, match="missing rough_band"):
        network.load_state_dict(state)


@pytest.mark.parametrize("assign", [False, True])
@pytest.mark.parametrize("fault", ["unknown", "axes", "history_mean"])
@pytest.mark.parametrize("kind", [Denoiser, fit_regression])
def test_a_failed_load_is_undone_in_every_part_of_a_module(kind, fault, assign):
    curves = fitted()[1][:20]
    data = () if kind is Denoiser else (curves, curves.mean(1))
    module, state = kind(fitted(rank=1)[0], *data), kind(fitted()[0], *data).state_dict()
    state = {key: x for key, x in state.items() if not key.endswith(fault)}
    state |= {"unknown": curves} if fault == "unknown" else {}
    before, parameters = module(curves), [*map(id, module.parameters())]
    with unchanged(module), pytest.raises(RuntimeError, match=fault):
        module.load_state_dict(state, assign=assign)
    assert_close(module(curves), before, rtol=0, atol=0)
    assert [*map(id, module.parameters())] == parameters


def test_a_partial_state_brings_what_it_has_if_the_load_is_not_strict():
    (source, curves), model = fitted(), fitted(refine=False)[0]
    rough = model.rough_covariance()
    outcome = model.load_state_dict({"factor": source.factor}, strict=False)
    assert set(outcome.missing_keys) == model.state_dict().keys() - {"factor"}
    assert_close((model.factor, model.rough_covariance()), (source.factor, rough))
    with unchanged(model), pytest.raises(RuntimeError, match="factor has the wrong shape"):
        model.load_state_dict({"factor": source.factor[:, :1]}, strict=False)

    enough = {name: source.state_dict()[name] for name in ("factor", "mean", "rough_band")}
    fresh = BandedLowRankCovariance(30)
    fresh.load_state_dict(enough, strict=False)
    assert_close(fresh(curves), source(curves))


def test_a_partial_state_loads_inside_any_network_if_the_load_is_not_strict():
    (source, curves), network = fitted(), nn.Sequential(Denoiser(fitted(refine=False)[0]))
    state = nn.Sequential(Denoiser(source)).state_dict()
    outcome = network.load_state_dict({k: x for k, x in state.items() if "hist" not in k}, False)
    assert len(outcome.missing_keys) == 4
    assert_close(network(curves), source(curves))
    network.load_state_dict({"0.model.factor": 2 * source.factor}, strict=False)
    assert network[0].model.report.stale


def test_a_file_opens_without_its_settings_or_is_refused_with_the_cause(tmp_path):
    (model, curves), path = fitted(), tmp_path / "model.pt"
    torch.save(nn.Sequential(model).state_dict(), path)
    assert_close(model_from_state(read_tensors(path), "0.")(curves), model(curves))
    with pytest.raises(ValueError, match="something other than a model"):
        model_from_state(read_tensors(path))
    with pytest.raises(ValueError, match="missing history_mean"):
        model_from_state({k: x for k, x in model.state_dict().items() if k != "history_mean"})
    torch.save(model, path)
    with pytest.raises(ValueError, match="never unpickled"):
        read_tensors(path)


def test_a_state_taken_earlier_is_not_overwritten():
    model, curves = fitted()
    earlier, expected = model.state_dict(), model(curves)
    model.partial_fit(curves + 1).load_state_dict(fitted(refine=False)[0].state_dict())
    model.load_state_dict(earlier)
    assert_close(model(curves), expected)


def test_a_subclass_keeps_its_children_and_buffers():
    class Scaled(BandedLowRankCovariance):
        def __init__(self):
            super().__init__(30)
            self.child = nn.Linear(30, 1)
            self.register_buffer("gain", torch.rand(()))

    source, fresh = Scaled().fit(fitted()[1], refine=False), Scaled()
    fresh.load_state_dict(source.state_dict())
    assert_close(fresh.state_dict(), source.state_dict())
    assert fresh.half().gain.dtype == torch.half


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
