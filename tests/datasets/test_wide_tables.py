import calendar
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

pytestmark = pytest.mark.filterwarnings("error")

BODY = "1.5,9.5,2.5\n4.5,3.5,8.5\n7.5,0.5,6.5\n"
CURVES = np.loadtxt(io.StringIO(BODY), delimiter=",")


def with_column(header, cells):
    rows = [f"{cell},{row}" for cell, row in zip(cells, BODY.splitlines(), strict=True)]
    return "\n".join(filter(None, [header, *rows]))


@pytest.mark.parametrize(
    ("header", "grid"),
    [
        ("0,1,2", [0, 1, 2]),
        ("X850,X860.5,X870", [850, 860.5, 870]),
        ("850 nm,860 nm,900 nm", [850, 860, 900]),
        ("400 cm-1,402 cm-1,404 cm-1", [400, 402, 404]),
        ("t_-1,t_0,t_1", [-1, 0, 1]),
        ("t-2,t-1,t-0", [-2, -1, 0]),
        ("band-1,band-2,band-3", [1, 2, 3]),
        ("6M,1Y,10Y", [6, 12, 120]),
        ("30s,5m,1h", [30, 300, 3600]),
        ("12 hours,1 day,2 weeks", [12, 24, 336]),
        ("-0:30,0:00,+1:15", [-0.5, 0, 1.25]),
        ("-1 days +23:30:00,0 days 00:00:00,1 days 01:00:00", [-0.5, 0, 25]),
        ("00:00,00:30,13:15", [0, 0.5, 13.25]),
        ("2024-02-28,2024-02-29,2024-03-02", [0, 1, 3]),
    ],
)
def test_the_header_gives_the_grid(read, header, grid):
    data = read(f"{header}\n{BODY}")
    assert_array_equal(data.curves, CURVES)
    assert data.grid.tolist() == grid
    assert data.targets is None
    assert data.ids is None


def test_columns_are_sorted_with_the_grid(read):
    data = read("4000,3990,3980\n" + BODY)
    assert data.grid.tolist() == [3980, 3990, 4000]
    assert_array_equal(data.curves, CURVES[:, ::-1])
    assert_array_equal(read("t10,t11,t9\n" + BODY).curves, CURVES[:, [2, 0, 1]])


@pytest.mark.parametrize("header", [",0,1,2", "Unnamed: 0,0,1,2", "id,0,1,2", '"0" "1" "2"'])
def test_a_saved_index_is_neither_data_nor_target(read, header):
    text = with_column(header, "123")
    data = read(text.replace(",", " ") if '"' in header else text)
    assert_array_equal(data.curves, CURVES)
    assert data.ids == ("1", "2", "3")
    assert data.targets is None


def test_an_index_saved_twice_is_left_out(read):
    once = pd.DataFrame(CURVES, index=[7, 3, 5]).to_csv()
    data = read(pd.read_csv(io.StringIO(once)).to_csv())
    assert_array_equal(data.curves, CURVES)
    assert data.targets is None


def test_named_columns_are_targets_unless_some_are_chosen(read):
    text = "file,pm10,1,2,kind\nx.spc,3,1,2,b\ny.spc,NA,3,4,a\nz.spc,5,5,6,\n"
    data = read(text)
    assert data.ids == ("x.spc", "y.spc", "z.spc")
    assert_array_equal(data.targets, [[3, 1], [np.nan, 0], [5, np.nan]])
    assert data.class_names == {"kind": ("a", "b")}
    chosen = read(text, targets=["kind", 1])
    assert chosen.target_names == ("kind", "pm10")
    assert chosen.curves.tolist() == [[1, 2], [3, 4], [5, 6]]
    assert read(text, targets=[]).targets is None


def test_tables_without_a_header(read):
    assert_array_equal(read(BODY).curves, CURVES)
    assert read(BODY).grid is None
    assert read(with_column("", "abc")).ids == ("a", "b", "c")
    assert read(with_column("", "aba")).targets.tolist() == [[0], [1], [0]]


