import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

pytestmark = pytest.mark.filterwarnings("error")

BODY = "b,0,1.5\nb,1,2.5\nb,4,3.5\na,4,6.5\na,0,4.5\n"
CURVES = [[1.5, 2.5, 3.5], [4.5, np.nan, 6.5]]


def at_times(times):
    rows = [f"{name},{time},{i}\n" for name in "ab" for i, time in enumerate(times)]
    return "id,time,value\n" + "".join(rows)


@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("curve,time,value\n", {}),
        ("Subject,Age (years),Height\n", {}),
        ("id,x,y\n", {}),
        ("tree,visit,girth\n", {"layout": "long"}),
        ("tree,visit,girth\n", {"ids": "tree", "time": "visit"}),
        ("", {"layout": "long"}),
    ],
)
def test_shared_times_are_the_grid(read, header, options):
    data = read(header + BODY, **options)
    assert_array_equal(data.curves, CURVES)
    assert data.grid.tolist() == [0, 1, 4]
    assert data.ids == ("b", "a")


@pytest.mark.parametrize("seed", range(5))
def test_a_shuffled_table_agrees_with_a_pivot(read, seed):
    rng = np.random.default_rng(seed)
    curve, time = np.indices((15, 9)).reshape(2, -1)
    frame = pd.DataFrame(
        {"value": rng.normal(size=135), "time": time / 10, "curve": curve, "dose": curve % 4}
    )
    frame = frame.assign(pulse=rng.random(135)).sample(frac=0.8, random_state=seed)
    data = read(frame.to_csv())
    order = [int(name) for name in data.ids]
    assert_array_equal(data.curves, frame.pivot(index="curve", columns="time")["value"].loc[order])
    assert data.target_names == ("dose",)
    assert data.targets[:, 0].tolist() == [curve % 4 for curve in order]
    with pytest.raises(ValueError, match=r"line \d+, column 'pulse'.*one value a curve"):
        read(frame.to_csv(), targets="pulse")


@pytest.mark.parametrize("per_curve", [3, 30])
def test_irregular_times_lose_no_value_and_hardly_move(read, per_curve):
    times = np.sort(np.random.default_rng(0).uniform(0, 10, (60, per_curve)))
    rows = [f"c{i},{time},{time}" for i, curve in enumerate(times) for time in curve]
    data = read("\n".join(["id,t,y", *rows]))
    seen = ~data.curves.isnan()
    np.testing.assert_allclose(data.curves[seen], times.flatten())
    assert (data.curves - data.grid)[seen].abs().max() < 10 / 200
    assert len(data.grid) < 400


def test_times_near_an_even_grid_are_put_on_it(read):
    data = read("id,t,y\na,0,1\na,1.1,3\na,1.9,5\nb,0.1,7\nb,0.9,8\nb,2,9\n")
    assert (data.grid.tolist(), data.curves.tolist()) == ([0, 1, 2], [[1, 3, 5], [7, 8, 9]])


def test_irregular_times_are_binned_on_a_given_grid(read):
    text = "id,t,y\na,0,1\na,0.2,3\na,1.9,5\nb,0.1,7\nb,0.9,8\nb,2,9\n"
    for grid in (3, [0, 1, 2]):
        data = read(text, grid=grid)
        assert data.grid.tolist() == [0, 1, 2]
        assert_array_equal(data.curves, [[2, np.nan, 5], [7, 8, 9]])
    with pytest.raises(ValueError, match=r"line 4, .*1\.9 is outside the grid"):
        read(text, grid=[0, 1])


def test_rounding_does_not_split_a_time(read):
    data = read(f"id,t,y\na,0,1\na,0.3,2\nb,0,3\nb,{0.1 + 0.2},4\n")
    assert data.curves.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("times", "grid"),
    [
        (["2024-01-31", "2024-02-02"], [0, 2]),
        (["2024-03-31T00:00+01:00", "2024-03-31T07:00+02:00"], [0, 0.25]),
        (["31.01.2024 00:00", "01.02.2024 12:00"], [0, 1.5]),
        (["1/31/2024", "2/2/2024"], [0, 2]),
        (["31 Jan 2024", "02 Feb 2024"], [0, 2]),
        (["9:30", "10:00:36"], [9.5, 10.01]),
    ],
)
def test_dates_count_days_and_clocks_count_hours(read, times, grid):
    assert_allclose(read(at_times(times)).grid, grid)


