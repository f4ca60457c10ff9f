"""Forecast two days of humidity, with errors that are correlated along the horizon.

A small network is trained twice: under `BandedLowRankNormal`, and under the same law with only its
diagonal. Their means are alike, but the diagonal law draws jagged paths and is far too sure of a
sum. Hours without a reading stay NaN in the targets.
"""

import itertools

import torch
from matplotlib import pyplot
from torch import Tensor, nn

from torchfda import BandedLowRankNormal
from torchfda.datasets import load_humidity

PAST, HORIZON = 24, 48
LEVEL, UNIT = 60, 20  # percent


class Forecaster(nn.Module):
    """The last day, (n, 24) -> the law of the next two."""

    def __init__(self, rank: int, bandwidth: int) -> None:
        super().__init__()
        self.loc = nn.Sequential(nn.Linear(PAST, 4), nn.Tanh(), nn.Linear(4, HORIZON))
        self.factor = nn.Parameter(0.1 * torch.randn(HORIZON, rank))
        self.log_diagonal = nn.Parameter(torch.full((HORIZON,), -3.0))
        self.band_root = nn.Parameter(torch.full((bandwidth + 1, HORIZON), 0.2))

    def forward(self, past: Tensor, smooth: float = 1.0, rough: float = 1.0) -> BandedLowRankNormal:
        return BandedLowRankNormal(
            self.loc(past.nan_to_num()),
            smooth * self.factor,
            rough**2 * self.log_diagonal.exp(),
            rough * self.band_root,
        )


def windows(weeks: Tensor) -> tuple[Tensor, Tensor]:
    """A past and a future at each midnight that has both."""
    return weeks.unfold(-1, PAST + HORIZON, 24).flatten(0, -2).split([PAST, HORIZON], dim=1)


def train(network: Forecaster, past: Tensor, future: Tensor, n_steps: int = 300) -> None:
    optimizer = torch.optim.Adam(network.parameters(), lr=0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, n_steps)
    for _ in range(n_steps):
        batch = torch.randint(len(past), (32,))
        optimizer.zero_grad()
        (-network(past[batch]).log_prob(future[batch]).mean()).backward()
        optimizer.step()
        schedule.step()
    network.requires_grad_(False)


def calibrated_scales(network: Forecaster, past: Tensor, future: Tensor) -> tuple[float, float]:
    """A trained law is too narrow for new curves, so held-out ones scale its two parts."""
    pairs = itertools.product([1, 1.15, 1.3, 1.5, 1.75], [0.9, 1, 1.1, 1.2])
    return max(pairs, key=lambda pair: network(past, *pair).log_prob(future).sum())


def main() -> None:
    torch.manual_seed(0)
    # Three airports share each week's weather, so whole weeks are held out.
    weeks = (load_humidity().curves.float().unflatten(0, (-1, 3)) - LEVEL) / UNIT
    fold = torch.arange(len(weeks)) % 5
    training, calibration, (past, future) = (
        windows(weeks[x]) for x in (fold > 1, fold == 1, fold == 0)
    )
    whole = ~future.isnan().any(1)
    shown, panels = int(whole.nonzero()[0]), {}

    for name, shape in {"diagonal": (0, 0), "rank 4, bandwidth 8": (4, 8)}.items():
        network = Forecaster(*shape)
        train(network, *training)
        scales = calibrated_scales(network, *calibration)
        law = network(past, *scales)
        loss = -law.log_prob(future).sum() / future.isfinite().sum()
        margin = 1.96 * law.covariance_matrix.sum((1, 2)).sqrt()
        covered = ((future - law.mean).sum(1).abs() < margin)[whole].float().mean()
        print(f"{name}: test loss {loss:.2f} a point; 95% intervals of the sum cover {covered:.0%}")
        panels[name] = network(past[shown], *scales)

    until_noon = future[shown].masked_fill(torch.arange(HORIZON) >= 12, torch.nan)
    panels["the same, updated at noon"] = panels["rank 4, bandwidth 8"].condition(until_noon)

    figure, axes = pyplot.subplots(1, 3, figsize=(12, 3.6), sharey=True, layout="constrained")
    hours, observed = torch.arange(-PAST, HORIZON), torch.cat([past[shown], future[shown]])
    for ax, (name, law) in zip(axes, panels.items(), strict=True):
        lower, upper = (LEVEL + UNIT * (law.mean + z * law.stddev) for z in (-1.96, 1.96))
        ax.fill_between(hours[PAST:], lower, upper, alpha=0.15, label="95% interval")
        paths = ax.plot(hours[PAST:], LEVEL + UNIT * law.sample((3,)).T, "C0", linewidth=0.8)
        paths[0].set_label("sample paths")
        ax.plot(hours, LEVEL + UNIT * observed, color="black", label="observed")
        ax.set(title=name, xlabel="hours from midnight", xticks=range(-PAST, HORIZON + 1, 12))
    axes[0].set_ylabel("relative humidity, %")
    axes[0].legend(loc="upper left", frameon=False)
    figure.savefig("forecast.png")
    print("Saved the figure to forecast.png")


if __name__ == "__main__":
    main()
