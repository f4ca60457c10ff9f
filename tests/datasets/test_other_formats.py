"""Data frames, workbooks, Parquet, MATLAB, .ts and ARFF, and the limits on size."""

import datetime
import gzip
import io
import random
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.io import arff, savemat

from torchfda.datasets import read_curves
from torchfda.datasets._reading.options import LIMITS

pytestmark = pytest.mark.filterwarnings("error")

CURVES = np.array([[1.234, 2e-9, 3], [4.5, np.nan, -6], [1000, 0.125, 7.5]])
FRAME = pd.DataFrame(CURVES, columns=["4000", "3990.5", "3981"], index=["p", "q", "r"])
FRAME = FRAME.assign(fat=[1.5, np.nan, 2], kind=["b", "a", "b"])


def saved(frame, name, **options):
    pytest.importorskip("openpyxl" if name.endswith("xlsx") else "pyarrow")
    file = io.BytesIO()
    (frame.to_excel if name.endswith("xlsx") else frame.to_parquet)(file, **options)
    return file.getvalue(), name


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue(), "a.xlsx"


def matlab(content, **options):
    savemat(file := io.BytesIO(), content, **options)
    return file.getvalue(), "a.mat"


@pytest.mark.parametrize("name", ["frame", "a.xlsx", "a.parquet"])
def test_a_wide_table_with_a_descending_grid(read, name):
    before = FRAME.copy()
    data = read_curves(FRAME) if name == "frame" else read(*saved(FRAME, name))
    assert_array_equal(data.curves, CURVES[:, ::-1])
    assert (data.grid.tolist(), data.ids) == ([3981, 3990.5, 4000], ("p", "q", "r"))
    assert_array_equal(data.targets, [[1.5, 1], [np.nan, 0], [2, 1]])
    assert data.class_names == {"kind": ("a", "b")}
    pd.testing.assert_frame_equal(FRAME, before)


@pytest.mark.parametrize("name", ["a.xlsx", "a.parquet"])
def test_a_log_with_typed_stamps(read, name):
    stamps = pd.date_range("2031-03-03", periods=12, freq="6h")
    data = read(*saved(pd.DataFrame({"level": np.arange(12) / 8}, stamps), name), period="1D")
    assert_array_equal(data.curves, np.arange(12).reshape(3, 4) / 8)


@pytest.mark.parametrize("dtype", ["float32", "float64", "Float64", "Int64"])
def test_a_frame_loses_no_digit_and_no_empty_curve(dtype):
    values = np.random.default_rng(0).normal(size=(5, 4)) * 100
    values[[2, 4]] = np.nan
    frame = pd.DataFrame(values.round() if dtype == "Int64" else values).astype(dtype)
    data = read_curves(frame)
    assert_array_equal(data.curves, frame.to_numpy(float, na_value=np.nan))
    assert (data.grid.tolist(), data.ids) == ([0, 1, 2, 3], None)


def test_frames_as_pandas_reshapes_them():
    rows = pd.DataFrame({"id": list("aabb"), "time": [0, 2] * 2, "value": [1.0, 2, 3, 4]})
    rows["dose"] = pd.Categorical([10, 10, 5, 5])
    assert read_curves(rows).class_names == {"dose": ("10", "5")}
    elapsed = rows.assign(time=pd.to_timedelta(rows["time"], "h"))
    pivot = rows.pivot(index="id", columns="time", values=["value"])
    for frame in (rows.set_index(["id", "time"]), rows.set_index("id", drop=False), pivot, elapsed):
        data = read_curves(frame)
        assert (data.curves.tolist(), data.grid.tolist()) == ([[1, 2], [3, 4]], [0, 2])
        assert data.ids == ("a", "b")


def test_bad_sources_are_named():
    with pytest.raises(ValueError, match=r"The data frame: line 3, column '1': 'inf'"):
        read_curves(pd.DataFrame([[1, 2], [3, np.inf]]))
    with pytest.raises(ValueError, match="empty"):
        read_curves(pd.DataFrame())
    with pytest.raises(TypeError, match="a file or a data frame, got ndarray"):
        read_curves(CURVES)


