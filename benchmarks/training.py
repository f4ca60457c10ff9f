"""The error of a model that is trained by gradients, over that of `fit`, on scenarios A to I.

python -m benchmarks.training [--seeds 1] [--plain]
"""

import argparse
import copy
import warnings
from collections.abc import Callable

import pandas as pd
import torch
from torch import Tensor, nn

from torchfda import BandedLowRankCovariance, Denoiser, smooth_steps
from torchfda.datasets import simulate

N_TRAINING, N_POINTS, RANK, NOISE = 300, 100, 3, 0.05


def descend(optimizer: torch.optim.Optimizer, loss: Callable[[], Tensor], steps: int) -> None:
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()


def error_ratios(scenario: str, seed: int, smooth: bool) -> dict[str, float]:
    """The squared error of the smooth part of new curves, after each way to train."""
    options = {"rank": RANK, "noise_variance": NOISE, "seed": seed, "dtype": torch.float32}
    sample = simulate(scenario, 3 * N_TRAINING, N_POINTS, **options)
    curves, targets = sample.curves[:N_TRAINING], sample.smooth[:N_TRAINING, :50].mean(1, True)

    @torch.no_grad()
    def error(model: BandedLowRankCovariance) -> float:
        return float((model(sample.curves) - sample.smooth)[N_TRAINING:].square().mean())

    def adam(module: nn.Module, rate: float) -> torch.optim.Optimizer:
        optimizer = torch.optim.Adam(module.parameters(), rate)
        if smooth:
            smooth_steps(model, optimizer)
        return optimizer

    model = BandedLowRankCovariance(N_POINTS, RANK, sample.bandwidth)
    fitted = copy.deepcopy(model).fit(curves)
    descend(adam(model, 0.05), lambda: model.loss(curves), 400)
    errors = {"own loop": error(model.fit_rough(curves))}

    torch.manual_seed(seed)
    model = copy.deepcopy(fitted)
    network = nn.Sequential(Denoiser(model, "scores", trainable=True), nn.Linear(RANK, 1))

    def joint_loss() -> Tensor:
        task = (network(curves) - targets).square().mean()
        return task - model.log_prob(curves).mean() / N_POINTS

    optimizer = adam(network, 0.01)
    for name, steps in (("end to end, 20 steps", 20), ("200 steps", 180)):
        descend(optimizer, joint_loss, steps)
        errors[name] = error(model)
    errors["then fit_rough"] = error(model.fit_rough(curves))
    return {name: value / error(fitted) for name, value in errors.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--plain", action="store_true", help="leave out the smooth steps")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = {
        (scenario, seed): error_ratios(scenario, seed, not arguments.plain)
        for scenario in "ABCDEFGHI"
        for seed in range(10, 10 + arguments.seeds)
    }
    table = pd.DataFrame(rows).T
    print(pd.concat([table.groupby(level=0).mean(), table.agg(["mean", "max"])]).round(2))


if __name__ == "__main__":
    main()
