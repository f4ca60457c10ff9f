"""Regress daily humidity curves on scalar covariates, and draw the coefficient functions.

The model is `humidity(t) = β₀(t) + Σ xⱼ βⱼ(t) + error(t)`, with a few sines and cosines for each β.
The errors of a day are correlated, so `BandedLowRankNormal` gives the likelihood, gaps and all.
Standard errors come from the Hessian of that likelihood. They take the days as independent, which
they are not quite, so the bands are on the narrow side.
"""

import torch
from matplotlib import pyplot
from torch import Tensor

from torchfda import BandedLowRankNormal
from torchfda.datasets import load_humidity

RANK, BANDWIDTH, N_HARMONICS = 3, 4, 3
TITLES = ("an average day", "a week 10 °C warmer", "a week with 25 mm more rain")


def main() -> None:
    torch.manual_seed(0)
    humidity = load_humidity()
    # One airport, since all three share their weather. A day has the covariates of its week.
    days = humidity.curves[::3].double().reshape(-1, 24) / 10
    weather = humidity.targets[::3].double().repeat_interleave(7, dim=0)
    weather = (weather - weather.mean(0)) / torch.tensor([10, 25])
    design = torch.cat([torch.ones(len(days), 1), weather], dim=1)
    hours = torch.arange(24, dtype=torch.float64)
    angles = torch.arange(N_HARMONICS + 1)[:, None] * hours * torch.pi / 12
    basis = torch.cat([angles.cos(), angles[1:].sin()])

    weights = (
        torch.linalg.lstsq(design, days.nan_to_num(days.nanmean())).solution @ basis.pinverse()
    )
    factor, log_diagonal = 0.5 * torch.randn(24, RANK).double(), torch.full_like(hours, -2)
    band_root = 0.3 * torch.ones(BANDWIDTH + 1, 24).double()
    parameters = [x.requires_grad_() for x in (weights, factor, log_diagonal, band_root)]
    optimizer = torch.optim.LBFGS(parameters, max_iter=100, line_search_fn="strong_wolfe")

    def loss_at(weights: Tensor) -> Tensor:
        law = BandedLowRankNormal(design @ weights @ basis, factor, log_diagonal.exp(), band_root)
        return -law.log_prob(days).sum()

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = loss_at(weights) / len(days)
        loss.backward()
        return loss.detach()

    optimizer.step(closure)
    information = torch.autograd.functional.hessian(loss_at, weights).flatten(2).flatten(0, 1)
    functions = 10 * weights.detach() @ basis
    lift = 10 * torch.block_diag(*[basis] * len(weights))
    errors = (lift * torch.linalg.solve(information, lift)).sum(0).sqrt().view_as(functions)

    figure, axes = pyplot.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    for ax, title, function, error in zip(axes, TITLES, functions, errors, strict=True):
        ax.fill_between(hours, function - 1.96 * error, function + 1.96 * error, alpha=0.2)
        ax.plot(hours, function)
        ax.set(title=title, xlabel="hour", xticks=range(0, 25, 6))
        print(f"{title}: {function[5]:.1f}% at 5:00, with a standard error of {error[5]:.1f}")
    axes[0].set_ylabel("relative humidity, %")
    for ax in axes[1:]:
        ax.axhline(0, color="0.5", linewidth=0.8)
        ax.set_ylabel("change, with its 95% band")
    figure.savefig("coefficients.png")
    print("Saved the figure to coefficients.png")


if __name__ == "__main__":
    main()