def test_a_sheet_as_people_lay_it_out(read):
    clocks = [datetime.time(8), datetime.time(16), datetime.datetime(1900, 1, 1)]
    days = [[None, datetime.date(2031, 3, day), day, "2,5", "#N/A"] for day in (3, 4)]
    table = [[None, "Flows of March"], [], [None, "date", *clocks], *days]
    data = read(*workbook(notes=[["by hand"]], flows=table))
    assert_array_equal(data.curves, [[3, 2.5, np.nan], [4, 2.5, np.nan]])
    assert (data.grid.tolist(), data.ids) == ([8, 16, 24], ("2031-03-03", "2031-03-04"))


def test_a_note_beside_a_table_does_not_cost_it_the_header(read):
    book = workbook(a=[["y", 0, 1], [7, 1.5, 2], [8, 3.5, 4, *[None] * 9, "check"]])
    with pytest.raises(ValueError, match=r"line 1 \(y, 0, 1\) does not fit"):
        read(*book)


def test_one_of_several_sheets_must_be_chosen(read):
    book = workbook(first=[["y", 0, 1], [7, 1, 2]], second=[["y", 0, 1], [7, 3, "x"], [7, 5, 6]])
    with pytest.raises(ValueError, match=r"'first', 'second'.*sheet="):
        read(*book)
    with pytest.raises(ValueError, match="sheet='third' must be one of"):
        read(*book, sheet="third")
    with pytest.raises(ValueError, match="line 2, column '1': 'x'"):
        read(*book, sheet="second")
    assert read(*book, sheet=1).curves.tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("name", "engine"), [("a.xlsx", "openpyxl"), ("a.parquet", "pyarrow.parquet")]
)
def test_a_missing_engine_names_the_extra(read, monkeypatch, name, engine):
    file = saved(FRAME, name)
    monkeypatch.setitem(sys.modules, engine, None)
    with pytest.raises(ImportError, match=r"torchfda\[formats\]"):
        read(*file)


@pytest.mark.parametrize("name", ["a.xlsx", "a.parquet", "a.mat"])
@pytest.mark.parametrize("kept", [0, 0.7, 0.95])
def test_a_cut_off_file_is_named_as_damaged(read, name, kept):
    content, _ = matlab({"X": CURVES}) if name == "a.mat" else saved(FRAME, name)
    with pytest.raises(ValueError, match="damaged"):
        read(content[: int(kept * len(content))], name)


@pytest.mark.parametrize("way", ["variables", "struct", "columns"])
def test_matlab_variables(read, way):
    content = {"X": CURVES[:2].T if way == "columns" else CURVES[:2], "t": [9, 5, 1], "note": "x"}
    content |= {"y": np.array(["long", "b"], dtype=object), "ids": ["p", "qq"]}
    data = read(*matlab({"set": content} if way == "struct" else content))
    assert_array_equal(data.curves, CURVES[:2, ::-1])
    assert (data.grid.tolist(), data.ids) == ([1, 5, 9], ("p", "qq"))
    assert (data.targets.tolist(), data.class_names) == ([[1], [0]], {"y": ("b", "long")})


def test_matlab_fields_of_one_name_must_be_chosen(read):
    file = matlab({"train": {"X": CURVES, "y": [1, 2, 3]}, "test": {"X": CURVES[:2], "y": [4, 5]}})
    with pytest.raises(ValueError, match=r"'train.X'.*'test.X'.*values="):
        read(*file)
    data = read(*file, values="test.X", targets="test.y")
    assert_array_equal(data.curves, CURVES[:2])
    assert data.targets.tolist() == [[4], [5]]


def test_a_ts_file_keeps_its_last_value_and_its_classes(case):
    data = case("tiny.ts")
    assert data.curves.shape == (3, 5)
    assert_array_equal(data.curves[1], [-0.41, np.nan, 0.13, 0.35, 0.47])
    assert (data.targets.tolist(), data.class_names) == ([[0], [1], [0]], {"class": ("1", "2")})
    assert data.ids is None


