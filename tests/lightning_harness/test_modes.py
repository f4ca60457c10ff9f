"""What each mode computes, what it leaves out, and which settings it has no use for."""

import ast
import warnings
from copy import deepcopy
from functools import partial

import pytest
import torch
from lightning.pytorch import LightningDataModule, LightningModule
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint, WeightAveraging
from lightning.pytorch.cli import LightningCLI
from lightning_harness.harness import (
    BANDWIDTH,
    N_POINTS,
    OPTIMIZERS,
    RANK,
    assert_same_model,
    covariance_module,
    labelled,
    new_module,
    simulation,
    trainer,
    with_gaps,
)
from support import ROOT, relative_error
from torch import nn
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils.data import DataLoader

from torchfda import BandedLowRankCovariance
from torchfda.lightning import CovarianceModule, CurveDataModule, RegressionModule

CURVES, TARGETS = labelled()
WITHOUT_STEPS = [(name, True) for name in OPTIMIZERS] + [("lbfgs", False), ("streaming", False)]


def data(**options):
    return CurveDataModule((CURVES, TARGETS), **({"batch_size": 50, "validation": 0} | options))


@pytest.mark.parametrize(("optimizer", "refine"), WITHOUT_STEPS)
def test_a_mode_without_steps_takes_no_gradient_and_still_counts_and_logs(optimizer, refine):
    module, run, steps = covariance_module(optimizer, refine=refine), trainer(), []
    with register_optimizer_step_pre_hook(lambda *_: steps.append(1)):
        run.fit(module, data())
    assert (steps, module.model.factor.grad, run.global_step) == ([], None, 4)
    assert float(run.callback_metrics["train_loss"]) == pytest.approx(module.model.report.loss)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_a_refined_run_learns_from_each_curve_once(optimizer, monkeypatch):
    calls = []
    for name in ("fit", "partial_fit", "fit_rough"):

        def spy(model, curves, name=name, real=getattr(BandedLowRankCovariance, name), **options):  # noqa: B008
            calls.append((name, len(curves)))
            return real(model, curves, **options)

        monkeypatch.setattr(BandedLowRankCovariance, name, spy)
    module = covariance_module(optimizer, refine=True, sample_size=80)
    trainer(max_epochs=2).fit(module, data(validation=CURVES[:20]))
    assert calls == [("fit", 80), ("partial_fit", 80), ("partial_fit", 40)]


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_a_callback_finds_a_model_in_a_refined_run_and_changes_nothing(optimizer):
    watched, plain = (covariance_module(optimizer, refine=True, sample_size=80) for _ in range(2))
    counts = []
    watcher = LambdaCallback(
        on_train_batch_end=lambda *_: counts.append(watched.model.report.n_curves)
    )
    trainer(callbacks=[watcher]).fit(watched, data())
    trainer().fit(plain, data())
    assert counts == [50 if optimizer == "streaming" else 80, 80, 80, 160]
    assert_same_model(watched.model, plain.model)


SGD = partial(torch.optim.SGD, lr=0.01)


@pytest.mark.parametrize(
    ("name", "module", "options"),
    [
        *(
            ("learning_rate", covariance_module(x, refine=refine, learning_rate=9), {})
            for x, refine in WITHOUT_STEPS
        ),
        ("sample_size", covariance_module("streaming", sample_size=50), {}),
        ("gradient_clip_val", covariance_module("lbfgs"), {"gradient_clip_val": 1}),
        ("accumulate_grad_batches", covariance_module("lbfgs"), {"accumulate_grad_batches": 2}),
        ("WeightAveraging", covariance_module("lbfgs"), {"callbacks": [WeightAveraging()]}),
        ("learning_rate", new_module("regression", learning_rate=1, optimizer=SGD), {}),
        ("regularizer", new_module("regression", joint=False, regularizer="likelihood"), {}),
        ("covariance_weight", new_module("regression", joint=False, covariance_weight=2), {}),
    ],
)
def test_a_setting_without_effect_warns_by_name(name, module, options):
    with pytest.warns(UserWarning, match=f"^{name} has no effect"):
        trainer(**options).fit(module, data())


@pytest.mark.parametrize("kind", ["adam", "rough", "regression"])
def test_a_learning_rate_that_counts_is_silent(kind):
    slow, fast = (new_module(kind, learning_rate=rate) for rate in (0.01, 0.1))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*has no effect")
        for module in (slow, fast):
            trainer().fit(module, data())
    assert relative_error(slow.model.factor, fast.model.factor.detach()) > 1e-3


@pytest.mark.parametrize("kind", ["rough", "masked_loss", "likelihood"])
def test_smooth_steps_keep_the_error_of_fit(kind):
    truth = simulation(700, 48, delta=BANDWIDTH / 48)
    train, new = with_gaps(truth.curves).split([200, 500])
    module = new_module("rough") if kind == "rough" else new_module("regression", regularizer=kind)
    source = CurveDataModule((train, truth.smooth[:200, 0]), batch_size=25, validation=0)
    trainer(max_epochs=4).fit(module, source)
    models = module.model, BandedLowRankCovariance(48, RANK, BANDWIDTH).fit(train)
    trained, fitted = ((model(new) - truth.smooth[200:]).square().mean() for model in models)
    assert trained < 1.15 * fitted
    assert module.model.report.refined


