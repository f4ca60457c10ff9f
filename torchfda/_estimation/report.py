"""What a fit found, and why."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple


class RankTest(NamedTuple):
    """How well a rank explained the entries beyond a bandwidth. A small p-value rejects it."""

    rank: int
    bandwidth: int
    p_value: float


class BandwidthTrial(NamedTuple):
    """A trial fit, and its log error on gaps in held-out curves plus a small price for its size.

    Lower is better.
    """

    rank: int
    bandwidth: int
    criterion: float


@dataclass(frozen=True, repr=False)
class FitReport:
    """The outcome of the last fit or update.

    Attributes:
        method: "lbfgs", "adam", "stream", or "external" after `fit_rough`.
        refined: Whether B comes from the penalised likelihood, not from the projection.
        converged: Whether the solver reached its tolerance.
        iterations: Steps of the optimiser, or iterations of the penalised likelihood.
        loss: The masked covariance loss of the factor.
        n_curves: The number of curves, discounted by any forgetting, if known.
        rank: The number of smooth components.
        bandwidth: The reach of the rough part, in grid steps.
        smoothing: The wavelength, as a share of the domain, that the penalty halves; 0 for none.
            If chosen automatically it differs between components, and this is the median.
        rank_evidence: The off-band tests met in choosing a rank. They do not decide it.
        bandwidth_evidence: Every trial fit of an automatic rank or bandwidth, in order.
        smoothing_evidence: The degrees of freedom that smoothing left to each component.
        stale: Whether training has moved the factor since, so that the rest describes an earlier
            model. `fit_rough` brings it up to date.
    """

    method: str
    refined: bool
    converged: bool
    iterations: int
    loss: float
    n_curves: float | None
    rank: int
    bandwidth: int
    smoothing: float = 0.0
    rank_evidence: tuple[RankTest, ...] = ()
    bandwidth_evidence: tuple[BandwidthTrial, ...] = ()
    smoothing_evidence: tuple[float, ...] = ()

    stale: ClassVar[bool] = False

    def __repr__(self) -> str:
        source = "a covariance" if self.n_curves is None else f"{self.n_curves:,.0f} curves"
        status = "converged" if self.converged else "NOT converged"
        rank, bandwidth = f"{self.rank}", f"{self.bandwidth}"
        smoothing = f"{self.smoothing:.2g}"
        if self.rank_evidence:
            last = {
                test.rank: test.p_value
                for test in self.rank_evidence
                if test.bandwidth >= self.bandwidth
            }
            shown = [f"{last[r]:.2g} at rank {r}" for r in (self.rank - 1, self.rank) if r in last]
            rank += f" (off-band test: p = {', '.join(shown)})" * bool(shown)
        if self.bandwidth_evidence:
            tried = sorted({trial.bandwidth for trial in self.bandwidth_evidence})
            bandwidth += f" (best of {', '.join(map(str, tried))} tried)"
        if self.smoothing_evidence:
            least, most = min(self.smoothing_evidence), max(self.smoothing_evidence)
            smoothing += f" ({least:.0f} to {most:.0f} degrees of freedom a component)"
        return (
            f"{'Refined fit' if self.refined else 'Fit'} to {source} ({self.method}): {status} "
            f"after {self.iterations} iterations\n"
            f"  masked loss  {self.loss:.4g}\n"
            f"  rank         {rank}\n"
            f"  bandwidth    {bandwidth}\n"
            f"  smoothing    {smoothing}"
        )
