"""Intervals at gaps of positive curves, with `CurveScaler` over those without it.

python -m benchmarks.scaler --data FOLDER [--sets "s*"] [--folds 1]
"""

import argparse
import math
import warnings
from collections.abc import Iterator
from fnmatch import fnmatch
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.real_sets import FOLDS, dense_sets, split
from torchfda import BandedLowRankCovariance, CurveScaler

LEVELS = torch.arange(0.05, 1, 0.1).tolist()


def _noise(n: int, n_points: int, memory: float, generator: torch.Generator) -> Tensor:
    """Standard normal, with correlations that fade over `memory` of the domain."""
    grid = torch.linspace(0, 1, n_points, dtype=torch.float64)
    root = torch.linalg.cholesky((-(grid[:, None] - grid).abs() / memory).exp())
    return torch.randn(n, n_points, generator=generator, dtype=torch.float64) @ root.T


def simulated(n: int = 400, n_points: int = 48) -> Iterator[tuple[str, Tensor]]:
    generator = torch.Generator().manual_seed(0)
    wave = -torch.cos(torch.linspace(0, 2 * math.pi, n_points, dtype=torch.float64))
    sizes = 100 ** torch.rand(n, 1, generator=generator, dtype=torch.float64)
    yield "mixed_sizes", sizes * (2 + wave) * (0.15 * _noise(n, n_points, 0.1, generator)).exp()
    clouds = torch.sigmoid(1 + 1.5 * _noise(n, n_points, 0.2, generator))
    yield "sunshine", wave.clamp_min(0) * clouds


def scores(model: BandedLowRankCovariance, truth: Tensor, scaler: CurveScaler | None) -> Tensor:
    """The CRPS and the coverage of positive values, for short gaps and the last quarter: (2, 2)."""
    there, back = (scaler, scaler.inverse) if scaler else (torch.clone, torch.clone)
    n_points, found = truth.shape[1], []
    places = torch.arange(n_points).expand_as(truth)
    short = (places // max(n_points // 25, 1) + torch.arange(len(truth))[:, None]) % 8 == 0
    quarter = 3 if truth[:, -1].any() else 2  # the afternoon, if the last one is night
    for hidden in (short, 4 * places // n_points == quarter):
        law = model.conditional(there(truth.masked_fill(hidden, torch.nan)))
        hidden, losses = hidden & ~truth.isnan(), []
        for level in LEVELS:
            for end, share in zip(law.interval(level), (1 - level, 1 + level), strict=True):
                error = (truth - back(end))[hidden]
                losses.append((error * (share / 2 - (error < 0).double())).mean())
        lower, upper = map(back, law.interval(0.95))
        covered = ((lower <= truth) & (truth <= upper))[hidden & (truth > 0)]
        found.append([2 * torch.stack(losses).mean(), covered.double().mean()])
    return torch.tensor(found)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--sets", default="*")
    parser.add_argument("--folds", type=int, default=FOLDS)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    sets = {name: curves for name, curves in simulated() if fnmatch(name, args.sets)}
    sets |= {name: data.curves for name, data in dense_sets(args.data, args.sets)}
    print("| curves | chosen | CRPS, short gaps | last quarter | coverage | without |")
    print("| --- " * 6 + "|")
    for name, curves in sets.items():
        if (curves < 0).any():
            continue
        kinds, ours, plain = set(), torch.zeros(2, 2), torch.zeros(2, 2)
        for fold in range(args.folds):
            training, truth = split(curves, fold)
            scaler = CurveScaler().fit(training)
            kinds |= {*scaler.kinds}
            model = BandedLowRankCovariance(truth.shape[1]).fit(training, progress=False)
            plain += scores(model, truth, None) / args.folds
            if scaler.kinds != ("identity",):
                model = BandedLowRankCovariance(truth.shape[1])
                model.fit(scaler(training), progress=False)
            ours += scores(model, truth, scaler) / args.folds
        cells = [f"{x:.2f}" for x in ours[:, 0] / plain[:, 0]]
        cells += [", ".join(f"{x:.0%}" for x in found[:, 1]) for found in (ours, plain)]
        print(f"| {name} | {', '.join(sorted(kinds))} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
