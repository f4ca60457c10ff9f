"""With `refine=True` every mode ends where `fit` does."""

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, WeightAveraging
from lightning_harness.harness import (
    BANDWIDTH,
    N_POINTS,
    OPTIMIZERS,
    RANK,
    assert_same_model,
    covariance_module,
    simulation,
    trainer,
    with_gaps,
)
from support import LargestTensor, relative_error
from torch.utils.data import DataLoader

from torchfda import BandedLowRankCovariance, ConvergenceWarning
from torchfda.lightning import CovarianceModule, CurveDataModule

each_mode = pytest.mark.parametrize("optimizer", OPTIMIZERS)
CURVES = simulation(300).curves


def fit(curves, **options):
    channels = curves.shape[1] if curves.ndim == 3 else None
    model = BandedLowRankCovariance(curves.shape[-1], RANK, BANDWIDTH, channels=channels)
    return model.fit(curves, **options)


def refined(optimizer, data, run=None, ckpt_path=None, **settings):
    if isinstance(data, torch.Tensor):
        data = CurveDataModule(data, batch_size=50, validation=0, shuffle=False)
    module = covariance_module(optimizer, refine=True, **settings)
    (run or trainer()).fit(module, data, ckpt_path=ckpt_path)
    return module.model


def saved(path):
    return CovarianceModule.load_from_checkpoint(path, weights_only=True).model


@each_mode
def test_curves_that_fit_in_the_sample_give_fit_itself_and_count_once(optimizer):
    curves = with_gaps(CURVES[:100])
    run = trainer(max_epochs=3, callbacks=[WeightAveraging()])
    model = refined(optimizer, DataLoader(curves, 32, shuffle=True), run)
    assert_same_model(model, fit(curves), 1e-3)
    assert model.report.n_curves == 100


@pytest.mark.parametrize(
    ("optimizer", "n_points", "channels", "missing"),
    [("adam", 24, None, 0.1), ("lbfgs", 12, 2, 0), ("streaming", 300, None, 0)],
)
def test_many_more_curves_than_the_sample_have_the_errors_of_fit(
    optimizer, n_points, channels, missing
):
    truth = simulation(1300, n_points, channels=channels, delta=3 / n_points)
    train, new = with_gaps(truth.curves, missing).split(1000)

    def errors(model):
        smooth = (model(new) - truth.smooth[1000:]).square().mean()
        return torch.stack([smooth, (model.smooth_covariance() - truth.smooth_covariance()).norm()])

    model = refined(optimizer, train, trainer(max_epochs=2), sample_size=128)
    assert model.report.n_curves == 1000
    assert (errors(model) < 1.05 * errors(fit(train))).all()


def test_chunks_with_many_gaps_do_not_inherit_the_errors_of_the_first():
    truth = simulation(256, 12, delta=0.25, noise_variance=0.5)
    complete = truth.curves - 0.8 * truth.smooth * (torch.arange(256) < 128)[:, None]
    curves, expected = with_gaps(complete, 0.4), fit(complete).smooth_covariance()
    models = (
        refined("streaming", curves, sample_size=128),
        fit(curves[:128]).partial_fit(curves[128:]),
    )
    own, inherited = (relative_error(model.smooth_covariance(), expected) for model in models)
    assert own < inherited / 2


@each_mode
def test_checkpoints_hold_the_estimate_so_far_and_resume_to_the_same_end(optimizer):
    def run(**options):
        return trainer(max_epochs=2, val_check_interval=4, **options)

    data = CurveDataModule(CURVES, batch_size=50, validation=CURVES[:20], shuffle=False)
    saver = ModelCheckpoint(".", "{step}", every_n_train_steps=3, save_top_k=-1, save_last=True)
    saving = run(callbacks=[saver], enable_checkpointing=True)
    whole = refined(optimizer, data, saving, sample_size=120)
    assert_same_model(whole, refined(optimizer, CURVES, sample_size=120))
    assert_same_model(saved("last.ckpt"), whole)
    assert_same_model(saved("step=3.ckpt"), fit(CURVES[:120]).partial_fit(CURVES[120:150]))
    for path in ("step=3.ckpt", "step=6.ckpt"):
        assert_same_model(refined(optimizer, data, run(), path, sample_size=120), whole)


