"""`fit_regression` and `fit_classifier` on real curves, beside ridge, PLS, LDA and an SVM.

python -m benchmarks.supervised --data FOLDER [--only 'tecator*'] [--seed 1]
"""

import argparse
import statistics
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from benchmarks.labelled_sets import FOLDS, Task, degraded, few_labels, tasks
from benchmarks.supervised_peers import LINEAR, fillings, predictions
from torchfda import BandedLowRankCovariance, fit_classifier, fit_regression

FEW, DRAWS = 20, 3
Errors = dict[str, float]


def errors(task: Task, curves: Tensor, seed: int) -> dict[str, Errors]:
    """By the number of labels, each method's RMSE or share misclassified, with its best filling."""
    losses: dict[str, dict[tuple[str, str], list[np.ndarray]]] = defaultdict(
        lambda: defaultdict(list)
    )
    known = task.targets.isfinite()
    for fold in range(FOLDS):
        train, test = task.folds != fold, (task.folds == fold) & known
        model = BandedLowRankCovariance(len(task.grid), grid=task.grid)
        model.fit(curves[train], progress=False)
        filled = dict(fillings(curves, train, task.grid))
        draws = [few_labels(task, train, FEW, 100 * seed + 10 * fold + x) for x in range(DRAWS)]
        for labels, rows in [*((str(FEW), rows) for rows in draws), ("all", train & known)]:
            targets = task.targets[rows]
            network = (fit_classifier if task.classes else fit_regression)(
                model, curves[rows], targets
            )
            ours = network(curves[test]).numpy()
            found = {("torchfda", ""): ours.argmax(1) if task.classes else ours}
            for filling, values in filled.items():
                arrays = values[rows].numpy(), targets.numpy(), values[test].numpy()
                found |= {(x, filling): y for x, y in predictions(*arrays, task.classes).items()}
            for key, predicted in found.items():
                misfit = predicted - task.targets[test].numpy()
                losses[labels][key].append(misfit != 0 if task.classes else misfit**2)
    best: dict[str, Errors] = defaultdict(dict)
    for labels, each in losses.items():
        for (method, _), parts in each.items():
            error = float(np.concatenate(parts).mean()) ** (1 if task.classes else 0.5)
            best[labels][method] = min(error, best[labels].get(method, np.inf))
    return best


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--only", default="*", help="a pattern of file:target")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    ratios = defaultdict(list)
    for task in tasks(arguments.data, arguments.only, arguments.seed):
        for state in ("clean", "degraded"):
            curves = task.curves if state == "clean" else degraded(task.curves, arguments.seed)
            for labels, each in errors(task, curves, arguments.seed).items():
                # One more mistake for everyone keeps a ratio finite where a peer makes none.
                spare = task.classes / len(curves)
                peer = min(error for method, error in each.items() if method in LINEAR)
                for method in ("torchfda", "SVM"):
                    ratios[state, method].append((each[method] + spare) / (peer + spare))
                listed = ", ".join(f"{method} {error:.3g}" for method, error in each.items())
                ours, svm = (ratios[state, method][-1] for method in ("torchfda", "SVM"))
                print(
                    f"{task.name}, {state}, {labels}: {ours:.2f}, SVM {svm:.2f} ({listed})",
                    flush=True,
                )
    for (state, method), values in ratios.items():
        mean = statistics.geometric_mean(values)
        print(f"{state}, {method} over the best linear peer: {mean:.2f}, worst {max(values):.2f}")


if __name__ == "__main__":
    main()
