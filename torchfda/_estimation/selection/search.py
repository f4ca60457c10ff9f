"""From a sample to a start for the refinement, with the rank and the bandwidth settled.

A missing component looks like a wide band, and a band too narrow looks like spare components. So
the rank is settled first, under a generous band. Then the band is narrowed, which sharpens the
rank test.
"""

from collections.abc import Callable
from typing import NamedTuple

from torchfda._estimation.likelihood import Estimate, Sample, first_estimate
from torchfda._estimation.report import BandwidthTrial, RankTest
from torchfda._estimation.selection.bandwidth_search import widest_bandwidth, with_best_bandwidth
from torchfda._estimation.selection.rank_search import MAX_RANK, RankSearch

_COARSE_POINTS = 128
_NARROW_START = 12  # for a band that a thinned grid is too coarse to show


class Settings(NamedTuple):
    """What the user asked for. None stands for "auto"."""

    rank: int | None
    bandwidth: int | None
    smoothing: float | None


class Selection(NamedTuple):
    """A roughly converged estimate, and the evidence for its rank and bandwidth."""

    estimate: Estimate
    turns: int = 0
    rank_tests: tuple[RankTest, ...] = ()
    bandwidth_trials: tuple[BandwidthTrial, ...] = ()


def select(
    sample: Sample, settings: Settings, optimizer: str, on_turn: Callable[[], object]
) -> Selection:
    """Settle what `settings` leaves open."""
    if settings.rank is None or settings.bandwidth is None:
        sample = sample.tamed()
    bandwidth, least_rank = _starting_point(sample, settings, on_turn)
    search = RankSearch(sample, settings.rank, settings.smoothing, on_turn)
    factor = search.screen(bandwidth, least_rank, optimizer)
    if settings.bandwidth is not None and factor.shape[1] == settings.rank:
        return Selection(first_estimate(sample, factor, bandwidth))
    fit, trials = search.grow(factor, bandwidth), list[BandwidthTrial]()
    if settings.bandwidth is None:
        fit, trials = with_best_bandwidth(search, fit)
    return Selection(fit.estimate, search.turns, tuple(search.tests), tuple(trials))


def _starting_point(
    sample: Sample, settings: Settings, on_turn: Callable[[], object]
) -> tuple[int, int]:
    """A generous bandwidth and a rank to start from. A long grid asks a thinned copy."""
    if settings.bandwidth is not None:
        return settings.bandwidth, 0
    n_points, rank = len(sample.grid), settings.rank or 0
    stride = n_points // _COARSE_POINTS
    if stride < 2 or rank > MAX_RANK:
        return widest_bandwidth(n_points, rank), 0
    coarse = select(sample.thinned(stride).with_kurtosis(), settings, "lbfgs", on_turn).estimate
    wanted = stride * (coarse.bandwidth + 2) if coarse.bandwidth else _NARROW_START
    return min(wanted, widest_bandwidth(n_points, coarse.rank)), coarse.rank
