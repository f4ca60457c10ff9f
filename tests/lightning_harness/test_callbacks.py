"""Lightning's own tools, which copy, overwrite and restore a module."""

from copy import deepcopy

import pytest
import torch
from lightning.pytorch.callbacks import (
    EMAWeightAveraging,
    LambdaCallback,
    LearningRateFinder,
    StochasticWeightAveraging,
    WeightAveraging,
)
from lightning.pytorch.tuner import Tuner
from lightning_harness.harness import (
    OPTIMIZERS,
    assert_same_model,
    covariance_module,
    labelled,
    new_module,
    trainer,
)
from support import relative_error

from torchfda.lightning import CurveDataModule

CURVES, TARGETS = labelled()
KINDS = [*OPTIMIZERS, "rough", "regression"]
pytestmark = pytest.mark.filterwarnings("ignore:.*has no effect")
AVERAGING = {
    "ema": lambda: EMAWeightAveraging(decay=0.9),
    "mean": WeightAveraging,
    "parameters only": lambda: WeightAveraging(use_buffers=False),
    "swa": lambda: StochasticWeightAveraging(0.01, swa_epoch_start=2),
}


def data(scale=1):
    source = (scale * CURVES, TARGETS)
    return CurveDataModule(source, batch_size=50, validation=source, test=source)


def fitted(module, *callbacks, ckpt_path=None, max_epochs=3):
    run = trainer(max_epochs=max_epochs, callbacks=list(callbacks))
    run.fit(module, data(), ckpt_path=ckpt_path)
    return run


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("averaging", AVERAGING)
def test_an_averaged_run_ends_with_a_consistent_model_and_saves_it(kind, averaging):
    settings = {"rank": "auto", "bandwidth": "auto"} if averaging in ("ema", "swa") else {}
    module, plain = new_module(kind, **settings), new_module(kind, **settings)
    run = fitted(module, AVERAGING[averaging]())
    fitted(plain)
    if kind in ("lbfgs", "streaming"):  # they take no steps that could be averaged
        assert_same_model(module.model, plain.model)
    else:
        assert 1e-5 < relative_error(module.model.factor, plain.model.factor.detach()) < 0.1
        refitted = deepcopy(module.model).fit_rough(CURVES, refine=kind != "adam")
        assert_same_model(module.model, refitted)
    run.save_checkpoint("averaged.ckpt")
    loaded = type(module).load_from_checkpoint("averaged.ckpt")
    assert_same_model(loaded.model, module.model)
    torch.testing.assert_close(loaded(CURVES), module(CURVES))
    if averaging != "swa":  # which validates the weights in training
        logged = float(run.callback_metrics["val_loss"])
        figures = trainer().validate(loaded, data(), verbose=False)[0]
        assert logged == pytest.approx(figures["val_loss"], rel=1e-6)
        assert run.validate(module, data(), verbose=False)[0] == pytest.approx(figures)


@pytest.mark.parametrize("kind", KINDS)
def test_an_averaged_run_resumes_from_a_checkpoint_that_holds_the_mean_so_far(kind):
    whole, resumed, factors = new_module(kind), new_module(kind), []

    def save(run, *_):
        factors.append(whole.model.factor.detach().clone())
        if run.global_step == 3:
            run.save_checkpoint("early.ckpt")

    fitted(whole, WeightAveraging(), LambdaCallback(on_train_batch_end=save))
    fitted(resumed, WeightAveraging(), ckpt_path="early.ckpt")
    torch.testing.assert_close(resumed(CURVES), whole(CURVES))
    saved = type(whole).load_from_checkpoint("early.ckpt").model
    if kind in ("adam", "rough", "regression"):
        torch.testing.assert_close(saved.factor.detach(), torch.stack(factors[:3]).mean(0))
        assert_same_model(saved, deepcopy(saved).fit_rough(CURVES, refine=kind != "adam"))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("by", ["callback", "tuner"])
def test_after_a_search_the_run_is_that_of_the_rate_it_found(kind, by):
    module, source = new_module(kind), data(scale=100)
    if by == "callback":
        trainer(max_epochs=8, callbacks=[LearningRateFinder(num_training_steps=30)]).fit(
            module, source
        )
    else:
        run = trainer(max_epochs=8)
        Tuner(run).lr_find(module, datamodule=source, num_training=30)
        run.fit(module, source)
    rate = module.hparams["learning_rate"]
    expected = new_module(kind, learning_rate=rate)
    trainer(max_epochs=8).fit(expected, data(scale=100))
    assert_same_model(module.model, expected.model)
    torch.testing.assert_close(module(CURVES), expected(CURVES))
    if kind in ("adam", "rough", "regression"):
        assert rate != new_module(kind).hparams["learning_rate"]
        assert 1e-5 < rate < (0.9 if kind == "rough" else 0.5)  # its steps are smaller


def test_a_search_does_not_use_up_a_generator():
    source = CurveDataModule(iter(CURVES.split(50)))
    with pytest.raises(ValueError, match="use up an iterator"):
        trainer(callbacks=[LearningRateFinder()]).fit(covariance_module("streaming"), source)