@pytest.mark.parametrize("header", ["", "0 1 2", "made by hand\n0 1 2", "made by hand"])
def test_numpy_text_files(read, header):
    file = io.StringIO()
    np.savetxt(file, CURVES, header=header)
    if header == "made by hand":
        with pytest.raises(ValueError, match=r"line 1: .*values="):
            read(file.getvalue())
    else:
        assert_array_equal(read(file.getvalue()).curves, CURVES)


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        ("1,2,5\n" + BODY, r"line 1 \(1, 2, 5\).*header=True", {"header": True}),
        ("low,mid,top\n" + BODY, "line 1: .*values=", {"values": ["low", "mid", "top"]}),
        (with_column("", "012"), "line 1, .*ids=0", {"ids": 0}),
        (with_column("", "212"), "line 1, .*targets=0", {"targets": 0}),
        (with_column("", [2, "NA", 1]), "line 1, .*targets=0", {"targets": 0}),
        (with_column("y,0,1,2", "12x"), "line 4, column 'y': 'x'.*targets=", {"targets": []}),
        (with_column("y,0,1,2", ["1%", "2%", "3%"]), "line 2, .*'1%'", {"targets": []}),
        (with_column("#REF!,1,2,3", "537"), "line 1: '#REF!'.*targets=0", {"targets": 0}),
        (with_column("t=0,1,2,3", "537"), "line 1: 't=0'", {"targets": 0}),
        (with_column(",1,2,3", [0.5, 0.1, 0.7]), "line 1: '', at position 0", {"ids": 0}),
        (with_column("time,1,2,3", "123"), "line 1: .*layout='wide'", {"layout": "wide"}),
    ],
)
def test_an_error_names_the_option_that_settles_it(read, content, message, options):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert_array_equal(read(content, **options).curves, CURVES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,1,2\n3,4,5\n6,7,8\n", "grid or the first curve"),
        ("0,1,10,2,3,4,5,6,7,8,9\n" + "3,1,4,1,5,9,2,6,5,3,5\n", "grid or the first curve"),
        ("".join(f"{t / 7},9.5,0.5,3.5\n" for t in range(9)), "layout='columns'"),
        ("y,0,1,1\n1,2,3,4\n", "'1' is repeated"),
        ("y,0,1O,2,3\n1,2,3,4,5\n", "'1O', at position 2"),
        ("oops,0.3,0.1,0.7\n1,2,3,4\n", "out of order"),
        ("x1,x2,y1,y2\n1,2,3,4\n", "'x1' or at 'y1'"),
        ("X.1,X0,X1\n" + BODY, "'X.1' may stand for a minus"),
    ],
)
def test_doubtful_headers_are_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_row_of_delimiters_that_could_be_a_curve_warns(read):
    with pytest.warns(UserWarning, match="Line 3 holds only delimiters"):
        assert_array_equal(read("0,1,2\n" + BODY.replace("\n", "\n,,\n", 1)).curves, CURVES)
    assert read("0,1,2\nNA,NA,NA\n" + BODY).curves[0].isnan().all()


