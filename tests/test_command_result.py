"""result.csv has the shape of the input, so that one join on its own columns brings all back."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from torchfda import BandedLowRankCovariance, fill_series
from torchfda.__main__ import main
from torchfda._separate import command
from torchfda._separate.reading import read
from torchfda.datasets import read_curves, simulate

SUFFIXES = ["", "_was_filled", "_lower", "_upper", "_smooth", "_rough"]
LOST = [5, 6, *range(20, 60), 95, 96, 200]  # with whole days, and across midnight


@pytest.fixture(autouse=True)
def _empty_folder_and_no_pictures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(command, "draw_all", lambda results: {})


def result_of(name, flags="", **options):
    main(["separate", name, "--rank", "1", "--bandwidth", "0", "-o", "out", *flags.split()])
    return pd.read_csv("out/result.csv", **options)


def levels(n_curves, n_points, channels=None):
    return simulate("white", n_curves, n_points, channels=channels, rank=1).curves.numpy().round(4)


def own_rows(frame, **options):
    """The id and time columns of result.csv, as text. No fit is needed for them."""
    frame.to_csv("log.csv", index=False)
    source = read("log.csv", options)
    return pd.DataFrame(dict(zip(source.header, source.cells.values(), strict=True))).astype(str)


def test_a_log_comes_back_as_a_log():
    values = levels(40, 12, 2).swapaxes(1, 2).reshape(-1, 2)
    stamps = np.tile(
        pd.date_range("2024-02-20", periods=240, freq="2h").strftime("%d/%m/%Y %H:%M"), 2
    )
    log = pd.DataFrame({"when": stamps, "site": np.repeat(["007", "b,c"], 240)})
    log[["flow (l/s)", "level"]] = values
    log.loc[300:303, "level"] = np.nan
    given = (
        log.drop([0, *LOST, 479]).sample(frac=1, random_state=0).sort_values("site", kind="stable")
    )
    given.to_csv("log.csv", index=False)
    result = result_of("log.csv", "--period 1D", dtype={"site": str})
    assert list(result) == ["when", "site", *(x + s for x in log.columns[2:] for s in SUFFIXES)]
    assert result[["when", "site"]].values.tolist() == log[["when", "site"]][1:-1].values.tolist()

    model = BandedLowRankCovariance(12, channels=2)
    model.load_state_dict(torch.load("out/model.pt"))
    curves = read_curves("log.csv", period="1D").curves
    laws = [fill_series(site, model) for site in curves.chunk(2)]
    mean, lower, upper = map(
        torch.cat, zip(*((x.mean, *x.interval(0.95)) for x in laws), strict=True)
    )
    smooth = model(mean.where(curves.isnan().all(2, True).all(1, True), curves))
    expected = mean, curves.isnan(), lower, upper, smooth, mean - smooth
    for suffix, values in zip(SUFFIXES, expected, strict=True):
        assert_allclose(result[f"level{suffix}"], values[:, 1].detach().flatten()[1:-1], atol=1e-6)
    joined = given.merge(result, on=["when", "site"], validate="1:1", suffixes=("", "_new"))
    assert_array_equal(joined["level_was_filled"], given["level"].isna())
    assert_array_equal(joined["flow (l/s)_new"], given["flow (l/s)"])


@pytest.mark.parametrize(
    "columns",
    [
        {"Date": "%d.%m.%Y", "Time": "%H:%M"},
        {"at": "%m/%d/%y %I:%M %p"},
        {"at": "%d %b %Y, %H:%M:%S"},
        {"at": "%Y-%m-%dT%H:%M:%S.000Z"},
        {"at": "%Y-%m-%d %H:%M:%S+0100 [Europe/Paris]"},
        {"date": "%Y-%m-%d", "time": "%H%M"},
        {"hour": "%H", "day": "%d", "month": "%m", "year": "%Y"},
        {"time": "%Y%m%d%H"},
        {"at": lambda t: f"{t.month}/{t.day}/{t.year} {t.hour}:00"},
        {"time": lambda t: f"{t.value // 10**6}"},
        {"t": lambda t: f"{t.value // 10**9 % 10**7 / 3600:g}"},
        {"date": lambda t: f"{t - pd.Timedelta(1):%Y-%m-%d}", "hour": lambda t: f"{t.hour or 24}"},
    ],
    ids=range(12),
)
def test_missing_rows_get_stamps_in_the_format_of_the_file(columns):
    stamps = pd.date_range("2031-12-29", periods=240, freq="2h")
    log = pd.DataFrame(
        {name: stamps.map(x) if callable(x) else stamps.strftime(x) for name, x in columns.items()}
    )
    options = {"period": 12} if "t" in columns else {"period": "1D"}
    if columns.get("at") == "%m/%d/%y %I:%M %p":
        options["date_format"] = "%m/%d/%y"
    found = own_rows(log.assign(level=np.arange(240) / 7).drop(LOST), **options)
    assert found.values.tolist() == log.values.tolist()


@pytest.mark.parametrize(
    ("step", "period"),
    [("D", "1M"), ("7D", "1Y"), ("MS", "1Y"), ("ME", "1Y"), ("7min", "6h"), ("250ms", "5s")],
)
def test_a_log_has_a_row_for_each_step_of_any_calendar(step, period):
    log = pd.DataFrame({"when": pd.date_range("2031-01-20", periods=240, freq=step).astype(str)})
    found = own_rows(log.assign(level=np.arange(240) / 7).drop(LOST), period=period)
    assert found["when"].tolist() == log["when"].tolist()


@pytest.mark.parametrize("start", ["2031-03-22", "2031-10-18"])
@pytest.mark.parametrize("zone", ["Europe/Paris", "UTC"])
def test_a_change_of_clocks_adds_no_row_and_loses_none(start, zone):
    stamps = pd.date_range(start, periods=240, freq="h", tz=zone).astype(str)
    log = pd.DataFrame({"when": stamps, "level": np.arange(240) / 7})
    found = own_rows(log.drop(LOST), period="1D", timezone="Europe/Paris")
    assert found["when"].tolist() == log["when"].tolist()


def test_late_and_repeated_rows_keep_their_stamps_and_values():
    late = pd.to_timedelta(np.random.default_rng(0).integers(-30, 30, 240), "s")
    stamps = pd.date_range("2031-03-03", periods=240, freq="2h") + late
    log = pd.DataFrame({"when": stamps.astype(str), "level": levels(20, 12).ravel()}).drop(LOST)
    pd.concat([log, log[:3]]).to_csv("log.csv", index=False)
    for flags, count in (("--period 1D", 240), ("--period 1D --grid 6", None)):
        result = result_of("log.csv", flags)
        assert count in (len(result), None)
        assert (
            result[~result["level_was_filled"]].iloc[:, :2].values.tolist() == log.values.tolist()
        )
        assert_allclose(result["level_smooth"] + result["level_rough"], result["level"], atol=1e-12)


def test_the_runs_of_a_log_are_consecutive_periods_of_one_id():
    days = {"a": [0, 1, 2], "b": [1, 2, 400, 401]}
    rows = [
        (name, pd.Timestamp(0) + pd.Timedelta(days=day, hours=h), day + h / 7, h / 3)
        for name in days
        for day in days[name]
        for h in (0, 8, 16)
    ]
    frame = pd.DataFrame(rows, columns=["sensor", "when", "x", "y"])
    with pytest.warns(UserWarning, match="no row"):
        assert read(frame, {"period": "1D"}).runs == (slice(0, 3), slice(3, 5), slice(5, 7))
    by_column = read(frame[:9], {"period": "1D", "layout": "columns"})
    assert by_column.runs == (slice(0, 3), slice(3, 6))
    assert_array_equal(by_column.by_row(by_column.data.curves.numpy()[:, None], 1), frame["y"][:9])


@pytest.mark.parametrize(
    "times",
    [
        np.arange(8) * 30,
        pd.date_range("2024-02-26", periods=8).strftime("%d.%m.%Y"),
        [f"{hour % 24}:30" for hour in range(20, 28)],
        ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug"],
    ],
    ids=["numbers", "dates", "clocks", "months"],
)
def test_a_long_table_keeps_its_names_and_times(times):
    table = pd.DataFrame({"child": np.repeat(range(30), 8), "age_days": np.tile(times, 30)})
    table["weight"] = levels(30, 8).ravel()
    table.drop(LOST[:2] + LOST[-3:]).to_csv("long.csv", index=False)
    result = result_of("long.csv")
    assert list(result) == ["child", "age_days", *(f"weight{suffix}" for suffix in SUFFIXES)]
    assert result.iloc[:, :2].values.tolist() == table.iloc[:, :2].values.tolist()
    assert np.flatnonzero(result["weight_was_filled"]).tolist() == LOST[:2] + LOST[-3:]


def test_times_between_the_dates_of_a_file_repeat_none_of_them():
    table = pd.DataFrame(
        {"id": list("aabb"), "date": ["2024-03-01", "2024-03-02"] * 2, "y": range(4)}
    )
    dates = own_rows(table, grid=3)["date"]
    assert dates.tolist() == ["2024-03-01", "2024-03-01 12:00:00", "2024-03-02"] * 2


def test_irregular_times_can_be_joined_on():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"id": np.repeat(range(40), 6), "t": rng.random(240), "y": rng.normal(size=240)}
    )
    table.to_csv("long.csv", index=False)
    joined = table.merge(result_of("long.csv", "--grid 10"), on=["id", "t"], validate="1:1")
    assert_array_equal(joined["y_y"], table["y"])


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}])
def test_a_wide_table_comes_back_with_its_headers_and_other_columns(style):
    table = pd.DataFrame(levels(30, 8), columns=[f"{4000 - 5 * i} cm-1" for i in range(8)])
    table.iloc[3, 2] = table.iloc[7, 0] = np.nan
    table.insert(0, "sample", [f"{i:03}" for i in range(30)])
    table["fat"] = -np.arange(30) / 4
    table.to_csv("wide.csv", index=False, **style)
    result = result_of("wide.csv", dtype={"sample": str})
    pd.testing.assert_frame_equal(result.mask(table.isna()), table)
    assert_array_equal(result.iloc[:, 8:0:-1], pd.read_csv("out/filled.csv").iloc[:, 1:])
    lower, upper = (pd.read_csv(f"out/{end}.csv").iloc[:, 1:] for end in ("lower", "upper"))
    assert_array_equal(
        (lower < result.iloc[:, 1:]) & (result.iloc[:, 1:] < upper), table.iloc[:, 1:].isna()
    )


def test_a_curve_in_each_column_and_a_table_without_a_header_keep_their_shape():
    table = pd.DataFrame(levels(30, 8).T, columns=[f"s{i}" for i in range(30)])
    table.iloc[2, 5] = np.nan
    table.insert(0, "wavelength", range(900, 820, -10))
    table.to_csv("columns.csv", index=False)
    result = result_of("columns.csv", "--layout columns")
    assert not result.isna().any(axis=None)
    pd.testing.assert_frame_equal(result.mask(table.isna()), table)
    np.savetxt("bare.txt", levels(30, 8))
    assert_array_equal(result_of("bare.txt", header=None), levels(30, 8))


def test_arrays_with_channels_come_back_long():
    np.save("a.npy", curves := levels(30, 8, 2))
    result = result_of("a.npy")
    assert list(result)[:4] == ["id", "time", "channel 0", "channel 0_was_filled"]
    assert_array_equal(result["channel 1"], curves[:, 1].ravel())


def skewed_log():
    values = np.exp(2 * levels(60, 12)).round(1).ravel()
    log = pd.DataFrame({"when": pd.date_range("2024-02-20", periods=720, freq="2h"), "x": values})
    log.drop(LOST).to_csv("log.csv", index=False)
    return log


@pytest.mark.parametrize("scale", ["", "identity", "sqrt", "log", "auto"])
def test_a_column_without_negative_values_gets_none_on_any_scale(scale, capsys):
    log = skewed_log()
    result = result_of("log.csv", "--period 1D" + f" --scale {scale}" * bool(scale))
    assert ("Use --scale auto" in capsys.readouterr().err) == (not scale)
    assert (result[["x", "x_lower", "x_upper", "x_smooth"]] >= 0).all(axis=None)
    assert result["x"].between(result["x_lower"], result["x_upper"]).all()
    assert_array_equal(result["x"].drop(LOST), log["x"].drop(LOST))
    smooth, rough, filled = (
        read_curves(f"out/{x}.csv").curves for x in ("smooth", "rough", "filled")
    )
    assert_allclose(smooth + rough, filled, atol=1e-9)
    assert_allclose(filled.flatten(), result["x"])
    main(["separate", "log.csv", "--model", "out/model.pt", "-o", "again"])
    pd.testing.assert_frame_equal(pd.read_csv("again/result.csv"), result)


def test_a_stored_model_takes_a_single_day_that_goes_below_zero():
    day = skewed_log()[:12].assign(x=[-50.0] * 5 + [np.nan] + [-50.0] * 6)
    result_of("log.csv", "--period 1D --scale identity")
    day.to_csv("day.csv", index=False)
    main(["separate", "day.csv", "--model", "out/model.pt", "-o", "day"])
    assert pd.read_csv("day/result.csv")["x_lower"][5] < 0


@pytest.mark.parametrize(("limit", "empty"), [("4h", LOST[2:42]), ("1", LOST[:-1]), ("40", [])])
def test_longer_outages_stay_empty(limit, empty):
    skewed_log()
    flags = f"--period 1D --scale sqrt --max-gap {limit}"
    result = result_of("log.csv", flags, keep_default_na=False, dtype=str)
    for suffix in set(SUFFIXES) - {"_was_filled"}:
        assert np.flatnonzero(result[f"x{suffix}"] == "").tolist() == empty
    assert set(np.flatnonzero(result["x_was_filled"] == "True")) == set(LOST) - set(empty)
    assert pd.read_csv("out/filled.csv").isna().sum(axis=None) == len(empty)


def test_a_gap_in_a_wide_table_ends_with_its_curve(capsys):
    table = pd.DataFrame(levels(20, 12))
    table.iloc[0, -2:] = table.iloc[1, :2] = table.iloc[2, 3:6] = np.nan
    table.to_csv("wide.csv", index=False)
    assert result_of("wide.csv", "--max-gap 2").isna().sum(axis=1).tolist()[:4] == [0, 0, 3, 0]
    for limit in ("6h", "-1", "1.5"):
        with pytest.raises(SystemExit):
            result_of("wide.csv", f"--max-gap {limit}")
        assert "--max-gap takes a number of steps" in capsys.readouterr().err
