"""The flags of the command, and the library's messages in terms of them."""

import argparse
import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, NoReturn


class Request(NamedTuple):
    """What the user asked for. The two dicts hold only what was given."""

    file: Path | None
    output: Path
    model: Path | None
    robust: bool | None
    refine: bool
    scale: str | None
    max_gap: int | str | None  # steps, or a duration
    args: Sequence[str]  # as they were typed
    reading: dict[str, Any]  # options of `read_curves`
    settings: dict[str, Any]  # of the model


def _first_of(*kinds: Callable[[str], Any]) -> Callable[[str], Any]:
    """A converter for argparse that tries each type in turn."""

    def convert(text: str) -> Any:
        for kind in kinds:
            with suppress(ValueError):
                return kind(text)
        return text  # the library names what is wrong with it

    return convert


def _column(text: str) -> str | int:
    """Digits are a position, unless they stand in quotes."""
    if quoted := re.fullmatch(r"""(['"])(\d+)\1""", text):
        return quoted[2]
    return int(text) if re.fullmatch("[0-9]+", text) else text


def _delimiter(text: str) -> str:
    return "\t" if text in ("tab", r"\t") else text


_SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}
_COLUMNS = _SEVERAL | {"type": _column, "metavar": "COLUMN"}
_READING: dict[str, tuple[str, dict[str, Any]]] = {
    "period": (
        "cut a time-stamped log into curves: 1D, 1W or a number of steps",
        {"type": _first_of(int)},
    ),
    "timezone": ("whose clock cuts a log, such as Europe/Paris", {"metavar": "ZONE"}),
    "sheet": ("of a workbook: a name, or a position from 0", {"type": _column}),
    "layout": (
        "a curve a row, a value a row, or a curve a column",
        {"metavar": "wide|long|columns"},
    ),
    "ids": ("what names the curves, or the sensors of a log", _COLUMNS),
    "time": ("the times; in a log, the date and the clock time may be several", _COLUMNS),
    "values": ("the values; in a log or a long table, several are channels", _COLUMNS),
    "targets": (
        "what goes with each curve, to be copied to scores.csv; none if no column follows",
        _COLUMNS | {"nargs": "*"},
    ),
    "grid": (
        "how many even points to bin the times onto, or the points",
        _SEVERAL | {"type": float, "metavar": "NUMBER"},
    ),
    "header": ("whether the first row is a header", {"action": argparse.BooleanOptionalAction}),
    "delimiter": ("the character between cells, or tab", {"type": _delimiter, "metavar": "CHAR"}),
    "decimal": ("the decimal mark", {"metavar": ".|,"}),
    "encoding": ("of the text, such as cp1251", {}),
    "missing": (
        "marks for a missing value, such as -999",
        _SEVERAL | {"type": _first_of(float), "metavar": "MARK"},
    ),
    "date_format": ("in the codes of strptime, such as %%d/%%m/%%Y", {"metavar": "FORMAT"}),
    "skip_lines": ("lines to leave out, from 1", _SEVERAL | {"type": int, "metavar": "LINE"}),
}
_SETTINGS = {
    "rank": "the number of smooth components",
    "bandwidth": "the reach of the rough part, in grid steps",
    "smoothing": "the wavelength that smoothing halves, as a share of the domain; 0 for none",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See torchfda separate --help.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        "torchfda separate",
        usage="%(prog)s [FILE] [options]",
        description="Split curves into a smooth and a rough part, fill their gaps and find the odd "
        "ones. Writes result.csv in the shape of FILE, other tables, the model and report.html.",
        allow_abbrev=False,  # or every new flag would break somebody's script
    )
    add = parser.add_argument
    add("file", nargs="?", type=Path, metavar="FILE", help="or a folder; by default, demo curves")
    add("-o", "--output", type=Path, metavar="FOLDER", help="by default NAME-separated, here")
    add("--model", type=Path, metavar="FILE", help="apply this stored model.pt, and fit nothing")
    text = "leave longer gaps empty: a number of steps or, in a log, a time such as 6h"
    add("--max-gap", type=_first_of(int), metavar="LENGTH", help=text)

    add = parser.add_argument_group(
        "the model", "Settings are chosen from the curves."
    ).add_argument
    for name, text in _SETTINGS.items():
        add(_flag(name), type=_first_of(int, float), metavar="NUMBER", help=text)
    text = "set spikes and foreign curves aside"
    add("--robust", action=argparse.BooleanOptionalAction, help=text)
    text = "the scale of the model, for positive, skewed values; by default identity"
    add("--scale", choices=("identity", "sqrt", "log", "auto"), help=text)
    add("--no-refine", dest="refine", action="store_false", help="use the published estimator")

    add = parser.add_argument_group(
        "reading", "Options are worked out from the file. A COLUMN is a name, or a position from 0."
    ).add_argument
    for name, (text, options) in _READING.items():
        add(_flag(name), help=text, **options)
    return parser


def parse(args: Sequence[str]) -> Request:
    """Read the command line, and refuse flags that would have no effect."""
    given = vars(_parser().parse_args(args))
    reading, settings = (
        {name: given[name] for name in names if given[name] is not None}
        for names in (_READING, _SETTINGS)
    )
    file, model = (given[name] and given[name].expanduser() for name in ("file", "model"))
    if reading and file is None:
        raise ValueError(f"{_flag(next(iter(reading)))} needs a FILE. Put that before the flags.")
    fitting = [*settings, *["no-refine"] * (not given["refine"]), *{"grid"} & reading.keys()]
    fitting += ["scale"] * bool(given["scale"])
    if model is not None and fitting:
        raise ValueError(f"{_flag(fitting[0])} cannot change a stored --model. Leave one out.")
    if len(grid := reading.get("grid", ())) == 1 and grid[0].is_integer():
        reading["grid"] = int(grid[0])
    name = Path(Path(os.path.abspath(file or "humidity")).name.removesuffix(".gz")).stem
    output = (given["output"] or Path(f"./{name}-separated").absolute()).expanduser()
    robust, refine, scale, max_gap = (given[x] for x in ("robust", "refine", "scale", "max_gap"))
    return Request(file, output, model, robust, refine, scale, max_gap, args, reading, settings)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


_KEYWORD = re.compile(
    rf"""(?<![\w'"/\\-])({"|".join([*_READING, *_SETTINGS, "robust"])})="""
    r"""(\[[^\]]*\]|'[^']*'|"[^"]*"|\w+(?:\.\d+)?|)"""
)


def in_flags(message: str) -> str:
    """Reword advice such as `skip_lines=[1, 2]` for a shell, and put it on one line."""

    def reworded(match: re.Match[str]) -> str:
        name, value = match.groups()
        if value in ("True", "False"):
            return _flag(name if value == "True" else f"no-{name}")
        if value.startswith("["):
            value = value[1:-1].replace(", ", " ")
        value = re.sub(r"'\d+'", r'"\g<0>"', value)
        return f"{_flag(name)} {value}".rstrip()

    return " ".join(_KEYWORD.sub(reworded, message).split())