CHANNELS = [[[1, 2, 3], [4, np.nan, 6]], [[7, 8, np.nan], [9, np.nan, np.nan]]]
RELATIONAL = """@relation r\n@attribute bag relational\n@attribute t1 numeric\n@attribute t2 numeric
@attribute t3 numeric\n@end bag\n@attribute target numeric\n@data
'1,2,3\\n4,?,6',0.5\n"7,8,?\\n9,?,?",-2\n"""


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.ts", "# Two leads\n@targetLabel true\n@data\n1,2,3:4,?,6:0.5\n\n7,8:9:-2\n"),
        ("a.txt", "@TARGETLABEL TRUE\r\n@DATA\r\n1, 2, 3 : 4,NaN,6 : 0.5\r\n7,8:9:-2\r\n"),
        (
            "a.ts",
            "@timeStamps true\n@targetLabel true\n@data\n"
            "(0,1),(1,2),(2,3):(0,4),(2,6):0.5\n(0,7),(1,8):(0,9):-2\n",
        ),
        ("a.arff", RELATIONAL),
    ],
    ids=["plain", "untidy", "stamped", "relational"],
)
def test_series_with_channels_unequal_lengths_and_a_target(read, name, content):
    for data in (read(content, name), read(gzip.compress(content.encode()), f"{name}.gz")):
        assert_array_equal(data.curves, CHANNELS)
        assert (data.targets.tolist(), data.class_names) == ([[0.5], [-2]], {})
        assert data.channel_names == ("dim_0", "dim_1")


def test_series_stamped_with_dates(read):
    series = "(2031-03-03 00:00:00,1),(2031-03-03 12:00:00,2)\n"
    data = read("@timeStamps true\n@classLabel false\n@data\n" + 2 * series, "a.ts")
    assert (data.curves.tolist(), data.grid.tolist()) == ([[1, 2], [1, 2]], [0, 0.5])


ARFF = """% made up\n@RELATION r\n@ATTRIBUTE att1 NUMERIC\n@attribute 'att2' real
@attribute att3 numeric\n@attribute target {-1, 1}\n@DATA\n1.5,?,3,1\n% later\n4, 5, 6e1, -1\n"""


def test_an_arff_table_agrees_with_scipy(read):
    data, (rows, _) = read(ARFF, "a.arff"), arff.loadarff(io.StringIO(ARFF.replace(", ", ",")))
    assert_array_equal(data.curves, [list(row)[:3] for row in rows])
    assert (data.targets.tolist(), data.class_names) == ([[1], [0]], {"target": ("-1", "1")})


def test_a_comment_after_an_arff_row_is_no_part_of_its_class(read):
    data = read(ARFF.replace("@DATA", "@DATA % two").replace("3,1\n", "3,1 % odd, see\n"), "a.arff")
    assert data.class_names == {"target": ("-1", "1")}


def test_arff_strings(read):
    head = "@relation r\n@attribute name string\n@attribute 0 real\n@attribute 1 real\n@data\n"
    assert read(head + "'Zürich, Nord',1,2\n\"it's\",3,4\n", "a.arff").ids == (
        "Zürich, Nord",
        "it's",
    )


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.ts", "1,2,3:1\n4,5,6:2\n", "'@data'"),
        ("a.ts", "@data\n1,2,3:1\n", "line 2 ends in a label"),
        ("a.ts", "@classLabel true a b\n@data\n1,2:a\n3,4\n", "line 4 .*classes a b"),
        ("a.ts", "@data\n1,2:3,4\n5,6\n", "line 3 must hold 2 channels"),
        ("a.ts", "@data\n1,2\n3,x\n", r"line 3, .*'x'"),
        ("a.arff", ARFF + "7,8,1\n", "line 11 .*4 attributes"),
        ("a.arff", ARFF + "{0 1, 1 2, 2 3, 3 1}\n", "line 11 .*4 attributes"),
    ],
    ids=range(7),
)
def test_faults_of_an_archive_are_named(read, name, content, message):
    with pytest.raises(ValueError, match=message):
        read(content, name)