@pytest.mark.parametrize(
    ("content", "message", "options", "first_curve"),
    [
        (BODY, "line 1 .*layout='long'", {"layout": "long"}, [1.5, 2.5, 3.5]),
        ("id,t,x1,x2\na,0,1,2\na,1,3,4\n", "line 1: 'x1'.*values=", {"values": "x2"}, [2, 4]),
        ("a,b,c\n" + BODY, "line 1: .*time=", {"ids": "a", "time": "b"}, [1.5, 2.5, 3.5]),
        (
            "id,t,y\n" + BODY + "b,0,2.5",
            "lines 2 and 7 .*grid=",
            {"grid": [0, 1, 4]},
            [2, 2.5, 3.5],
        ),
        ("id,t,y\n" + BODY + "b,,2", "line 7, .*missing", {"skip_lines": 7}, [1.5, 2.5, 3.5]),
        ("id,t,y\n" + BODY + ",1,2", "line 7, .*no name", {"skip_lines": 7}, [1.5, 2.5, 3.5]),
        (
            at_times(["01/02/2024", "02/01/2024"]),
            "line 2, .*'01/02/2024'.*date_format='%d/%m/%Y'",
            {"date_format": "%d/%m/%Y"},
            [1, 0],
        ),
        (at_times(["2024-01-01", "2024-01-02"]) + "a,soon,1", "'soon'", {"skip_lines": 6}, [0, 1]),
        ("id,t,y\na,0,1\na,1,2\nb,7,3\nb,8,4", "separate periods", {"grid": 2}, [1.5, np.nan]),
    ],
)
def test_an_error_names_the_option_that_settles_it(read, content, message, options, first_curve):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert_array_equal(read(content, **options).curves[0], first_curve)


VISITS = "7,0,1.5,10.5,1\n7,1,2.5,,1\n7,4,3.5,30.5,1\n9,4,6.5,60.5,1\n9,0,4.5,40.5,1\n"
CHANNELS = np.stack([CURVES, [[10.5, np.nan, 30.5], [40.5, np.nan, 60.5]]], axis=1)


@pytest.mark.parametrize("key", ["id,time", "cow,weeks_in_milk", "Plot,ElapsedHours"])
def test_several_measurements_are_channels(read, key):
    text = f"{key},fat,acc_x,herd\n{VISITS}"
    data = read(text)
    assert_array_equal(data.curves, CHANNELS)
    assert (data.channel_names, data.target_names) == (("fat", "acc_x"), ("herd",))
    assert_array_equal(read(text, values=["acc_x", "fat"], layout="long").curves, CHANNELS[:, ::-1])
    alone = read(text, values="fat")
    assert_array_equal(alone.curves, CURVES)
    assert alone.channel_names == ()
    assert read(text, values=["fat", "acc_x"]).curves.shape == (5, 2)


@pytest.mark.parametrize("header", ["cow,when,fat,milk,herd", "cow,age_days,fat,sleep_hours,herd"])
def test_channels_are_not_guessed_without_one_clear_time(read, header):
    with pytest.raises(ValueError, match="time="):
        read(f"{header}\n{VISITS}")
    assert_array_equal(read(f"{header}\n{VISITS}", time=1, values=[2, 3]).curves, CHANNELS)


def test_channels_are_not_guessed_where_two_columns_could_name_the_curves(read):
    with pytest.raises(ValueError, match="ids="):
        read("cow,day,fat,pen\n1,0,1.5,5\n1,1,2.5,6\n2,0,3.5,6\n2,1,4.5,5\n")


def test_a_clash_in_any_channel_is_refused(read):
    with pytest.raises(ValueError, match="lines 2 and 7"):
        read(f"id,t,a,b,c\n{VISITS}7,0,1.5,11.5,1", layout="long")


