"""`fit_regression`, `fit_classifier` and the module that they return."""

import copy
import functools
import io

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression, RidgeCV
from support import (
    REAL_DATA,
    LargestTensor,
    fitted,
    foreign_default_device,
    needs_real_data,
    randn,
    relative_error,
    unchanged,
    with_gaps,
)
from torch.nn.functional import cross_entropy, one_hot
from torch.testing import assert_close

from torchfda import BandedLowRankCovariance, FunctionalPredictor, fit_classifier, fit_regression
from torchfda.datasets import read_curves
from torchfda.nn._regression import averaging, groups, posteriors


def new_curves(count, seed=1):
    model = fitted()[0]
    curves = model.sample(count, torch.Generator().manual_seed(seed)).detach()
    scores = model.separate(curves).scores.detach()
    return model, curves, scores / scores.std(0)


@functools.cache
def _nonlinear():
    model, curves, scores = new_curves(400)
    truth = scores[:, 0].square() + scores[:, 1].mul(2).sin()
    targets = truth[:100] + 0.1 * randn(100)
    return fit_regression(model, curves[:100], targets), curves[100:], truth[100:]


def nonlinear():
    return copy.deepcopy(_nonlinear())


@pytest.mark.parametrize("size", [3, 20])
def test_the_normal_posterior_is_that_of_dense_algebra(size):
    features, targets = randn(12, size) * torch.logspace(0, -1, size), randn(12, 1, seed=1)
    targets += 2 * features[:, :1]
    centred, eye = features - features.mean(0), torch.eye(12, dtype=torch.float64)
    gram, contrasts = centred @ centred.T, targets[:, 0] - targets.mean()
    evidence, hats = [], []
    for power in posteriors._SIGNAL_TO_NOISE:
        inverse = torch.linalg.inv(eye + 10**power * 12 * gram / gram.trace())
        likelihood = inverse.logdet() - 11 * (contrasts @ inverse @ contrasts).log()
        evidence.append(likelihood / 2 + ((inverse.trace() - 1) / 11).log())
        hats.append(eye - inverse + 1 / 12)
    hat = torch.tensordot(torch.stack(evidence).softmax(0), torch.stack(hats), 1)
    left_out = ((eye - hat) @ targets)[:, 0] / (1 - hat.diagonal())
    slopes, intercept, score = posteriors.normal_posterior(features, targets, torch.arange(12))
    assert relative_error(features @ slopes + intercept, hat @ targets) < 1e-6
    expected = torch.stack(evidence).logsumexp(0) - 6 * left_out.square().sum().log()
    assert float(score) == pytest.approx(float(expected), abs=1e-4)


@pytest.mark.parametrize("n_classes", [2, 4])
def test_the_softmax_mode_is_that_of_scikit_learn(n_classes):
    design = randn(60, 3)
    labels = (design @ randn(3, n_classes, seed=1) + randn(60, n_classes, seed=2)).argmax(1)
    targets, prior = one_hot(labels).double(), torch.full((3, 1), 2.0, dtype=torch.float64)
    weights, evidence, left_out = posteriors.softmax_mode(
        design, targets, prior, design.new_zeros(3, n_classes)
    )

    def peer(rows):  # for two classes it has one column of weights, the difference
        logistic = LogisticRegression(C=4 if n_classes == 2 else 2, fit_intercept=False)
        return torch.tensor(logistic.fit(design[rows], labels[rows]).predict_proba(design))

    assert ((design @ weights).softmax(1) - peer(slice(None))).abs().max() < 0.02
    refitted = torch.stack([peer(torch.arange(60) != row)[row] for row in range(20)])
    assert (left_out[:20].softmax(1) - refitted).abs().max() < 0.04

    def loss(flat):
        logits = design @ flat.view(3, -1)
        return cross_entropy(logits, labels, reduction="sum") + flat.square().sum() / 4

    hessian = torch.autograd.functional.hessian(loss, weights.flatten())
    laplace = -loss(weights.flatten()) - (2 * hessian).logdet() / 2
    assert float(evidence) == pytest.approx(float(laplace), abs=1e-6 if n_classes == 2 else 1.5)


