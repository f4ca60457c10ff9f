import copy
import dataclasses
import pickle
import warnings

import pytest
import torch
from support import covariance_of, fitted, randn, relative_error, unchanged
from torch import nn, optim
from torch.testing import assert_close

from torchfda import (
    BandedLowRankCovariance,
    Denoiser,
    ModelMismatchWarning,
    masked_covariance_loss,
    smooth_steps,
)
from torchfda.datasets import simulate
from torchfda.nn._covariance import model as model_module


class Subclassed(optim.Adam):
    def step(self, closure=None):
        return super().step(closure)


class SubclassedSearch(optim.LBFGS):
    def step(self, closure):
        return super().step(closure)


OPTIMIZERS = {
    "SGD": lambda p: optim.SGD(p, 0.1, momentum=0.9, nesterov=True),
    "Adam": lambda p: optim.Adam(p, 0.05, amsgrad=True),
    "fused Adam": lambda p: optim.Adam(p, 0.05, fused=True),
    "foreach Adam": lambda p: optim.Adam(p, 0.05, foreach=True),
    "subclass": lambda p: optim.Adam(p, 0.05) and Subclassed(p, 0.05),
    "RMSprop": lambda p: optim.RMSprop(p, 0.01),
    "Adagrad": lambda p: optim.Adagrad(p, 0.05),
    "NAdam": lambda p: optim.NAdam(p, 0.05),
}
SEARCHES = {
    "L-BFGS": lambda p: optim.LBFGS(p, max_iter=3, line_search_fn="strong_wolfe"),
    "subclass of L-BFGS": lambda p: optim.LBFGS(p) and SubclassedSearch(p, max_iter=3),
}


def smoother_of(model, **options):
    """S as a dense matrix, from steps of pure weight decay on the unit vectors."""
    probe = BandedLowRankCovariance(model.n_points, 1, 0, grid=model.grid, dtype=torch.float64)
    optimizer, columns = optim.SGD(probe.parameters(), 1, weight_decay=1), []
    smooth_steps(probe, optimizer, **options)
    for unit in torch.eye(model.n_points, dtype=torch.float64):
        probe.factor.data, probe.factor.grad = unit[:, None].clone(), probe.factor.data * 0
        optimizer.step()  # its step is minus the unit vector
        columns.append(unit - probe.factor.detach()[:, 0])
    return torch.stack(columns, 1)


def train(optimizer, loss, steps=5, closure=False, scheduler=None):
    def evaluate():
        optimizer.zero_grad()
        (value := loss()).backward()
        return value

    for _ in range(steps):
        if closure:
            optimizer.step(evaluate)
        else:
            evaluate()
            optimizer.step()
        if scheduler:
            scheduler.step()


@pytest.mark.parametrize("grid", [None, torch.arange(30.0).flip(0) ** 2])
def test_the_smoother_is_symmetric_keeps_quadratics_and_removes_noise(grid):
    model = BandedLowRankCovariance(30, 1, 0, grid=grid)
    smoother, quadratic = smoother_of(model), 1 + model.grid - model.grid.square()
    assert_close(smoother, smoother.T)
    assert_close(smoother @ quadratic, quadratic)
    assert 5 < smoother.trace() < 9 < smoother_of(model, smoothing=0.2).trace()
    assert torch.linalg.eigvalsh(smoother).abs().max() < 1 + 1e-9


@pytest.mark.parametrize(
    ("name", "closure"),
    [(name, False) for name in OPTIMIZERS] + [(name, True) for name in OPTIMIZERS | SEARCHES],
)
def test_it_is_the_same_optimiser_on_a_smooth_parametrisation(name, closure):
    curves, make = fitted()[1], (OPTIMIZERS | SEARCHES)[name]
    model = BandedLowRankCovariance(30, 2, 3, dtype=torch.float64)
    start, smoother = model.factor.detach().clone(), smoother_of(model)
    theta = torch.zeros_like(start, requires_grad=True)

    def loss_in_theta():
        return masked_covariance_loss(start + smoother @ theta, covariance_of(curves), 3)

    for parameter, loss in ((theta, loss_in_theta), (model.factor, lambda: model.loss(curves))):
        optimizer = make([parameter])
        if parameter is model.factor:
            smooth_steps(model, optimizer)
        scheduler = optim.lr_scheduler.ExponentialLR(optimizer, 0.9)
        train(optimizer, loss, closure=closure, scheduler=scheduler)
    assert relative_error(model.factor, start) > 0.1
    assert_close(model.factor, start + smoother @ theta)


