"""The closed-form fit of the regression heads."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import RidgeCV
from support import REAL_DATA, needs_real_data, randn, relative_error, with_gaps
from torch.nn.functional import cross_entropy

from torchfda._gaussian.grid import domain
from torchfda.nn._regression import fit_logits
from torchfda.nn._regression.linear import FunctionalLinear, FunctionToFunction

GRID = (torch.arange(50, dtype=torch.float64) + 0.5) / 50
WAVES = 2**0.5 * torch.cos(torch.pi * torch.arange(1, 5)[:, None] * GRID)


def denoised_curves(n_curves, seed):
    """Noisy curves, their smooth parts, and the best prediction of those."""
    factor = WAVES.T * torch.linspace(1, 0.04, 4).sqrt()
    root = sum(torch.eye(54, dtype=torch.float64)[lag : lag + 50] for lag in range(5)) * 0.4
    smooth = randn(n_curves, 4, seed=seed) @ factor.T
    curves = smooth + randn(n_curves, 54, seed=seed + 1000) @ root.T
    covariance = factor @ factor.T
    return curves, smooth, curves @ torch.linalg.solve(covariance + root @ root.T, covariance)


def ridge_prediction(curves, targets, new_curves):
    return torch.as_tensor(RidgeCV(np.logspace(-8, 5, 27)).fit(curves, targets).predict(new_curves))


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize(
    ("kind", "options", "reduce"),
    [
        (FunctionalLinear, {}, torch.sum),
        (FunctionToFunction, {"basis": "fourier", "n_out_basis": 5}, torch.mean),
    ],
)
def test_a_given_penalty_minimises_the_training_loss(kind, options, reduce, bias):
    head = kind(15, 6, channels=2, bias=bias, dtype=torch.float64, **options)
    curves, targets = 1 + randn(20, 2, 15), 3 + randn(20, 6, seed=1)
    parameters = list(head.parameters())
    assert head.fit(curves, targets, penalty=1e-5) is head
    loss = reduce((head(curves) - targets).square().mean(0)) + 1e-5 * head.penalty()
    assert all(gradient.abs().max() < 1e-6 for gradient in torch.autograd.grad(loss, parameters))
    assert (head.report.penalty == 1e-5).all()


def test_the_report_holds_the_weights_of_the_minimised_loss():
    curves = randn(40, 50)
    targets = curves @ WAVES[1] / 50 + 0.05 * randn(40, seed=1)
    head = FunctionalLinear(50, basis="fourier", n_basis=9, dtype=torch.float64)
    report = head.fit(curves, targets).report
    loss = (head(curves)[:, 0] - targets).square().mean() + report.penalty * head.penalty()
    (loss + report.ridge * head.coefficient().square().mean()).backward()
    assert head.weight.grad.abs().max() < 1e-10
    assert report.penalty > 0
    assert 1 < report.degrees_of_freedom < 9


@pytest.mark.parametrize("kind", [FunctionalLinear, FunctionToFunction])
def test_units_do_not_matter(kind):
    curves = randn(30, 2, 12).cumsum(-1)
    targets = curves[:, 0, 3:7] - curves[:, 1, :4] + randn(30, 4, seed=1)
    expected = kind(12, 4, channels=2).double().fit(curves, targets)(curves).detach()
    curves = (curves + 100) * torch.tensor([[1e-9], [1e7]], dtype=torch.float64)
    head = kind(12, 4, channels=2, grid=1.7e9 + 3600 * np.arange(12)).double()
    assert relative_error(head.fit(curves, 1e8 * (targets + 5))(curves) / 1e8 - 5, expected) < 1e-7


def test_unlabelled_rows_are_left_out_and_inputs_left_alone():
    curves, targets = randn(3, 10, 8), randn(3, 10, 2, seed=1)
    targets[2, :, 0] = torch.nan
    head, array, state = FunctionalLinear(8, 2), curves.numpy().copy(), torch.get_rng_state()
    expected = head.fit(curves[:2].flatten(0, 1), targets[:2].flatten(0, 1)).weight.clone()
    assert torch.equal(head.fit(array, targets.tolist()).weight, expected)
    assert head.report.n_curves == 20
    assert np.array_equal(array, curves)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"curves": randn(9, 8).fill_diagonal_(torch.nan)}, "impute.*Denoiser"),
        ({"curves": randn(9, 8).fill_diagonal_(torch.inf)}, "curves must be finite"),
        ({"curves": randn(9, 2, 8)}, "`channels`"),
        ({"targets": randn(9)}, "one-hot"),
        ({"targets": randn(8, 2)}, r"targets must have shape \(9, 2\)"),
        ({"targets": torch.full((9, 2), torch.inf)}, "infinity"),
        ({"targets": torch.full((9, 2), torch.nan)}, "at least 3 labelled curves, got 0"),
        ({"targets": 1e60 * randn(9, 2)}, "overflows torch.float32"),
        ({"penalty": -1}, "not negative"),
        ({"penalty": "gcv"}, "'auto'"),
    ],
)
def test_a_failed_fit_names_its_cause_and_changes_nothing(change, message):
    arguments = {"curves": randn(9, 8), "targets": randn(9, 2, seed=1)}
    head = FunctionalLinear(8, 2).fit(**arguments)
    before, report = head(randn(8)), head.report
    with pytest.raises(ValueError, match=message):
        head.fit(**arguments | change)
    assert torch.equal(head(randn(8)), before)
    assert head.report is report


@pytest.mark.parametrize("penalty", ["auto", 0, 1])
@pytest.mark.parametrize("n_points", [2, 3, 20])
def test_identical_curves_predict_the_mean(n_points, penalty):
    curves, targets = randn(n_points).repeat(5, 1), randn(5, n_points)
    head = FunctionToFunction(n_points, n_points).fit(curves, targets, penalty=penalty)
    assert relative_error(head(randn(n_points, seed=1)), targets.mean(0)) < 1e-6


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_few_labels_on_denoised_curves_beat_ridge_and_recover_the_slope(dtype):
    ours, theirs, slope = [], [], WAVES.sum(0)
    for seed in range(10):
        curves, smooth, denoised = denoised_curves(230, seed)
        targets = smooth[:30] @ slope / 50 + 0.2 * randn(30, seed=seed + 2000)
        best = denoised[30:] @ slope / 50
        head = FunctionalLinear(50, dtype=dtype).fit(denoised[:30].to(dtype), targets)
        ours.append(relative_error(head(denoised[30:])[:, 0], best) ** 2)
        theirs.append(
            relative_error(ridge_prediction(curves[:30], targets, curves[30:]), best) ** 2
        )
        assert relative_error(head.coefficient()[0], slope) < 0.6
    assert sum(ours) < 0.5 * sum(theirs)


def test_a_local_signal_is_found_in_a_faint_rough_channel():
    curves, _, denoised = denoised_curves(300, seed=0)
    parts = torch.stack([denoised, 1e-4 * (curves - denoised)], 1)
    signal = parts[:, 1] @ torch.exp(-(((GRID - 0.31) / 0.03) ** 2))
    targets = signal + 0.3 * signal.std() * randn(300, seed=5)
    head = FunctionalLinear(50, channels=2).fit(parts[:100], targets[:100])
    assert relative_error(head(parts[100:])[:, 0], signal[100:]) < 0.25
    assert head.coefficient()[0, 1].argmax() == 15


def test_a_surface_is_smoothed_along_both_arguments():
    out_grid = torch.linspace(1, 2, 30, dtype=torch.float64) ** 2
    surface, curves = torch.sin(out_grid[:, None] + 4 * GRID), randn(160, 50)
    signal = curves @ surface.T / 50 + out_grid.cos()
    targets = signal[:60] + 0.05 * randn(60, 30, seed=1)
    head = FunctionToFunction(50, 30, out_grid=out_grid).fit(curves[:60], targets)
    peer = ridge_prediction(curves[:60], targets, curves[60:])
    assert relative_error(head(curves[60:]), signal[60:]) < 0.3 * relative_error(peer, signal[60:])
    assert relative_error(head.coefficient(), surface) < 0.1
    assert head.intercept([1.5, 3]).tolist() == pytest.approx(np.cos([1.5, 3]), abs=0.03)


@pytest.mark.parametrize("bias", [True, False])
def test_a_given_penalty_minimises_the_loss_on_the_seen_responses(bias):
    head = FunctionToFunction(15, 6, channels=2, basis="fourier", n_out_basis=5, bias=bias).double()
    curves, targets = 1 + randn(20, 2, 15), with_gaps(3 + randn(20, 6, seed=1), 0.4)
    targets[0] = torch.nan
    head.fit(curves, targets, penalty=1e-5)
    misfit = (head(curves) - targets.nan_to_num()) * ~targets.isnan()
    loss = misfit[1:].square().mean() + 1e-5 * head.penalty()
    assert all(x.abs().max() < 1e-6 for x in torch.autograd.grad(loss, list(head.parameters())))
    assert head.report.n_curves == 19


@pytest.mark.parametrize("share", [0.1, 0.7])
def test_gaps_in_every_response_cost_about_the_values_that_they_hold(share):
    out_grid, curves = torch.linspace(0, 1, 40, dtype=torch.float64), randn(200, 4) @ WAVES
    signal = curves @ torch.sin(3 * out_grid[:, None] + 4 * GRID).T / 50 + out_grid
    targets = signal[:100] + 0.3 * randn(100, 40, seed=1)
    gappy = with_gaps(targets, share, seed=2).index_fill(1, torch.tensor([7]), torch.nan)
    whole, partial = (
        relative_error(FunctionToFunction(50, 40).fit(curves[:100], y)(curves[100:]), signal[100:])
        for y in (targets, gappy)
    )
    assert partial < 1.2 * whole / (1 - share) ** 0.5


@pytest.mark.parametrize("basis", ["spline", "fourier"])
@pytest.mark.parametrize("penalty", ["auto", 1e-8])
@pytest.mark.parametrize(
    "out_grid",
    [np.logspace(-4, 0, 40), np.r_[0:0.1:20j, 0.9:1:20j], np.sort(np.r_[0:1:20j, 1e-9:1.001:20j])],
    ids=["logarithmic", "gap", "pairs"],
)
def test_an_uneven_output_grid_does_not_amplify_noise(out_grid, penalty, basis):
    curves = randn(140, 4) @ WAVES
    low, high = domain(torch.tensor(out_grid))
    periodic = torch.sin(1 + 2 * torch.pi * torch.tensor(out_grid) / (high - low))
    signal = curves @ WAVES[:1].T / 50 * periodic
    head = FunctionToFunction(50, 40, out_grid=out_grid, basis=basis)
    head.fit(curves[:40], signal[:40] + 0.1 * randn(40, 40, seed=1), penalty=penalty)
    # Least squares at each point has an error of 0.1 √(5 / 34) = 0.038.
    assert (head(curves[40:]) - signal[40:]).square().mean().sqrt() < 0.04


@needs_real_data
@pytest.mark.parametrize(
    ("name", "target"), [("tecator", "fat"), ("phoneme", "phoneme"), ("dti_rcst", "pasat")]
)
def test_real_data_are_predicted_about_as_well_as_by_ridge(name, target):
    table = pd.read_csv(REAL_DATA / f"{name}.csv").dropna(subset=target)
    curves = table.filter(regex=r"^\d").interpolate(axis=1, limit_direction="both").to_numpy()
    targets = pd.get_dummies(table[target]) if name == "phoneme" else table[[target]]
    targets, folds = targets.to_numpy(float), np.asarray(table.get("subject", table.index)) % 4
    head, ours, theirs = FunctionalLinear(curves.shape[1], targets.shape[1]), 0, 0
    for test in (folds == fold for fold in range(4)):
        truth = torch.tensor(targets[test])
        ours += (head.fit(curves[~test], targets[~test])(curves[test]) - truth).square().sum()
        peer = ridge_prediction(curves[~test], targets[~test], curves[test])
        theirs += (peer.view_as(truth) - truth).square().sum()
    assert ours < 1.05 * theirs


def test_logits_minimise_the_penalised_cross_entropy_and_find_a_middle_class():
    curves = randn(200, 2, 4) @ WAVES
    labels = torch.bucketize(curves[:, 0] @ WAVES[0] / 50, torch.tensor([-0.4, 0.4]))
    head = FunctionalLinear(50, 3, channels=2, n_basis=10).double()
    scale, weights = fit_logits(head, curves, labels)
    assert (head(curves).argmax(1) == labels).double().mean() > 0.9
    optimizer = torch.optim.LBFGS(head.parameters(), max_iter=200, line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        value = cross_entropy(scale * head(curves), labels) + (weights * head.weight**2).sum()
        value.backward()
        return value.detach()

    assert optimizer.step(loss) < 1.01 * loss()
