import inspect
import re
import runpy

import numpy as np
import pytest
import torch
from matplotlib import image, pyplot
from support import ROOT

from torchfda.datasets import simulate

# Real curves need not follow the model exactly, and an example may say so.
pytestmark = pytest.mark.filterwarnings("default::torchfda.ModelMismatchWarning")

EXAMPLES = sorted(path.stem for path in (ROOT / "examples").glob("*.py"))
PICTURES = {
    "quickstart": "separation.png",
    "air_quality": "air_quality.png",
    "outliers": "outliers.png",
}


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    with torch.random.fork_rng(devices=[]):
        yield
    pyplot.close("all")


def run(name, *argv):
    main = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"]
    if "argv" in inspect.signature(main).parameters:
        main(list(argv))
    else:
        main()


@pytest.mark.parametrize("name", EXAMPLES)
def test_example_runs_as_it_is(name, capsys):
    run(name)
    output = capsys.readouterr().out
    assert re.search(r"\d", output)
    assert not re.search(r"\b(nan|inf)\b", output)
    if name in PICTURES:
        assert PICTURES[name] in output
        assert image.imread(PICTURES[name]).std() > 0


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [("quickstart", [], "60 curves of 28 points"), ("air_quality", ["--published"], "Ratios")],
)
def test_a_file_with_gaps(name, options, expected, tmp_path, capsys):
    curves = simulate("A", 60, 28).curves.numpy()
    curves[3, 4:9] = curves[7] = np.nan
    np.savetxt("curves.csv", curves, delimiter=",")
    run(name, "curves.csv", "--picture", "mine.png", *options)
    assert expected in capsys.readouterr().out
    assert (tmp_path / "mine.png").exists()


@pytest.mark.parametrize("name", PICTURES)
@pytest.mark.parametrize(
    ("text", "cause"), [(None, "bad.csv"), ("", "bad.csv"), ("1.5,2.5,0.5\n2.5,oops,1.5\n", "oops")]
)
def test_a_bad_file_gets_a_message_and_no_traceback(name, text, cause, tmp_path):
    if text is not None:
        (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(SystemExit, match=f"(?s)^error: .*{cause}"):
        run(name, "bad.csv")


def test_quickstart_takes_channels(capsys):
    np.save("curves.npy", simulate("white", 60, 16, channels=2, rank=1).curves)
    run("quickstart", "curves.npy")
    assert "60 curves of 16 points in 2 channels" in capsys.readouterr().out


def test_outliers_finds_a_planted_spike(capsys):
    curves = simulate("white", 80, 20, rank=1).curves
    curves[17, 4] += 40
    np.savez("curves.npz", curves=curves, grid=np.arange(20))
    run("outliers", "curves.npz")
    output = capsys.readouterr().out
    assert re.search(r"Oddest locally.*\n +curve 17 ", output)
    assert re.search(r"curve 17 +at 4:", output)
