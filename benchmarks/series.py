"""`fill_series` on real logs, over the better of straight lines and straight lines about the mean.

python -m benchmarks.series --data FOLDER             # about two minutes
python -m benchmarks.series --data FOLDER --kriging   # without a model: under a minute
python -m benchmarks.series --data FOLDER --periods 4 # short logs, cut from the long ones
python -m benchmarks.series --scaling                 # time against length and period
"""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from torchfda import fill_series
from torchfda.datasets import load_humidity, read_curves

OUTAGES = {"6 hours": 0.25, "a day": 1, "3 days": 3}


def logs(folder: Path | None) -> Iterator[tuple[str, np.ndarray, int]]:
    """Each column of each log as consecutive periods, with its number of steps in a day."""
    yield "humidity, by week", load_humidity().curves.double().numpy(), 24
    if folder is None:
        return
    for file in ("ETTh1", "beijing_log"):
        data = read_curves(folder / f"{file}.csv", period="1D")
        for name, curves in zip(data.channel_names, data.curves.unbind(1), strict=True):
            yield f"{file} {name}", curves.double().numpy(), 24
    tables = {"adelaide_demand": 48, "adelaide_temperature": 48, "london_no2_weekly": 24}
    for file, day in tables.items():
        yield file, read_curves(folder / f"{file}.csv").curves.double().numpy(), day


def outages(shape: tuple[int, ...], length: int, rng: np.random.Generator) -> np.ndarray:
    """An eighth of the series, in outages of `length` steps that start at any time."""
    hidden = np.zeros(shape, bool)
    for start in range(0, hidden.size - 8 * length + 1, 8 * length):
        first = start + rng.integers(length, 6 * length)
        hidden.flat[first : first + length] = True
    return hidden


def straight_lines(curves: np.ndarray) -> np.ndarray:
    seen = np.flatnonzero(~np.isnan(curves))
    return np.interp(np.arange(curves.size), seen, curves.flat[seen]).reshape(curves.shape)


def errors(truth: np.ndarray, hidden: np.ndarray, day: int, kriging: bool) -> np.ndarray:
    """The squared errors of `fill_series` and both baselines, the values covered, and all."""
    given = np.where(hidden, np.nan, truth)
    law, days = fill_series(given, None if kriging else "auto"), given.reshape(-1, day)
    mean = np.ma.masked_invalid(days).mean(0).filled(np.nanmean(days))
    about_mean = (straight_lines(days - mean) + mean).reshape(truth.shape)
    lower, upper = (end.numpy() for end in law.interval(0.95))
    squares = [(x - truth) ** 2 for x in (law.mean.numpy(), straight_lines(given), about_mean)]
    terms = np.stack([*squares, (lower <= truth) & (truth <= upper), np.ones_like(truth)])
    return terms[:, hidden & ~np.isnan(truth)].sum(1)


def accuracy(folder: Path | None, kriging: bool, periods: int | None, seed: int) -> None:
    print("| log |", " | ".join(OUTAGES), "|\n| --- | --- | --- | --- |")
    ratios, coverages, rng = [], [], np.random.default_rng(seed)
    for name, curves, day in logs(folder):
        parts, cells = [curves], []
        if periods:
            days = curves.reshape(-1, day)
            parts = [days[i : i + periods] for i in rng.integers(len(days) - periods, size=40)]
            parts = [part for part in parts if np.isnan(part).mean() < 0.5]
        for length in (round(share * day) for share in OUTAGES.values()):
            if 8 * length > parts[0].size:
                cells.append("")
                continue
            total = sum(errors(x, outages(x.shape, length, rng), day, kriging) for x in parts)
            ratios.append(np.sqrt(total[0] / total[1:3].min()))
            coverages.append(total[3] / total[4])
            cells.append(f"{ratios[-1]:.2f} ({coverages[-1]:.0%})")
        print(f"| {name} |", " | ".join(cells), "|", flush=True)
    print(
        f"\nGeometric mean {np.exp(np.log(ratios).mean()):.2f}, at worst {max(ratios):.2f}. "
        f"Median coverage {np.median(coverages):.1%}, at worst {min(coverages):.1%}."
    )


def scaling() -> None:
    print("| periods | points | seconds, kriging alone | with a model |\n| --- | --- | --- | --- |")
    rng = np.random.default_rng(0)
    for shape in ((1000, 24), (10_000, 24), (40_000, 24), (7, 1440), (70, 1440)):
        level = 0.1 * rng.normal(size=shape).cumsum().reshape(shape)
        curves = level + np.sin(np.linspace(0, 2 * np.pi, shape[1])) + rng.normal(size=shape) / 4
        curves[outages(shape, shape[1] // 4, rng)], seconds = np.nan, []
        for model in (None, "auto"):
            start = time.process_time()
            fill_series(torch.from_numpy(curves), model)
            seconds.append(f"{time.process_time() - start:.1f}")
        print(f"| {shape[0]:,} | {shape[1]:,} |", " | ".join(seconds), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--kriging", action="store_true")
    parser.add_argument("--periods", type=int)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--scaling", action="store_true")
    args = parser.parse_args()
    if args.scaling:
        scaling()
    else:
        accuracy(args.data, args.kriging, args.periods, args.seed)


if __name__ == "__main__":
    main()
