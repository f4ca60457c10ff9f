"""`torchfda separate`, from files to files."""

import base64
import csv
import inspect
import os
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import torch
from support import ROOT, fitted, with_gaps
from torch.testing import assert_close

from torchfda import BandedLowRankCovariance
from torchfda.__main__ import main
from torchfda._separate import arguments, command, in_flags
from torchfda.datasets import load_humidity, read_curves, simulate

QUICK = "--rank 2 --bandwidth 1"
GRID = np.arange(400, 520, 10)
NAMES = ["007", "=1+1", "@SUM(A1)", "-5", "<script>x</script>", r"$\oops$", 'a,"b"', "温度\x01"]
draw_all = command.draw_all


@pytest.fixture(autouse=True)
def _empty_folder_and_no_pictures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(command, "draw_all", lambda results: {})  # they take most of the time


def separate(line):
    main(["separate", *line.split()])


def wide_file(name="curves.csv", grid=GRID):
    curves = with_gaps(simulate("white", 40, len(grid), rank=2).curves + 5, 0.05)
    frame = pd.DataFrame(curves.numpy(), columns=grid)
    frame.insert(0, "kind", ["=a", "b"] * 20)
    frame.insert(0, "id", [*NAMES, *(f"c{i}" for i in range(32))])
    frame.to_csv(name, index=False)
    return frame


def log_file():
    days = simulate("white", 30, 12, channels=2, rank=1).curves * torch.tensor([[1], [1000]])
    log = pd.DataFrame(days.mT.flatten(0, 1).numpy(), columns=["wind", "$<load>$"])
    log.insert(0, "time", pd.date_range("2024-03-01", periods=360, freq="2h"))
    log.to_csv("log.csv", index=False)
    return log


def cells(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file, quoting=csv.QUOTE_NONNUMERIC))


def numbers(path, columns=slice(1, None)):
    return torch.tensor([row[columns] for row in cells(path)[1:]], dtype=torch.float64)


def everything():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name == "src"]

    def handle_data(self, data):
        self.text += data

    def lettering(self):
        files = (
            base64.b64decode(x.removeprefix("data:image/svg+xml;base64,")) for x in self.sources
        )
        return {text for file in files for text in ElementTree.fromstring(file).itertext()}


def test_the_tables_hold_what_the_library_finds(capsys):
    frame = wide_file()
    separate(f"curves.csv {QUICK}")
    curves = read_curves("curves.csv").curves
    model = BandedLowRankCovariance(12, 2, 1, grid=GRID).fit(curves)
    parts, odd = model.separate(curves), model.outliers(curves)
    os.chdir("curves-separated")
    assert_close(numbers("smooth.csv"), parts.smooth)
    assert_close(numbers("rough.csv"), parts.rough)
    assert_close(filled := numbers("filled.csv"), model.impute(curves))
    assert torch.equal(filled[curves.isfinite()], curves[curves.isfinite()])
    assert_close(numbers("scores.csv", slice(1, 3)), parts.scores)
    assert_close(numbers("outliers.csv", slice(2, 4)), torch.stack(odd[:2], 1))
    assert numbers("outliers.csv", 5).tolist() == GRID[odd.points.abs().argmax(1)].tolist()
    assert_close(torch.tensor(pd.read_csv("outliers.csv")["flat_p"]), odd.flat)
    assert_close(numbers("smooth_std.csv"), parts.smooth_std)
    assert (
        pd.read_csv("outliers.csv")["odd"].tolist()
        == (odd.smooth.minimum(odd.rough) < 0.01).tolist()
    )
    assert_close(numbers("components.csv")[1:], model.smooth_components().eigenfunctions)
    assert read_curves("smooth.csv").grid.tolist() == GRID.tolist()

    header, *rows = cells("scores.csv")
    assert header == ["id", "score_1", "score_2", "kind"]
    assert [row[0] for row in rows] == ["007", "'=1+1", "'@SUM(A1)", *frame["id"][3:]]
    assert [row[3] for row in rows[:2]] == ["'=a", "b"]

    stored = BandedLowRankCovariance(12)
    stored.load_state_dict(torch.load("model.pt", weights_only=True))
    assert_close(stored(curves), parts.smooth)
    output = capsys.readouterr()
    share = repr(model).split("variance: ")[1].split()[0]
    assert f"2 components and {share} of the variance" in output.out
    assert output.err == ""  # and so no progress either


