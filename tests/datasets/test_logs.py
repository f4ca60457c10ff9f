"""Time-stamped logs, cut with `period`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from torchfda.datasets import read_curves

pytestmark = pytest.mark.filterwarnings("error")

LEVELS = [[1.2, 1.9, 2.4, 1.6], [1.1, 2.0, np.nan, 1.5], [1.3, 1.8, 2.2, 1.4]]


def log(start="2031-03-13", count=72, step="h", **columns):
    """Each level tells which row it came from."""
    stamps = pd.date_range(start, periods=count, freq=step)
    return pd.DataFrame({"when": stamps, "level": np.arange(count) + 0.5, **columns})


def in_rows(width, count=72):
    return (np.arange(count) + 0.5).reshape(-1, width)


def test_a_missing_row_is_a_gap(case):
    data = case("log_one_channel.csv", period="1D")
    assert_array_equal(data.curves, LEVELS)
    assert data.grid.tolist() == [0, 6, 12, 18]
    assert data.ids == ("2031-03-03", "2031-03-04", "2031-03-05")


def test_each_measured_column_is_a_channel(case):
    data = case("log_two_channels.csv", period="1D")
    assert data.channel_names == ("level", "pumps")
    assert data.curves[:, 1].tolist() == [[2, 3, 4, 3], [2, 3, 4, 3], [2, 3, 4, 2]]
    assert_array_equal(
        case("log_two_channels.csv", period=4, values="pumps").curves, data.curves[:, 1]
    )


@pytest.mark.parametrize("name", ["log_one_channel.csv", "log_two_channels.csv"])
def test_a_log_asks_for_a_period(case, name):
    with pytest.raises(ValueError, match="period="):
        case(name)


@pytest.mark.parametrize(
    ("seed", "key", "jitter"), [(0, "sensor", 40), (1, "room", 0), (2, "room", 40), (3, "unit", 0)]
)
def test_an_untidy_log_of_several_sensors_agrees_with_its_source(read, seed, key, jitter):
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(3, 5, 2, 48))
    sensor, day, point = np.indices((3, 5, 48)).reshape(3, -1)
    names = np.array(["7", "8", "9"] if key == "unit" else ["hall", "attic", "cellar"])
    late = rng.integers(-jitter, jitter + 1, len(day))
    stamps = pd.Timestamp("2031-12-29") + pd.to_timedelta(86400 * day + 1800 * point + late, "s")
    frame = pd.DataFrame({key: names[sensor], "stamp": stamps, "floor": sensor + 0.5})
    frame[["heat", "damp"]] = truth[sensor, day, :, point]
    frame["status"] = rng.choice(["ok", "low", "high", "odd"], len(frame))
    lost = rng.random(len(frame)) < 0.2
    truth[sensor[lost], day[lost], :, point[lost]] = np.nan
    frame = pd.concat([frame[~lost], frame[~lost][:20]]).sample(frac=1, random_state=seed)

    days = pd.date_range("2031-12-29", periods=5).astype(str)
    for data in (read(frame.to_csv(), period="1D"), read_curves(frame, period="1D")):
        order = [data.ids.index(f"{name} {day}") for name in names for day in days]
        assert_array_equal(data.curves[order], truth.reshape(15, 2, 48))
        assert_array_equal(data.grid, np.arange(48) / 2)
        assert (data.channel_names, data.target_names) == (("heat", "damp"), ("floor",))


@pytest.mark.parametrize(
    ("period", "step", "count", "n_points", "first_place", "ids"),
    [
        ("1W", "h", 200, 168, 72, ["2031-03-10", "2031-03-17"]),
        ("W-SAT", "D", 9, 7, 4, ["2031-03-09", "2031-03-16"]),
        ("2 days", "h", 72, 48, 0, ["2031-03-13", "2031-03-15"]),
        ("12h", "h", 24, 12, 0, ["2031-03-13 00:00:00", "2031-03-13 12:00:00"]),
        ("1s", "10ms", 200, 100, 0, ["2031-03-13 00:00:00", "2031-03-13 00:00:01"]),
        ("1M", "D", 45, 31, 12, ["2031-03-01", "2031-04-01"]),
        ("1Q", "D", 110, 91, 71, ["2031-01-01", "2031-04-01"]),
        ("1Y", "D", 660, 366, 71, ["2031-01-01", "2032-01-01"]),
        ("1Y", "7D", 95, 53, 10, ["2031-01-01", "2032-01-01"]),
        ("1Y", "MS", 20, 12, 3, ["2031-01-01", "2032-01-01"]),
        (12, "MS", 20, 12, 0, ["2031-04-01", "2032-04-01"]),
        ("5", "7min", 9, 5, 0, ["2031-03-13 00:00:00", "2031-03-13 00:35:00"]),
    ],
)
def test_periods_start_where_the_calendar_says(period, step, count, n_points, first_place, ids):
    data = read_curves(log(count=count, step=step), period=period)
    assert (list(data.ids), len(data.grid)) == (ids, n_points)
    assert data.curves[0, first_place] == 0.5
    assert_array_equal(data.curves[~data.curves.isnan()], np.arange(count) + 0.5)


@pytest.mark.parametrize(
    "columns",
    [
        {"Date": "%d.%m.%Y", "Time": "%H:%M"},
        {"at": "%m/%d/%Y %I:%M %p"},
        {"at": "%d %b %Y, %H:%M:%S"},
        {"at": "%Y-%m-%dT%H:%M:%S.000Z"},
        {"at": "%Y/%m/%d %H:%M+0530"},
        {"date": "%Y-%m-%d", "hour": "%H"},
        {"date": "%Y-%m-%d", "time": "%H%M"},
        {"hour": "%H", "day": "%d", "month": "%m", "year": "%Y"},
        {"time": "%Y%m%d%H"},
        {"start": "%Y-%m-%d %H:%M", "end": "%Y-%m-%d %H:59"},
    ],
    ids=lambda columns: " ".join(columns.values()),
)
def test_stamps_as_loggers_write_them(read, columns):
    frame = log()
    stamps = frame.pop("when").dt
    frame = frame.assign(**{name: stamps.strftime(form) for name, form in columns.items()})
    data = read(frame.to_csv(index=False), period="1D")
    assert_array_equal(data.curves, in_rows(24))
    assert (data.ids[0], data.targets) == ("2031-03-13", None)


def test_years_from_rows_of_named_months(read):
    rows = [f"{at:%Y,%b},{i + 0.5}\n" for i, at in enumerate(log("2031-01", 24, "MS")["when"])]
    assert_array_equal(
        read("Year,Month,rain\n" + "".join(rows), period="1Y").curves, in_rows(12, 24)
    )


@pytest.mark.parametrize(
    ("name", "unit"), [("time", "s"), ("time", "ms"), ("ts", "s"), ("epoch", "us"), ("at", "ns")]
)
def test_unix_time(name, unit):
    frame = log()
    frame[name] = (frame.pop("when") - pd.Timestamp(0)) // pd.Timedelta(1, unit)
    assert_array_equal(read_curves(frame, period="1D").curves, in_rows(24))
    assert_array_equal(read_curves(frame[::-1], period="1D").curves, in_rows(24))
    assert_array_equal(read_curves(frame, period=24).curves, in_rows(24))
    assert read_curves(frame, period="1D", timezone="Asia/Tokyo").curves[0, 9] == 0.5


def test_a_count_of_time_must_rise_unless_its_name_is_sure():
    heat = np.random.default_rng(0).normal(size=72)
    frame = log(T=heat, sent=(1.5e9 + 1e6 * heat).round()).drop(columns="when")
    assert read_curves(frame, period=24).channel_names == ("level", "T", "sent")
    data = read_curves(frame.assign(elapsed_time=np.arange(72) / 2), period=24)
    assert (data.channel_names, data.grid[1]) == (("level", "T", "sent"), 0.5)


def test_an_unusual_clock_beside_a_date_is_not_ignored():
    frame, form = log(), "%H.%M.%S"
    stamps = frame.pop("when").dt
    frame = frame.assign(Date=stamps.strftime("%Y-%m-%d"), Time=stamps.strftime(form))
    with pytest.raises(ValueError, match=r"line 2, .*date_format="):
        read_curves(frame, period="1W")
    data = read_curves(frame, period="1D", date_format=f"%Y-%m-%d {form}")
    assert_array_equal(data.curves, in_rows(24))


def test_logs_without_a_header_or_with_an_index(read):
    frame = log(other=np.arange(72) * 2.0)
    data = read(frame.to_csv(header=False, index=False), period="1D")
    assert_array_equal(data.curves[:, 0], in_rows(24))
    series = frame.set_index("when").rename_axis(None)["level"]
    assert_array_equal(read(series.to_csv(), period="1D").curves, in_rows(24))
    assert_array_equal(read_curves(series, period="1D").curves, in_rows(24))


def test_a_number_of_steps_needs_no_dates(read):
    data = read("t,y\n" + "".join(f"{5 + i / 10},{i}\n" for i in range(9) if i != 4), period=3)
    assert_array_equal(data.curves, [[0, 1, 2], [3, np.nan, 5], [6, 7, 8]])
    assert_allclose(data.grid, [0, 0.1, 0.2], atol=1e-12)
    assert data.ids == ("5", "5.3", "5.6")
    assert_array_equal(
        read('y\n1\n""\n3\n4\n5\n', period=2).curves, [[1, np.nan], [3, 4], [5, np.nan]]
    )
    assert read("id,y\na,1\nb,5\na,2\nb,6\n", period=2).curves.tolist() == [[1, 2], [5, 6]]


@pytest.mark.parametrize("way", ["frame", "offsets", "own format", "utc", "local"])
def test_days_follow_the_local_clock_when_it_changes(read, way):
    def days(start):
        frame = log(pd.Timestamp(start, tz="Europe/Paris"))
        stamps, options = frame["when"].dt, {"period": "1D"}
        if way == "own format":
            options["date_format"] = "%d/%b/%Y:%H:%M:%S %z"
            frame["when"] = stamps.strftime(options["date_format"])
        if way in ("utc", "local"):
            options["timezone"] = "Europe/Paris"
            frame["when"] = stamps.tz_convert(None) if way == "utc" else stamps.tz_localize(None)
            frame = frame.rename(columns={"when": f"time ({way})"})
        data = read_curves(frame, **options) if way == "frame" else read(frame.to_csv(), **options)
        return data.curves - 0.5

    assert_array_equal(days("2031-03-29")[1], [24, 25, np.nan, *range(26, 47)])
    assert_array_equal(days("2031-10-25")[1], [24, 25, 26.5, *range(28, 49)])


def test_stamps_without_an_offset_must_suit_the_zone():
    with pytest.raises(ValueError, match=r"line 28, .*skip 2031-03-30 02:00.*UTC"):
        read_curves(log("2031-03-29"), period="1D", timezone="Europe/Paris")
    twice = pd.concat([log(), log(count=1).assign(level=9)], ignore_index=True)
    with pytest.warns(UserWarning, match="Lines 2 and 74"):
        read_curves(twice, period="1D", timezone="Europe/Paris")


def test_stamps_in_several_zones_need_one_to_be_named(read):
    frame = log(pd.Timestamp("2031-03-13", tz="UTC"))
    zones = ["UTC", "Europe/Paris"] * 36
    frame["when"] = [str(at.tz_convert(z)) for at, z in zip(frame["when"], zones, strict=True)]
    with pytest.raises(ValueError, match=r"line 4: .*timezone="):
        read_curves(frame, period="1D")
    assert_array_equal(read_curves(frame, period="1D", timezone="UTC").curves, in_rows(24))


def test_each_sensor_keeps_its_own_zone():
    parts = [log(pd.Timestamp("2031-03-13", tz=z), site=z) for z in ("Asia/Tokyo", "America/Lima")]
    assert_array_equal(
        read_curves(pd.concat(parts), period="1D").curves, np.tile(in_rows(24), (2, 1))
    )


def test_a_stamp_with_two_values_is_averaged_with_a_warning():
    frame = pd.concat([log(), log(count=2).assign(level=[0.5, 2.5])], ignore_index=True)
    with pytest.warns(UserWarning, match="Lines 3 and 75 .*averaged"):
        assert read_curves(frame, period="1D").curves[0, :3].tolist() == [0.5, 2, 2.5]


def test_a_log_that_writes_24_00_ends_its_days_at_midnight(read):
    rows = [f"2031-03-1{3 + i // 24},{i % 24 + 1},{i + 0.5}\n" for i in range(72)]
    data = read("date,hour,load\n" + "".join(rows), period="1D")
    assert_array_equal(data.curves, in_rows(24))
    assert (data.grid.tolist(), data.ids[0]) == (list(range(1, 25)), "2031-03-13")


def test_the_grid_keeps_the_minutes_and_the_hours_of_the_log():
    frame = log("2031-03-13 00:30", 96)
    frame = frame[frame["when"].dt.hour.between(9, 11) & (frame["when"].dt.day != 14)]
    data = read_curves(frame, period="1D")
    assert data.grid.tolist() == [9.5, 10.5, 11.5]
    assert data.ids == ("2031-03-13", "2031-03-14", "2031-03-15", "2031-03-16")


@pytest.mark.parametrize(("period", "step", "count"), [("1D", "h", 120), ("1M", "D", 150)])
def test_periods_without_rows_are_gaps_within_the_time_of_each_sensor(period, step, count):
    frame = pd.concat([log("2031-01-01", count, step, sensor=s, floor=ord(s)) for s in "ab"])
    full = read_curves(frame, period=period)
    number = pd.factorize(frame["when"].dt.to_period(period))[0]
    lost = np.where(frame["sensor"] == "a", np.isin(number, [1, 2]), number == 0)
    data = read_curves(frame[~lost], period=period)
    expected = full.curves.numpy()
    expected[1:3] = np.nan
    assert data.ids == full.ids[:5] + full.ids[6:]
    assert_array_equal(data.curves, np.delete(expected, 5, axis=0))
    assert_array_equal(data.targets[:, 0], [97, np.nan, np.nan, 97, 97, 98, 98, 98, 98])


def test_a_stray_stamp_does_not_fill_decades_with_empty_curves():
    with pytest.warns(UserWarning, match="22350 periods have no row"):
        data = read_curves(pd.concat([log("1970-01-01", 1), log()]), period="1D")
    assert_array_equal(data.curves[1:], in_rows(24))


def test_a_measurement_is_a_channel_though_it_is_constant_or_named_like_a_counter():
    gas = np.random.default_rng(0).integers(50, size=72)
    frame = log(rain=0, NO=gas, level_1=gas / 7, latitude=52.1, RECORD=range(500, 572))
    data = read_curves(frame, period="1D")
    assert data.channel_names == ("level", "rain", "NO", "level_1")
    assert data.target_names == ("latitude",)
    assert_array_equal(read_curves(log(No=range(1, 73)), period="1D").curves, in_rows(24))


@pytest.mark.parametrize("kept", [0.5, 0.1])
def test_the_step_is_found_when_most_rows_are_lost(kept):
    frame = log(count=2400).sample(frac=kept, random_state=0)
    assert read_curves(frame, period="1D").grid.tolist() == list(range(24))


def test_a_grid_averages_a_fine_log():
    data = read_curves(log(count=192, step="15min"), period="1D", grid=24)
    assert_allclose(data.curves, in_rows(4, 192).mean(1).reshape(2, 24))
    assert data.grid.tolist() == list(range(24))


def test_columns_can_be_sensors():
    data = read_curves(log(other=-np.arange(72) - 0.5), period="1D", layout="columns")
    assert_array_equal(data.curves, np.concatenate([in_rows(24), -in_rows(24)]))
    assert data.ids[2:4] == ("level 2031-03-15", "other 2031-03-13")


def test_codes_that_change_within_a_log_are_not_sensors():
    rng = np.random.default_rng(0)
    frame = log(weather_id=rng.choice([500, 800], 72), wind=rng.choice(list("NESW"), 72))
    data = read_curves(frame.assign(kind=np.repeat(list("aba"), 24)), period="1D")
    assert_array_equal(data.curves, in_rows(24))
    assert (data.target_names, data.targets.tolist()) == (("kind",), [[0], [1], [0]])


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (log(), {"period": "1m"}, "period='1m' must be"),
        (log(), {"period": -3}, "period='-3' must be"),
        (log(), {"period": 0}, "at least two steps"),
        (log(), {"period": "1h"}, "at least two steps"),
        (log(count=1), {"period": "1D"}, "two times"),
        (log(), {"period": "1D", "timezone": "Mars/Olympus"}, "timezone='Mars/Olympus'"),
        (log(), {"timezone": "UTC"}, "without period="),
        (log(), {"period": "1D", "layout": "wide"}, "period does not apply"),
        (log().assign(level="x"), {"period": "1D"}, "no column of measured numbers"),
        (log(debt=[f"({i}.5)" for i in range(72)]), {"period": "1D"}, "line 2, column 'debt'"),
        (log(heat=[f"{i} °C" for i in range(72)]), {"period": "1D"}, "line 2, column 'heat'"),
        (log().assign(when=range(72)), {"period": "1D"}, "needs dates"),
        (
            log(count=2).assign(when=["2031-03-13", "soon"]),
            {"period": "1W"},
            "line 3, column 'when'",
        ),
        (log(count=2).assign(when=["1/2/2031 1:00", "1/2/2031 2:00"]), {"period": "1D"}, "order"),
    ],
)
def test_what_cannot_be_cut_is_named(frame, options, message):
    with pytest.raises(ValueError, match=message):
        read_curves(frame, **options)


def hourly(name, column):
    frame = pd.read_csv(Path(__file__).parent / "cases" / name)
    return frame[column].to_numpy()[-192:].reshape(8, 24)


@pytest.mark.parametrize("options", [{"values": ["glucose"]}, {}])
def test_rows_without_a_time_are_left_out_and_named(case, options):
    with pytest.warns(UserWarning, match="without a time .* 2 of them, on lines 2, 3"):
        data = case("undated_rows_first.csv", period="1D", **options)
    assert_array_equal(data.curves, hourly("undated_rows_first.csv", "glucose"))


def test_a_time_may_be_missing_anywhere_and_in_any_spelling(read):
    frame = pd.concat([log()[:9], pd.DataFrame({"level": [7.0]}), log()[9:]], ignore_index=True)
    with pytest.warns(UserWarning, match="on line 11"):
        assert_array_equal(read_curves(frame, period="1D").curves, in_rows(24))
    with pytest.warns(UserWarning, match="on line 11"):
        assert_array_equal(read(frame.to_csv(na_rep="NA"), period="1D").curves, in_rows(24))


def test_serial_numbers_are_no_channels(case):
    data = case("meter_numbers.csv", period="1D")
    assert_array_equal(data.curves, hourly("meter_numbers.csv", "kW"))
    assert data.ids[0] == "12345678 2031-03-03"
    pascals = 101300 + 100 * (np.arange(72) // 30)
    data = read_curves(log(account=4400112233, SerialNo=17, pressure=pascals), period="1D")
    assert data.channel_names == ("level", "pressure")


@pytest.mark.parametrize("zone", ["+0100 [Europe/Paris]", "+01:00[Europe/Paris]", " +0100 CET"])
def test_the_name_of_a_zone_may_follow_its_offset(case, zone):
    found = case("zone_in_brackets.csv", period="1D").curves
    assert_array_equal(found, hourly("zone_in_brackets.csv", "level"))
    frame = log().assign(when=log()["when"].dt.strftime("%Y-%m-%dT%H:%M:%S") + zone)
    assert_array_equal(read_curves(frame, period="1D").curves, in_rows(24))
    assert read_curves(frame, period="1D", timezone="UTC").curves[0, 23] == 0.5


def test_a_stray_stamp_is_named_with_its_line(case):
    with pytest.warns(UserWarning, match=r"'1970-01-01 00:00:00' on line 118.*=\[118\]"):
        case("stray_stamp.csv", period="1D")
    assert case("stray_stamp.csv", period="1D", skip_lines=118).ids[0] == "2024-01-17"
    with pytest.warns(UserWarning, match="'2099-01-01 00:00:00' on line 2,"):
        read_curves(pd.concat([log("2099-01-01", 1), log()]), period="1D")


def test_a_folder_of_daily_logs_is_one_log(tmp_path):
    for day in range(3):
        log()[24 * day : 24 * day + 24].to_csv(tmp_path / f"day{day}.csv", index=False)
    data = read_curves(tmp_path, period="1D")
    assert_array_equal(data.curves, in_rows(24))
    assert data.ids[0] == "2031-03-13"
