"""The parts of the study: which cases each row pools, and how they are summarised."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.study import published
from benchmarks.study.trials import COMPETITORS, ESTIMATORS, PROTOCOLS, Case, Trial

_DELTAS = (0.05, 0.1)
_RANKS = {1: (1, 3, 5), 2: (3, 5)}  # in each regime
_SIZES = ((300, 25), (300, 50), (300, 150), (100, 25), (100, 50), (100, 100))
_WRONG_RANKS = {3: (2, 4, 5), 5: (3, 4, 6, 7)}


@dataclass(frozen=True)
class Section:
    """A table. `summary` turns the results of one row, protocol and estimator into a cell."""

    name: str
    caption: str
    rows: dict[str, list[Case]]
    summary: Callable[[pd.DataFrame], str]
    paper: dict[str, Any] = field(default_factory=dict)
    quick: tuple[int, int] = (2, 1)  # replications for each of ESTIMATORS
    full: tuple[int, int] = (100, 100)
    wrong_ranks: bool = False

    def trials(self, full: bool) -> Iterator[tuple[str, Trial]]:
        """Each trial, with the row that it belongs to."""
        counts = dict(zip(ESTIMATORS, self.full if full else self.quick, strict=True))
        for row, cases in self.rows.items():
            for case, estimator in product(cases, ESTIMATORS):
                ranks = (case.rank, *(_WRONG_RANKS[case.rank] if self.wrong_ranks else ()))
                for replication, rank in product(range(counts[estimator]), ranks):
                    yield row, Trial(case, replication, estimator, rank)

    def table(self, results: pd.DataFrame) -> str:
        """The section in Markdown."""
        columns = list(product(PROTOCOLS, ESTIMATORS))
        header = ["", *["in the paper"] * bool(self.paper), *(f"{p}: {e}" for p, e in columns)]
        lines = [header, ["---"] * len(header)]
        groups = results.groupby(["row", "protocol", "estimator"])
        for row in self.rows:
            cells = [self.summary(groups.get_group((row, *column))) for column in columns]
            lines.append([row, *[_format(self.paper.get(row, ()))] * bool(self.paper), *cells])
        return "\n".join([self.caption, "", *(f"| {' | '.join(line)} |" for line in lines)])


def _format(values: Any) -> str:
    return " / ".join(np.format_float_positional(v, 2, False, False, "-") for v in np.ravel(values))


def _pooled(values: pd.DataFrame, results: pd.DataFrame) -> str:
    """The geometric mean over the cases of the median over the replications."""
    return _format(np.exp(np.log(values.groupby(results["case"]).median()).mean()))


def _ratios(results: pd.DataFrame) -> str:
    return _pooled(results[list(COMPETITORS)].div(results["L"], axis=0), results)


def _errors(results: pd.DataFrame) -> str:
    return _pooled(results[["L", "B", "Y"]], results)


def _median(results: pd.DataFrame) -> str:
    return _format(results["L"].median())


def _median_and_worst(results: pd.DataFrame) -> str:
    return _format([results["L"].median(), results["L"].max()])


def _cost_of_wrong_rank(results: pd.DataFrame) -> str:
    errors = results.pivot(index=["case", "replication"], columns="excess_rank", values="L")
    return _format(errors.drop(columns=0).div(errors[0], axis=0).median())


def _cases(scenario: str, regime: int, **options: Any) -> list[Case]:
    deltas = _DELTAS[:1] if scenario == "white" else _DELTAS
    return [Case(scenario, r, d, regime, **options) for r, d in product(_RANKS[regime], deltas)]


def _contaminated(*kinds: str | None) -> dict[str, list[Case]]:
    return {
        f"{kind or 'none'}, σ² = {variance}": _cases(
            "D", 1, contamination=kind, noise_variance=float(variance), top_eigenvalue=1.45
        )
        for kind, variance in product(kinds, (0, 0.25, 1))
    }


_RATIOS = "Error of PACE / truncated KL / spline smoothing over ours; above 1, ours is better."

SECTIONS = (
    Section(
        "medians",
        "Scenario D, regime 1. Median error of L.",
        {f"r = {r}, δ = {d}": [Case("D", r, d)] for r, d in product((3, 5), _DELTAS)},
        _median,
        published.SCENARIO_D,
        quick=(20, 3),
    ),
    Section(
        "legendre",
        "Legendre eigenfunctions of rank 5. Median / worst error of L.",
        {
            f"{scenario}, regime {regime}": [Case(scenario, 5, d, regime) for d in _DELTAS]
            for regime, scenario in product(_RANKS, "CFI")
        },
        _median_and_worst,
        quick=(5, 2),
    ),
    Section(
        "scenarios",
        f"Scenarios. {_RATIOS}",
        {
            f"{scenario}, regime {regime}": _cases(scenario, regime)
            for regime, scenario in product(_RANKS, [*"ABCDEFGHI", "white"])
        },
        _ratios,
        published.RATIOS,
    ),
    Section(
        "sizes",
        f"Scenario A at other sizes. {_RATIOS}",
        {
            f"n = {n}, K = {k}, regime {regime}": _cases("A", regime, n_curves=n, n_points=k)
            for regime, (n, k) in product(_RANKS, _SIZES)
        },
        _ratios,
        published.RATIOS,
    ),
    Section(
        "ranks",
        "Scenario A fitted at wrong ranks. Median error of L over that at the true rank.",
        {
            f"r = {r} as {_format(wrong)}, regime {regime}": [
                Case("A", r, d, regime) for d in _DELTAS
            ]
            for regime, (r, wrong) in product(_RANKS, _WRONG_RANKS.items())
        },
        _cost_of_wrong_rank,
        wrong_ranks=True,
    ),
    Section(
        "contaminations",
        "Scenario D, contaminated. Error of L / of B / of the predicted smooth curves (relMISE).",
        _contaminated(None, "OU", "SHF", "RHF"),
        _errors,
        published.ERRORS,
        full=(50, 50),
    ),
    Section(
        "shf",
        f"Scenario D with smooth high-frequency noise. {_RATIOS}",
        _contaminated("SHF"),
        _ratios,
        published.RATIOS,
        full=(50, 50),
    ),
)
