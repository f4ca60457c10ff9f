"""What repeated scans of each sample cost `fit_regression` and `fit_classifier`.

python -m benchmarks.supervised_replicates --data FOLDER [--only 'tecator*'] [--scans 3]
"""

import argparse
import warnings
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from benchmarks.labelled_sets import FOLDS, Task, degraded, few_labels, tasks
from torchfda import BandedLowRankCovariance, fit_classifier, fit_regression

SAMPLES = 40
NOISES = (0.0, 0.02, 0.2)
TASKS = ("tecator:fat", "wheat:moisture", "growth:female", "phoneme:*", "poblenou_nox:*")


def losses(task: Task, noise: float, n_scans: int, seed: int) -> Tensor:
    """The RMSE or log loss on new scans: fitted to one scan a sample, to all, and with `groups`."""
    scans = torch.stack(
        [degraded(task.curves, 100 * seed + x, noise=noise, gap=0) for x in range(n_scans)]
    )
    fit, each = fit_classifier if task.classes else fit_regression, []
    for fold in range(FOLDS):
        train = few_labels(task, task.folds != fold, SAMPLES, seed + fold)
        test = (task.folds == fold) & task.targets.isfinite()
        curves, targets = scans[:, train], task.targets[train].expand(n_scans, -1)
        model = BandedLowRankCovariance(len(task.grid), 5, 3, grid=task.grid, dtype=curves.dtype)
        model.fit(curves[0], progress=False)
        samples = torch.arange(curves.shape[1]).expand_as(targets)
        networks = (
            fit(model, curves[0], targets[0]),
            fit(model, curves, targets),
            fit(model, curves, targets, groups=samples),
        )
        truth, outputs = task.targets[test], [network(scans[0, test]) for network in networks]
        each.append(
            torch.stack([cross_entropy(x, truth.long(), reduction="none") for x in outputs])
            if task.classes
            else (torch.stack(outputs) - truth).square()
        )
    return torch.cat(each, 1).mean(1) ** (1 if task.classes else 0.5)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--only", nargs="+", default=TASKS, help="patterns of file:target")
    parser.add_argument("--scans", type=int, default=3)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for pattern in arguments.only:
        for task in tasks(arguments.data, pattern, arguments.seed):
            for noise in NOISES:
                one, untold, told = losses(task, noise, arguments.scans, arguments.seed)
                print(
                    f"{task.name}, noise {noise}: one scan {one:.3g}, all scans over that "
                    f"{untold / one:.2f}, with groups {told / one:.2f}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