@each_mode
def test_a_run_that_is_cut_short_is_refined(optimizer):
    model = refined(optimizer, CURVES, trainer(max_steps=2))
    assert_same_model(model, fit(CURVES[:100] if optimizer == "streaming" else CURVES))


def test_early_stopping_ends_adam_once_every_curve_is_in():
    best = ModelCheckpoint(".", monitor="val_log_prob", mode="max")
    callbacks = [best, EarlyStopping("val_loss", patience=1)]
    run = trainer(max_epochs=9, callbacks=callbacks, enable_checkpointing=True)
    refined("adam", CurveDataModule(CURVES, validation=CURVES[:20]), run)
    assert run.current_epoch == 2
    assert_same_model(saved(best.best_model_path), fit(CURVES))


def test_epochs_that_are_cut_short_add_up_to_one_pass():
    model = refined("adam", CURVES, trainer(max_epochs=5, limit_train_batches=2), sample_size=120)
    assert_same_model(model, refined("adam", CURVES, sample_size=120))


@each_mode
def test_a_finished_run_that_resumes_on_other_curves_learns_from_them(optimizer):
    refined(optimizer, CURVES[:100], run := trainer())
    run.save_checkpoint("first.ckpt")
    model = refined(optimizer, CURVES[100:], trainer(max_epochs=2), "first.ckpt")
    assert model.report.n_curves == (300 if optimizer == "streaming" else 200)


@pytest.mark.parametrize("start", ["nothing", "an unrefined model"])
def test_a_refined_stream_forgets(start):
    old, new, pretrained = 3 * CURVES.flip(1), simulation(900, seed=1), None
    if start != "nothing":
        torch.save(fit(old, refine=False).state_dict(), pretrained := "old.pt")
    curves = new.curves if pretrained else torch.cat([old, new.curves])
    models = [refined("streaming", curves, half_life=x, pretrained=pretrained) for x in (100, None)]
    recent, everything = (
        relative_error(model.smooth_covariance(), new.smooth_covariance()) for model in models
    )
    assert all(model.report.refined for model in models)
    assert models[0].report.n_curves == pytest.approx(100 / torch.tensor(2).log(), rel=0.25)
    assert recent < everything / 5


def test_a_stream_that_starts_flat_is_refined_once_it_can_be():
    with pytest.warns(UserWarning, match="cannot be refined"):
        model = refined("streaming", torch.cat([0 * CURVES[:100], CURVES[:100]]), sample_size=100)
    assert_same_model(model, fit(CURVES[:100]))


def test_a_chunk_with_many_gaps_grows_to_the_size_of_a_curve():
    curves = with_gaps(CURVES[:N_POINTS], 0.4)
    assert_same_model(refined("streaming", curves, sample_size=10), fit(curves))


def test_a_chunk_with_many_gaps_that_cannot_grow_warns(monkeypatch):
    monkeypatch.setattr("torchfda.nn._covariance.chunks._MOST_VALUES", 100)
    monkeypatch.setattr("torchfda.nn._covariance.chunks._FEWEST_CURVES", 20)
    with pytest.warns(ConvergenceWarning, match="20 curves.*so many gaps"):
        refined("streaming", with_gaps(CURVES[:30], 0.4))


def test_a_stream_that_is_too_short_to_refine_says_so():
    with pytest.warns(UserWarning, match="cannot be refined. Too few curves"):
        model = refined("streaming", CURVES[:3])
    assert model(CURVES).shape == (300, N_POINTS)


def test_nothing_is_larger_than_a_few_samples():
    curves = simulation(400, 600, delta=0.005).curves.numpy()
    with LargestTensor() as largest:
        refined("lbfgs", CurveDataModule(curves, batch_size=20, validation=0), sample_size=40)
    assert 0 < largest.size < curves.size / 2
