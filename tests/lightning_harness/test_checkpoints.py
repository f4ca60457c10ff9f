import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning_harness.harness import (
    OPTIMIZERS,
    assert_same_model,
    covariance_module,
    labelled,
    new_module,
    simulation,
    trainer,
)
from support import ROOT

from torchfda.datasets import load_humidity
from torchfda.lightning import CovarianceModule, CurveDataModule, PredictionWriter, RegressionModule

STORED = ROOT / "tests" / "stored" / "covariance_v1.ckpt"


@pytest.mark.parametrize("kind", [*OPTIMIZERS, "rough", "regression"])
def test_resuming_equals_never_stopping(kind):
    curves, targets = labelled()

    def fit(ckpt_path=None, **options):
        module, data = new_module(kind), CurveDataModule((curves, targets), batch_size=32)
        trainer(max_epochs=2, **options).fit(module, data, ckpt_path=ckpt_path)
        return module

    in_mid_epoch = ModelCheckpoint(".", "{step}", every_n_train_steps=3, save_top_k=-1)
    after_epoch = ModelCheckpoint(".", "{epoch}", save_top_k=-1)
    whole = fit(callbacks=[in_mid_epoch, after_epoch], enable_checkpointing=True)
    for path in ("step=3.ckpt", "epoch=0.ckpt"):
        resumed = fit(path)
        assert_same_model(resumed.model, whole.model, 1e-7)
        torch.testing.assert_close(resumed(curves), whole(curves))
    last = type(whole).load_from_checkpoint(after_epoch.best_model_path)
    torch.testing.assert_close(last(curves), whole(curves))


def test_a_checkpoint_in_mid_epoch_has_the_rough_part_of_its_own_factor():
    curves, saver = simulation().curves, ModelCheckpoint(".", "{step}", every_n_train_steps=3)
    run = trainer(callbacks=[saver], enable_checkpointing=True)
    run.fit(covariance_module("adam"), CurveDataModule(curves, validation=0))
    saved, refitted = (CovarianceModule.load_from_checkpoint("step=3.ckpt").model for _ in range(2))
    assert_same_model(saved, refitted.fit_rough(curves, refine=False))


def test_a_checkpoint_holds_primitives_and_outlives_the_pretrained_file():
    start = Path("start.ckpt")
    start.write_bytes(STORED.read_bytes())
    module = CovarianceModule(
        np.int64(40), np.int32(3), optimizer="streaming", half_life=np.float32(9), pretrained=start
    )
    run, curves = trainer(), simulation(n_points=40).curves
    run.fit(module, CurveDataModule(curves))
    run.save_checkpoint("tuned.ckpt")
    start.unlink()
    assert torch.load("tuned.ckpt", weights_only=True)["hyper_parameters"]["half_life"] == 9
    assert_same_model(CovarianceModule.load_from_checkpoint("tuned.ckpt").model, module.model)


def test_a_checkpoint_of_format_1_still_predicts_the_same():
    expected = torch.load(STORED.with_name("covariance_v1_predictions.pt"), weights_only=True)
    parts = CovarianceModule.load_from_checkpoint(STORED).model.separate(expected["curves"])
    for name in ("smooth", "rough", "scores"):
        torch.testing.assert_close(getattr(parts, name), expected[name], equal_nan=True)


DAMAGE = {
    "newer": (lambda saved: saved["torchfda"].update(format_version=2), "Upgrade torchfda"),
    "foreign": (lambda saved: saved.pop("torchfda"), "not written by torchfda"),
    "no factor": (lambda saved: saved["state_dict"].pop("model.factor"), "damaged"),
    "no mean": (lambda saved: saved["state_dict"].pop("model.mean"), "damaged"),
    "NaN": (lambda saved: saved["state_dict"]["model.factor"].fill_(torch.nan), "not finite"),
    "objects": (lambda saved: saved.update(note=Path("x")), "never unpickled"),
}


@pytest.mark.parametrize("damage", [*DAMAGE, "cut short", "empty"])
def test_a_newer_or_damaged_checkpoint_gets_a_clear_error(damage):
    if damage in DAMAGE:
        saved, (spoil, message) = torch.load(STORED, weights_only=True), DAMAGE[damage]
        spoil(saved)
        torch.save(saved, "bad.ckpt")
    else:
        message = "is damaged"
        Path("bad.ckpt").write_bytes(STORED.read_bytes()[: 3000 * (damage != "empty")])
    with pytest.raises(ValueError, match=message):
        CovarianceModule.load_from_checkpoint("bad.ckpt")
    with pytest.raises(ValueError, match=message):
        trainer().fit(CovarianceModule(pretrained="bad.ckpt"), CurveDataModule())


def test_a_checkpoint_of_the_other_module_is_named():
    with pytest.raises(ValueError, match="pass it as `pretrained`"):
        RegressionModule.load_from_checkpoint(STORED)


@pytest.mark.parametrize("kind", ["lbfgs", "regression"])
def test_a_pickle_holds_public_names_only_and_trains_on(kind):
    module, data = new_module(kind), CurveDataModule("humidity")
    trainer().fit(module, data)
    others = [CurveDataModule(simulation()), CurveDataModule(load_humidity()), PredictionWriter()]
    text = pickle.dumps([module, data, others], protocol=2)
    names = [name for code, name, _ in pickletools.genops(text) if code.name == "GLOBAL"]
    ours = [name for name in names if name.startswith("torchfda")]
    assert "torchfda.lightning CurveDataModule" in ours
    assert [name for name in ours if "._" in name or " _" in name] == []
    copy, copied_data, _ = pickle.loads(text)
    trainer().fit(module, data)
    trainer().fit(copy, copied_data)
    torch.testing.assert_close(copy(load_humidity().curves), module(load_humidity().curves))


@pytest.mark.parametrize("kind", [CovarianceModule, CurveDataModule])
def test_a_pickle_of_a_later_release_is_refused(kind, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("torchfda.lightning._checkpoints.FORMAT_VERSION", 99)
        text = pickle.dumps(kind())
    with pytest.raises(ValueError, match="Upgrade torchfda"):
        pickle.loads(text)