def test_damaged_logs_and_archives_raise_nothing_but_value_errors(read):
    warnings.simplefilter("ignore", UserWarning)
    rng = random.Random(0)
    rows = [f"2031-03-0{3 + i // 4} {i % 2 * 12}:00+01:00,{'ab'[i // 2 % 2]},{i}" for i in range(8)]
    files = [
        ("\n".join(["at,room,y", *rows]), "a.csv", ["1D", "1M", 2]),
        ("year,month,y\n2031,1,5\n2031,2,6\n2032,1,7\n", "a.csv", ["1Y", 2]),
        ("@timeStamps true\n@classLabel true a\n@data\n(0,1),(1,2):a\n(0,3):a\n", "a.ts", [None]),
        (RELATIONAL, "a.arff", [None]),
        (ARFF, "a.arff", [None, 2]),
    ]
    pieces, refused = ["", "", ",", "\n", ":", "'", "?", "-", "x", " ", "9", "0"], 0
    for _ in range(200):
        text, name, periods = rng.choice(files)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text) + 1)
            text = text[:at] + rng.choice(pieces) + text[at + rng.choice([0, 1, 2, 20]) :]
        try:
            data = read(text, name, period=rng.choice(periods))
        except ValueError:
            refused += 1
        else:
            assert data.grid is None or (data.grid.diff() > 0).all(), text
    assert 0 < refused < 200


MANY = pd.DataFrame(np.ones((300, 4)))
TOO_LARGE = {
    "text": ("cells", lambda: (MANY.to_csv(), "a.csv")),
    "blanks": ("cells", lambda: (MANY.to_csv(sep=" "), "a.txt")),
    "plain bytes": ("bytes", lambda: (MANY.to_csv(), "a.csv")),
    "gzip": ("bytes", lambda: (gzip.compress(b"1,2\n" * 5000), "a.csv.gz")),
    "workbook": ("cells", lambda: saved(MANY, "a.xlsx")),
    "unpacked workbook": ("bytes", lambda: saved(MANY, "a.xlsx")),
    "far cell": ("cells", lambda: workbook(a=[[1, 2], {"XFD": 3}])),
    "parquet": ("cells", lambda: saved(MANY.rename(columns=str), "a.parquet")),
    "matlab": ("cells", lambda: matlab({"X": MANY.to_numpy()}, do_compression=True)),
    "struct": ("bytes", lambda: matlab({"s": {"X": MANY.to_numpy()}}, do_compression=True)),
    "padding": ("cells", lambda: ("@data\n" + "1," * 50 + "1\n" + "1\n" * 50, "a.ts")),
}


@pytest.mark.parametrize("way", TOO_LARGE)
def test_every_format_keeps_to_the_limits(read, monkeypatch, way):
    unit, file = TOO_LARGE[way]
    monkeypatch.setitem(LIMITS, unit, 1000)
    with pytest.raises(ValueError, match=f"limit of 1,000 {unit}"):
        read(*file())


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("t,y\n2031-03-03 00:00:00.000,1\n2031-03-03 00:00:00.001,2\n", {"period": "1Y"}),
        ("t,y\n0,1\n1,2\n", {"period": 10**12}),
        ("id,t,y\na,0,1\na,1,2\n", {"grid": 10**12}),
    ],
    ids=["fine log", "long period", "long table"],
)
def test_a_small_file_cannot_ask_for_a_huge_grid(read, content, options):
    with pytest.raises(ValueError, match=r"limit of 100,000,000 cells.*grid="):
        read(content, **options)


def test_a_folder_gives_a_curve_for_each_file(case, request):
    data, folder = case("one_spectrum_a_file"), request.path.parent / "cases/one_spectrum_a_file"
    tables = [pd.read_csv(folder / f"s{i}.csv") for i in range(6)]
    assert_array_equal(data.curves, [table["absorbance"] for table in tables])
    assert data.grid.tolist() == tables[0]["wavelength"].tolist()
    assert data.ids == ("s0", "s1", "s2", "s3", "s4", "s5")


