import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning_harness.harness import (
    OPTIMIZERS,
    assert_same_model,
    labelled,
    labelled_channels,
    new_module,
    trainer,
)
from support import relative_error
from torch.utils.data import DataLoader, TensorDataset

from torchfda import BandedLowRankCovariance
from torchfda.lightning import CurveDataModule, PredictionWriter
from torchfda.nn._covariance import MinibatchLoss

each_kind = pytest.mark.parametrize("kind", [*OPTIMIZERS, "rough", "regression"])
CURVES, TARGETS = labelled_channels()
UNITS = torch.tensor([[1e-9], [1], [1e9]], dtype=torch.float64)


def trained(kind, curves=CURVES, targets=TARGETS, ckpt_path=None, run=None, **options):
    module, run = new_module(kind, bandwidth=2, **options), run or trainer()
    run.fit(module, CurveDataModule((curves, targets), batch_size=20), ckpt_path=ckpt_path)
    return module, run


@each_kind
def test_the_units_of_a_channel_do_not_matter(kind):
    (plain, first), (scaled, second) = trained(kind), trained(kind, CURVES * UNITS)
    assert relative_error(scaled.model(CURVES * UNITS) / UNITS, plain.model(CURVES)) < 1e-4
    losses = [float(run.callback_metrics["val_loss"]) for run in (first, second)]
    assert losses[0] == pytest.approx(losses[1], rel=1e-4)
    if kind == "regression":
        assert relative_error(scaled.coefficient() * UNITS, plain.coefficient()) < 1e-4
        assert losses[0] < 0.3


@each_kind
def test_one_channel_gives_the_same_numbers(kind):
    curves, targets = labelled(60)
    plain, one = (trained(kind, x, targets)[0] for x in (curves, curves[:, None]))
    assert one.model.channels == 1
    torch.testing.assert_close(one(curves[:, None]).squeeze(1), plain(curves))


def test_lbfgs_and_the_losses_are_those_of_the_model():
    curves = CURVES.nan_to_num() * UNITS
    module, run = new_module("lbfgs", bandwidth=2), trainer()
    run.fit(module, CurveDataModule(curves, validation=curves[:50]))
    model = module.model.requires_grad_(False)
    expected = BandedLowRankCovariance(12, 2, 2, channels=3, smoothing=0).fit(curves, refine=False)
    assert (
        relative_error(
            model.factor @ model.factor.mT / UNITS[..., None] ** 2,
            expected.factor @ expected.factor.mT / UNITS[..., None] ** 2,
        )
        < 1e-3
    )
    assert float(run.callback_metrics["val_loss"]) == pytest.approx(float(model.loss(curves[:50])))
    objective = MinibatchLoss(model, curves)
    loss = objective(model.factor, curves, 2) * objective.deviation**4
    torch.testing.assert_close(loss, model.loss(curves))


def test_the_variance_bound_holds_in_each_channel():
    curves = CURVES.nan_to_num() * UNITS
    factor = torch.full((3, 12, 2), 1e12, dtype=torch.float64)
    MinibatchLoss(BandedLowRankCovariance(12, channels=3), curves).clip(factor)
    torch.testing.assert_close(
        factor.square().sum(2), curves.var(0, correction=0), atol=0, rtol=1e-6
    )


@each_kind
def test_a_checkpoint_resumes_loads_and_predicts(kind):
    curves, options = CURVES * UNITS, {"features": "both"} if kind == "regression" else {}
    saver = ModelCheckpoint(".", "{step}", every_n_train_steps=2, save_top_k=-1)
    saving = trainer(callbacks=[saver], enable_checkpointing=True)
    whole, _ = trained(kind, curves, run=saving, **options)
    resumed, run = trained(kind, curves, ckpt_path="step=2.ckpt", **options)
    run.save_checkpoint("model.ckpt")
    loaded = type(resumed).load_from_checkpoint("model.ckpt")
    np.save("curves.npy", curves)
    trainer(callbacks=[PredictionWriter("out")]).predict(loaded, CurveDataModule("curves.npy"))
    np.testing.assert_allclose(np.load("out/smooth.npy"), whole.model(curves).detach(), rtol=1e-6)
    if kind == "regression":
        assert loaded.coefficient().shape == (1, 6, 12)
        np.testing.assert_allclose(np.load("out/prediction.npy"), whole(curves).detach())


def test_datasets_and_loaders_give_the_model_of_the_array():
    items, models = TensorDataset(CURVES, TARGETS), []
    for data in (
        CurveDataModule(CURVES, validation=0),
        CurveDataModule(items, channels=3),
        DataLoader(items, 30),
    ):
        module = new_module("lbfgs", rank="auto", bandwidth=2)
        trainer().fit(module, data)
        models.append(module.model)
        assert_same_model(models[-1], models[0], 1e-6)
    with pytest.warns(UserWarning, match="channels=3"):
        CurveDataModule(TensorDataset(CURVES)).setup()


def test_a_wrong_shape_is_named():
    module, run = trained("streaming")
    for curves in (CURVES.mT, CURVES[:3, 0]):
        with pytest.raises(ValueError, match="3, 12"):
            run.predict(module, CurveDataModule(curves))
    with pytest.raises(ValueError, match="channels come last"):
        trained("adam", torch.zeros(100, 80, 3))
    with pytest.raises(ValueError, match=r"\(\.\.\., 2, 12\)"):
        trained("adam", channels=2)
    with pytest.raises(ValueError, match=r"\(n, 2, K\)"):
        CurveDataModule(CURVES, channels=2).setup()