def test_the_report_stands_alone_and_names_stay_text(monkeypatch):
    monkeypatch.setattr(command, "draw_all", draw_all)
    log = log_file()
    separate(f"log.csv --period 1D {QUICK}")
    sensors = pd.concat([log[:12].assign(id=name, wind=log["wind"][:12] + 50) for name in NAMES])
    sensors.to_csv("<b>.csv", index=False)
    separate("<b>.csv --model log-separated/model.pt -o out")
    page = Page("out/report.html")
    assert not page.tags & {"script", "link", "b", "load"}
    assert all(name in page.text for name in (*NAMES, "<b>.csv", "$<load>$", "cannot be trusted"))
    assert len(page.sources) == len(Page("log-separated/report.html").sources) + 1 == 10
    assert {r"$\oops$ 2024-03-01", "温度  2024-03-01", "$<load>$"} <= page.lettering()
    assert {"time", "time (hours since the start of the period)"} <= page.lettering()
    assert not any(
        text.startswith("channel") for text in Page("log-separated/report.html").lettering()
    )


def test_robust_keeps_a_spike_out_of_the_smooth_part_also_when_applied(capsys):
    curves = simulate("white", 60, 20, rank=2).curves
    spiked = curves.clone()
    spiked[7, 9] += 500
    spiked[8] = torch.nan
    np.save("spiked.npy", spiked)
    separate(f"spiked.npy {QUICK}")
    assert "pass --robust" in capsys.readouterr().err
    assert "pass --robust" in Page("spiked-separated/report.html").text
    separate(f"spiked.npy {QUICK} --robust")
    smooth = numbers("spiked-separated/smooth.csv")
    assert (smooth[7] - curves[7]).abs().max() < 5
    assert numbers("spiked-separated/rough.csv")[7, 9] > 490
    odd = cells("spiked-separated/outliers.csv")
    assert (odd[8][-4:-1], odd[9]) == ([9, 1, "True"], ["8", 0, "", "", "", "", 0, "False", ""])
    assert "cannot explain: 1 value in 1 curve." in capsys.readouterr().out
    separate("spiked.npy --model spiked-separated/model.pt")
    assert_close(numbers("spiked-separated/smooth.csv"), smooth)


@pytest.mark.parametrize("kind", ["part of a day", "other columns", "faster", "own table"])
def test_a_new_log_lands_on_the_grid_and_channels_of_the_model(kind):
    log = log_file()
    separate(f"log.csv --period 1D {QUICK}")
    expected, new = read_curves("log.csv", period="1D").curves[:2], log[:24]
    if kind == "part of a day":
        new, expected = log[3:9], expected[:1]
        expected[..., :3] = expected[..., 9:] = torch.nan
    elif kind == "other columns":
        new = new.iloc[:, ::-1].assign(spare=range(24))
    elif kind == "faster":
        new = pd.concat([new, new.assign(time=new["time"] + pd.Timedelta(hours=1))])
    else:
        new = pd.read_csv("log-separated/filled.csv")[:24]
    new.to_csv("new.csv", index=False)
    separate("new.csv --model log-separated/model.pt")
    model = BandedLowRankCovariance(12, channels=2)
    model.load_state_dict(torch.load("log-separated/model.pt"))
    found = read_curves("new-separated/smooth.csv")
    assert (found.channel_names, found.ids[0]) == (("wind", "$<load>$"), "2024-03-01")
    assert found.grid.tolist() == list(range(0, 24, 2))
    assert_close(found.curves, model(expected))


