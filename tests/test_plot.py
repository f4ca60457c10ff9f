import sys

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure
from support import randn

from torchfda import (
    BandedLowRankCovariance,
    FunctionalLinear,
    FunctionToFunction,
    fit_regression,
    plot,
    scree,
)
from torchfda.datasets import simulate

GRID = torch.linspace(1, 3, 30, dtype=torch.float64).square()
BACKWARDS = pd.DataFrame(randn(5, 30).numpy(), columns=GRID.flip(0).tolist())


@pytest.fixture(autouse=True)
def _render_and_close():
    pyplot.switch_backend("agg")
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


@pytest.fixture(scope="module")
def curves():
    return simulate("A", 80, 30, rank=2, delta=0.1).curves


def fitted(curves, rank=2):
    model = BandedLowRankCovariance(30, rank, 2, smoothing=0, grid=GRID, dtype=torch.float64)
    return model.fit(curves, refine=False)


@pytest.fixture(scope="module")
def model(curves):
    return fitted(curves)


def shown(ax):
    return ax.collections[0].get_array().filled(np.nan)


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, torch.as_tensor(expected).detach(), rtol=1e-5, atol=1e-9)


def test_scree_plots_show_the_fits_their_ratios_and_the_rank(curves):
    fits = scree(curves, 2, 4)
    for ax, expected in (
        (plot.scree(fits, 2), fits),
        (plot.scree_ratios(fits, 2), fits[:3] / fits[1:]),
    ):
        assert_close(ax.lines[0].get_ydata(), expected)
        assert ax.lines[0].get_xdata()[0] == 1
        assert list(ax.lines[1].get_xdata()) == [2, 2]


def test_a_perfect_fit_has_no_ratio():
    assert_close(plot.scree_ratios([4.0, 1.0, 0.0]).lines[0].get_ydata(), [4, np.nan])
    assert plot.scree([4.0, 1.0, 0.0]).get_yscale() == "linear"


def test_heat_maps_add_up_on_one_scale(model, curves):
    axes = plot.covariances(model, curves)
    total, smooth, rough, residual = map(shown, axes)
    assert_close(total, curves.T.cov(correction=0))
    assert_close(smooth, model.smooth_covariance())
    assert_close(rough, model.rough_covariance())
    assert_close(smooth + rough + residual, total)
    assert len({ax.collections[0].get_clim() for ax in axes}) == 1
    assert all(ax.yaxis_inverted() for ax in axes)


def test_a_pair_never_seen_together_is_blank(model, curves):
    curves = curves.clone()
    curves[:40, 3] = curves[40:, 20] = torch.nan
    total = shown(plot.covariances(model, curves.numpy())[0])
    assert np.argwhere(np.isnan(total)).tolist() == [[3, 20], [20, 3]]
    assert_close(total[3, 3], curves[40:, 3].var(correction=0))


def test_eigenfunctions_are_drawn_on_the_grid(model):
    parts = {"smooth": model.smooth_components(), "rough": model.rough_components(3)}
    for part, components in parts.items():
        lines = plot.eigenfunctions(model, part).lines[:-1]
        assert_close([line.get_ydata() for line in lines], components.eigenfunctions)
        assert_close(lines[0].get_xdata(), GRID)
    assert len(plot.eigenfunctions(model, n_components=1).get_legend().texts) == 1


def test_rank_zero_says_so(curves):
    assert "rank is 0" in plot.eigenfunctions(fitted(curves, 0)).texts[0].get_text()
    assert "rank is 0" in plot.modes(fitted(curves, 0))[0].get_title()


def test_separation_shows_both_parts_the_band_and_the_gaps(model, curves):
    curve = curves[0].clone()
    curve[5:8] = torch.nan
    top, bottom = plot.separation(model, curve, level=0.9)
    observed, smooth = (line.get_ydata() for line in top.lines)
    assert_close(smooth, model(curve))
    assert_close(smooth + bottom.lines[0].get_ydata(), observed)
    x, y = top.collections[0].get_paths()[0].vertices.T
    assert_close(np.ptp(y[x == float(GRID[6])]), 2 * 1.644854 * model.separate(curve).smooth_std[6])


def test_coefficient_functions_by_output_and_channel():
    head = FunctionalLinear(30, 3, channels=2, grid=GRID)
    lines = plot.coefficient(head).lines[:-1]
    assert_close([line.get_ydata() for line in lines], head.coefficient().flatten(0, 1))
    line = plot.coefficient(head, channel=1).lines[2]
    assert line.get_label() == "output 2, channel 1"
    assert_close(line.get_ydata(), head.coefficient()[2, 1])


def test_coefficient_surface():
    head = FunctionToFunction(30, 12, channels=2)
    assert_close(shown(plot.coefficient(head, channel=1)), head.coefficient()[:, 1])