def test_a_nonlinear_effect_is_found_and_named():
    network, curves, truth = nonlinear()
    # The peer is told that the scores matter, and is tuned on the test curves.
    scores = new_curves(400)[2]
    targets = scores[:100, 0].square() + scores[:100, 1].mul(2).sin() + 0.1 * randn(100)
    peers = [
        KernelRidge(ridge, kernel="rbf", gamma=gamma)
        .fit(scores[:100], targets)
        .predict(scores[100:])
        for ridge in (1e-4, 1e-3, 1e-2, 0.1)
        for gamma in (0.03, 0.1, 0.3, 1)
    ]
    best = min(relative_error(torch.tensor(peer), truth) for peer in peers)
    assert relative_error(network(curves), truth) < 1.3 * best
    assert next(iter(network.evidence)).endswith("nonlinear")
    assert sum(network.evidence.values()) == pytest.approx(1)
    with pytest.raises(RuntimeError, match="linear=True"):
        network.coefficient()


def test_few_labels_beat_ridge():
    ours, theirs = [], []
    for seed in range(5):
        model, curves, scores = new_curves(220, seed)
        truth = scores.sum(1)
        targets = truth[:20] + 0.2 * randn(20, seed=seed + 10)
        ours.append(relative_error(fit_regression(model, curves[:20], targets)(curves), truth))
        ridge = RidgeCV(np.logspace(-3, 4, 15)).fit(curves[:20], targets)
        theirs.append(relative_error(torch.tensor(ridge.predict(curves)), truth))
    assert np.mean(ours) < 0.7 * np.mean(theirs)


def test_each_target_gets_its_own_view_and_its_own_labels():
    model, curves, scores = new_curves(300)
    local = (curves - model(curves)).detach()[:, 12]
    truth = torch.stack([1e6 * scores[:, 0], local / local.std(), torch.full_like(local, 7)], 1)
    targets = (truth + 0.05 * truth.std(0) * randn(300, 3))[:150]
    targets[30:, 0] = targets[:20, 1] = torch.nan
    network = fit_regression(model, curves[:150], targets, linear=True)
    errors = (network(curves) - truth)[150:].square().mean(0).sqrt()
    assert (errors <= 0.05 * truth.std(0) + 1e-12).all()
    assert network.coefficient()[1].argmax() == 12


def test_a_linear_fit_is_the_integral_of_its_coefficient():
    grid = torch.linspace(3, 1, 12, dtype=torch.float64) ** 2
    curves = randn(60, 2, 12).cumsum(-1) * torch.tensor([[1e-3], [1e4]])
    model = BandedLowRankCovariance(12, 2, 1, channels=2, grid=grid).fit(curves)
    targets = 1e3 * curves[:, 0, 4] + 0.01 * randn(60, seed=1)
    network = fit_regression(model, curves, targets, linear=True)
    assert relative_error(network(curves), targets) < 0.01
    integrals = (network.coefficient() * curves * torch.gradient(grid)[0].abs()).sum((1, 2))
    assert_close(integrals - integrals[0], network(curves) - network(curves[0]))
    assert network.coefficient([2.0, 5.0, 7.5]).shape == (1, 2, 3)


def test_units_order_repeats_and_unlabelled_curves_do_not_matter():
    model, curves, scores = new_curves(40)
    curves, targets = with_gaps(curves), scores[:, 0].abs() + 0.1 * randn(40)
    state = torch.get_rng_state()
    with unchanged(model):
        expected = fit_regression(model, curves[:30], targets[:30])(curves).detach()
    assert model.factor.requires_grad
    assert torch.equal(torch.get_rng_state(), state)
    targets[30:], rows = torch.nan, torch.cat([torch.arange(40).flip(0), torch.arange(5)])
    model.load_state_dict(
        {
            "factor": model.factor / 1e5,
            "mean": model.mean / 1e5,
            "rough_band": model.rough_band / 1e10,
        },
        strict=False,
    )
    network = fit_regression(
        model, (curves[rows] / 1e5).numpy(), pd.Series(1e4 * targets[rows] + 1e6)
    )
    assert relative_error((network(curves / 1e5) - 1e6) / 1e4, expected) < 1e-3


