"""The accuracy of the default fit on simulated curves `Y + W`, with n = 300 and K = 100.

python -m benchmarks.accuracy [--parts covariance automatic awkward streams] [--seed S]
"""

import argparse
import itertools
import math
import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from tqdm.auto import tqdm

from benchmarks.peers import run_peer
from torchfda import BandedLowRankCovariance
from torchfda.datasets import Simulation, simulate

N_CURVES, N_POINTS, BANDWIDTH, NOISE_VARIANCE = 300, 100, 10, 0.05
RANKS = {1: (1, 3, 5), 2: (3, 5)}


@dataclass(frozen=True)
class Design:
    """Which samples are drawn."""

    scenarios: str
    replications: int
    seed: int
    with_pace: bool

    def cells(self, noise_variance: float) -> Iterator[tuple[str, list[Simulation]]]:
        """Each scenario and regime, with samples of twice n at all the paper's ranks and widths."""
        for scenario, regime in tqdm(list(itertools.product(self.scenarios, RANKS)), disable=None):
            cases = itertools.product(range(self.replications), RANKS[regime], (0.05, 0.1))
            first_seed = 10**6 * self.seed + 1000 * (2 * ord(scenario) + regime)
            options = {"regime": regime, "noise_variance": noise_variance}
            yield (
                f"{scenario}{regime}",
                [
                    simulate(scenario, 2 * N_CURVES, rank=rank, delta=delta, seed=seed, **options)
                    for seed, (_, rank, delta) in enumerate(cases, first_seed)
                ],
            )


def covariance_of(curves: Tensor) -> Tensor:
    return torch.cov(curves.mT, correction=0)


def truncated_kl(curves: Tensor) -> Tensor:
    """The leading components that explain 95% of the variance."""
    values, vectors = torch.linalg.eigh(covariance_of(curves))
    kept = values.cumsum(0) > 0.05 * values.sum()
    return vectors[:, kept] * values[kept] @ vectors[:, kept].mT


def errors_of_l(curves: Tensor, smooth: Tensor, rank: int) -> list[float]:
    """Of the default, the published estimator and truncated KL, against the covariance of Y."""
    default = BandedLowRankCovariance(N_POINTS, rank, BANDWIDTH).fit(curves)
    published = BandedLowRankCovariance(N_POINTS, rank, BANDWIDTH, smoothing=0)
    published.fit(curves, refine=False)
    truth = covariance_of(smooth)
    estimates = default.smooth_covariance(), published.smooth_covariance(), truncated_kl(curves)
    return [float((estimate - truth).norm() / truth.norm()) for estimate in estimates]


def geometric_means(rows: list[list[float]]) -> list[float]:
    return [math.exp(statistics.fmean(map(math.log, column))) for column in zip(*rows, strict=True)]


def covariance(design: Design) -> None:
    """Error of L, rank and bandwidth given."""
    print("\ncell  default  published  KL     published/default  KL/default")
    cells = {}
    for name, samples in design.cells(0.0):
        cells[name] = geometric_means(
            [errors_of_l(s.curves[:N_CURVES], s.smooth[:N_CURVES], s.rank) for s in samples]
        )
    cells["all"] = geometric_means(list(cells.values()))
    for name, (ours, published, kl) in cells.items():
        gains = f"{published / ours:12.1f} {kl / ours:14.1f}"
        print(f"{name:5} {ours:7.1e}  {published:9.3f}  {kl:5.3f} {gains}")


def automatic(design: Design) -> None:
    """Held-out smooth curves, their bands and the rank, with nothing given."""
    cells = dict(design.cells(NOISE_VARIANCE))
    samples = [sample for cell in cells.values() for sample in cell]
    curves = torch.stack([sample.curves for sample in samples]).numpy()
    train, test, ranks = curves[:, :N_CURVES], curves[:, N_CURVES:], [x.rank for x in samples]
    pace = test * math.nan
    if design.with_pace:
        pace = run_peer("fpca", "pace_smooth", train=train, test=test, ranks=ranks)["smooth"]
    by_pace = iter(torch.from_numpy(pace))
    print("\ncell  default  oracle   PACE     /oracle  /PACE  coverage  true rank")
    errors, coverages, hits = {}, {}, {}
    for name, cell in cells.items():
        results = [_held_out(sample, next(by_pace)) for sample in cell]
        errors[name] = geometric_means([result[0] for result in results])
        coverages[name] = statistics.mean(result[1] for result in results)
        hits[name] = [result[2] for result in results]
        _print_automatic(name, errors[name], coverages[name], hits[name])
    for label, ends in (("reg 1", "1"), ("reg 2", "2"), ("all", "12")):
        names = [name for name in cells if name[-1] in ends]
        _print_automatic(
            label,
            geometric_means([errors[name] for name in names]),
            statistics.mean(coverages[name] for name in names),
            [hit for name in names for hit in hits[name]],
        )


