import subprocess
import sys

import numpy as np
import pytest
from support import REAL_DATA, ROOT, needs_real_data

from torchfda.datasets import load_humidity, read_curves


def test_humidity_is_weekly_and_keeps_its_gaps():
    data = load_humidity()
    assert data.curves.shape == (153, 168)
    assert data.grid.tolist() == list(range(168))
    seen = data.curves[~data.curves.isnan()]
    assert 0.99 < len(seen) / data.curves.numel() < 1
    assert 0 < seen.min() < seen.max() <= 100
    # The clocks skipped 02:00 on Sunday 10 March.
    assert data.curves[data.ids.index("JFK 2013-03-04"), 6 * 24 + 2].isnan()
    by_hour = data.curves.reshape(-1, 24).nanmean(0)
    assert 3 <= by_hour.argmax() <= 6
    assert 13 <= by_hour.argmin() <= 16
    temperature, precipitation = data.targets.T
    assert temperature[data.ids.index("LGA 2013-01-21")] < 0
    assert temperature[data.ids.index("LGA 2013-07-15")] > 25
    assert data.curves[precipitation > 0].nanmean() > data.curves[precipitation == 0].nanmean()


def test_bundled_data_loads_without_pandas():
    code = (
        "import sys, torchfda.datasets as d; d.load_humidity(); assert 'pandas' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


@needs_real_data
@pytest.mark.parametrize(
    ("name", "n_targets"),
    [
        ("adelaide_demand", 0),
        ("cd4", 0),
        ("coffee_ftir", 1),
        ("dti_rcst", 4),
        ("growth", 1),
        ("london_no2_weekly", 1),
        ("phoneme", 1),
        ("tecator", 3),
    ],
)
def test_real_tables_agree_with_numpy(name, n_targets):
    data = read_curves(REAL_DATA / f"{name}.csv")
    expected = np.genfromtxt(REAL_DATA / f"{name}.csv", delimiter=",")
    np.testing.assert_array_equal(data.grid, expected[0, n_targets:])
    np.testing.assert_array_equal(data.curves, expected[1:, n_targets:])
    np.testing.assert_array_equal(data.targets, expected[1:, :n_targets] if n_targets else None)


@needs_real_data
def test_two_measurements_at_irregular_ages_lose_no_value():
    path = REAL_DATA / "child_growth_long.csv"
    data, rows = read_curves(path), np.genfromtxt(path, delimiter=",", skip_header=1)
    assert (data.curves.shape[:2], data.channel_names) == ((197, 2), ("length_z", "weight_z"))
    for curves, column in zip(data.curves.unbind(1), rows.T[2:], strict=True):
        np.testing.assert_array_equal(np.sort(curves[~curves.isnan()]), np.sort(column))
    np.testing.assert_array_equal(read_curves(path, values="length_z").curves, data.curves[:, 0])


def test_the_bundled_file_reads_like_any_other():
    data, again = load_humidity(), read_curves(ROOT / "torchfda/datasets/data/humidity.csv")
    for name, value in vars(data).items():
        np.testing.assert_array_equal(value, getattr(again, name))


@needs_real_data
def test_a_log_of_two_years_is_cut_into_weeks():
    data = read_curves(REAL_DATA / "ETTh1.csv", period="1W")
    rows = np.genfromtxt(REAL_DATA / "ETTh1.csv", delimiter=",", skip_header=1)[:, 1:]
    assert (data.curves.shape, data.ids[0]) == ((105, 7, 168), "2016-06-27")
    # It starts on a Friday.
    np.testing.assert_array_equal(data.curves.mT.flatten(0, 1)[96 : 96 + len(rows)], rows)