def test_given_axes_are_used_and_returned(model, curves):
    axes = Figure().subplots(2, 5)
    assert plot.covariances(model, curves, axes=axes[:, :2]) == tuple(axes[:, :2].flat)
    assert plot.separation(model, curves[0], axes=axes[:, 2]) == tuple(axes[:, 2])
    assert plot.scree([2, 1], ax=axes[0, 3]) is axes[0, 3]
    assert plot.scree_ratios([2, 1], ax=axes[1, 3]) is axes[1, 3]
    assert plot.eigenfunctions(model, ax=axes[0, 4]) is axes[0, 4]
    assert plot.coefficient(FunctionalLinear(30), ax=axes[1, 4]) is axes[1, 4]
    assert all(ax.has_data() for ax in axes.flat)
    assert not pyplot.get_fignums()


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda model: plot.separation(model, randn(2, 30)), "one curve"),
        (lambda model: plot.separation(model, randn(30), level=95), "probability"),
        (lambda model: plot.separation(model, randn(30), axes=Figure().subplots()), "2 axes"),
        (lambda model: plot.covariances(model, randn(30)), "at least 2 curves"),
        (lambda model: plot.covariances(model, randn(30, 5)), "Transpose"),
        (lambda model: plot.eigenfunctions(model, "both"), "part must be"),
        (lambda model: plot.modes(model, rotation="oblimin"), "rotation must be"),
        (lambda model: plot.separation(model, BACKWARDS.iloc[0]), "another order"),
        (lambda model: plot.covariances(model, BACKWARDS), "another order"),
        (lambda model: plot.scree_ratios([1.0]), "2 or more"),
        (lambda model: plot.coefficient(model), "regression head"),
        (lambda model: plot.coefficient(FunctionalLinear(9), channel=1), "below 1"),
        (lambda model: plot.coefficient(FunctionToFunction(9, 9, channels=2)), "channel="),
    ],
)
def test_bad_input_is_named_and_opens_no_figure(model, draw, message):
    with pytest.raises((ValueError, TypeError), match=message):
        draw(model)
    assert not pyplot.get_fignums()


def test_without_matplotlib_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="Pictures need matplotlib: pip install"):
        plot.scree([1])


@pytest.fixture(scope="module")
def channels():
    curves = simulate("white", 80, 20, channels=2, rank=2).curves * torch.tensor([[1], [1000]])
    return BandedLowRankCovariance(20, 2, 0, channels=2).fit(curves), curves


def test_channels_share_a_picture_in_standard_units(channels):
    model, curves = channels
    scale = model.channel_scale[:, None]
    total, *_, residual = map(shown, plot.covariances(model, curves))
    assert_close(total, (curves / scale).flatten(1).T.cov(correction=0))
    assert np.linalg.norm(residual) < 0.3 * np.linalg.norm(total)
    functions = model.smooth_components().eigenfunctions
    lines = plot.eigenfunctions(model).lines[:-1]
    assert_close([line.get_ydata() for line in lines], (functions / scale).flatten(0, 1))
    assert lines[0].get_xdata().max() < lines[1].get_xdata().min()
    assert_close(plot.eigenfunctions(model, channel=1).lines[0].get_ydata(), functions[0, 1])


def test_separation_shows_each_channel_and_sparse_values_as_points(channels):
    model, curves = channels
    curve = curves[0].clone()
    curve[1, 3:] = torch.nan
    axes = plot.separation(model, curve)
    assert_close([ax.lines[1].get_ydata() for ax in axes[::2]], model(curve))
    assert [ax.lines[0].get_linestyle() for ax in axes] == ["-", "-", "None", "None"]
    top, _ = plot.separation(model, curve, channel=1)
    assert_close(top.lines[0].get_ydata(), curve[1])
    with pytest.raises(ValueError, match="channels come last"):
        plot.separation(model, curve.T)


def test_outliers_are_marked_and_named(channels):
    model, curves = channels
    curves, names = curves.clone(), [f"curve {i}" for i in range(80)]
    curves[3] += 30 * model.factor.detach()[..., 0]
    curves[5, 0, 9] += 1e3
    ax = plot.outliers(model, curves, names=names, level=1 - 1e-5)
    p = torch.stack(model.outliers(curves)[:2], 1).clamp_min(1e-16)
    assert_close(np.log(ax.collections[1].get_offsets()), p[[3, 5]].log())
    assert len(ax.collections[0].get_offsets()) == 78
    assert {text.get_text() for text in ax.texts} == {"curve 3", "curve 5"}
    assert ax.get_xscale() == ax.get_yscale() == "log"
    with pytest.raises(ValueError, match="each of 80 curves"):
        plot.outliers(model, curves, names=names[1:])


@pytest.mark.parametrize("rotation", [None, "varimax"])
def test_modes_swing_about_the_mean_of_each_channel(channels, rotation):
    model = channels[0]
    values, functions, _ = model.smooth_components(rotation=rotation)
    axes = np.reshape(plot.modes(model, rotation=rotation), (2, 2))
    for (channel, mode), ax in np.ndenumerate(axes):
        mean, swing = model.mean[channel], 2 * values[mode].sqrt() * functions[mode, channel]
        expected = torch.stack([mean, mean + swing, mean - swing])
        assert_close([line.get_ydata() for line in ax.lines], expected)
    (only,) = plot.modes(model, 1, channel=1)
    assert_close(only.lines[0].get_ydata(), model.mean[1])


def test_a_descending_grid_runs_from_left_to_right(curves):
    grid = GRID.flip(0)
    model = BandedLowRankCovariance(30, 2, 2, grid=grid).fit(curves, refine=False)
    maps = plot.covariances(model, curves)
    heads = FunctionalLinear(30, grid=grid), FunctionToFunction(30, 9, grid=grid)
    others = [*plot.modes(model), *plot.separation(model, curves[0]), plot.eigenfunctions(model)]
    for ax in (*maps, *others, *map(plot.coefficient, heads)):
        left, right = ax.get_xlim()
        assert left > 9 > 1 > right
    assert not maps[0].yaxis_inverted()


def test_the_coefficient_of_a_linear_fit_is_drawn():
    curves = simulate("A", 120, 30, rank=2, noise_variance=0.05).curves
    model = BandedLowRankCovariance(30, 2, 3).fit(curves)
    network = fit_regression(model, curves, curves[:, 3], linear=True)
    drawn = plot.coefficient(network).lines[0].get_ydata()
    assert drawn.argmax() == 3
    assert drawn.sum() / 30 == pytest.approx(1, abs=0.01)
