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
    CURVES_SPENT,
    MAX_RANK,
    NARROW_BAND,
    RankSearch,
    Settings,
    small_rank,
)
from torchfda._estimation.selection.rank_tests import has_no_small_rank

_COARSE_POINTS = 128


class Selection(NamedTuple):
    """A roughly converged estimate, and the evidence for its rank and bandwidth."""

    estimate: Estimate
    iterations: int = 0
    rank_tests: tuple[RankTest, ...] = ()
    bandwidth_trials: tuple[BandwidthTrial, ...] = ()


class _Start(NamedTuple):
    bandwidth: int
    rank: int = 0


def select(
    sample: Sample, settings: Settings, optimizer: str, on_iteration: Callable[[], object]
) -> Selection:
    """Settle what `settings` leaves open."""
    if settings.rank is None or settings.bandwidth is None:
        sample = sample if sample.seen_values else sample.tamed()
    found, start = None, _starting_point(sample, settings, on_iteration)
    while found is None:
        found = _searched(RankSearch(sample, settings, False, on_iteration), start, optimizer)
        start = _last_resort(sample)
    return found


def _searched(search: RankSearch, start: _Start, optimizer: str) -> Selection | None:
    """None if both settings are open, and a wide band shows that no small rank will do."""
    rank, bandwidth, _ = search.settings
    factor = search.screen(start.bandwidth, start.rank, optimizer)
    if bandwidth is not None and factor.shape[1] == rank:
        return Selection(first_estimate(search.sample, factor, bandwidth))
    fit = search.first_fit(factor, start.bandwidth)
    may_give_up = rank is None and bandwidth is None and start.bandwidth > NARROW_BAND
    if may_give_up and has_no_small_rank(search.sample, fit.estimate):
        return None
    fit = search.with_enough_rank(fit)
    trials: list[BandwidthTrial] = []
    if bandwidth is None and not search.is_predictive:
        fit, trials = with_best_bandwidth(search, fit)
    return Selection(fit.estimate, search.iterations, tuple(search.tests), tuple(trials))


def _last_resort(sample: Sample) -> _Start:
    """Where the question is prediction."""
    rank = min(small_rank(sample.channels), int(CURVES_SPENT * sample.n_curves))
    return _Start(min(NARROW_BAND, widest_bandwidth(len(sample.grid), rank, sample.channels)), rank)


def _starting_point(
    sample: Sample, settings: Settings, on_iteration: Callable[[], object]
) -> _Start:
    """A generous bandwidth and a rank to start from. A long grid asks a thinned copy."""
    if settings.bandwidth is not None:
        return _Start(settings.bandwidth)
    n_points, channels, rank = len(sample.grid), sample.channels, settings.rank or 0
    stride = n_points // _COARSE_POINTS
    if sample.seen_values is not None:
        return _Start(widest_bandwidth(n_points, rank, channels))
    # Tied columns would leave local variation to the components, so channels start narrower.
    untied = n_points
    if channels > 1:
        untied = max(int(FREE_ENTRIES / channels ** (4 / 3)) - 1, NARROW_BAND // 2)
    if stride < 2 or rank > MAX_RANK:
        return _Start(min(untied, widest_bandwidth(n_points, rank, channels)))
    thinned = sample.thinned(stride)
    thinned = thinned if thinned.seen_values else thinned.tamed()
    search = RankSearch(thinned, settings, True, on_iteration)
    coarse = _searched(search, _starting_point(thinned, settings, on_iteration), "lbfgs")
    if coarse is None:
        return _last_resort(sample)
    rank, bandwidth = coarse.estimate.rank, coarse.estimate.bandwidth
    if settings.rank is None and rank >= small_rank(channels):
        wanted = NARROW_BAND
    elif bandwidth == 0:  # a thinned grid may be too coarse to show a narrow band
        wanted = min(untied, NARROW_BAND)
    else:
        wanted = stride * (bandwidth + 2)
    return _Start(min(wanted, widest_bandwidth(n_points, rank, channels)), rank)
