"""What released versions stored. The files record what they wrote: never regenerate them."""

import dataclasses
import io
import pickle
import pickletools
import re

import pytest
import torch
from support import ROOT
from torch import nn
from torch.distributed import checkpoint
from torch.testing import assert_close

import torchfda
from torchfda import (
    BandedLowRankCovariance,
    Denoiser,
    FunctionalLinear,
    FunctionalPredictor,
    FunctionToFunction,
    RunningCovariance,
)


def test_format_version_1_opens():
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


def pickled_modules(version=1):
    return torch.load(ROOT / f"tests/stored/modules_v{version}.pt", weights_only=False)


def model_in(module):
    return next(part for part in module.modules() if isinstance(part, BandedLowRankCovariance))


def reloaded(module):
    torch.save(module, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("name", pickled_modules()["modules"])
@pytest.mark.parametrize("saved_again", [False, True])
def test_a_whole_module_of_version_1_predicts_and_streams_as_it_did(name, saved_again):
    entry = pickled_modules()["modules"][name]
    module, curves = reloaded(entry["module"]) if saved_again else entry["module"], entry["curves"]
    module.load_state_dict(module.state_dict())
    assert_close(module.eval()(curves), entry["output"])
    model = model_in(module)
    printed = re.sub(r"by Akaike's criterion, of ([^)]*)", r"best of \1 tried", entry["report"])
    assert repr(model.report) == printed
    before, count = model(curves), model.report.n_curves
    after = model.partial_fit(curves[1:])(curves)
    assert model.report.n_curves == count + 3
    if model.report.refined:  # its priors have changed since, but it must move the same way
        assert (after - entry["streamed"]).norm() < 0.5 * (before - entry["streamed"]).norm()
    else:
        assert_close(after, entry["streamed"])


def test_the_other_pickles_of_version_1_open():
    stored = pickled_modules()
    curves, (report, parts, components, fits) = stored["curves"], stored["results"]
    assert not stored["unfitted"].is_fitted
    assert stored["unfitted"].fit(curves).factor.shape == (16, 2)
    expected = RunningCovariance(16, half_life=40).update(curves).covariance()
    assert_close(stored["moments"].update(curves[64:]).covariance(), expected)
    model = stored["modules"]["automatic"]["module"]
    assert report == model.report
    assert_close((parts, components), (model.separate(curves[:2]), model.smooth_components()))
    assert fits.rank_by_penalty(0) == 3


def new_module_for(name, curves):
    """A module to load the state of that name into."""
    channels = curves.shape[1] if curves.ndim == 3 else None
    model = BandedLowRankCovariance(curves.shape[-1], channels=channels)
    if name == "scores":
        return Denoiser(model, "scores")
    if name == "network":
        head = FunctionalLinear(16, channels=2, n_basis=6).double()
        return nn.Sequential(Denoiser(model, "both", despike=True), head)
    if name == "surface":
        head = FunctionToFunction(16, 8, basis="fourier", n_basis=5, n_out_basis=3)
        return nn.Sequential(Denoiser(model), head)
    return FunctionalPredictor(model) if name in ("regression", "linear", "classifier") else model


@pytest.mark.parametrize("name", pickled_modules(2)["modules"])
@pytest.mark.parametrize("form", ["pickle", "pickled again", "state"])
def test_a_module_of_version_2_gives_what_it_gave(name, form):
    entry = pickled_modules(2)["modules"][name]
    module, curves, results = entry["module"], entry["curves"], entry["results"]
    if form == "state":
        module = new_module_for(name, curves)
        module.load_state_dict(entry["state"])
    elif form == "pickled again":
        module = reloaded(module)
    model = model_in(module)
    assert_close(module.eval()(curves), results["output"])
    assert_close(tuple(model.separate(curves)), results["separation"])
    assert_close(model.conditional(curves).interval(0.9), results["interval"])
    assert_close(model.log_prob(curves), results["log_prob"])
    if "outliers" in results:
        assert_close(tuple(model.outliers(curves)), results["outliers"])
    assert entry["report"].items() <= vars(model.report).items()
    assert (int(model.format_version), model.report.stale) == (3, False)
    before = model(curves)
    after = model.partial_fit(curves[1:])(curves)
    assert (after - entry["streamed"]).norm() < 0.5 * (before - entry["streamed"]).norm()


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("assign", [False, True])
def test_an_old_model_notices_when_its_factor_moves(version, assign):
    pickled = pickled_modules(version)["modules"]["automatic"]["module"]
    if version == 1:
        state = torch.load(ROOT / "tests/stored/state_v1.pt", weights_only=True)["state_dict"]
        state = {k[len("network.0.model.") :]: x for k, x in state.items() if ".0.model." in k}
    else:
        state = pickled_modules(2)["modules"]["automatic"]["state"]
    loaded = BandedLowRankCovariance(16)
    loaded.load_state_dict(state, assign=assign)
    for model in (pickled, loaded):
        assert list(model.state_dict()) == list(BandedLowRankCovariance(16).state_dict())
        assert not model.report.stale
        model.factor.data += 0.1
        assert model.report.stale


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_distributed_checkpoint_of_version_2_opens(tmp_path):
    entry = pickled_modules(2)["modules"]["automatic"]
    checkpoint.save(dict(entry["state"]), checkpoint_id=tmp_path)
    model = BandedLowRankCovariance(16, entry["module"].rank, entry["module"].bandwidth).double()
    planner = checkpoint.DefaultLoadPlanner(allow_partial_load=True)
    checkpoint.load(state := model.state_dict(), checkpoint_id=tmp_path, planner=planner)
    model.load_state_dict(state)
    assert_close(model(entry["curves"]), entry["results"]["output"])
    assert not model.report.stale


def test_the_other_pickles_of_version_2_open():
    stored = pickled_modules(2)
    curves, model = stored["curves"], stored["modules"]["automatic"]["module"]
    report, parts, components, odd, fits, head_report, simulation = stored["results"]
    assert stored["unfitted"].fit(curves).factor.shape == (16, 2)
    expected = RunningCovariance(16, half_life=40).update(curves).covariance()
    assert_close(stored["moments"].update(curves[64:]).covariance(), expected)
    assert dataclasses.astuple(report) == dataclasses.astuple(model.report)
    assert_close((parts, components), (model.separate(curves[:2]), model.smooth_components()))
    assert_close(tuple(odd), tuple(model.outliers(curves[:2])))
    assert fits.rank_by_penalty(0) == 3
    assert repr(head_report) == repr(stored["modules"]["network"]["module"][1].report)
    assert simulation.curves.shape == (4, 8)


def test_a_new_pickle_holds_public_names_only():
    stored = pickled_modules()
    modules = [x["module"] for name, x in stored["modules"].items() if "lightning" not in name]
    text = pickle.dumps([*modules, stored["moments"], stored["unfitted"]], protocol=2)
    names = {name for code, name, _ in pickletools.genops(text) if code.name == "GLOBAL"}
    ours = {name for name in names if name.startswith("torchfda")}
    assert len(ours) == 5
    assert ours <= {f"torchfda {name}" for name in torchfda.__all__}


def test_a_pickle_of_a_later_release_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(BandedLowRankCovariance, "_VERSION", 99)
        text = pickle.dumps(BandedLowRankCovariance(8))
    with pytest.raises(RuntimeError, match="Upgrade torchfda"):
        pickle.loads(text)
