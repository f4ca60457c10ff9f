"""From a sample to a start for the refinement, with the rank and the bandwidth settled.

A missing component looks like a wide band, and a band too narrow looks like spare components. So
the rank is settled first, under a generous band. Then the band is narrowed, which sharpens the
rank test.
"""

from collections.abc import Callable
from typing import NamedTuple

from torchfda._estimation.likelihood import FREE_ENTRIES, Estimate, Sample, first_estimate
from torchfda._estimation.report import BandwidthTrial, RankTest
from torchfda._estimation.selection.bandwidth_search import widest_bandwidth, with_best_bandwidth
from torchfda._estimation.selection.rank_search import (
    MAX_RANK,
    NARROW_BAND,
    RankSearch,
    Settings,
    small_rank,
)

_COARSE_POINTS = 128


class Selection(NamedTuple):
    """A roughly converged estimate, and the evidence for its rank and bandwidth."""

    estimate: Estimate
    turns: int = 0
    rank_tests: tuple[RankTest, ...] = ()
    bandwidth_trials: tuple[BandwidthTrial, ...] = ()


def select(
    sample: Sample,
    settings: Settings,
    optimizer: str,
    on_turn: Callable[[], object],
    small_only: bool = False,
) -> Selection:
    """Settle what `settings` leaves open. With `small_only`, give up when no small rank will do."""
    if settings.rank is None or settings.bandwidth is None:
        sample = sample if sample.seen_values else sample.tamed()
    bandwidth, least_rank = _starting_point(sample, settings, on_turn)
    search = RankSearch(sample, settings, small_only, on_turn)
    factor = search.screen(bandwidth, least_rank, optimizer)
    if settings.bandwidth is not None and factor.shape[1] == settings.rank:
        return Selection(first_estimate(sample, factor, bandwidth))
    fit = search.with_enough_rank(search.first_fit(factor, bandwidth))
    trials: list[BandwidthTrial] = []
    if settings.bandwidth is None and not search.is_predictive:
        fit, trials = with_best_bandwidth(search, fit)
    return Selection(fit.estimate, search.turns, tuple(search.tests), tuple(trials))


def _starting_point(
    sample: Sample, settings: Settings, on_turn: Callable[[], object]
) -> tuple[int, int]:
    """A generous bandwidth and a rank to start from. A long grid asks a thinned copy."""
    if settings.bandwidth is not None:
        return settings.bandwidth, 0
    n_points, channels, rank = len(sample.grid), sample.channels, settings.rank or 0
    stride = n_points // _COARSE_POINTS
    if sample.seen_values is not None:
        return widest_bandwidth(n_points, rank, channels), 0
    # Tied columns would leave local variation to the components, so channels start narrower.
    untied = n_points
    if channels > 1:
        untied = max(int(FREE_ENTRIES / channels ** (4 / 3)) - 1, NARROW_BAND // 2)
    if stride < 2 or rank > MAX_RANK:
        return min(untied, widest_bandwidth(n_points, rank, channels)), 0
    coarse = select(sample.thinned(stride), settings, "lbfgs", on_turn, small_only=True).estimate
    if settings.rank is None and coarse.rank >= small_rank(channels):
        wanted = NARROW_BAND
    elif coarse.bandwidth == 0:  # a thinned grid may be too coarse to show a narrow band
        wanted = min(untied, NARROW_BAND)
    else:
        wanted = stride * (coarse.bandwidth + 2)
    return min(wanted, widest_bandwidth(n_points, coarse.rank, channels)), coarse.rank
