"""The pictures of the report, as SVG. Each is small, so that the page can lay them out."""

import io
import itertools
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from torchfda import BandedLowRankCovariance, plot
from torchfda._separate.results import LEVEL, Results, with_progress
from torchfda._separate.tables import long_column
from torchfda._warnings import warn

# More would make a picture illegible, or the page heavy.
_MOST_CURVES, MOST_MODES, MOST_CHANNELS, _MOST_MAPPED, _LONGEST_NAME = 30, 4, 8, 512, 20
_MOST_POINTS = 10_000  # beyond which pixels take less room than paths
_FEWEST_MAPPED = 10  # curves; the covariance of fewer, or of sparse ones, is mostly noise
_MOST_SENSORS = 3
_WIDTH = 4.6  # inches, at which the lettering can still be read on a phone
_STYLE = {
    "svg.fonttype": "none",  # the browser has fonts for any script
    "svg.hashsalt": "torchfda",
    "font.size": 9,
    "path.simplify_threshold": 0.5,  # pixels; it makes a long, noisy log much quicker to draw
    "date.converter": "concise",
    "axes.spines.top": False,
    "axes.spines.right": False,
}


class Picture(NamedTuple):
    svg: bytes
    caption: str
    wide: bool


Drawn = Iterator[tuple[Any, str]]  # figures with their captions


def draw_all(results: Results) -> dict[str, list[Picture]]:
    """The pictures of each section of the report; none without matplotlib."""
    try:
        from matplotlib import style
    except ImportError:
        warn(
            "The report has no pictures, as they need matplotlib: pip install matplotlib",
            UserWarning,
        )
        return {}
    # The same model, on the points that the tables show.
    model = BandedLowRankCovariance(results.model.n_points, channels=results.model.channels)
    grid = torch.as_tensor(results.source.points, dtype=torch.float64)
    model.load_state_dict(results.model.state_dict() | {"grid_points": grid})
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of glyphs that the browser will have
        return {
            name: [
                Picture(_svg(x), text, name == "log") for x, text in _SECTIONS[name](results, model)
            ]
            for name in with_progress(list(_SECTIONS), "Drawing")
        }


def _log(results: Results, model: BandedLowRankCovariance) -> Drawn:
    """The first ids from start to end, and the longest outage of any."""
    source = results.source
    if not source.runs:
        return
    bounds = np.flatnonzero(np.diff(source.sensors, prepend=-1, append=-1)).tolist()
    for start, end in list(itertools.pairwise(bounds))[:_MOST_SENSORS]:
        more = f" (of {len(bounds) - 1} ids)" * (len(bounds) - 1 > _MOST_SENSORS)
        yield _along_time(results, start, end), f"From start to end{_id_of(results, start)}{more}"
    missing = np.isnan(source.measured[:, :MOST_CHANNELS]).T
    edges = np.nonzero(np.diff(missing, prepend=False, append=False))[1].reshape(-1, 2)
    if len(edges):
        first, last = edges[np.diff(edges).argmax()]
        margin = max(last - first, 2 * len(source.points))
        start, end = (bounds[np.searchsorted(bounds, first, "right") - i] for i in (1, 0))
        figure = _along_time(results, max(start, first - margin), min(end, last + margin))
        yield figure, f"Around the longest outage{_id_of(results, first)}"


def _id_of(results: Results, row: int) -> str:
    source = results.source
    names = [str(source.cells[i][row]) for i in source.id_columns]
    return f": {' '.join(names)}" * bool(names)


def _along_time(results: Results, start: int, end: int) -> Any:
    """These rows of result.csv, with one axes for each measured column."""
    source, rows = results.source, slice(start, end)
    names, times = source.columns[:MOST_CHANNELS], source.times[rows]
    figure = _figure(1 + 1.2 * len(names), 2.1 * _WIDTH)
    for index, ax in enumerate(figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]):
        values, filled, lower, upper, *_ = (x[rows] for x in long_column(results, index).values())
        ax.plot(times, values, color="0.45", linewidth=0.6)
        ax.plot(times, np.where(filled, values, np.nan), ".-", color="tab:orange", lw=1, ms=1)
        if len(times) <= _MOST_POINTS / 4:
            ax.fill_between(times, lower, upper, fc="tab:orange", alpha=0.25)
        ax.set_ylabel(_label(names[index]), parse_math=False)
        ax.margins(x=0)
    header = [x for i, x in enumerate(source.header or ()) if i not in source.id_columns]
    ax.set_xlabel(_label(" ".join(header).strip() or "time", 60), parse_math=False)
    return figure


def _overview(results: Results, model: BandedLowRankCovariance) -> Drawn:
    seen = np.flatnonzero(results.n_seen)
    shown = seen[np.linspace(0, len(seen) - 1, min(len(seen), _MOST_CURVES)).astype(int)]
    count, points = min(len(results.channels), MOST_CHANNELS), results.source.points
    observed, smooth = _rows(count), _rows(count)
    for channel, (left, right) in enumerate(zip(observed, smooth, strict=True)):
        for index in shown:
            values = results.curves[index, channel]
            there = np.isfinite(values)
            if 2 * there.sum() < len(there):
                left.plot(points[there], values[there], ".-", linewidth=0.5, markersize=3)
            else:
                left.plot(points, values, linewidth=0.6)
            right.plot(points, results.smooth[index, channel], linewidth=0.8)
        limits = [*left.get_ylim(), *right.get_ylim()]
        for ax in (left, right):
            ax.set(xlim=points[[0, -1]], ylim=(min(limits), max(limits)))
            _label_axes(ax, results, channel, scaled=False)
    yield observed[0].figure, f"{len(shown)} of the curves, as observed"
    yield smooth[0].figure, "Their smooth parts"


