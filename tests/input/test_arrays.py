"""Descending grids, labelled frames and masked rows."""

import copy
import io
import pickle
from collections import deque

import numpy as np
import pandas as pd
import pytest
import torch
from support import fitted, randn, relative_error, unchanged, with_gaps
from torch import nn
from torch.testing import assert_close

from torchfda import (
    BandedLowRankCovariance,
    Denoiser,
    FunctionalLinear,
    FunctionToFunction,
    RunningCovariance,
    fit_regression,
)

WAVENUMBERS = 4000 - 10 * torch.arange(30, dtype=torch.float64) ** 1.3
BETWEEN = torch.tensor([4004.0, 3333.3, 3500.0], dtype=torch.float64)
NAMES = [f"x{i}" for i in range(30)]


def model_on(grid=None, **options):
    return BandedLowRankCovariance(30, 2, 3, grid=grid, **options)


def frame_of(curves, columns=NAMES):
    return pd.DataFrame(curves.numpy(), columns=columns)


@pytest.mark.parametrize("refine", [False, True])
def test_a_descending_grid_gives_the_mirror_image_of_the_ascending_fit(refine):
    curves = with_gaps(fitted()[1])
    down = model_on(WAVENUMBERS).fit(curves, refine=refine)
    up = model_on(WAVENUMBERS.flip(0)).fit(curves.flip(1), refine=refine)
    loaded = BandedLowRankCovariance(30)
    loaded.load_state_dict(down.state_dict())
    for model in (down, loaded):
        assert_close(model.grid, WAVENUMBERS)
        assert relative_error(model(curves), up(curves.flip(1)).flip(1).detach()) < 0.01
        ours, theirs = (m.smooth_components(BETWEEN, smoothing=0.1) for m in (model, up))
        assert relative_error(ours.eigenvalues, theirs.eigenvalues) < 0.02
        assert relative_error(ours.eigenfunctions.abs(), theirs.eigenfunctions.abs()) < 0.02
        assert (model.rough_components(2).eigenvalues > 0).all()
    assert down.partial_fit(curves).report.n_curves == 240


def test_interpolation_on_a_descending_grid_is_exact_for_cubics():
    def cubic(points):
        return (points / 1000 - 3.4) ** 3

    model = model_on(WAVENUMBERS)
    assert_close(model.interpolate(cubic(WAVENUMBERS), BETWEEN), cubic(BETWEEN))
    with pytest.raises(ValueError, match=r"domain \[3185.\d*, 4005\]"):
        model.interpolate(cubic(WAVENUMBERS), [4006])


@pytest.mark.parametrize("basis", ["spline", "fourier"])
def test_heads_on_descending_grids_find_the_same_coefficient(basis):
    curves, targets = randn(60, 30), randn(60, 30, seed=1)

    def heads(grid, curves, targets):
        options = {"grid": grid, "basis": basis, "n_basis": 7, "dtype": torch.float64}
        surface = FunctionToFunction(30, 30, out_grid=grid, n_out_basis=7, **options)
        line = FunctionalLinear(30, **options).fit(curves, targets.sum(1), penalty=1e-6)
        return line, surface.fit(curves, targets, penalty=1e-6)

    line, surface = heads(WAVENUMBERS, curves, targets)
    up_line, up_surface = heads(WAVENUMBERS.flip(0), curves.flip(1), targets.flip(1))
    fresh = FunctionalLinear(30, basis=basis, n_basis=7, dtype=torch.float64)
    fresh.load_state_dict(line.state_dict())
    assert_close(fresh.coefficient(), up_line.coefficient().flip(1))
    assert_close(surface.coefficient(BETWEEN, BETWEEN), up_surface.coefficient(BETWEEN, BETWEEN))
    assert_close(surface.intercept(BETWEEN), up_surface.intercept(BETWEEN))
    assert_close(surface(curves), up_surface(curves.flip(1)).flip(1))


LEARNING = {
    "fit": lambda x: model_on().fit(x, refine=False),
    "partial_fit": lambda x: model_on().partial_fit(x),
    "automatic partial_fit": lambda x: BandedLowRankCovariance(30, 2).partial_fit(x),
    "fit_rough": lambda x: model_on().fit_rough(x),
    "fit_covariance": lambda x: model_on().fit_covariance(x.cov(), n_curves=120, refine=False),
    "partial_fit_covariance": lambda x: model_on().partial_fit_covariance(x.cov(), 120),
    "rows": lambda x: model_on().fit([row for _, row in x.iterrows()], refine=False),
}
USES = {
    "forward": lambda m, x: m(x),
    "series": lambda m, x: m.impute(x.iloc[0]),
    "list of series": lambda m, x: m.separate([x.iloc[0].to_numpy(), x.iloc[1]]),
    "list of frames": lambda m, x: m.log_prob([x, x]),
    "interpolate": lambda m, x: m.interpolate(x, [0.5]),
    "loss": lambda m, x: m.loss(x),
    "covariance_loss": lambda m, x: m.covariance_loss(x.cov()),
    "partial_fit": lambda m, x: m.partial_fit(x),
    "fit_rough": lambda m, x: m.fit_rough(x),
    "covariance": lambda m, x: m.partial_fit_covariance(x.cov(), 9),
    "rows of a covariance": lambda m, x: m.partial_fit_covariance(x.cov()[NAMES], 9),
    "mean": lambda m, x: m.partial_fit_covariance(x[NAMES].cov(), 9, mean=x.mean()),
    "tracking layer": lambda m, x: Denoiser(m, track=True)(x),
}


