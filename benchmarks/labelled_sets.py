"""The real curves that have targets, their folds, and the damage that the benchmarks do to them."""

from collections.abc import Iterator
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchfda.datasets import read_curves

FOLDS = 3
_TASKS = [  # file, target, whether it is a class
    ("biscuit", "fat", False),
    ("biscuit", "sucrose", False),
    ("dti_cca", "pasat", False),
    ("gasoline", "octane", False),
    ("london_no2_weekly", "pmten", False),
    ("tecator", "fat", False),
    ("tecator", "protein", False),
    ("wheat", "moisture", False),
    ("coffee_ftir", "origin", True),
    ("dti_cca", "case", True),
    ("growth", "female", True),
    ("phoneme", "phoneme", True),
    ("poblenou_nox", "weekend", True),
]


class Task(NamedTuple):
    name: str
    curves: Tensor
    grid: Tensor
    targets: Tensor  # classes count from 0; NaN where there is none
    classes: bool
    folds: Tensor


def tasks(folder: Path, pattern: str = "*", seed: int = 0) -> Iterator[Task]:
    """The visits of one subject share a fold, and so do equal curves."""
    for file, target, classes in _TASKS:
        if not fnmatch(name := f"{file}:{target}", pattern):
            continue
        data = read_curves(folder / f"{file}.csv")
        assert data.targets is not None
        kept = ~data.curves.isnan().all(1)
        curves = data.curves[kept].double()
        columns = dict(zip(data.target_names, data.targets[kept].double().T, strict=True))
        values = (columns["weekday"] > 5).double() if target == "weekend" else columns[target]
        targets = values.unique(return_inverse=True)[1].double() if classes else values
        groups = columns.get("subject", curves.nan_to_num()).unique(dim=0, return_inverse=True)[1]
        order = torch.randperm(int(groups.max()) + 1, generator=torch.Generator().manual_seed(seed))
        yield Task(name, curves, data.grid, targets, classes, order[groups] % FOLDS)


def degraded(
    curves: Tensor, seed: int, *, noise: float = 0.1, gap: float = 0.2, spikes: float = 0.0
) -> Tensor:
    """Add a moving average over 3% of the grid and spikes, and remove one stretch of each curve.

    `noise` is in units of the typical deviation between curves, and spikes are ten of those.
    """
    generator = torch.Generator().manual_seed(seed)
    count, n_points = curves.shape
    unit = (curves - curves.nanmean(0)).square().nanmean().sqrt()
    width, length = max(3, round(0.03 * n_points)), round(gap * n_points)
    white = torch.randn(count, n_points + width - 1, generator=generator, dtype=curves.dtype)
    curves = curves + noise * unit * white.unfold(1, width, 1).sum(2) / width**0.5
    chance = torch.rand(curves.shape, generator=generator)
    curves = curves + 10 * unit * (chance < spikes) * (chance - spikes / 2).sign()
    starts = torch.randint(n_points - length + 1, (count, 1), generator=generator)
    offsets = torch.arange(n_points) - starts
    return curves.masked_fill((offsets >= 0) & (offsets < length), torch.nan)


def few_labels(task: Task, train: Tensor, count: int, seed: int) -> Tensor:
    """Flags at `count` labelled curves among `train`, with two of each class or more."""
    known = (train & task.targets.isfinite()).nonzero()[:, 0]
    known = known[torch.randperm(len(known), generator=torch.Generator().manual_seed(seed))]
    if task.classes:
        alike = task.targets[known, None] == task.targets[known]
        known = known[(alike.tril().sum(1) > 2).byte().argsort(stable=True)]
    return torch.zeros_like(train).index_fill(0, known[:count], True)