def test_a_long_table_lands_on_the_descending_grid_of_a_saved_state():
    curves, grid = fitted()[1], torch.arange(30.0).flip(0)
    model = BandedLowRankCovariance(30, 2, 3, grid=grid).fit(curves, refine=False)
    torch.save(model.state_dict(), "state.pt")
    Path("visits.csv").write_text("id,time,value\nann,3.2,1.5\nann,19.9,2.5\n")
    separate("visits.csv --model state.pt")
    curve = torch.full((1, 30), torch.nan, dtype=torch.float64)
    curve[0, 26], curve[0, 9] = 1.5, 2.5
    assert cells("visits-separated/smooth.csv")[0][1:] == grid.tolist()
    assert_close(numbers("visits-separated/smooth.csv"), model(curve))


def test_a_log_in_days_lands_on_a_grid_in_hours():
    model = BandedLowRankCovariance(168, 0, 0, grid=range(168))
    torch.save(model.fit(load_humidity().curves, refine=False).state_dict(), "hours.pt")
    week = pd.DataFrame(
        {"day": pd.date_range("2024-01-01", periods=7), "level": np.arange(7) + 0.5}
    )
    week.to_csv("week.csv", index=False)
    separate("week.csv --period 1W --model hours.pt")
    assert numbers("week-separated/filled.csv")[0, ::24].tolist() == week["level"].tolist()


MISTAKES = {
    "absent.csv": "absent.csv",
    "log.csv": "pass --period",
    "curves.csv --rank 9": "not identifiable",
    "curves.csv --rank many": "rank must be an integer",
    "curves.csv --ranks 2": "unrecognized arguments: --ranks",
    "--targets kind curves.csv": "--targets needs a FILE",
    "curves.csv -o log.csv/results": "log.csv is not a folder",
    "curves.csv -o mine": "no earlier run wrote it",
    "old/filled.csv -o old/../old": "would overwrite",
    "curves.csv --model old/model.pt --rank 2": "--rank cannot change",
    "curves.csv --model absent.pt": "absent.pt",
    "curves.csv --model curves.csv": "is damaged",
    "curves.csv --model other.pt": "something other than a model",
    "curves.csv --model unfitted.pt": "not fitted",
    "curves.csv --model newer.pt": "Upgrade torchfda",
    "shifted.csv --model old/model.pt": "from 405 to 515, which do not match",
    "short.csv --model old/model.pt": "11 points",
    "log.csv --period 1D --model old/model.pt": "has 1 channel, but the curves have 2",
    "curves.csv --model daily/model.pt": "as at the fit, with --period '1D'",
    "log.csv --period 1W --model daily/model.pt": "curves of --period 1D",
    "renamed.csv --model daily/model.pt": "needs the channel 'wind'",
}


@pytest.fixture(scope="module")
def earlier_runs(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("runs"))
        patch.setattr(command, "draw_all", lambda results: {})
        for name, grid in {"curves": GRID, "shifted": GRID + 5, "short": GRID[1:]}.items():
            wide_file(f"{name}.csv", grid)
        log_file().rename(columns={"wind": "gust"}).to_csv("renamed.csv", index=False)
        separate(f"curves.csv {QUICK} -o old")
        separate(f"log.csv {QUICK} --period 1D -o daily")
        torch.save(torch.ones(3), "other.pt")
        torch.save(BandedLowRankCovariance(12).state_dict(), "unfitted.pt")
        torch.save(torch.load("old/model.pt") | {"format_version": torch.tensor(99)}, "newer.pt")
        Path("mine").mkdir()
        Path("mine/scores.csv").write_text("my own")
    return folder


@pytest.mark.parametrize("line", MISTAKES)
def test_a_mistake_gets_one_line_and_changes_no_file(line, earlier_runs, capsys):
    os.chdir(earlier_runs)
    before, _ = everything(), capsys.readouterr()
    with pytest.raises(SystemExit, match="2"):
        separate(line)
    (message,) = capsys.readouterr().err.splitlines()
    assert MISTAKES[line] in message
    assert everything() == before


@pytest.mark.parametrize(
    ("step", "folder", "error"),
    [("save", "old", OSError), ("save", "new/er", KeyboardInterrupt), ("move", "old", OSError)],
)
def test_a_failure_while_writing_leaves_things_as_they_were(
    step, folder, error, earlier_runs, monkeypatch
):
    def fail(*_):
        raise error

    def move(source, target):
        return (
            fail()
            if source.match("torchfda-unfinished-*/scores.csv")
            else os.replace(source, target)
        )

    os.chdir(earlier_runs)
    monkeypatch.setattr(*((torch, "save", fail) if step == "save" else (Path, "replace", move)))
    before = everything()
    with pytest.raises(SystemExit, match=r"2|130"):
        separate(f"curves.csv --rank 1 --bandwidth 0 -o {folder}")
    assert everything() == before