def test_probabilities_are_calibrated_and_close_to_the_true_ones():
    overconfidence = []
    for seed in range(4):
        model, curves, scores = new_curves(700, seed)
        truth = torch.column_stack([3 * scores, scores[:, 0] * 0]).softmax(1)
        labels = truth[:150].multinomial(1, generator=torch.Generator().manual_seed(seed))[:, 0]
        found = fit_classifier(model, curves[:150], labels, linear=True)(curves).softmax(1).detach()
        assert (found - truth).abs().mean() < 0.06
        confidence, chosen = found[150:].max(1, keepdim=True)
        overconfidence.append((confidence - truth[150:].gather(1, chosen)).mean())
    assert abs(np.mean(overconfidence)) < 0.03


def test_classes_need_not_be_linear_nor_all_present():
    model, curves, scores = new_curves(300)
    labels = 1 + 2 * (scores.norm(dim=1) > 1.2)
    network = fit_classifier(model, curves, labels.masked_fill(torch.arange(300) >= 60, -1))
    assert network.classes == (0, 1, 2, 3)
    assert (network(curves).argmax(1) == labels).double().mean() > 0.9
    assert network(curves).softmax(1)[:, [0, 2]].max() < 1e-6


def test_names_are_sorted_into_classes_and_travel_in_the_state():
    model, curves, scores = new_curves(24)
    names = pd.Series(np.where(scores[:, 0] > 0, "höh", "low")).mask(np.arange(24) > 19)
    network = fit_classifier(model, curves, names, linear=True)
    other = FunctionalPredictor(BandedLowRankCovariance(30))
    other.load_state_dict(network.state_dict())
    assert other.classes == ("höh", "low")
    assert (other(curves).argmax(1) == (scores[:, 0] <= 0)).double().mean() > 0.85


def test_many_labels_make_nothing_quadratic(monkeypatch):
    for name, value in {
        "_MOST_CENTRES": 40,
        "_SCREENING_LABELS": 100,
        "_MOST_DIRECTIONS": 20,
    }.items():
        monkeypatch.setattr(averaging, name, value)
    monkeypatch.setattr(groups, "_BLOCK", 200)
    model, curves, scores = new_curves(1500)
    targets = torch.stack([scores.prod(1), scores[:, 0]], 1)
    given = targets.clone()
    given[8:, 1] = torch.nan
    with LargestTensor() as largest:
        network = fit_regression(model, curves, given + 0.1 * randn(1500, 2))
    assert largest.size <= 1500 * 64
    assert relative_error(network(curves)[:, 0], targets[:, 0]) < 0.05
    assert relative_error(network(curves)[:, 1], targets[:, 1]) < 0.3


@pytest.mark.parametrize("targets", [[1, 2, 3, 4, 10], [4] * 5])
def test_identical_curves_predict_the_mean(targets):
    model, curves = fitted()
    network = fit_regression(model, curves[:1].repeat(5, 1), targets)
    assert_close(network(curves), torch.full_like(curves[:, 0], 4))