def _held_out(sample: Simulation, by_pace: Tensor) -> tuple[list[float], float, bool]:
    model = BandedLowRankCovariance(N_POINTS).fit(sample.curves[:N_CURVES], progress=False)
    curves, truth = sample.curves[N_CURVES:], sample.smooth[N_CURVES:]
    with torch.no_grad():
        smooth, _, _, std = model.separate(curves)
    oracle = curves @ torch.linalg.solve(sample.covariance(), sample.smooth_covariance())
    errors = [float((x - truth).norm() / truth.norm()) ** 2 for x in (smooth, oracle, by_pace)]
    covered = float(((smooth - truth).abs() <= 1.96 * std).double().mean())
    return errors, covered, model.rank == sample.rank


def _print_automatic(name: str, errors: list[float], coverage: float, hits: list[bool]) -> None:
    ours, oracle, pace = errors
    print(
        f"{name:5} {ours:7.4f}  {oracle:7.4f}  {pace:7.4f}  {ours / oracle:7.2f}"
        f"  {ours / pace:5.2f}  {coverage:8.1%}  {sum(hits)}/{len(hits)}",
        flush=True,
    )


def awkward(design: Design) -> None:
    """Error of L where the assumptions behind the refinement do not hold."""
    grid = (torch.arange(N_POINTS, dtype=torch.float64) + 0.5) / N_POINTS
    orders = torch.arange(1, 4, dtype=torch.float64)[:, None]

    def noise(*shape: int) -> Tensor:
        return torch.randn(shape, dtype=torch.float64)

    def with_functions(functions: Tensor, sample: Simulation) -> tuple[Tensor, Tensor]:
        unit = torch.linalg.qr(functions.mT).Q * math.sqrt(N_POINTS)
        return noise(N_CURVES, 3) * sample.eigenvalues.sqrt() @ unit.mT, sample.rough + sample.noise

    def spikes() -> Tensor:
        centres = torch.rand(3, 6, 1, dtype=torch.float64)
        return (noise(3, 6, 1).sign() * torch.exp(-(((grid - centres) / 0.012) ** 2))).sum(1) + 0.1

    def student(sample: Simulation) -> tuple[Tensor, Tensor]:
        scale = (noise(2, N_CURVES, 4).square().sum(-1, keepdim=True) / 2).rsqrt()
        return sample.smooth * scale[0], (sample.rough + sample.noise) * scale[1]

    cases: dict[str, Callable[[Simulation], tuple[Tensor, Tensor]]] = {
        "jagged: random walks": lambda s: with_functions(noise(3, N_POINTS).cumsum(1), s),
        "jagged: white": lambda s: with_functions(noise(3, N_POINTS), s),
        "spiky": lambda s: with_functions(spikes(), s),
        "fast periodic": lambda s: with_functions(torch.sin(2 * math.pi * 11 * orders * grid), s),
        "heavy tails (t4)": student,
        "changing variance": lambda s: (s.smooth, (s.rough + s.noise) * (0.2 + 2 * grid**2)),
    }
    print("\ncase                   default  published  worst ratio")
    for name, parts in cases.items():
        rows = []
        for seed, scenario in enumerate("AEG" * 2 * design.replications, 1000 * design.seed):
            torch.manual_seed(seed)
            sample = simulate(scenario, regime=1 + seed % 2, noise_variance=0.05, seed=seed)
            smooth, rough = parts(sample)
            rows.append(errors_of_l(smooth + rough, smooth, 3))
        ours, published, _ = geometric_means(rows)
        worst = max(row[0] / row[1] for row in rows)
        print(f"{name:22} {ours:7.3f}  {published:9.3f}  {worst:11.2f}", flush=True)


def streams(design: Design) -> None:
    """Error against the population L after 6,400 curves in batches of 32, at rank 5."""

    def error(model: BandedLowRankCovariance, truth: Simulation) -> float:
        low_rank = truth.smooth_covariance()
        return float((model.smooth_covariance() - low_rank).norm() / low_rank.norm())

    def fed(model: BandedLowRankCovariance, curves: Tensor, half_life: int | None = None) -> None:
        for batch in curves.split(32):
            model.partial_fit(batch, half_life=half_life)

    print("\nscenario  one pass  batch fit  ratio  after a change, half_life=500")
    scenarios = design.scenarios
    for seed, (first, then) in enumerate(zip(scenarios, scenarios[1:] + scenarios[0], strict=True)):
        options = {"rank": 5, "regime": 1 + seed % 2, "seed": 1000 * design.seed + seed}
        before, after = (simulate(scenario, 6400, **options) for scenario in (first, then))
        model, batch = (BandedLowRankCovariance(N_POINTS, 5, BANDWIDTH) for _ in range(2))
        fed(model, before.curves)
        ours, theirs = error(model, before), error(batch.fit(before.curves, refine=False), before)
        fed(model, after.curves, 500)
        print(
            f"{first:8} {ours:9.3f} {theirs:10.3f} {ours / theirs:6.2f} {error(model, after):8.3f}"
        )


def main() -> None:
    parts = {part.__name__: part for part in (covariance, automatic, awkward, streams)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--scenarios", default="ABCDEFGHI")
    parser.add_argument("--replications", type=int, default=1, help="of each of the 90 settings")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-pace", action="store_true", help="which needs the peers' environment")
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](
            Design(
                arguments.scenarios, arguments.replications, arguments.seed, not arguments.no_pace
            )
        )


if __name__ == "__main__":
    main()
