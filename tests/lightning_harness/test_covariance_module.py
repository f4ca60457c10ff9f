import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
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
from support import LargestTensor, band_mask, relative_error
from torch.utils.data import DataLoader, TensorDataset

from torchfda import BandedLowRankCovariance
from torchfda.datasets import simulate
from torchfda.lightning import CovarianceModule, CurveDataModule


def trained(optimizer, curves, batch_size=32, module=None, **options):
    module = module or covariance_module(optimizer)
    data = CurveDataModule(curves, batch_size=batch_size, validation=0, shuffle=optimizer == "adam")
    trainer(**options).fit(module, data)
    return module.model


def batch_fit(curves, rank=RANK, bandwidth=BANDWIDTH):
    model = BandedLowRankCovariance(curves.shape[1], rank, bandwidth, smoothing=0)
    return model.fit(curves, refine=False)


@pytest.mark.parametrize("n_curves", [8, 60, 200])  # kept as curves, and folded into sums
def test_lbfgs_counts_each_curve_once_and_solves_the_whole_problem(n_curves):
    curves = with_gaps(simulation(n_curves).curves)
    run, module = trainer(max_epochs=5), covariance_module("lbfgs")
    run.fit(module, CurveDataModule(curves, batch_size=7, validation=0))
    assert run.current_epoch == 1
    expected = batch_fit(curves).smooth_covariance()
    assert relative_error(module.model.smooth_covariance(), expected) < 5e-3


def test_lbfgs_uses_the_curves_beyond_its_sample():
    curves = with_gaps(simulation(300).curves) + 1e4
    small = trained("lbfgs", curves, module=covariance_module("lbfgs", sample_size=20))
    whole = trained("lbfgs", curves)
    assert relative_error(small.smooth_covariance(), whole.smooth_covariance()) < 1e-6


def test_adam_reaches_the_batch_fit():
    curves = with_gaps(simulation().curves)
    expected = batch_fit(curves).smooth_covariance()
    start = trained("adam", curves, max_epochs=0).smooth_covariance()
    error = relative_error(trained("adam", curves, 50, max_epochs=40).smooth_covariance(), expected)
    assert error < min(0.02, relative_error(start, expected) / 2)


def test_streaming_is_partial_fit_and_loses_no_curve_of_a_generator():
    batches = simulation().curves.split(33)
    expected = BandedLowRankCovariance(N_POINTS, RANK, BANDWIDTH)
    for batch in batches:
        expected.partial_fit(batch, half_life=100)
    module = covariance_module("streaming", half_life=100)
    trainer().fit(module, CurveDataModule(batch for batch in batches))
    assert_same_model(module.model, expected)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_units_do_not_matter(optimizer, scale):
    curves = simulation().curves.float()
    expected = trained(optimizer, curves).smooth_covariance()
    scaled = trained(optimizer, curves * scale).smooth_covariance()
    assert scaled.dtype == torch.float32
    assert relative_error(scaled / scale**2, expected) < 5e-3


@pytest.mark.parametrize("optimizer", ["adam", "lbfgs"])
def test_the_variance_bound_holds(optimizer):
    curves = simulate("C", 100, 40, rank=5, delta=0.2).curves
    module = covariance_module(optimizer, rank=5, bandwidth=10, learning_rate=0.5)
    shares = []

    def record(*_):
        shares.append(module.model.smooth_covariance().diagonal() / curves.var(0, correction=0))

    watcher = LambdaCallback(on_train_batch_end=record)
    record(trained(optimizer, curves, module=module, max_epochs=5, callbacks=[watcher]))
    assert 0.99 < torch.cat(shares[-1 if optimizer == "lbfgs" else 1 :]).max() < 1 + 1e-9


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_settings_come_from_the_data(optimizer):
    data = simulation(400, 40)
    model = trained(optimizer, data, module=CovarianceModule(optimizer=optimizer))
    assert (model.n_points, model.rank) == (40, RANK)
    assert relative_error(model(data.curves), data.smooth) < relative_error(
        data.curves, data.smooth
    )