@pytest.mark.parametrize(
    ("learn", "use"), [*((name, "forward") for name in LEARNING), *(("fit", name) for name in USES)]
)
def test_columns_in_another_order_are_refused(learn, use):
    frame = frame_of(fitted()[1])
    model, swapped = LEARNING[learn](frame), frame[[*NAMES[:4], "x5", "x4", *NAMES[6:]]]
    with unchanged(model), pytest.raises(ValueError, match=r"order.*'x5' stands before 'x4'"):
        USES[use](model, swapped)
    USES[use](model, frame)


def test_labels_outlast_saving_and_go_with_the_fit():
    curves = fitted()[1]
    frame = frame_of(curves)
    network = nn.Sequential(Denoiser(LEARNING["fit"](frame)))
    torch.save(network.state_dict(), file := io.BytesIO())
    loaded = nn.Sequential(Denoiser(BandedLowRankCovariance(30)))
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    forgetting = (
        lambda model: model.fit(curves, refine=False),
        lambda model: model.fit(frame[NAMES[::-1]], refine=False),
        lambda model: model.load_state_dict(fitted()[0].state_dict()),
    )
    copies = loaded, pickle.loads(pickle.dumps(network)), copy.deepcopy(network).float()
    for each, forget in zip(copies, forgetting, strict=True):
        with pytest.raises(ValueError, match="another order"):
            each(frame[NAMES[::-1]])
        forget(each[0].model)
        assert_close(each(frame[NAMES[::-1]]), each(curves.flip(1)))


@pytest.mark.parametrize(
    ("at_fit", "later"),
    [
        (range(30), range(29, -1, -1)),
        (range(29, -1, -1), range(30)),
        (np.arange(30.0), sorted(map(str, range(30)))),
        (NAMES, ["new", *NAMES[:0:-1]]),
        (["a", "b"] * 15, ["b", "a"] * 15),
        (days := pd.date_range("2020-01-01", periods=30), days[::-1]),
    ],
    ids=["reversed default", "default", "text", "renamed too", "repeated", "dates"],
)
def test_any_kind_of_label_shows_the_order(at_fit, later):
    curves = fitted()[1]
    moments = RunningCovariance(30).update(frame_of(curves, at_fit))
    with unchanged(moments), pytest.raises(ValueError, match="another order"):
        moments.update(frame_of(curves, later))


@pytest.mark.parametrize(
    "learn",
    [
        lambda x, y: FunctionalLinear(30).fit(x, y),
        lambda x, y: FunctionToFunction(30, 4).fit(x, y.expand(-1, 4)),
        lambda x, y: fit_regression(fitted()[0], x, y, linear=True),
    ],
    ids=["linear", "surface", "predictor"],
)
def test_heads_keep_the_labels_of_their_fit_in_their_state(learn):
    curves = fitted()[1][:20]
    frame, targets = frame_of(curves), curves[:, :1]
    head = learn(curves, targets)
    head.load_state_dict(learn(frame, targets).state_dict())
    assert_close(head(frame), head(curves))
    with pytest.raises(ValueError, match="another order than at the fit"):
        head(frame[NAMES[::-1]])


def test_moments_of_differently_ordered_frames_do_not_merge():
    frame = frame_of(fitted()[1])
    moments = RunningCovariance(30).merge(RunningCovariance(30).update(frame))
    with unchanged(moments), pytest.raises(ValueError, match="different orders"):
        moments.merge(RunningCovariance(30).update(frame[NAMES[::-1]]))


def test_other_labels_go_by_position():
    curves = fitted()[1]
    model = LEARNING["fit"](frame_of(curves, range(30, 0, -1)))
    assert_close(model(frame_of(curves, None)), model(curves))
    with pytest.warns(UserWarning, match="other columns than at the fit, such as 'x0'"):
        assert_close(model(frame_of(curves)), model(curves))
    series = pd.Series(curves.flatten().numpy())
    windows = [series[start : start + 30] for start in range(0, 300, 7)]
    assert_close(model.fit(windows, refine=False)(windows[1]), model(windows[1].to_numpy()))


def test_columns_that_are_the_grid_must_follow_it():
    frame = frame_of(fitted()[1], WAVENUMBERS.float().tolist())
    model_on(WAVENUMBERS).fit(frame, refine=False)
    with pytest.raises(ValueError, match="grid points in another order"):
        model_on(WAVENUMBERS.flip(0)).fit(frame)


def test_channels_in_another_order_are_refused():
    days = [pd.DataFrame(day.numpy(), ["wind", "rain"]) for day in randn(20, 2, 30)]
    model = model_on(channels=2).fit(days, refine=False)
    with pytest.raises(ValueError, match="'rain' stands before 'wind'"):
        model(days[0][::-1])
    with pytest.raises(ValueError, match="another order than before"):
        model.fit([*days, days[0][::-1]])


@pytest.mark.parametrize(
    "nest",
    [
        list,
        deque,
        lambda rows: [tuple(rows[:2]), [rows[2], rows[3].filled(np.nan).tolist()]],
        lambda rows: [list(row) for row in rows],
        lambda rows: [pd.Series(row).astype("Float64") for row in rows],
    ],
    ids=["list", "deque", "nested", "masked scalars", "nullable series"],
)
def test_rows_in_a_list_keep_their_masks(nest):
    model, curves = fitted()
    curves = with_gaps(curves[:4], 0.3)
    rows = np.ma.masked_equal(curves.nan_to_num(-999).numpy(), -999)
    assert_close(model.impute(nest(rows)).view(4, 30), model.impute(curves))


@pytest.mark.parametrize("kind", [list, np.array, torch.tensor])
def test_series_of_unequal_length_are_told_how_to_be_padded(kind):
    with pytest.raises(ValueError, match=r"2 to 3 values.*pad_sequence"):
        BandedLowRankCovariance(3).fit([kind([1.0, 2, 3]), kind([1.0, 2])])