def test_accumulated_and_scaled_gradients_give_the_same_steps():
    (plain, curves), (other, _) = fitted(), fitted()
    optimizers = [optim.SGD(model.parameters(), 1.0, fused=True) for model in (plain, other)]
    for model, optimizer in zip((plain, other), optimizers, strict=True):
        smooth_steps(model, optimizer)
    train(optimizers[0], lambda: -plain.log_prob(curves).mean(), 1)
    scaler = torch.amp.GradScaler("cpu")
    for factor in (torch.inf, 1):  # the first step overflows, and is skipped
        optimizers[1].zero_grad()
        for half in curves.split(60):
            scaler.scale(-factor * other.log_prob(half).mean() / 2).backward()
        scaler.step(optimizers[1])
        scaler.update()
    assert relative_error(plain.factor, fitted()[0].factor.detach()) > 1e-4
    assert_close(other.factor, plain.factor)


@pytest.mark.parametrize("make", [optim.AdamW, optim.SGD, optim.Adafactor])
def test_weight_decay_shrinks_and_adds_no_roughness(make):
    model = fitted()[0]
    optimizer, start = make(model.parameters(), 0.05, weight_decay=2), model.factor.detach().clone()
    smooth_steps(model, optimizer, smoothing=0.5)
    train(optimizer, lambda: (model.factor * randn(30, 2) / 100).sum())
    assert model.factor.norm() < 0.9 * start.norm()
    change = model.factor.detach() - start
    assert change.diff(n=3, dim=0).norm() < 0.1 * change.norm()


def test_the_gradient_and_other_parameters_are_left_alone_and_the_handle_removes():
    model, noise, other = fitted()[0], randn(30, 2), nn.Parameter(torch.zeros(30, 2).double())
    optimizer = optim.SGD([model.factor, other], 1)

    def step():
        before = model.factor.detach().clone()
        train(optimizer, lambda: ((model.factor + other) * noise).sum(), 1)
        return before - model.factor.detach()

    smooth_steps(model, optimizer)
    once = step()
    assert_close((model.factor.grad, -other.detach()), (noise, noise))
    assert once.norm() < 0.7 * noise.norm()
    handle = smooth_steps(model, optimizer)  # which replaces the first
    assert_close(step(), once)
    for clone in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_close(clone.state_dict(), model.state_dict())
    handle.remove()
    assert_close(step(), noise)


def test_steps_do_not_depend_on_the_units_of_a_smaller_channel():
    curves, results = simulate("A", 60, 20, channels=2, rank=1, noise_variance=0.1).curves, []
    for units in torch.tensor([[[1], [0.1]], [[1], [1e-4]]], dtype=torch.float64):
        model = BandedLowRankCovariance(20, 1, 1, channels=2).fit(curves * units)
        start, optimizer = model.factor.detach().clone(), optim.Adam(model.parameters(), 0.05)
        smooth_steps(model, optimizer)
        train(optimizer, lambda m=model, x=curves * units: m.loss(2 * x))
        results.append((model.factor.detach() - start) / units[..., None])
    assert relative_error(*results) < 1e-3


def test_a_closure_keeps_what_a_tracking_layer_learns():
    curves, factors = fitted()[1], []
    for closure in (False, True):
        layer = Denoiser(fitted()[0], track=True, trainable=True)
        smooth_steps(layer.model, optimizer := optim.SGD(layer.parameters(), 0.01))
        train(optimizer, lambda layer=layer: layer(2 * curves).square().mean(), 2, closure)
        factors.append(layer.model.factor)
    assert_close(*factors)


def test_a_failed_closure_loses_nothing():
    model = fitted()[0]
    smooth_steps(model, optimizer := optim.Adam(model.parameters()))
    with unchanged(model), pytest.raises(ZeroDivisionError):
        optimizer.step(lambda: 1 / 0)


def test_what_it_cannot_serve_is_named():
    model = fitted()[0]
    optimizer, automatic = optim.Adam(model.parameters()), BandedLowRankCovariance(30)
    with pytest.raises(ValueError, match="does not hold"):
        smooth_steps(copy.deepcopy(model), optimizer)
    with pytest.raises(ValueError, match='"auto"'):
        smooth_steps(automatic, optim.Adam(automatic.parameters()))
    with pytest.raises(ValueError, match="smoothing must be"):
        smooth_steps(model, optimizer, smoothing=0)
    with pytest.raises(TypeError, match="torch optimiser"):
        smooth_steps(model, optim.Adam)
    with pytest.raises(TypeError, match="pass its `model`"):
        smooth_steps(Denoiser(model), optimizer)
    with pytest.warns(UserWarning, match="frozen"):
        smooth_steps(model, optimizer)


