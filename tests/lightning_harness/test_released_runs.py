"""Checkpoints and pickles that released versions wrote. `tests/stored/write_*.py` made them."""

import pickle

import pytest
import torch
from lightning_harness.harness import OPTIMIZERS, trainer
from support import ROOT, relative_error

from torchfda.lightning import CovarianceModule, CurveDataModule, RegressionModule

COVARIANCE_RUNS = [f"{name}, refine={refine}" for name in OPTIMIZERS for refine in (False, True)]
RUNS = {
    1: [*OPTIMIZERS, "regression"],
    2: [*COVARIANCE_RUNS, "regression", "joint", "classifier"],
}


def stored_runs(version):
    return torch.load(ROOT / f"tests/stored/runs_v{version}.pt", weights_only=False)


def opened(name, run, key):
    """The module in a pickle, or in a checkpoint, which is left in `old.ckpt` either way."""
    torch.save(run[key.replace("pickle", "checkpoint")], "old.ckpt")
    if "pickle" in key:
        return pickle.loads(run[key])
    kind = CovarianceModule if name.startswith(OPTIMIZERS) else RegressionModule
    return kind.load_from_checkpoint("old.ckpt", weights_only=True)


def data_of(stored, name):
    if name != "classifier":
        return stored["data"]
    labels = ["high" if x > 0 else "low" for x in stored["curves"][:, :6].mean(1)]
    return CurveDataModule((stored["curves"], labels), batch_size=12)


@pytest.mark.parametrize(("version", "name"), [(v, name) for v in RUNS for name in RUNS[v]])
@pytest.mark.parametrize("key", ["checkpoint", "pickle"])
def test_a_run_resumes_from_mid_epoch_and_ends_as_it_did(version, name, key):
    stored = stored_runs(version)
    run, curves = stored["runs"][name], stored["curves"]
    module = opened(name, run, key)
    before = module.eval()(curves[:4]).detach()
    trainer(max_epochs=2).fit(module.train(), data_of(stored, name), ckpt_path="old.ckpt")
    after = module.eval()(curves[:4]).detach()
    assert before.isfinite().all()
    if name.endswith("refine=True") or name == "classifier":  # the likelihood's priors may change
        assert relative_error(after, run["output"]) < 0.02
    elif (version, name) in ((1, "regression"), (2, "joint")):  # these left B stale
        assert relative_error(after, run["output"]) < 0.05
        assert not module.model.report.stale
    else:
        torch.testing.assert_close(after, run["output"], atol=1e-5, rtol=1e-5)
    if name.endswith("refine=True"):
        assert module.model.report.n_curves == 72


@pytest.mark.parametrize("name", RUNS[2])
@pytest.mark.parametrize("key", ["last checkpoint", "last pickle"])
def test_a_finished_run_predicts_as_it_did_and_trains_on(name, key):
    stored = stored_runs(2)
    run, curves = stored["runs"][name], stored["curves"][:4]
    module = opened(name, run, key)
    torch.testing.assert_close(module.eval()(curves), run["output"])
    longer = trainer(max_epochs=3)
    longer.fit(module.train(), data_of(stored, name), ckpt_path="old.ckpt")
    assert longer.global_step == run["last checkpoint"]["global_step"] + 6
    moved = relative_error(module.eval()(curves), run["output"])
    assert moved < (1 if name == "classifier" else 0.2)  # its network has hardly begun to learn
    if name.endswith("refine=True"):  # no curve counts twice
        torch.testing.assert_close(module(curves), run["output"])


@pytest.mark.parametrize("version", RUNS)
def test_a_pickled_data_module_gives_the_batches_of_a_new_one(version):
    stored = stored_runs(version)
    curves = stored["curves"]
    new = CurveDataModule((curves, curves[:, :6].mean(1)), batch_size=12)
    for loader in ("train_dataloader", "val_dataloader", "predict_dataloader"):
        torch.testing.assert_close(
            *(list(getattr(data, loader)()) for data in (stored["data"], new))
        )