def test_smooth_steps_take_up_an_unrefined_model():
    model = BandedLowRankCovariance(N_POINTS, RANK, BANDWIDTH).fit(CURVES, refine=False)
    torch.save(model.state_dict(), "published.pt")
    module, run = new_module("rough", pretrained="published.pt"), trainer()
    run.fit(module, data())
    assert 0.9 < run.callback_metrics["train_loss"] < 1.2
    assert module.model.log_prob(CURVES).mean() > model.log_prob(CURVES).mean()


def test_rough_training_repairs_a_factor():
    model = BandedLowRankCovariance(N_POINTS, RANK, BANDWIDTH).fit(CURVES)
    best = model.smooth_covariance()
    model.factor.detach().add_(0.5 * torch.linspace(-1, 1, N_POINTS)[:, None] ** 2)
    torch.save(model.fit_rough(CURVES).state_dict(), "bent.pt")
    module = new_module("rough", pretrained="bent.pt", learning_rate=0.2)
    trainer(max_epochs=10).fit(module, data(batch_size=25))
    before, after = (relative_error(x.smooth_covariance(), best) for x in (model, module.model))
    assert after < before / 3


@pytest.mark.parametrize("kind", ["rough", "regression"])
def test_what_is_validated_or_saved_is_up_to_date_and_does_not_steer_training(kind):
    watched, plain, stale = new_module(kind), new_module(kind), []
    watcher = LambdaCallback(
        on_validation_batch_end=lambda *_, **__: stale.append(watched.model.report.stale)
    )
    saver = ModelCheckpoint(".", "{step}", every_n_train_steps=2, save_top_k=-1)
    options = {"val_check_interval": 3, "enable_checkpointing": True}
    run = trainer(max_epochs=2, callbacks=[watcher, saver], **options)
    run.fit(watched, data(validation=(CURVES[:20], TARGETS[:20])))
    trainer(max_epochs=2).fit(plain, data())
    assert stale == [False] * 3
    torch.testing.assert_close(watched(CURVES), plain(CURVES))
    for model in (watched.model, type(watched).load_from_checkpoint("step=6.ckpt").model):
        assert not model.report.stale
        assert_same_model(model, deepcopy(model).fit_rough(CURVES))


def test_a_checkpoint_keeps_what_was_done_to_the_model_after_the_run():
    module, run = new_module("rough"), trainer()
    run.fit(module, data())
    module.model.fit(CURVES[:50])
    run.save_checkpoint("later.ckpt")
    assert_same_model(CovarianceModule.load_from_checkpoint("later.ckpt").model, module.model)


class Resumable:
    def __init__(self):
        self.next = 0

    def __len__(self):
        return 4

    def __iter__(self):
        for index in range(self.next, 4):
            self.used = index + 1
            yield CURVES[50 * index :][:50]

    def state_dict(self):
        return {"next": self.used}

    def load_state_dict(self, state):
        self.next = state["next"]


def test_a_plain_loader_is_resumed_by_lightning_and_loses_nothing_to_the_sample():
    whole, resumed, by_workers = (covariance_module("streaming") for _ in range(3))
    saver = ModelCheckpoint(".", "{step}", every_n_train_steps=1, save_top_k=-1)
    trainer(callbacks=[saver], enable_checkpointing=True).fit(whole, Resumable())
    trainer().fit(resumed, Resumable(), ckpt_path="step=2.ckpt")
    trainer().fit(by_workers, DataLoader(CURVES, 50, num_workers=1, persistent_workers=True))
    assert_same_model(resumed.model, whole.model)
    assert_same_model(by_workers.model, whole.model)


def test_no_private_member_of_lightning_is_used():
    nodes = [
        node
        for path in (ROOT / "torchfda/lightning").glob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    ]
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    defined |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    defined |= {node.id for node in nodes if isinstance(node, ast.Name)}
    lightning = {*dir(LightningModule()), *dir(LightningDataModule()), *dir(LightningCLI)}
    ours = defined - lightning | {*dir(nn.Module()), "_replace"}
    used = {node.attr for node in attributes} | {
        node.name for node in nodes if isinstance(node, ast.FunctionDef)
    }
    private = {name for name in used if name[0] == "_" != name[1]}
    assert "_mode" in private
    assert private <= ours
    imports = [
        f"{node.module}.{alias.name}"
        for node in nodes
        if isinstance(node, ast.ImportFrom) and node.module.startswith("lightning")
        for alias in node.names
    ]
    assert imports
    assert [name for name in imports if "._" in name] == []


def test_a_mode_that_does_not_exist_is_named():
    with pytest.raises(ValueError, match="refine='rough' needs optimizer='adam'"):
        CovarianceModule(optimizer="lbfgs", refine="rough")
    with pytest.raises(ValueError, match="refine, if not True or False"):
        CovarianceModule(refine="smooth")
    with pytest.raises(ValueError, match="regularizer must be one of"):
        RegressionModule(regularizer="ridge")
