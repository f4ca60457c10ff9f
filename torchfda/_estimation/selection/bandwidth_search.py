"""Choosing the bandwidth: Wald's statistics propose, and Akaike's criterion decides."""

from torchfda._estimation.completion import admissible_rank
from torchfda._estimation.likelihood import Refined
from torchfda._estimation.report import BandwidthTrial
from torchfda._estimation.selection.rank_search import RankSearch

_Z_THAT_PAYS = 3
# Wald's statistics hold C fixed, which overstates the far lags, so sterner readings go first.
_STERNER_Z = (9, 24)


def widest_bandwidth(n_points: int, rank: int) -> int:
    """The paper's K / 4, as far as identifiability and the time and memory of a turn allow."""
    affordable = max(12, int(min((1e9 / n_points) ** (1 / 3), (2e7 / n_points) ** 0.5)))
    return min(n_points // 4, admissible_rank(n_points, rank), affordable)


def with_best_bandwidth(search: RankSearch, fit: Refined) -> tuple[Refined, list[BandwidthTrial]]:
    """Widen the band while its last lag pays, then narrow it while that costs nothing."""
    n_curves = search.sample.n_for_variances
    widest = widest_bandwidth(len(search.sample.grid), fit.estimate.rank)
    while _lags_that_pay(fit, n_curves) == fit.estimate.bandwidth < widest:
        fit = search.trial(fit.estimate.with_bandwidth(min(2 * fit.estimate.bandwidth + 1, widest)))

    trials = [_scored(fit, n_curves)]
    proposals = _proposals(fit, n_curves)
    while proposals:
        to_beat = _scored(fit, n_curves).criterion
        trial = search.trial(fit.estimate.with_bandwidth(proposals.pop(0)))
        if _scored(trial, n_curves).criterion > to_beat:
            trial = search.with_one_more(trial)  # the wider band may have stood in for a component
        trials.append(_scored(trial, n_curves))
        if trials[-1].criterion <= to_beat:
            fit = search.with_enough_rank(trial)
            proposals = _proposals(fit, n_curves)
    return fit, trials


def _proposals(fit: Refined, n_curves: float) -> list[int]:
    """Narrower bandwidths to try, narrowest first."""
    bandwidth, plain = fit.estimate.bandwidth, _lags_that_pay(fit, n_curves)
    stern = {_lags_that_pay(fit, n_curves, z) for z in _STERNER_Z}
    proposals = sorted(proposal for proposal in stern if 1.5 * proposal < plain - 1)
    if plain < bandwidth:
        proposals.append(plain)
    if plain + 4 < bandwidth:
        proposals.append((plain + bandwidth) // 2)
    return proposals


def _lags_that_pay(fit: Refined, n_curves: float, z: float = _Z_THAT_PAYS) -> int:
    """The bandwidth up to which the evidence for the lags most exceeds their noise."""
    evidence, freedom = (
        fit.scoring.evidence_by_lag() * n_curves,
        fit.scoring.lag_freedom.clamp_min(1),
    )
    # Noise alone gives a lag evidence of about its freedom, with twice that variance.
    return int((evidence - freedom - z * (2 * freedom).sqrt()).cumsum(0).argmax())


def _scored(fit: Refined, n_curves: float) -> BandwidthTrial:
    """Akaike's criterion, with a margin for the narrower band."""
    freedom = float((fit.scoring.lag_freedom + 1).sum() + fit.factor_freedom.sum())
    return BandwidthTrial(
        fit.estimate.rank, fit.estimate.bandwidth, n_curves * fit.misfit + 2 * freedom
    )
