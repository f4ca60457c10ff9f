"""One HTML page that needs no other file. All text passes through `_tag`, which escapes it."""

import base64
import html
import re
import shlex
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from torchfda._separate.pictures import MOST_CHANNELS, MOST_MODES, Picture
from torchfda._separate.results import COVERAGE, FLAT_LEVEL, LEVEL, Results
from torchfda._separate.source import Source
from torchfda._separate.tables import tables_of

MODEL, REPORT = "model.pt", "report.html"

_MOST_LISTED = 10
_MOST_FLAT = 50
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
.wide { grid-column: 1 / -1 }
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


def files_of_report(path: Path) -> list[str]:
    """The files that an earlier run wrote, which its report links to; none if this is no report."""
    text = path.read_text("utf-8", "replace") if path.is_file() else ""
    links = re.findall(r'<a href="(\w+\.\w+)">', text)
    return [*links, REPORT] if text.startswith(_START) else []


def what_was_read(source: Source) -> str:
    curves, names = source.data.curves, source.data.channel_names
    missing, channels = int(curves.isnan().sum()), curves[0].numel() // curves.shape[-1]
    listed = f" ({', '.join(names[:MOST_CHANNELS])}{', ...' * (channels > MOST_CHANNELS)})"
    return (
        f"{_count(len(curves), 'curve')} of {source.describe(source.points)}, in "
        f"{_count(channels, 'channel')}{listed * bool(names)}, with "
        f"{missing / curves.numel():.1%} missing ({_count(missing, 'value')})."
    )


def findings(results: Results) -> list[str]:
    model, n_tested = results.model, np.count_nonzero(results.n_seen)
    reach = f"reaches {_count(int(model.bandwidth), 'grid step')}"
    smooth, rough = _variances(results).sum(1)
    chance, spiked = 1 - (1 - LEVEL) ** 2, int(results.spikes.any((1, 2)).sum())
    spikes = f"{_count(int(results.spikes.sum()), 'value')} in {_count(spiked, 'curve')}"
    scaled, empty = results.named(results.scales), results.n_unfilled
    return [
        *[f"The model works on another scale: {scaled}. Filled values are medians."] * bool(scaled),
        *[f"Gaps longer than --max-gap are left empty: {_count(empty, 'value')}."] * bool(empty),
        f"The smooth part has {_count(int(model.rank), 'component')} and "
        f"{smooth / (smooth + rough):.1%} of the variance; the rough part "
        f"{reach if model.bandwidth else 'is independent from point to point'}.",
        f"Odd curves: {results.odd.sum():,} of {n_tested:,}. The smooth and the rough part of each "
        f"were tested at {LEVEL:.0%}, so chance alone marks {chance:.0%} of ordinary curves, or "
        f"about {chance * n_tested:,.{int(n_tested < 100)}f} here.",
        f"Spikes, single values that the rest of their curve cannot explain: "
        f"{spikes if spiked else 'none'}.",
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
    files = {name: text for name, (text, _) in tables_of(results.source).items()}
    files[MODEL] = "the model, to apply to new curves with --model"
    command = shlex.join(["torchfda", "separate", *args])
    summary = [what_was_read(results.source), *findings(results)]
    if results.source.data.ids is None:
        summary.append("The curves have no ids, so they are numbered from 0 in the file's order.")
    parts = [
        _tag("h1", title),
        _tag("ul", *(_tag("li", sentence) for sentence in summary)),
        *[_tag("aside", *warnings)] * bool(notes),
        *section(
            "The log",
            f"Measured values are grey, and filled ones orange, with their {COVERAGE:.0%} "
            "intervals where there is room. Below, the log is cut into one curve for each period.",
            "log",
        ),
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
            f"A curve is odd if either of two p-values is below {LEVEL}. That of the smooth part "
            "tests its level and shape, and that of the rough part its noise as a whole. A z-score "
            "counts the standard deviations between one value and what the rest of its curve "
            "predicts. A spike is a value whose z-score stays extreme even for the noise of its "
            "own curve, so a curve can have a spike and not be odd, or the other way round.",
            "outliers",
            _outlier_table(results),
            *_flat_curves(results),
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
    weights = np.abs(np.gradient(results.source.points))
    return np.stack([smooth, rough]) @ weights / model.channel_scale.numpy() ** 2


def _channel_table(results: Results) -> str:
    variances, missing = _variances(results), np.isnan(results.curves).mean((0, 2))
    columns = (map("{:.1%}".format, x) for x in (missing, *variances / variances.sum(0)))
    header = "channel", "missing", "smooth variance", "rough variance"
    return _table(header, zip(results.channels, *columns, strict=True))


def _outlier_table(results: Results) -> str:
    rows = []
    for index in results.least_typical[:_MOST_LISTED]:
        z, point, channel = (column[index] for column in results.largest_z)
        place = f"{z:+.1f} at {results.source.point_name(point)}"
        place += f" in {results.channels[channel]}" * (len(results.channels) > 1)
        p_values = (f"{p:.2g}" if p > 1e-16 else "< 1e-16" for p in results.p_values[index])
        odd, spikes = "yes" if results.odd[index] else "no", str(results.spikes[index].sum())
        rows.append((results.name(index), odd, *p_values, spikes, place))
    return _table(("least typical", "odd", "p, smooth", "p, rough", "spikes", "largest z"), rows)


def _flat_curves(results: Results) -> list[str]:
    flat = np.flatnonzero(results.flat_p < FLAT_LEVEL)
    listed = flat[results.flat_p[flat].argsort(kind="stable")][:_MOST_FLAT]
    text = (
        f"Too flat, as from a frozen sensor (p below {FLAT_LEVEL}): {_count(len(flat), 'curve')}. "
        f"The flattest first: {', '.join(map(results.name, listed))}."
    )
    return [_tag("p", text)] if len(flat) else []


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    body = (_tag("tr", *(_tag("td", cell) for cell in row)) for row in rows)
    table = _tag("table", _tag("tr", *(_tag("th", cell) for cell in header)), *body)
    return _tag("div", table, class_="scrolls" + " wide" * (len(header) > 4))


def _figure(picture: Picture) -> str:
    source = "data:image/svg+xml;base64," + base64.b64encode(picture.svg).decode()
    image = _tag("img", src=source, alt=picture.caption)
    return _tag("figure", _tag("figcaption", picture.caption), image, class_="wide" * picture.wide)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