@pytest.mark.parametrize("header", ["Time (s),a,b,c", "wavelength,s1,s2,s3", "day,s1,s2,s3"])
def test_one_curve_a_column_is_never_taken_for_one_a_row(read, header):
    text = with_column(header, [10, 20, 40])
    with pytest.raises(ValueError, match="layout='columns'"):
        read(text)
    data = read(text, layout="columns")
    assert_array_equal(data.curves, CURVES.T)
    assert data.grid.tolist() == [10, 20, 40]
    assert list(data.ids) == header.split(",")[1:]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"targets": "fat"}, "targets='fat' must name exactly one of the columns 'y'"),
        ({"layout": "tall"}, "layout must be one of"),
        ({"layout": "wide", "grid": 5}, "grid does not apply"),
        ({"encoding": "klingon"}, "encoding='klingon'"),
        ({"header": 0}, "True or False"),
    ],
)
def test_bad_options_are_named(read, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read(with_column("y,0,1,2", "537"), **options)


def test_days_by_clock_times(case):
    data = case("date_by_clock.csv")
    assert_array_equal(data.curves[1], [1.1, 2.0, np.nan, 1.5])
    assert data.grid.tolist() == [0, 6, 12, 18]
    assert data.ids == ("2031-03-03", "2031-03-04", "2031-03-05")


def test_meters_and_days_by_intervals(case):
    data = case("meters_by_interval.csv")
    assert data.curves[:, 0].tolist() == [1.2, 1.1, 0.3, 0.4]
    assert data.grid.tolist() == [0, 6, 12, 18]
    assert data.ids == ("m1 2031-03-03", "m1 2031-03-04", "m2 2031-03-03", "m2 2031-03-04")
    assert case("meters_by_interval.csv", ids=["date", "meter"]).ids[0] == "2031-03-03 m1"


def test_years_by_months(case):
    data = case("months.csv")
    assert data.curves[:, -1].tolist() == [3.8, 4.1, 3.3]
    assert (data.grid.tolist(), data.ids) == (list(range(1, 13)), ("2029", "2030", "2031"))


@pytest.mark.parametrize("header", [None, True])
def test_a_night_keeps_its_order(case, header):
    data = case("past_midnight.csv", header=header)
    assert data.grid.tolist() == [22, 23, 24, 25, 26]
    assert data.curves[0].tolist() == [61, 58, 55, 54, 52]


@pytest.mark.parametrize(
    ("header", "grid"),
    [
        ("08:00,16:00,00:00", [8, 16, 24]),
        ("00:00,12:00,00:00", [0, 12, 24]),
        ("08:00,16:00,24:00", [8, 16, 24]),
        ("23:00 – 23:30,23:30 – 00:00,00:00 – 00:30", [23, 23.5, 24]),
        ("11 PM,12 AM,1:30 am", [23, 24, 25.5]),
        ("Sept.,OCTOBER,nov", [9, 10, 11]),
        ("Nov,Dec,Jan", [11, 12, 13]),
        ("Mon,Tue,Wed", [1, 2, 3]),
    ],
)
def test_clocks_and_calendars_run_on(read, header, grid):
    data = read(with_column(f"date,{header}", ["2031-03-03", "2031-03-04", "2031-03-05"]))
    assert_array_equal(data.curves, CURVES)
    assert data.grid.tolist() == grid
    rows = [f"{point},{i},{2 * i}" for i, point in enumerate(header.split(","))]
    assert read("\n".join(["time,a,b", *rows]), layout="columns").grid.tolist() == grid


@pytest.mark.parametrize(
    "names",
    [
        [f"{hour}:00" for hour in range(24)],
        [f"h{hour}" for hour in range(24)],
        calendar.month_abbr[1:],
    ],
    ids=["clocks", "hours", "months"],
)
def test_points_in_another_order_are_not_taken_for_a_new_day(read, names):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(3, len(names))), columns=names)
    for order in (sorted(names), names[::-1]):
        assert_array_equal(read(frame[order].to_csv(index_label="day")).curves, frame)


def test_a_row_of_wavelengths_is_no_curve(case):
    with pytest.raises(ValueError, match=r"lines 1 and 2 .*skip_lines=\[2\]"):
        case("two_axis_rows.csv")
    assert case("two_axis_rows.csv", skip_lines=2).ids == ("s1", "s2", "s3")
    assert case("two_axis_rows.csv", skip_lines=1, header=True).grid[0] == 1000


@pytest.mark.parametrize(
    ("label", "axis"),
    [
        ("Wavelength (nm)", np.arange(10) ** 2 / 50),
        ("", np.arange(10) ** 2 / 50),
        ("other", 1000 + np.arange(10) ** 2),
        ("other", np.arange(10)),
        ("other", 100 / np.arange(11, 21)),
    ],
    ids=["named", "unnamed", "far off", "even", "reciprocal"],
)
def test_a_second_axis_shows_in_its_name_size_or_spacing(read, label, axis):
    values = np.vstack([axis, np.random.default_rng(0).normal(size=(4, 10))])
    text = pd.DataFrame(values, [label, *"abcd"], range(11, 21)).to_csv(index_label="sample")
    with pytest.raises(ValueError, match="lines 1 and 2"):
        read(text)
    assert_array_equal(read(text, header=True).curves, values)


def test_a_rising_first_curve_is_a_curve(read):
    values = np.outer([5, 1, 1.2, 0.8], np.arange(1, 13))
    assert_array_equal(read(pd.DataFrame(values, list("tabc")).to_csv()).curves, values)


def test_maturities_in_months_and_years_are_one_grid(case):
    data = case("maturities.csv")
    assert (data.curves.shape, data.grid.tolist()) == ((20, 7), [1, 3, 6, 12, 24, 60, 120])
    assert data.curves[0].tolist() == [2.05, 2.20, 2.39, 2.68, 2.74, 2.97, 3.18]


def test_names_that_look_like_numbers_keep_their_spelling(read):
    names = ("007", "1.10", "123456789012345678901")
    assert read(with_column("id,0,1,2", names)).ids == names