def test_a_folder_may_lack_headers_and_names_the_file_at_fault(tmp_path):
    (tmp_path / "a.txt").write_text("30 1.5\n20 2.5\n10 3.5\n")
    (tmp_path / "b.txt").write_text("30 4.5\n10 6.5\n")
    (tmp_path / "notes.md").write_text("Two runs")
    with pytest.warns(UserWarning, match="not notes.md"):
        assert_array_equal(read_curves(tmp_path).curves, [[3.5, 2.5, 1.5], [6.5, np.nan, 4.5]])
    (tmp_path / "notes.md").unlink()
    for content, message in [("30 1\n20 x\n10 3\n", "line 2"), ("t y\n1 2\n3 4\n", "same names")]:
        (tmp_path / "c.txt").write_text(content)
        with pytest.raises(ValueError, match=f"c.txt: .*{message}"):
            read_curves(tmp_path)


def test_jcamp_is_refused_by_name(case):
    with pytest.raises(ValueError, match="JCAMP-DX"):
        case("spectrum.jdx")


def test_a_merged_label_belongs_to_all_of_its_rows(read):
    index = pd.MultiIndex.from_product([["north", "south"], [2030, 2031]], names=["site", "year"])
    frame = pd.DataFrame(np.arange(12).reshape(4, 3) ** 2 / 8, index, [1, 2, 3])
    data = read(*saved(frame, "a.xlsx"))
    assert_array_equal(data.curves, frame)
    assert data.ids == ("north 2030", "north 2031", "south 2030", "south 2031")
    long = frame.droplevel(1)[::2].rename_axis(columns="time").stack().to_frame("value")
    assert_array_equal(read(*saved(long, "a.xlsx")).curves, frame[::2])


def test_the_names_below_a_header_of_two_levels_are_no_curve(read):
    columns = pd.MultiIndex.from_product([["value"], [1, 2, 3]], names=[None, "time"])
    data = read(*saved(pd.DataFrame(CURVES, pd.Index(list("pqr"), name="id"), columns), "a.xlsx"))
    assert_array_equal(data.curves, CURVES)
    assert (data.grid.tolist(), data.ids) == ([1, 2, 3], ("p", "q", "r"))


def test_negative_time_offsets_are_grid_points():
    data = read_curves(pd.DataFrame(CURVES, columns=pd.to_timedelta([-90, -30, 15], "min")))
    assert_array_equal(data.curves, CURVES)
    assert (data.grid.tolist(), data.targets) == ([-1.5, -0.5, 0.25], None)
    offsets = pd.to_timedelta([-30, 0, 30] * 2, "min")
    rows = pd.DataFrame({"id": list("aaabbb"), "time": offsets, "value": range(6)})
    assert read_curves(rows).grid.tolist() == [-0.5, 0, 0.5]


@pytest.mark.parametrize("name", ["Beef_TRAIN.tsv", "Beef_TEST.txt", "Beef_TEST"])
@pytest.mark.parametrize("scale", [1, 0.37])
def test_the_first_column_of_a_ucr_file_is_the_class(read, name, scale):
    curves = np.array([[3, 5, 8, 9], [7, 2, 4, np.nan], [1, 9, 3, 6]]) * scale
    style = {"delimiter": "\t", "fmt": "%.17g"} if name.endswith("tsv") else {"delimiter": "  "}
    np.savetxt(file := io.StringIO(), np.c_[[1, -1, 1], curves], **style)
    data = read(file.getvalue(), name)
    assert_array_equal(data.curves, curves)
    assert (data.targets.tolist(), data.class_names) == ([[1], [0], [1]], {"class": ("-1", "1")})
    assert read(file.getvalue(), name, header=False, targets=[]).curves.shape == (3, 5)


def test_a_declared_class_may_be_named_like_a_missing_value(read):
    series = read("@classLabel true EU NA\n@data\n1,2:NA\n3,4:EU\n5,6:?\n", "a.ts")
    head = "@relation r\n@attribute 0 real\n@attribute 1 real\n@attribute class {EU,NA}\n@data\n"
    table = read(head + "1,2,NA\n3,4,EU\n5,6,?\n", "a.arff")
    frame = pd.DataFrame({0: [1, 3, 5], 1: [2, 4, 6], "class": pd.Categorical(["NA", "EU", None])})
    for data in (series, table, read_curves(frame)):
        assert data.class_names == {"class": ("EU", "NA")}
        assert_array_equal(data.targets[:, 0], [1, 0, np.nan])