@pytest.mark.parametrize("batch_size", [7, 500])
def test_held_out_figures_match_dense_formulas(batch_size):
    train, held_out = simulation(300).curves.split([200, 100])
    module, run = covariance_module("lbfgs"), trainer()
    data = CurveDataModule(train, validation=held_out, test=held_out, batch_size=batch_size)
    run.fit(module, data)
    model = module.model
    residual = held_out.T.cov(correction=0) - model.smooth_covariance().detach()
    loss = residual[~band_mask(N_POINTS, BANDWIDTH)].square().mean()
    law = torch.distributions.MultivariateNormal(model.mean, model.covariance().detach())
    figures = dict(run.callback_metrics) | run.test(module, data, verbose=False)[0]
    for stage in ("val", "test"):
        assert figures[f"{stage}_loss"] == pytest.approx(float(loss), rel=1e-5)
        expected = law.log_prob(held_out).mean()
        assert figures[f"{stage}_log_prob"] == pytest.approx(float(expected), rel=1e-5)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_a_plain_loader_works(optimizer):
    curves = simulation().curves
    module, loader = covariance_module(optimizer), DataLoader(TensorDataset(curves), batch_size=32)
    trainer().fit(module, loader, loader)
    expected = covariance_module(optimizer)
    trainer().fit(expected, CurveDataModule(curves, batch_size=32, validation=0, shuffle=False))
    assert_same_model(module.model, expected.model)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_validating_first_does_not_break_training(optimizer):
    curves = with_gaps(simulation().curves)
    torch.save(batch_fit(curves[:50]).state_dict(), "start.pt")
    module, data = covariance_module(optimizer, pretrained="start.pt"), CurveDataModule(curves)
    before = trainer().validate(module, data, verbose=False)
    trainer().fit(module, data)
    assert trainer().validate(module, data, verbose=False) != before


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_mixed_precision_changes_nothing(optimizer):
    curves = simulation().curves.float() + 100
    assert_same_model(
        trained(optimizer, curves, precision="bf16-mixed"), trained(optimizer, curves)
    )


def test_the_optimiser_holds_the_factor_whose_rank_was_chosen():
    module, run = CovarianceModule(refine=False), trainer()
    run.fit(module, CurveDataModule(simulation()))
    assert run.optimizers[0].param_groups[0]["params"][0] is module.model.factor


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_the_global_random_state_and_the_curves_are_left_alone(optimizer):
    curves = simulation().curves
    state, copy = torch.get_rng_state(), curves.clone()
    trained(optimizer, curves)
    assert torch.get_rng_state().equal(state)
    assert curves.equal(copy)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_a_long_grid_builds_no_square_matrix(optimizer):
    data = CurveDataModule(simulation(40, 3000, delta=0.001), batch_size=16)
    with LargestTensor() as largest:
        trainer().fit(covariance_module(optimizer), data)
    assert 0 < largest.size < 3000**2 / 10


@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        ({"optimizer": "sgd"}, {}, "optimizer must be one of"),
        ({"half_life": 5}, {}, "needs optimizer='streaming'"),
        ({"bandwidth": 0.1}, {}, "count of grid steps"),
        ({"rank": "best"}, {}, "rank, if not an integer"),
        ({"n_points": 25}, {}, r"shape \(\.\.\., 25\)"),
        ({}, {"precision": "bf16-true"}, "would round the covariance"),
    ],
)
def test_bad_settings_are_named(settings, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        trainer(**options).fit(CovarianceModule(**settings), CurveDataModule(simulation()))


def test_an_infinity_beyond_the_sample_is_refused():
    curves = simulation().curves
    curves[-1, 0] = torch.inf
    with pytest.raises(ValueError, match="infinity"):
        trained("adam", curves, module=covariance_module("adam", sample_size=20))


def test_an_untrained_module_says_what_to_do():
    with pytest.raises(RuntimeError, match="ckpt_path"):
        trainer().predict(CovarianceModule(), CurveDataModule(simulation()))