def test_names_that_differ_only_in_case_are_pointed_out(case, read):
    with pytest.warns(UserWarning, match="'p1' and 'P1'"):
        assert case("id_spellings.csv").ids == ("p1", "P1", "p2")
    with pytest.warns(UserWarning, match="'class', 'Old oak' and 'old  oak'"):
        read("class,0,1\nOld oak,1,2\nold  oak,3,4\nOld oak,5,6\n")
    with pytest.warns(UserWarning, match="'a' and 'A'"):
        read("sensor,t,y\na,0,1\na,1,2\nA,2,3\nA,3,4\n", period=2)


def test_shared_times_with_jitter_are_one_grid(case):
    data = case("jittered_times.csv")
    assert_allclose(data.grid, [0, 0.1, 0.2, 1, 5], atol=0.01)
    assert data.curves[1].tolist() == [0.8, 1.1, 1.4, 1.9, 2.2]
    assert not data.curves.isnan().any()


@pytest.mark.parametrize(
    "design", [[0.25, 0.5, 1, 2, 4, 8, 24], [1, 2, 3, 4.3, 5]], ids=["log", "even"]
)
@pytest.mark.parametrize("n_curves", [4, 30, 400])
@pytest.mark.parametrize("lost", [0, 0.2])
def test_a_design_is_found_under_jitter_that_grows_with_time(read, design, n_curves, lost):
    rng = np.random.default_rng(n_curves)
    times = (design * rng.normal(1, 0.01, (n_curves, len(design)))).round(2)
    values = rng.normal(size=times.shape)
    values[2:, 1:][rng.random(values[2:, 1:].shape) < lost] = np.nan
    rows = [f"c{i},{times[i, j]},{values[i, j]}" for i, j in np.argwhere(~np.isnan(values))]
    data = read("\n".join(["id,time,value", *rows]))
    assert_array_equal(data.curves, values)
    assert_allclose(data.grid, design, rtol=0.03)


def test_one_late_reading_does_not_split_a_shared_time(read):
    assert read("id,t,y\na,0,1\na,5,2\na,20,3\nb,0,4\nb,5.1,5\nb,20,6\n").curves.shape == (2, 3)


def test_neighbouring_times_of_a_shared_grid_stay_apart(read):
    assert read("id,t,y\na,0,1\na,5,2\na,10,3\nb,0,4\nb,6,5\nb,10,6\n").grid.tolist() == [
        0,
        5,
        6,
        10,
    ]


@pytest.mark.parametrize(
    ("header", "third"),
    [
        ("time,level,pumps", "2 3 4 3"),
        ("time,value,pumps", "2 3"),
        ("day,value,heat", "1.5 2.5 3.5"),
    ],
)
@pytest.mark.parametrize("shuffled", [False, True])
def test_a_measurement_does_not_name_the_curves(read, header, third, shuffled):
    times = np.random.default_rng(0).permutation(24) if shuffled else range(24)
    rows = [f"{t},{t / 7},{third.split()[t % len(third.split())]}" for t in times]
    with pytest.raises(ValueError, match="period="):
        read("\n".join([header, *rows]))
    with pytest.raises(ValueError, match="ids="):
        read("\n".join([header, *rows]), time=0)
    assert read("\n".join([header, *rows]), time=0, ids=2).ids[0] in third


def test_a_night_in_a_long_table_keeps_its_order(read):
    data = read("id,time,y\na,22:00,1\na,23:00,2\na,00:00,3\na,01:00,4\nb,00:00,5\nb,01:00,6\n")
    assert data.grid.tolist() == [22, 23, 24, 25]
    assert_array_equal(data.curves, [[1, 2, 3, 4], [np.nan, np.nan, 5, 6]])


def test_several_columns_can_name_a_curve(read):
    data = read(
        "cow,run,t,y\n1,a,0,1\n1,a,1,2\n1,b,0,3\n1,b,1,4\n", ids=["cow", "run"], grid=[1, 0]
    )
    assert (data.ids, data.curves.tolist()) == (("1 a", "1 b"), [[1, 2], [3, 4]])
