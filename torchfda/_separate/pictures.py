"""The pictures of the report, as SVG. Each is small, so that the page can lay them out."""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from torchfda import BandedLowRankCovariance, plot
from torchfda._separate.progress import counted
from torchfda._separate.results import LEVEL, Results
from torchfda._warnings import warn

# More would make a picture illegible, or the page heavy.
_MOST_CURVES, MOST_MODES, MOST_CHANNELS, _MOST_MAPPED, _LONGEST_NAME = 30, 4, 8, 512, 20
_MOST_POINTS = 10_000  # beyond which pixels take less room than paths
_FEWEST_MAPPED = 10  # curves; the covariance of fewer, or of sparse ones, is mostly noise
_WIDTH = 4.6  # inches, at which the lettering can still be read on a phone
_STYLE = {
    "svg.fonttype": "none",  # the browser has fonts for any script
    "svg.hashsalt": "torchfda",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


class Picture(NamedTuple):
    svg: bytes
    caption: str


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
    grid = torch.as_tensor(results.points, dtype=torch.float64)
    model.load_state_dict(results.model.state_dict() | {"grid_points": grid})
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of glyphs that the browser will have
        return {
            name: [Picture(_svg(figure), text) for figure, text in _SECTIONS[name](results, model)]
            for name in counted(list(_SECTIONS), "Drawing")
        }


def _overview(results: Results, model: BandedLowRankCovariance) -> Drawn:
    seen = np.flatnonzero(results.n_seen)
    shown = seen[np.linspace(0, len(seen) - 1, min(len(seen), _MOST_CURVES)).astype(int)]
    count, points = min(len(results.channels), MOST_CHANNELS), results.points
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
            _name_channel(ax, results, channel)
    yield observed[0].figure, f"{len(shown)} of the curves, as observed"
    yield smooth[0].figure, "Their smooth parts"


def _examples(results: Results, model: BandedLowRankCovariance) -> Drawn:
    """Of the better observed half, the curve of median oddness; and the oddest of all."""
    oddest, counts = results.oddest, results.n_seen[results.oddest]
    full = oddest[counts >= np.median(counts)]
    chosen = {"A typical curve": (full[len(full) // 2], 0)}
    if len(oddest) > 1:
        chosen["The oddest curve"] = oddest[0], results.worst_value(oddest[0])[2]
    for text, (index, channel) in chosen.items():
        curve, given = (
            results.stored.cleaned(results.data.curves[index]),
            results.curves[index, channel],
        )
        axes = _figure(3.8).subplots(2, sharex=True, height_ratios=(5, 3))
        plot.separation(model, curve, channel=channel, axes=axes)
        _name_channel(axes[0], results, channel)
        spikes = curve.isnan().view(-1, len(given))[channel].numpy() & np.isfinite(given)
        axes[0].plot(results.points[spikes], given[spikes], "x", color="tab:red")
        text += ", with crosses at its spikes" * bool(spikes.any())
        yield axes[0].figure, f"{text}: {results.ids[index]}"


def _modes(results: Results, model: BandedLowRankCovariance) -> Drawn:
    count = min(results.scores.shape[1], MOST_MODES)
    columns = [_rows(min(len(results.channels), MOST_CHANNELS)) for _ in range(count)]
    for channel, axes in enumerate(zip(*columns, strict=True)):
        plot.modes(model, count, channel=channel, axes=axes)
        limits = [limit for ax in axes for limit in ax.get_ylim()]
        for ax in axes:
            ax.set(title="", ylim=(min(limits), max(limits)))
            _name_channel(ax, results, channel)
        axes[0].get_legend().remove()
    shares = results.model.smooth_components().explained_variance_ratio
    for mode, axes in enumerate(columns):
        yield axes[0].figure, f"Mode {mode + 1}: {shares[mode]:.1%} of the smooth variation"


def _outliers(results: Results, model: BandedLowRankCovariance) -> Drawn:
    ax, names = _figure(3.6).subplots(), [*map(_label, results.ids)]
    plot.outliers(model, results.data.curves.double(), names=names, level=1 - LEVEL, ax=ax)
    yield ax.figure, "Odd as a whole to the right, and odd locally to the top"


def _covariances(results: Results, model: BandedLowRankCovariance) -> Drawn:
    enough = len(results.curves) >= _FEWEST_MAPPED and np.isnan(results.curves).mean() < 0.5
    if enough and model.mean.numel() <= _MOST_MAPPED:
        axes = _figure(4.2).subplots(2, 2, sharex=True, sharey=True)
        plot.covariances(model, results.stored.cleaned(results.data.curves), axes=axes)
        yield axes[0, 0].figure, "Covariances: a good fit leaves a pale residual"


_SECTIONS: dict[str, Callable[[Results, BandedLowRankCovariance], Drawn]] = {
    "overview": _overview,
    "examples": _examples,
    "modes": _modes,
    "outliers": _outliers,
    "covariances": _covariances,
}


def _figure(height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure((_WIDTH, height), layout="constrained")


def _rows(count: int) -> Any:
    return _figure(max(2.8, 0.4 + 1.1 * count)).subplots(count, sharex=True, squeeze=False)[:, 0]


def _name_channel(ax: Any, results: Results, channel: int) -> None:
    if len(results.channels) > 1:
        ax.set_ylabel(_label(results.channels[channel]), parse_math=False)


def _label(name: str) -> str:
    """Short, and without the characters that XML forbids."""
    name = re.sub("[\0-\x1f\ud800-\udfff\ufffe\uffff]", " ", name)
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}"


def _svg(figure: Any) -> bytes:
    for ax in figure.axes:
        sizes = [len(line.get_xdata()) for line in ax.lines]
        if sum(sizes) + sum(len(points.get_offsets()) for points in ax.collections) > _MOST_POINTS:
            for drawn in (*ax.lines, *ax.collections):
                drawn.set_rasterized(True)
    figure.savefig(file := io.BytesIO(), format="svg", dpi=200, metadata={"Date": None})
    return file.getvalue()
