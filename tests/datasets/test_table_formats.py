"""One table, saved in the ways that people save tables."""

import gzip
import pickle
import random
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "site,fat,0,0.5,1\nZürich,2.5,1234.5,-2.25,3\nBern,4,7.5,,0.125\nBern,1,2,-9,4.5\n"
CURVES = [[1234.5, -2.25, 3], [7.5, np.nan, 0.125], [2, -9, 4.5]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, BODY = CLEAN.split("\n", 1)

SAVED = {
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]},
    "gzip": gzip.compress(CLEAN.encode()),
    "decomposed accent": CLEAN.replace("ü", "u\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "blanks": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', EUROPEAN).replace(";", ","),
    "points in the header": EUROPEAN.replace("0;0,5", "0;0.5"),
    "one point among commas": EUROPEAN.replace("2,5", "2.5"),
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u202f234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "minus sign": CLEAN.replace("-", "−"),
    "exponent": CLEAN.replace("1234.5", "1.2345E+03"),
    **{mark: CLEAN.replace(",,", f",{mark},") for mark in ["NA", "nan", "#N/A", "-", "NULL"]},
    "sep line": "sep=;\n" + EUROPEAN,
    "title": "Spectra, second run\n\n" + CLEAN,
    "padded title": "Spectra,,,,\nExported:,2024,,,\n,,,,\n" + CLEAN,
    "comments": "# made by hand\n" + CLEAN.replace("\nBern,1", "\n# later\nBern,1"),
    "commented header": "# " + CLEAN,
    "footnote": CLEAN + "\nSource: own measurements,,,,\n",
    "empty rows": CLEAN.replace("\nBern", "\n\n,,,,\n  \nBern") + ",,,,\n",
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters below": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "joined files": CLEAN.replace("\nBern,1", f"\n\ufeff{HEADER}\nBern,1"),
}


@pytest.mark.parametrize("way", SAVED)
def test_every_way_to_save_gives_the_clean_result(read, way):
    data = read(SAVED[way])
    assert_array_equal(data.curves, CURVES)
    assert data.grid.tolist() == [0, 0.5, 1]
    assert data.targets.tolist() == [[1, 2.5], [0, 4], [0, 1]]
    assert data.target_names == ("site", "fat")
    assert data.class_names == {"site": ("Bern", "Zürich")}


def test_a_guessed_code_page_warns_only_if_it_matters(read):
    with pytest.warns(UserWarning, match="'Zürich'.*encoding="):
        assert_array_equal(read(CLEAN.encode("cp1252")).curves, CURVES)
    assert_array_equal(read(CLEAN.encode("cp1252"), targets="fat").curves, CURVES)
    russian = read(CLEAN.replace("Zürich", "Омск").encode("cp1251"), encoding="cp1251")
    assert russian.class_names == {"site": ("Bern", "Омск")}


def test_lines_in_two_encodings_give_one_class(read):
    with pytest.warns(UserWarning, match="not UTF-8"):
        data = read(CLEAN.encode() + "Zürich,1,2,3,4\n".encode("cp1252"))
    assert data.class_names == {"site": ("Bern", "Zürich")}


@pytest.mark.parametrize(
    ("content", "message", "options", "first_curve"),
    [
        ("y;0;1\n7;1,234;2\n", r"line 2: '1,234'.*decimal=", {"decimal": ","}, [1.234, 2]),
        ("y;0;1\n7;1.234;2\n", r"line 2: '1.234'.*decimal=", {"decimal": ","}, [1234, 2]),
        ("y\t0\t1\n7\t1.234\t987\n", r"line 2: '1.234'", {"decimal": "."}, [1.234, 987]),
        ('y,0,1\n7,"1,234",0.5\n', r"line 2, .*'1,234'.*decimal=", {"decimal": "."}, [1234, 0.5]),
        ("y,0,1\n7,1,2\n8,low,3\n", r"line 3, .*missing=\['low'\]", {"missing": "low"}, [1, 2]),
        ("y,0,1\n7,1,2\n8,inf,3\n", r"line 3, column '0': 'inf'", {"missing": "inf"}, [1, 2]),
        ("y,0,1\n7,1,2\n8,1_0,3\n", r"line 3, .*'1_0'", {"skip_lines": 3}, [1, 2]),
        ("y,0,1\n7,1,2\n8,4,5\n9,3\n", r"line 4 has 2 cells.*=\[4\]", {"skip_lines": 4}, [1, 2]),
        ("y,0,1\ng,m,m\n7,1,2\n", r"lines 1 and 2 .*skip_lines", {"skip_lines": 2}, [1, 2]),
        ("y,0,1\n,-,-\n7,1,2\n", r"lines 1 and 2 .*skip_lines", {"skip_lines": 2}, [1, 2]),
        ("y,0,1\na,1,2\nTotal,1,2\n", r"line 3 .*'Total'.*=\[3\]", {"skip_lines": 3}, [1, 2]),
        ('y,0,1\n"a,5,6\nb,1,2\n"c",3,4\n', r"line 2: a quotation", {"skip_lines": 2}, [1, 2]),
        ("a,5,,,\nb,1,9,2,4\nc,3,1,4,2\n", r"line 1 .*skip_lines", {"skip_lines": 1}, [1, 9, 2, 4]),
    ],
)
def test_an_error_names_the_option_that_settles_it(read, content, message, options, first_curve):
    with pytest.raises(ValueError, match="table.csv: " + message):
        read(content)
    assert read(content, **options).curves[0].tolist() == first_curve


