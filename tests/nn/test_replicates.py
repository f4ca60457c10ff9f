"""Repeated scans and visits in `fit_regression` and `fit_classifier`."""

import numpy as np
import pytest
import torch
from support import fitted, randn, relative_error
from torch.nn.functional import cross_entropy, one_hot
from torch.testing import assert_close

from torchfda import fit_classifier, fit_regression
from torchfda.nn._regression import posteriors
from torchfda.nn._regression.groups import GroupWeights, find_replicates


def samples(count, seed=1):
    model = fitted()[0].requires_grad_(False)
    curves = model.sample(count, torch.Generator().manual_seed(seed))
    signal = model.separate(curves).scores.sum(1)
    return model, curves, signal / signal.std()


def uneven_repeats(count):
    return torch.arange(count).repeat_interleave(2 + torch.arange(count) % 3)


@pytest.mark.parametrize("noise", [0, 0.01, 0.2])
@pytest.mark.parametrize("classes", [False, True])
def test_untold_replicates_cost_little(classes, noise):
    model, curves, signal = samples(340)
    targets, rows = signal + 0.5 * randn(340, seed=2), uneven_repeats(40)
    targets = (targets > 0).long() if classes else targets
    scans = curves[rows] + noise * randn(len(rows), 30, seed=3)
    new = curves[40:] + noise * randn(300, 30, seed=4)

    def loss(kept):
        fit = fit_classifier if classes else fit_regression
        found = fit(model, scans[kept], targets[rows][kept])(new)
        return cross_entropy(found, targets[40:]) if classes else (found - targets[40:]).norm()

    first = rows.diff(prepend=rows[:1] - 1) > 0
    assert loss(slice(None)) < (1.3 if classes else 1.1) * loss(first)


@pytest.mark.parametrize("fit", [posteriors.normal_posterior, posteriors.class_posterior])
def test_exact_replicates_weigh_as_one(fit):
    features, rows = randn(15, 4), uneven_repeats(15)
    targets = one_hot((features[:, 0] + randn(15, seed=1) > 0).long()).double()
    assert_close(fit(features[rows], targets[rows], rows), fit(features, targets, torch.arange(15)))


def test_the_deletion_effect_is_close_to_refitting_without_the_group():
    groups = uneven_repeats(20)
    design = randn(20, 5)[groups] + 0.3 * randn(len(groups), 5, seed=1)
    targets = randn(20, 1, seed=2)[groups] + 0.3 * randn(len(groups), 1, seed=3)

    def fit(kept):
        inverse = (design[kept].T @ design[kept] + torch.eye(5)).inverse()
        return design @ inverse @ design[kept].T @ targets[kept], inverse

    whole, inverse = fit(groups >= 0)
    moved = torch.cat([(fit(groups != x)[0] - whole)[groups == x] for x in range(20)])
    effect = GroupWeights(groups, targets).deletion_effect(
        design, lambda x: (x @ inverse * x).sum(1, True), whole - targets, torch.ones_like(targets)
    )
    assert relative_error(effect, moved) < 0.2


def test_the_weights_follow_the_intraclass_correlation():
    groups = torch.arange(2000) // 4
    weights = GroupWeights(groups, randn(500, 1)[groups] + randn(2000, 1, seed=1))
    assert float(weights.between[0]) == pytest.approx(1 / (1 + 3 * 0.5), rel=0.1)
    assert GroupWeights(groups, randn(2000, 1)).count > 1900


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("size", [1, 5, 50])
def test_replicates_are_found_and_strangers_left_alone(size, seed):
    points, targets, rows = randn(60, size, seed=seed), randn(60, 1, seed=99), uneven_repeats(60)
    views = [torch.eye(size).double()]
    assert len(find_replicates(points, targets, views, classes=False).unique()) >= 55
    scans = points[rows] + 0.003 * randn(len(rows), size, seed=98)
    found = find_replicates(scans, targets[rows], views, classes=False)
    assert len(torch.column_stack([found, rows]).unique(dim=0)) == 60
    assert len(found.unique()) >= 50  # in a plane, some strangers are close by chance


def test_tight_classes_are_not_taken_for_replicates():
    model, curves, _ = samples(10)
    labels = torch.arange(10).repeat(4)
    scans = curves[labels] + 0.02 * randn(40, 30)
    logits = fit_classifier(model, scans, labels, linear=True)(curves)
    assert cross_entropy(logits, labels[:10]) < 0.2


def test_groups_keep_a_fit_from_learning_who_a_subject_is():
    errors = []
    for seed in range(3):
        model, curves, signal = samples(330, seed)
        subjects = torch.arange(30).repeat(5)
        visits = curves[subjects] + 0.3 * (samples(150, seed + 10)[1] - model.mean)
        targets = (signal + 0.7 * randn(330, seed=20))[subjects] + 0.3 * randn(150, seed=21)
        names = [f"subject {x}" for x in subjects.tolist()]
        fits = (fit_regression(model, visits, targets, groups=x) for x in (names, [None] * 150))
        errors.append([relative_error(fit(curves[30:]), signal[30:]) for fit in fits])
    told, independent = np.mean(errors, axis=0)
    assert told < 0.7 * independent


def test_a_few_large_groups_keep_what_varies_within_them():
    model, curves, signal = samples(300)
    batches = torch.arange(120) % 3
    targets = signal[:120] + (batches - 1) + 0.1 * randn(120, seed=2)
    network = fit_regression(model, curves[:120], targets, groups=batches)
    assert relative_error(network(curves[120:]), signal[120:]) < 0.2


def test_replicates_within_given_groups_cost_little():
    model, curves, signal = samples(300)
    rows, targets = uneven_repeats(40), signal + 0.5 * randn(300, seed=2)
    scans = curves[rows] + 0.01 * randn(len(rows), 30, seed=3)
    once = fit_regression(model, curves[:40], targets[:40], groups=torch.arange(40) % 4)
    repeated = fit_regression(model, scans, targets[rows], groups=rows % 4)
    assert relative_error(repeated(curves), targets) < 1.1 * relative_error(once(curves), targets)


@pytest.mark.parametrize("fit", [fit_regression, fit_classifier])
@pytest.mark.parametrize("groups", [None, [0, 0, 1, 1, 1, 1]])
@pytest.mark.parametrize("rows", [[0, 0, 1, 1, 1, 1], [0] * 6, [0, 1, 2, 3, 4, 5]])
def test_two_groups_give_finite_predictions(fit, groups, rows):
    model, curves, _ = samples(6)
    network = fit(model, curves[rows], [0, 0, 1, 1, 1, 1], groups=groups, linear=True)
    assert network(curves).abs().max() < 20


@pytest.mark.parametrize("fit", [fit_regression, fit_classifier])
def test_groups_are_checked(fit):
    model, curves, signal = samples(12)
    with pytest.raises(ValueError, match=r"groups must have one entry for each curve.*\(12,\)"):
        fit(model, curves, signal > 0, groups=[0, 1])
    with pytest.raises(ValueError, match="two groups or more"):
        fit(model, curves, signal > 0, groups=["a"] * 12)
