"""One small convolutional network on real curves with gaps, correlated noise and spikes.

python -m benchmarks.deep --data FOLDER [--seeds 4]
"""

import argparse
import copy
import warnings
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import torch
from torch import Tensor, nn

from benchmarks.labelled_sets import FOLDS, Task, degraded, tasks
from benchmarks.real import straight_lines
from torchfda import BandedLowRankCovariance, Denoiser

NOISE = {"phoneme:phoneme": 0.5, "tecator:fat": 0.02}  # fat shows in a faint part of the spectra
GENEROUS_RANK = 8
STEPS, BATCH, RATE = 300, 32, 0.01


def convolutional(channels: int, n_points: int, outputs: int) -> nn.Module:
    layers: list[nn.Module] = []
    for before, after in ((channels, 8), (8, 16)):
        layers += [nn.Conv1d(before, after, 7, padding=3), nn.GELU(), nn.AvgPool1d(2)]
    return nn.Sequential(
        *layers, nn.Flatten(), nn.Dropout(0.2), nn.Linear(16 * (n_points // 4), outputs)
    )


def without_spikes(curves: Tensor) -> Tensor:
    """Hampel's filter: a gap for each value five robust deviations from a running median."""
    windows = nn.functional.pad(curves, (3, 3), value=torch.nan).unfold(1, 7, 1)
    distance = (curves - windows.nanmedian(2).values).abs()
    return curves.masked_fill(distance > 5 * 1.48 * distance[distance > 0].median(), torch.nan)


def fronts(curves: Tensor, train: Tensor, grid: Tensor) -> Iterator[tuple[str, nn.Module, Tensor]]:
    """Each way into the network: a layer to train with it, and what goes into that layer."""
    plain = nn.Identity()
    yield "zeros and a mask", plain, torch.stack([curves.nan_to_num(), curves.isnan().float()], 1)
    yield "lines", plain, straight_lines(curves, grid)
    yield "Hampel, lines", plain, straight_lines(without_spikes(curves), grid)
    model = BandedLowRankCovariance(len(grid)).fit(curves[train], robust=True, progress=False)
    curves = model.despike(curves).detach()  # once, since the spikes stay where they are
    for output in ("filled", "both", "smooth"):
        yield f"frozen, {output}", plain, Denoiser(model, output)(curves)
    for output in ("filled", "smooth"):
        yield f"trainable, {output}", Denoiser(copy.deepcopy(model), output, trainable=True), curves
    wider = BandedLowRankCovariance(len(grid), GENEROUS_RANK, model.bandwidth).fit(curves[train])
    yield f"frozen, smooth, rank {GENEROUS_RANK}", plain, Denoiser(wider)(curves)
    yield f"trainable, smooth, rank {GENEROUS_RANK}", Denoiser(wider, trainable=True), curves


def held_out_error(task: Task, front: nn.Module, inputs: Tensor, train: Tensor, seed: int) -> float:
    """The percentage misclassified, or the RMSE."""
    torch.manual_seed(seed)
    level, unit = task.targets[train].mean(), task.targets[train].std()
    targets = (
        task.targets.long() if task.classes else ((task.targets - level) / unit).float()[:, None]
    )
    n_points, outputs = inputs.shape[-1], int(targets.max()) + 1 if task.classes else 1
    body = convolutional(inputs[0].numel() // n_points, n_points, outputs)
    network = nn.Sequential(front, nn.Flatten(), nn.Unflatten(1, (-1, n_points)), body)
    # At the network's own rate, C overfits.
    groups = [{"params": body.parameters()}, {"params": front.parameters()}]
    optimizer = torch.optim.Adam(groups)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, [RATE, RATE / 10], STEPS)
    loss = nn.CrossEntropyLoss() if task.classes else nn.MSELoss()
    for batch in train.nonzero()[torch.randint(int(train.sum()), (STEPS, BATCH)), 0]:
        optimizer.zero_grad()
        loss(network(inputs[batch]), targets[batch]).backward()
        optimizer.step()
        schedule.step()
    predicted = network.eval()(inputs[~train]).detach()
    if task.classes:
        return 100 * float((predicted.argmax(1) != targets[~train]).float().mean())
    return float(unit * (predicted - targets[~train]).square().mean().sqrt())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--seeds", type=int, default=6)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name, noise in NOISE.items():
        records = []
        for seed in range(arguments.seeds):
            task = next(tasks(arguments.data, name, seed // FOLDS))
            curves, train = (
                degraded(task.curves, seed, noise=noise, spikes=0.01),
                task.folds != seed % FOLDS,
            )
            curves = curves - curves[train].nanmedian(0).values
            curves = (curves / (1.48 * curves[train].abs().nanmedian())).float()
            ways = fronts(curves, train, task.grid)
            records.append({way: held_out_error(task, *front, train, seed) for way, *front in ways})
        table = pd.DataFrame(records)
        gains = table.sub(table["frozen, filled"], axis=0)
        summary = {"error": table.mean(), "± of the difference from frozen, filled": gains.sem()}
        print(f"\n{name}\n{pd.DataFrame(summary).round(2)}", flush=True)


if __name__ == "__main__":
    main()
