"""What released versions stored. The files record what they wrote: never regenerate them."""

import io
import pickle
import pickletools

import pytest
import torch
from support import ROOT
from torch import nn
from torch.testing import assert_close

import torchfda
from torchfda import BandedLowRankCovariance, Denoiser, FunctionalLinear, RunningCovariance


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


def pickled_modules():
    return torch.load(ROOT / "tests/stored/modules_v1.pt", weights_only=False)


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
    model = next(part for part in module.modules() if isinstance(part, BandedLowRankCovariance))
    assert repr(model.report) == entry["report"]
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
