"""Networks behind a frozen or a trained layer, on real curves with gaps and correlated noise.

python -m benchmarks.deep --data FOLDER [--seeds 6] [--parts convolutional scores]
"""

import argparse
import copy
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor, nn

from benchmarks.labelled_sets import FOLDS, Task, degraded, tasks
from benchmarks.real import straight_lines
from torchfda import BandedLowRankCovariance, Denoiser, smooth_steps

NOISE = {"phoneme:phoneme": 0.5, "tecator:fat": 0.02}  # fat shows in a faint part of the spectra
GENEROUS_RANK, FEW_SCORES = 8, 2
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


class Front(NamedTuple):
    """A way into a network: a layer to train with it, and what goes into that layer."""

    name: str
    layer: nn.Module
    inputs: Tensor
    likelihood_weight: float = 1.0
    rate: float = RATE / 10


def convolutional_fronts(curves: Tensor, train: Tensor, grid: Tensor) -> Iterator[Front]:
    plain = nn.Identity()
    yield Front(
        "zeros and a mask", plain, torch.stack([curves.nan_to_num(), curves.isnan().float()], 1)
    )
    yield Front("lines", plain, straight_lines(curves, grid))
    yield Front("Hampel, lines", plain, straight_lines(without_spikes(curves), grid))
    model = BandedLowRankCovariance(len(grid)).fit(curves[train], robust=True, progress=False)
    curves = model.despike(curves).detach()  # once, since the spikes stay where they are
    for output in ("filled", "both", "smooth"):
        yield Front(f"frozen, {output}", plain, Denoiser(model, output)(curves))
    for output in ("filled", "smooth"):
        yield Front(
            f"trainable, {output}", Denoiser(copy.deepcopy(model), output, trainable=True), curves
        )
    wider = BandedLowRankCovariance(len(grid), GENEROUS_RANK, model.bandwidth).fit(curves[train])
    yield Front(f"frozen, smooth, rank {GENEROUS_RANK}", plain, Denoiser(wider)(curves))
    yield Front(f"trainable, smooth, rank {GENEROUS_RANK}", Denoiser(wider, trainable=True), curves)


def score_fronts(curves: Tensor, train: Tensor, grid: Tensor) -> Iterator[Front]:
    model = BandedLowRankCovariance(len(grid), FEW_SCORES).fit(curves[train], progress=False)
    yield Front("frozen", nn.Identity(), Denoiser(model, "scores")(curves))
    for weight in (1, 0.01, 0):
        layer = Denoiser(copy.deepcopy(model), "scores", trainable=True)
        yield Front(f"trainable, likelihood weight {weight}", layer, curves, weight, RATE)


def held_out_error(task: Task, front: Front, linear: bool, train: Tensor, seed: int) -> float:
    """The percentage misclassified, or the RMSE."""
    torch.manual_seed(seed)
    level, unit = task.targets[train].mean(), task.targets[train].std()
    targets = (
        task.targets.long() if task.classes else ((task.targets - level) / unit).float()[:, None]
    )
    _, layer, inputs, likelihood_weight, layer_rate = front
    n_points, outputs = inputs.shape[-1], int(targets.max()) + 1 if task.classes else 1
    if linear:
        body = nn.Sequential(nn.BatchNorm1d(FEW_SCORES), nn.Linear(FEW_SCORES, outputs))
    else:
        convolutions = convolutional(inputs[0].numel() // n_points, n_points, outputs)
        body = nn.Sequential(nn.Flatten(), nn.Unflatten(1, (-1, n_points)), convolutions)
    network = nn.Sequential(layer, body)
    optimizer = torch.optim.Adam([{"params": body.parameters()}, {"params": layer.parameters()}])
    rates = [10 * RATE if linear else RATE, layer_rate]
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rates, STEPS)
    if isinstance(layer, Denoiser):
        smooth_steps(layer.model, optimizer)
    criterion = nn.CrossEntropyLoss() if task.classes else nn.MSELoss()
    for batch in train.nonzero()[torch.randint(int(train.sum()), (STEPS, BATCH)), 0]:
        optimizer.zero_grad()
        loss = criterion(network(inputs[batch]), targets[batch])
        if isinstance(layer, Denoiser) and likelihood_weight:
            loss = loss - likelihood_weight * layer.model.log_prob(inputs[batch]).mean() / n_points
        loss.backward()
        optimizer.step()
        schedule.step()
    predicted = network.eval()(inputs[~train]).detach()
    if task.classes:
        return 100 * float((predicted.argmax(1) != targets[~train]).float().mean())
    return float(unit * (predicted - targets[~train]).square().mean().sqrt())


def compare(folder: Path, name: str, part: str, seeds: int) -> pd.DataFrame:
    linear, records = part == "scores", []
    for seed in range(seeds):
        task = next(tasks(folder, name, seed // FOLDS))
        curves = degraded(task.curves, seed, noise=NOISE[name], spikes=0 if linear else 0.01)
        train = task.folds != seed % FOLDS
        curves = curves - curves[train].nanmedian(0).values
        curves = (curves / (1.48 * curves[train].abs().nanmedian())).float()
        fronts = (score_fronts if linear else convolutional_fronts)(curves, train, task.grid)
        records.append({x.name: held_out_error(task, x, linear, train, seed) for x in fronts})
    table = pd.DataFrame(records)
    # A trained layer is set beside its frozen twin, and the rest beside the best plain use.
    twins = [
        x.replace("trainable", "frozen") if "trainable" in x else "frozen, filled" for x in table
    ]
    twins = ["frozen"] * len(twins) if linear else twins
    differences = table - table[twins].to_numpy()
    columns = {"error": table.mean(), "beside": twins, "± of the difference": differences.sem()}
    return pd.DataFrame(columns).round(2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--seeds", type=int, default=6)
    parts = ["convolutional", "scores"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in arguments.parts:
        for name in NOISE:
            table = compare(arguments.data, name, part, arguments.seeds)
            print(f"\n{name}, {part}\n{table.to_string()}", flush=True)


if __name__ == "__main__":
    main()
