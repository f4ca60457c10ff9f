"""The study's competitors are what they claim to be, and its command runs."""

import numpy as np
import pandas as pd
import torch
from scipy.interpolate import make_smoothing_spline
from support import randn, relative_error

from benchmarks.study import competitors
from benchmarks.study.__main__ import main
from benchmarks.study.sections import SECTIONS


def test_truncation_keeps_just_enough_variance():
    spectrum = torch.tensor([3.0, 80, 1, 16])
    assert torch.allclose(
        competitors.truncated_kl(spectrum.diag()), (spectrum * (spectrum > 3)).diag()
    )


def test_the_spline_is_that_of_scipy():
    values = randn(20)
    roughness, modes = competitors._spline_modes(20)
    expected = make_smoothing_spline(np.arange(20), values.numpy(), lam=3)(np.arange(20))
    assert np.allclose(modes / (1 + 3 * roughness) @ modes.T @ values, expected)


def test_local_planes_are_weighted_least_squares_without_the_diagonal():
    matrix = randn(12, 12)
    rows, columns = np.nonzero(1 - np.eye(12))
    design = np.column_stack([np.ones(len(rows)), rows - 1, columns - 2])
    root = np.exp(-np.square(design[:, 1:] / 1.5).sum(1) / 4)
    plane = np.linalg.lstsq(
        design * root[:, None], matrix.numpy()[rows, columns] * root, rcond=None
    )
    assert np.isclose(competitors.local_planes(matrix, 1.5)[0][1, 2], plane[0][0])


def test_smoothers_remove_white_noise():
    wave = torch.linspace(0, 3, 50, dtype=torch.float64).sin()
    smooth = wave.outer(wave)
    noisy = smooth + (2 * randn(50, 200)).cov()
    for method in (competitors.pace, competitors.spline_smoothing):
        assert relative_error(method(noisy), smooth) < relative_error(noisy, smooth) / 3


def test_every_published_row_is_a_row_of_a_table():
    rows = {row for section in SECTIONS for row in section.rows if section.paper}
    assert rows == {row for section in SECTIONS for row in section.paper}


def test_the_command_prints_a_table(monkeypatch, tmp_path, capsys):
    medians = SECTIONS[0]
    row = next(iter(medians.rows))
    small = type(medians)(**vars(medians) | {"rows": {row: medians.rows[row]}, "quick": (3, 1)})
    monkeypatch.setattr("benchmarks.study.__main__.SECTIONS", [small])
    main(["--save", str(tmp_path / "errors.csv")])
    assert f"| {row} | 0.009 |" in capsys.readouterr().out
    errors = pd.read_csv(tmp_path / "errors.csv")
    assert len(errors) == 8
    assert errors.query("protocol == 'paper'").eval("L < KL / 2").all()
