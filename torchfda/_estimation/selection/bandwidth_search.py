"""Choosing the bandwidth: Wald's statistics propose, and Akaike's criterion decides."""

import math

import torch

from torchfda._estimation.likelihood import Refined, Sample
from torchfda._estimation.report import BandwidthTrial
from torchfda._estimation.selection.rank_search import RankSearch, criterion

# Wald's statistics hold C fixed, which overstates the far lags, so sterner readings go first.
_THRESHOLDS = (27, 9, 3)  # in standard deviations
_MOST_ENTRIES = 160  # of a column of G, over all channels; time and memory go with their square


def widest_bandwidth(n_points: int, rank: int, channels: int = 1) -> int:
    """The paper's K / 4, as far as identifiability and the time and memory of a turn allow."""
    affordable = max(12, int(min((1e9 / n_points) ** (1 / 3), (2e7 / n_points) ** 0.5)))
    identifiable = n_points // 2 - 1 - math.ceil(rank / channels)
    return min(n_points // 4, identifiable, affordable, _MOST_ENTRIES // channels - 1)


def with_best_bandwidth(search: RankSearch, fit: Refined) -> tuple[Refined, list[BandwidthTrial]]:
    """Widen the band while its last lag pays, then narrow it while that costs nothing."""
    sample = search.sample
    widest = widest_bandwidth(len(sample.grid), fit.estimate.rank, sample.channels)
    while _lags_that_pay(sample, fit)[-1] == fit.estimate.bandwidth < widest:
        wider = fit.estimate.with_bandwidth(min(2 * fit.estimate.bandwidth + 1, widest))
        if (trial := search.trial(wider)).last.misfit > fit.last.misfit:
            break  # so wide a band ties its columns, which costs more than the far lags bring
        fit = trial

    def scored(fit: Refined) -> BandwidthTrial:
        return BandwidthTrial(fit.estimate.rank, fit.estimate.bandwidth, criterion(sample, fit))

    trials, too_narrow = [scored(fit)], -1
    while not search.is_predictive and (
        proposals := [
            b for b in _lags_that_pay(sample, fit) if too_narrow < b < fit.estimate.bandwidth
        ]
    ):
        to_beat = criterion(sample, fit)
        trial = search.trial(fit.estimate.with_bandwidth(proposals[0]))
        # The wider band may have stood in for a component, or among sparse curves for several.
        if sample.seen_values:
            trial = search.with_enough_rank(trial)
            # Those may in turn stand in for a few lags, so they pay for their freedom once more.
            added = trial.estimate.rank - fit.estimate.rank
            to_beat -= float(trial.last.factor_dof.sort().values[:added].sum())
        elif criterion(sample, trial) > to_beat:
            trial = search.with_more(trial)
        trials.append(scored(trial))
        if trials[-1].criterion <= to_beat:
            fit = trial if sample.seen_values else search.with_enough_rank(trial)
        else:
            too_narrow = proposals[0]
    return fit, trials


def _lags_that_pay(sample: Sample, fit: Refined) -> list[int]:
    """For each threshold, the bandwidth up to which the evidence most exceeds its noise."""
    scoring = fit.last.scoring
    evidence = scoring.evidence_by_lag() * sample.n_for_likelihood
    dof = scoring.dof_by_lag().clamp_min(1)
    # Noise alone gives a lag evidence of about its freedom, with twice that variance.
    margins = [evidence - dof - z * (2 * dof).sqrt() for z in _THRESHOLDS]
    return [scoring.tying.lags[at] for at in torch.stack(margins).cumsum(1).argmax(1).tolist()]