@pytest.mark.parametrize("end_to_end", [False, True])
def test_training_comes_close_to_a_fit(end_to_end):
    sample = simulate("D", 600, 50, rank=2, delta=0.08, noise_variance=0.05, seed=3)
    curves, settings = sample.curves[:300], (50, 2, sample.bandwidth)
    reference = BandedLowRankCovariance(*settings).fit(curves)
    model = copy.deepcopy(reference) if end_to_end else BandedLowRankCovariance(*settings)
    smooth_steps(model, optimizer := optim.Adam(model.parameters(), 0.01 if end_to_end else 0.05))

    def joint_loss():
        task = (model(curves)[:, :9].mean(1) - sample.smooth[:300, :9].mean(1)).square().mean()
        return task - model.log_prob(curves).mean() / 50

    train(optimizer, joint_loss if end_to_end else lambda: model.loss(curves), 150)
    ours, best = (
        relative_error(x(sample.curves[300:]), sample.smooth[300:])
        for x in (model.fit_rough(curves), reference)
    )
    assert ours**2 < 1.3 * best**2


@pytest.mark.parametrize(
    ("smoothing", "earlier", "refined"),
    [
        ("auto", None, True),
        ("auto", False, True),
        (0, True, True),
        (0, False, False),
        (0, None, False),
    ],
)
def test_fit_rough_refines_unless_the_model_is_the_published_estimator(smoothing, earlier, refined):
    curves, model = fitted()[1], BandedLowRankCovariance(30, 2, 3, smoothing=smoothing)
    if earlier is not None:
        model.fit(curves, refine=earlier)
    assert model.fit_rough(curves).report.refined == refined
    assert model.fit_rough(curves, refine=not refined).report.refined != refined


def test_fit_rough_projects_where_the_likelihood_needs_too_much_memory(monkeypatch):
    def refuse(sample, factor, bandwidth, refined, smoothing):
        if refined:
            raise MemoryError("It needs 99 GB.")
        return original(sample, factor, bandwidth, refined, smoothing)

    (model, curves), original = fitted(), model_module.fit_rough_part
    monkeypatch.setattr(model_module, "fit_rough_part", refuse)
    with pytest.warns(ModelMismatchWarning, match="projected.*99 GB"):
        assert not model.fit_rough(curves).report.refined
    with pytest.raises(MemoryError):
        model.fit_rough(curves, refine=True)


def moved():
    model, curves = fitted()
    train(optim.Adam(model.parameters(), 1e-3, fused=True), lambda: model.loss(curves), 1)
    return model, curves


def loaded(model, **options):
    fresh = BandedLowRankCovariance(30)
    fresh.load_state_dict(copy.deepcopy(model.state_dict()), **options)
    return fresh


@pytest.mark.parametrize("method", ["outliers", "conditional", "separate"])
@pytest.mark.parametrize("route", [lambda x: x, loaded, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_model_whose_factor_has_moved_says_so_once(method, route):
    model, curves = moved()
    model = route(model)
    assert model.report.stale
    assert "fit_rough" in repr(model.report)
    assert dataclasses.asdict(model.report) == dataclasses.asdict(fitted()[0].report)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model(curves), model.impute(curves), model.log_prob(curves), Denoiser(model)(curves)
        assert caught == []
        getattr(model, method)(curves), getattr(model, method)(curves)
        assert not model.fit_rough(curves).report.stale
        getattr(model, method)(curves)
        assert [(x.category, x.filename) for x in caught] == [(ModelMismatchWarning, __file__)]
    model.factor.data *= 2
    with pytest.warns(ModelMismatchWarning, match="fit_rough"):
        getattr(model, method)(curves)


def test_casts_loads_and_updates_do_not_make_a_model_stale():
    model, curves = fitted()
    assigned = loaded(model, assign=True)
    assert not assigned.report.stale
    assigned.factor.data *= 2
    assert assigned.report.stale
    assert not loaded(model.half()).report.stale
    assert not model.double().report.stale
    assert not moved()[0].partial_fit(curves).report.stale