def test_every_option_of_the_reader_is_a_flag():
    line = (
        "f --targets --layout long --values a 2 '3' --ids b --time c d --grid 50 --period 24 "
        "--timezone UTC --sheet 1 --no-header --delimiter tab --decimal , --encoding cp1251 "
        "--missing -999 n/a --date-format %d.%m --skip-lines 1 --skip-lines 2"
    )
    options = arguments.parse(line.split()).reading
    assert options.keys() == set(list(inspect.signature(read_curves).parameters)[1:])
    expected = {"targets": [], "values": ["a", 2, "3"], "grid": 50, "period": 24, "sheet": 1}
    expected |= {"header": False, "delimiter": "\t", "missing": [-999, "n/a"], "skip_lines": [1, 2]}
    assert {name: options[name] for name in expected} == expected
    assert arguments.parse(["f", "--grid", "1", "2.5"]).reading == {"grid": [1, 2.5]}


def test_advice_is_given_in_flags():
    advice = "Pass skip_lines=[1, 2], header=False,\n ids='7' or time=. See 'rank=2' in a/grid=3."
    expected = (
        """Pass --skip-lines 1 2, --no-header, --ids "'7'" or --time. See 'rank=2' in a/grid=3."""
    )
    assert in_flags(advice) == expected


def test_progress_shows_on_a_terminal_with_totals(capsys, monkeypatch):
    wide_file()
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    separate(f"curves.csv {QUICK}")
    shown = capsys.readouterr().err
    assert all(text in shown for text in ("Fitting", "Writing", "0/12"))


def test_help_lists_every_command(capsys):
    for args, status in ((["--help"], "0"), (["separate", "-h"], "0"), (["seperate"], "2")):
        with pytest.raises(SystemExit, match=status):
            main(args)
    output = capsys.readouterr()
    assert all(
        f"\n  {x} " in output.out for x in ("separate", "fit", "validate", "test", "predict")
    )
    assert "--period" in output.out
    assert "a subcommand: separate, fit" in output.err


def test_the_bundled_curves_need_neither_lightning_nor_matplotlib():
    code = (
        "import runpy, sys; sys.modules.update(lightning=None, matplotlib=None); "
        "runpy.run_module('torchfda', run_name='__main__')"
    )
    launch = [sys.executable, "-c", code, "separate", *QUICK.split(), "--no-refine"]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    result = subprocess.run(launch, env=environment, capture_output=True, text=True, check=True)
    unrefined, _ = result.stderr.splitlines()
    assert unrefined.startswith("torchfda: warning: Ordinary curves look odd")
    assert "pip install matplotlib" in Page("humidity-separated/report.html").text
    assert read_curves("humidity-separated/filled.csv").ids == load_humidity().ids


def test_a_model_file_of_format_version_2_gives_its_scores():
    stored = ROOT / "tests" / "stored" / "command_v2"
    main(["separate", str(stored / "log.csv"), "--model", str(stored / "model.pt"), "-o", "out"])
    found, expected = (pd.read_csv(folder / "scores.csv") for folder in (Path("out"), stored))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-8)