def test_it_is_saved_cast_and_exported_like_any_module():
    network, curves, _ = nonlinear()
    curves, file = with_gaps(curves[:6]), io.BytesIO()
    expected = network(curves)
    torch.save(network.state_dict(), file)
    loaded = FunctionalPredictor(BandedLowRankCovariance(30))
    with pytest.raises(RuntimeError, match="empty"):
        loaded(curves)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    torch.save(network, file := io.BytesIO())
    assert b"torchfda.nn" not in file.getvalue()
    for clone in (loaded, torch.load(io.BytesIO(file.getvalue()), weights_only=False)):
        assert torch.equal(clone(curves), expected)
    with pytest.raises(RuntimeError, match="shape"):
        FunctionalPredictor(BandedLowRankCovariance(31)).load_state_dict(network.state_dict())
    assert_close(network(curves.view(2, 3, 30)), expected.view(2, 3))
    assert_close(torch.vmap(network)(curves), expected)
    assert_close(torch.export.export(network, (curves.flip(0),)).module()(curves), expected)
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(network.float()(curves.float()), expected.float(), atol=1e-4, rtol=0)


def test_fine_tuning_is_stable_and_reaches_the_factor():
    network, curves, truth = nonlinear()
    curves, losses = with_gaps(curves, 0.3), []
    optimizer = torch.optim.Adam(network.requires_grad_().parameters(), 0.003)
    for _ in range(10):
        optimizer.zero_grad()
        losses.append((network(curves) - truth - 0.5).square().mean())
        losses[-1].backward()
        optimizer.step()
    assert all(parameter.grad.any() for parameter in network.parameters())
    assert (torch.stack(losses).diff() < 0).all()


@pytest.mark.parametrize("fit", [fit_regression, fit_classifier])
def test_no_tensor_strays_to_another_device(fit):
    model, curves, scores = new_curves(12)
    curves, targets = with_gaps(curves), scores[:, 0] > 0
    with foreign_default_device():
        outputs = fit(model, curves, targets, linear=fit is fit_classifier)(curves)
    assert outputs.isfinite().all()


@pytest.mark.parametrize(
    ("fit", "targets", "message"),
    [
        (fit_regression, [1, 2, 3], r"one entry for each curve.*\(4,\), got \(3,\)"),
        (fit_regression, [1, 2, np.nan, np.nan], "Too few labels: at least 3.*got 2"),
        (fit_regression, [[1, 1], [2, 1], [3, np.nan], [4, None]], "Too few labels of target 1"),
        (fit_regression, [1, 2, 3, np.inf], "infinity"),
        (fit_classifier, [0, 1, 0], "one entry for each curve"),
        (fit_classifier, [0, 1, -1, np.nan], "Too few labels"),
        (fit_classifier, [1, 1, 1, None], "one class only, 1"),
        (fit_classifier, ["a", "a", "a", None], "one class only, 'a'"),
        (fit_classifier, [0, 1, 0.5, 1], "0.5. For measurements"),
        (fit_classifier, [0, 1, 1e9, 1], "whole numbers below"),
        (fit_classifier, ["a", "b", 1, 2], "all names or all numbers"),
    ],
)
def test_bad_targets_are_refused_by_name(fit, targets, message):
    model, curves = fitted()
    with pytest.raises((ValueError, TypeError), match=message):
        fit(model, curves[:4], targets)


def test_a_model_must_be_given_and_fitted():
    with pytest.raises(RuntimeError, match="not fitted"):
        fit_regression(BandedLowRankCovariance(8), randn(5, 8), randn(5))
    with pytest.raises(TypeError, match="BandedLowRankCovariance"):
        fit_regression(randn(5, 8), randn(5, 8), randn(5))


@needs_real_data
def test_fat_is_predicted_far_better_than_by_ridge():
    data = read_curves(REAL_DATA / "tecator.csv")
    curves, fat = data.curves.float(), data.targets[:, 0].float()
    model = BandedLowRankCovariance(100, 6, 4).fit(curves[:160])
    ridge = RidgeCV(np.logspace(-8, 1, 19)).fit(curves[:160].double(), fat[:160])
    ours = relative_error(fit_regression(model, curves[:160], fat[:160])(curves[160:]), fat[160:])
    assert ours < 0.5 * relative_error(torch.tensor(ridge.predict(curves[160:])), fat[160:])