def _examples(results: Results, model: BandedLowRankCovariance) -> Drawn:
    """A curve of median p-value among the better observed half, and the least typical of all."""
    ranked, counts = results.least_typical, results.n_seen[results.least_typical]
    full = ranked[counts >= np.median(counts)]
    chosen = {"A typical curve": (full[len(full) // 2], 0)}
    if len(ranked) > 1:
        text = (
            "The oddest curve" if results.odd.any() else "The least typical curve, though not odd"
        )
        chosen[text] = ranked[0], int(results.largest_z[2][ranked[0]])
    for text, (index, channel) in chosen.items():
        given = results.scaled.numpy().reshape(results.curves.shape)[index, channel]
        spikes = results.spikes[index, channel]
        axes = _figure(3.8).subplots(2, sharex=True, height_ratios=(5, 3))
        plot.separation(model, results.trusted[index], channel=channel, axes=axes)
        for ax in axes:
            _label_axes(ax, results, channel)
        axes[0].plot(results.source.points[spikes], given[spikes], "x", color="tab:red")
        text += ", with crosses at its spikes" * bool(spikes.any())
        yield axes[0].figure, f"{text}: {results.name(index)}"


def _modes(results: Results, model: BandedLowRankCovariance) -> Drawn:
    count = min(results.scores.shape[1], MOST_MODES)
    columns = [_rows(min(len(results.channels), MOST_CHANNELS)) for _ in range(count)]
    for channel, axes in enumerate(zip(*columns, strict=True)):
        plot.modes(model, count, channel=channel, axes=axes)
        limits = [limit for ax in axes for limit in ax.get_ylim()]
        for ax in axes:
            ax.set(title="", ylim=(min(limits), max(limits)))
            _label_axes(ax, results, channel)
        axes[0].get_legend().remove()
    shares = results.model.smooth_components().explained_variance_ratio
    for mode, axes in enumerate(columns):
        yield axes[0].figure, f"Mode {mode + 1}: {shares[mode]:.1%} of the smooth variation"


def _outliers(results: Results, model: BandedLowRankCovariance) -> Drawn:
    ax, names = _figure(3.6).subplots(), [_label(results.name(i)) for i in range(len(results.ids))]
    plot.outliers(model, results.scaled, names=names, level=1 - LEVEL, ax=ax)
    yield ax.figure, "Each dot is a curve. Those beyond a dotted line are odd"


def _covariances(results: Results, model: BandedLowRankCovariance) -> Drawn:
    enough = len(results.curves) >= _FEWEST_MAPPED and np.isnan(results.curves).mean() < 0.5
    if enough and model.mean.numel() <= _MOST_MAPPED:
        axes = _figure(4.2).subplots(2, 2, sharex=True, sharey=True)
        plot.covariances(model, results.trusted, axes=axes)
        names, label = [*map(_label, results.channels)], _label(results.source.axis, 60)
        for ax in axes.flat:
            if len(names) > 1:
                ax.set_xticks(range(len(names)), names, rotation=90, parse_math=False)
                ax.set_yticks(range(len(names)), names, parse_math=False)
            ax.set_xlabel("")
        label = f"{label}, within each channel" if len(names) > 1 else label
        axes[0, 0].figure.supxlabel(label, size="medium", parse_math=False)
        axes[0, 0].figure.supylabel(label, size="medium", parse_math=False)
        yield axes[0, 0].figure, "Covariances: a good fit leaves a pale residual"


_SECTIONS: dict[str, Callable[[Results, BandedLowRankCovariance], Drawn]] = {
    "log": _log,
    "overview": _overview,
    "examples": _examples,
    "modes": _modes,
    "outliers": _outliers,
    "covariances": _covariances,
}


def _figure(height: float, width: float = _WIDTH) -> Any:
    from matplotlib.figure import Figure

    return Figure((width, height), layout="constrained")


def _rows(count: int) -> Any:
    return _figure(max(2.8, 0.4 + 1.1 * count)).subplots(count, sharex=True, squeeze=False)[:, 0]


def _label_axes(ax: Any, results: Results, channel: int, scaled: bool = True) -> None:
    name = _label(results.channels[channel], 20 if len(results.channels) > 1 else 36)
    scale = results.scales[channel] if scaled else "identity"
    ax.set_ylabel(name if scale == "identity" else f"{name},\n{scale} scale", parse_math=False)
    if ax.get_subplotspec().is_last_row():
        ax.set_xlabel(_label(results.source.axis, 60), parse_math=False)


def _label(name: str, longest: int = _LONGEST_NAME) -> str:
    """Shorten a name, and take out the characters that XML forbids."""
    name, half = re.sub("[\0-\x1f\ud800-\udfff\ufffe\uffff]", " ", name), longest // 2
    return name if len(name) <= longest else f"{name[:half]}…{name[1 - half :]}"


def _svg(figure: Any) -> bytes:
    for ax in figure.axes:
        sizes = [len(line.get_xdata()) for line in ax.lines]
        if sum(sizes) + sum(len(points.get_offsets()) for points in ax.collections) > _MOST_POINTS:
            for drawn in (*ax.lines, *ax.collections):
                drawn.set_rasterized(True)
    figure.savefig(file := io.BytesIO(), format="svg", dpi=200, metadata={"Date": None})
    return file.getvalue()