def test_numbers_can_mark_missing_values(read):
    for mark in (-999, "-999"):
        data = read("y,0,1\n-999,-999.0,2\n", missing=mark)
        assert_array_equal(data.curves, [[np.nan, 2]])
        assert data.targets.isnan().all()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,t,y\na,0,5,1,5\nb,1,5,2,5\n", "line 1 .*does not fit the 5 columns"),
        ("", "empty"),
        ("y,0,1\n", "no data below the header"),
        ("1\n2\n3\n", "two or more columns"),
        (b"PK\x03\x04...", "workbook"),
        (pickle.dumps([1, 2]), "pickle"),
        (b"\x01\x02\x00\x00\x00\x07", "not plain text"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged"),
    ],
    # Compressed bytes hold the time, and parallel workers must agree on the names of the tests.
    ids=lambda value: "bytes" if isinstance(value, bytes) else None,
)
def test_what_is_no_table_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("seed", range(60))
def test_whatever_pandas_saves_comes_back(read, seed):
    pick, rng = random.Random(seed).choice, np.random.default_rng(seed)
    n_curves, n_points = pick([3, 20]), pick([12, 40])
    curves = rng.normal(size=(n_curves, n_points)) * pick([1e-9, 1, 1e6])
    curves[:, :-1][rng.random((n_curves, n_points - 1)) < 0.1] = np.nan
    grid = pick([np.arange(n_points), np.linspace(0, 1, n_points), np.arange(n_points) * 2.5 - 10])
    frame, header = pd.DataFrame(curves, columns=grid), pick([True, True, False])
    if header and pick([True, False]):
        frame.insert(pick([0, n_points]), "label", rng.choice(["a b", "c;d", "e,f"], n_curves))
    text = frame.to_csv(
        header=header,
        index=header and pick([True, False]),
        na_rep=pick(["", "NA"]),
        lineterminator=pick(["\n", "\r\n"]),
        **pick([{}, {"sep": "\t"}, {"sep": ";", "decimal": ","}, {"decimal": ","}]),
    )
    data = read(text.encode(pick(["utf-8", "utf-8-sig", "utf-16"])))
    assert_array_equal(data.curves, curves)
    assert (data.grid.tolist() == grid.tolist()) if header else data.grid is None
    assert data.target_names == (("label",) if "label" in frame else ())


def test_damaged_tables_raise_nothing_but_value_errors(read):
    rng = random.Random(0)
    tables = [CLEAN, BODY, "id,t,y\na,0,1\na,1,2\nb,0,3\nb,1,5\n", "t,a,b\n0,1,2\n1,5,3\n2,4,4\n"]
    pieces = ["", "", ",", ",,", "\n", '"', "#", "# ", ";", " ", "x", "NA", "1:30", "-", "1e999"]
    refused = 0
    for _ in range(600):
        text = rng.choice(tables)
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(text) + 1)
            text = text[:at] + rng.choice(pieces) + text[at + rng.choice([0, 1, 2, 20]) :]
        try:
            data = read(text, layout=rng.choice([None, None, "wide", "long", "columns"]))
        except (ValueError, UserWarning):
            refused += 1
            continue
        assert data.curves.numel(), text
        assert not data.curves.isinf().any(), text
        assert data.grid is None or (data.grid.diff() > 0).all(), text
    assert 0 < refused < 600