def test_help_needs_no_torch():
    launch = [sys.executable, "-X", "importtime", "-m", "torchfda", "separate", "--help"]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    result = subprocess.run(launch, env=environment, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "--period" in result.stdout
    assert "argparse" in loaded
    assert not loaded & {"torch", "numpy", "pandas"}


def test_what_was_read_is_said_before_the_fit(capsys, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    log_file()[9:].to_csv("log.csv", index=False)
    monkeypatch.setattr(BandedLowRankCovariance, "fit", interrupt)
    with pytest.raises(SystemExit, match="130"):
        separate("log.csv --period 1D")
    assert capsys.readouterr().out == (
        "Read 30 curves of 12 points from 0 to 22, in 2 channels (wind, $<load>$), "
        "with 2.5% missing (18 values).\n"
    )


def test_new_curves_keep_the_earlier_tables_aside(capsys):
    wide_file()[:5].to_csv("new.csv", index=False)
    separate(f"curves.csv {QUICK} -o d")
    fitted = {path.name: path.read_bytes() for path in Path("d").iterdir()}
    for number in (1, 2):
        separate("new.csv --model d/model.pt -o d")
        assert f"kept in {Path('d', f'earlier-{number}')}" in capsys.readouterr().out
    kept = {
        path.name: path.read_bytes()
        for path in [*Path("d/earlier-1").iterdir(), Path("d/model.pt")]
    }
    assert kept == fitted
    assert len(cells("d/scores.csv")) == 6


def test_a_run_clears_what_a_killed_one_left_and_no_table_goes_stale():
    wide_file(), log_file()
    separate(f"curves.csv {QUICK} -o d")
    for name in ("torchfda-unfinished-x", ".torchfda-ab3_x9zq"):
        Path("d", name).mkdir()
        Path("d", name, "smooth.csv").write_text("half")
    separate(f"log.csv --period 1D {QUICK} -o d")
    separate(f"log.csv --period 1D {QUICK} -o fresh")
    assert sorted(os.listdir("d")) == sorted(os.listdir("fresh"))
    Path("d/lower.csv").write_text("my own")
    with pytest.raises(SystemExit, match="2"):
        separate(f"curves.csv {QUICK} -o d")


def test_a_model_finds_its_column_by_name(capsys):
    log = log_file().set_axis(["time", "level", "pressure"], axis=1)
    log[["time", "level"]].to_csv("level.csv", index=False)
    log[["pressure", "time", "level"]].to_csv("both.csv", index=False)
    log[["time", "pressure"]].to_csv("pressure.csv", index=False)
    for flags in ("--values 1", ""):
        separate(f"level.csv --period 1D {QUICK} -o fit {flags}")
        separate("both.csv --model fit/model.pt")
        assert cells("both-separated/result.csv") == cells("fit/result.csv")
    capsys.readouterr()
    separate("pressure.csv --model fit/model.pt")
    assert "column 'level', but the file has only 'pressure'" in capsys.readouterr().err
    separate("pressure.csv --model fit/model.pt --values pressure")
    assert "'level'" not in capsys.readouterr().err


def test_a_date_keeps_its_place_on_the_grid_of_the_model(capsys):
    cases = ROOT / "tests" / "datasets" / "cases"
    main(["separate", str(cases / "long_dates.csv"), *QUICK.split(), "-o", "fit"])
    late = pd.read_csv(cases / "long_dates_late.csv")
    late.assign(value=range(len(late))).to_csv("late.csv", index=False)
    separate("late.csv --model fit/model.pt")
    result = pd.read_csv("late-separated/result.csv")
    assert result[["patient", "date"]].equals(pd.read_csv("fit/result.csv")[["patient", "date"]])
    assert result[~result["weight_was_filled"]].iloc[:, :3].values.tolist() == late.values.tolist()
    assert numbers("late-separated/filled.csv")[0, 12] == late["weight"][0]

    late.assign(date=late["date"].str.replace("2024", "2025")).to_csv("next.csv", index=False)
    separate("next.csv --model fit/model.pt")
    assert "began on 2024-03-01, so 2025-03-13 is taken" in capsys.readouterr().err
    late.assign(date=pd.to_datetime(late["date"]) + pd.Timedelta(days=5)).to_csv("over.csv")
    with pytest.raises(SystemExit, match="2"):
        separate("over.csv --model fit/model.pt")
    assert "from 2024-03-18 to" in capsys.readouterr().err


def test_the_report_lists_frozen_curves():
    curves = torch.randn(60, 12, generator=torch.Generator().manual_seed(0)).cumsum(1)
    curves[17] = 0.5
    np.save("frozen.npy", curves.numpy())
    separate(f"frozen.npy {QUICK}")
    assert "1 curve. The flattest first: curve 17." in Page("frozen-separated/report.html").text
