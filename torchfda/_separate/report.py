"""One HTML page that needs no other file. All text passes through `_tag`, which escapes it."""

import base64
import html
import shlex
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from torchfda._separate.pictures import MOST_CHANNELS, MOST_MODES, Picture
from torchfda._separate.results import LEVEL, Results
from torchfda._separate.tables import TABLES

MODEL, REPORT = "model.pt", "report.html"

_MOST_LISTED = 10
_START = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="generator" content="torchfda">"""
_HEAD = """
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1d232a; background: #fff;
  max-width: 64rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
ul { padding-left: 1.2rem }
h1 { font-size: min(1.7rem, 6vw); line-height: 1.2 }
h2 { font-size: 1.2rem; margin-top: 2.5rem; border-bottom: 1px solid #d5d9de }
p, li { max-width: 46rem }
aside { background: #fff6e0; border-left: 4px solid #d98e04; padding: .1rem 1rem }
aside h2 { margin: .8rem 0 0; border: 0 }
.panels { display: grid; gap: 1.2rem 2rem; align-items: start; margin: 1rem 0;
  grid-template-columns: repeat(auto-fill, minmax(min(24rem, 100%), 1fr)) }
figure { margin: 0; break-inside: avoid }
figcaption { font-size: .9rem; font-weight: 600 }
img { width: 100% }
.scrolls { overflow-x: auto }
table { border-collapse: collapse; font-size: min(.9rem, 3.3vw); overflow-wrap: normal }
th, td { padding: .25rem .8rem .25rem 0; text-align: left; border-bottom: 1px solid #e6e9ec }
td:first-child { max-width: 14rem; overflow-wrap: break-word }
pre { font-size: .8rem; background: #f4f5f7; padding: .8rem; margin: 0; grid-column: 1 / -1 }
</style>
"""


class _Markup(str):
    """Text that is HTML already."""


def _tag(name: str, *content: str, **attributes: str) -> _Markup:
    listed = "".join(f' {key.rstrip("_")}="{html.escape(x)}"' for key, x in attributes.items())
    inner = "".join(part if isinstance(part, _Markup) else html.escape(part) for part in content)
    return _Markup(f"<{name}{listed}>" + f"{inner}</{name}>" * (name != "img"))


def is_report(path: Path) -> bool:
    """Whether an earlier run wrote this file."""
    return path.is_file() and path.read_bytes().startswith(_START.encode())


def summary(results: Results) -> list[str]:
    """The findings in three sentences."""
    model, (n_curves, channels, n_points) = results.model, results.curves.shape
    first, last = results.points[[0, -1]]
    size = f"{_count(n_curves, 'curve')} of {n_points:,} points from {first:g} to {last:g}"
    size += f", in {channels} channels" * (channels > 1)
    missing = np.isnan(results.curves)
    gaps = f"{_count(int(missing.sum()), 'missing value')} ({missing.mean():.1%})"
    reach = f"reaches {_count(int(model.bandwidth), 'grid step')}"
    smooth, rough = _variances(results).sum(1)
    return [
        f"{size}, with {gaps if missing.any() else 'no missing value'}.",
        f"The smooth part has {_count(int(model.rank), 'component')} and "
        f"{smooth / (smooth + rough):.1%} of the variance; the rough part "
        f"{reach if model.bandwidth else 'is independent from point to point'}.",
        f"Odd at the {LEVEL:.0%} level: {_count(results.n_odd, 'curve')}, where chance alone "
        f"would mark about {(1 - (1 - LEVEL) ** 2) * np.count_nonzero(results.n_seen):.0f}.",
    ]


def page(
    title: str,
    results: Results,
    pictures: Mapping[str, list[Picture]],
    notes: Sequence[str],
    args: Sequence[str],
) -> str:
    def section(heading: str, text: str, name: str = "", *more: str) -> list[str]:
        panels = [*map(_figure, pictures.get(name, ())), *more]
        body = _tag("h2", heading), _tag("p", text), _tag("div", *panels, class_="panels")
        return [_tag("section", *body)] * bool(panels)

    several, rank = len(results.channels) > 1, results.scores.shape[1]
    warnings = _tag("h2", "Warnings"), _tag("ul", *(_tag("li", note) for note in notes))
    files = {name: text for name, (text, _) in TABLES.items()}
    files[MODEL] = "the model, to apply to new curves with --model"
    command = shlex.join(["torchfda", "separate", *args])
    parts = [
        _tag("h1", title),
        _tag("ul", *(_tag("li", sentence) for sentence in summary(results))),
        *[_tag("aside", *warnings)] * bool(notes),
        *section(
            "The curves",
            "Each curve is the sum of a smooth part, made of a few shapes that all curves share, "
            "and a rough part, which is local: noise, or short events of its own."
            + f" Pictures show the first {MOST_CHANNELS} channels."
            * (len(results.channels) > MOST_CHANNELS),
            "overview",
            *[_channel_table(results)] * several,
        ),
        *section(
            "One curve at a time",
            "The band shows how surely the smooth part is known at each point.",
            "examples",
        ),
        *section(
            "How the curves differ",
            "Each mode shows the mean (grey) plus (red) and minus (blue, dashed) two standard "
            "deviations of one smooth component."
            + f" These are the first {MOST_MODES} of {rank}."
            * (rank > MOST_MODES),
            "modes",
        ),
        *section(
            "Odd curves",
            "A small p-value of the smooth part marks a curve of unusual level or shape. One of "
            "the rough part marks a spike, a jump or unusual noise. A z-score counts the standard "
            "deviations between a value and what the rest of its curve predicts.",
            "outliers",
            _outlier_table(results),
        ),
        *section(
            "The fit",
            "Between points that are far apart only the smooth part has any covariance, which is "
            "what tells the two parts apart.",
            "covariances",
            _tag("pre", f"{command}\n\n{results.model.report or ''}", class_="scrolls"),
        ),
        *section(
            "Files",
            "They stand beside this page, in the ids and units of the input.",
            "",
            _table(("file", "content"), ((_tag("a", x, href=x), files[x]) for x in files)),
        ),
    ]
    return f"{_START}{_HEAD}{_tag('title', title)}\n{_tag('main', *parts)}\n</html>\n"


def _variances(results: Results) -> np.ndarray:
    """Of the smooth and the rough part of each channel, in the model's units: (2, c)."""
    model, shape = results.model, results.curves.shape[1:]
    smooth = model.factor.detach().square().sum(-1).numpy().reshape(shape)
    rough = model.rough_band[0].numpy().reshape(shape[::-1]).T
    weights = np.abs(np.gradient(results.points))
    return np.stack([smooth, rough]) @ weights / model.channel_scale.numpy() ** 2


def _channel_table(results: Results) -> str:
    variances, missing = _variances(results), np.isnan(results.curves).mean((0, 2))
    columns = (map("{:.1%}".format, x) for x in (missing, *variances / variances.sum(0)))
    header = "channel", "missing", "smooth variance", "rough variance"
    return _table(header, zip(results.channels, *columns, strict=True))


def _outlier_table(results: Results) -> str:
    rows = []
    for index in results.oddest[:_MOST_LISTED]:
        z, point, channel = results.worst_value(index)
        place = f"{z:+.1f} at {point:g}" + f" in {results.channels[channel]}" * (
            len(results.channels) > 1
        )
        p_values = (f"{p:.1g}" if p > 1e-16 else "< 1e-16" for p in results.p_values[index])
        rows.append((results.ids[index], *p_values, place))
    return _table(("oddest curves", "p, smooth", "p, rough", "largest z-score"), rows)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    body = (_tag("tr", *(_tag("td", cell) for cell in row)) for row in rows)
    table = _tag("table", _tag("tr", *(_tag("th", cell) for cell in header)), *body)
    return _tag("div", table, class_="scrolls")


def _figure(picture: Picture) -> str:
    source = "data:image/svg+xml;base64," + base64.b64encode(picture.svg).decode()
    image = _tag("img", src=source, alt=picture.caption)
    return _tag("figure", _tag("figcaption", picture.caption), image)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
