"""`BandedLowRankNormal` beside torch's diagonal, low-rank and dense laws.

python -m benchmarks.distribution                  # the time of a training step
python -m benchmarks.distribution --data FOLDER    # and forecasts of four real logs

Each log is cut in time into 60% for training, 20% for calibration and 20% for testing. One linear
forecaster, fitted by ridge regression, serves all laws, and forecasts once a day. A law is fitted
to its training errors by maximum likelihood, and then scaled as a whole to the calibration errors.
These also choose how far the dense covariance is shrunk. Torch's laws take no NaN, so the gaps of
a log are filled by straight lines.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Distribution, LowRankMultivariateNormal, MultivariateNormal

from benchmarks.routes import cpu_times
from torchfda import BandedLowRankNormal

RANK, BANDWIDTH = 4, 8
N_DAYS, N_PAST = 730, 168
SHRINKAGES = (1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3)


def dense_law(loc: Tensor, factor: Tensor, diagonal: Tensor, root: Tensor) -> Distribution:
    """The same law, with its covariance formed by dense products."""
    size = root.shape[-1]
    columns = torch.arange(size).expand_as(root)
    rows = columns + torch.arange(len(root))[:, None]
    lower = root.new_zeros(size + len(root), size).index_put((rows, columns), root)[:size]
    covariance = torch.addmm(diagonal.diag(), factor, factor.T) + lower @ lower.T
    return MultivariateNormal(loc, covariance, validate_args=False)  # which would factor 64 copies


def speed(n_points: int, batch: tuple[int, ...], share: float) -> str:
    """A step builds the law of 64 curves, and takes `log_prob` and its gradient, in float32."""
    shapes = (64, n_points), (*batch, n_points, 3), (*batch, n_points), (*batch, 9, n_points)
    given = [(0.1 + torch.rand(shape)).requires_grad_() for shape in shapes]
    curves = torch.randn(64, n_points)
    gappy = curves.masked_fill(torch.rand_like(curves) < share, torch.nan)
    ways = {
        "ours": lambda: BandedLowRankNormal(*given).log_prob(gappy),
        "low-rank": lambda: LowRankMultivariateNormal(*given[:3]).log_prob(curves),
    }
    if not batch and n_points <= 1000:
        ways["dense"] = lambda: dense_law(*given).log_prob(curves)
    times = cpu_times({name: lambda way=way: way().mean().backward() for name, way in ways.items()})
    ours = times["ours"]
    dense = f"{times['dense'] / ours:.1f}" if "dense" in times else ""
    return (
        f"| {n_points:,} | {'for each curve' if batch else 'shared'} | {share:.0%} | "
        f"{1000 * ours:.0f} | {ours / times['low-rank']:.1f} | {dense} |"
    )


def logs(folder: Path) -> Iterator[tuple[str, Tensor, int]]:
    """Two years of each series, and its steps in a day."""
    beijing = pd.read_csv(folder / "beijing_log.csv")
    for name, series, day in [
        ("transformer oil", pd.read_csv(folder / "ETTh1.csv")["OT"], 24),
        ("demand", pd.read_csv(folder / "adelaide_demand.csv").stack(), 48),
        ("PM2.5", beijing["pm25"], 24),
        ("temperature", beijing["temperature"], 24),
    ]:
        values = pd.Series(series.to_numpy(float)).interpolate(limit_direction="both")
        yield name, torch.tensor(values.to_numpy())[-N_DAYS * day :], day


def forecast_errors(series: Tensor, day: int, horizon: int) -> list[Tensor]:
    """The errors of daily forecasts, (n, horizon), in each of the three periods."""
    periods = series.tensor_split([len(series) * 3 // 5, len(series) * 4 // 5])
    level, unit = periods[0].mean(), periods[0].std()
    windows = [((part - level) / unit).unfold(0, N_PAST + horizon, 1) for part in periods]
    past, future = windows[0].split([N_PAST, horizon], dim=1)
    weights = torch.linalg.solve(past.T @ past + torch.eye(N_PAST), past.T @ future)
    return [part[::day, N_PAST:] - part[::day, :N_PAST] @ weights for part in windows]


def maximum_likelihood(errors: Tensor, rank: int, bandwidth: int | None) -> Tensor:
    """The covariance of the best law of that shape, by L-BFGS from principal components."""
    size, unit = errors.shape[1], errors.std()
    _, values, vectors = torch.linalg.svd(errors / unit / len(errors) ** 0.5, full_matrices=False)
    rows = values[:, None] * vectors  # fewer rows with the same second moments
    rest = rows[rank:].square().sum(0)
    free = [rows[:rank].T, (rest / 4).log()]
    if bandwidth is not None:
        free.append(0.5 ** torch.arange(1, bandwidth + 2)[:, None] * rest.sqrt())
    free = [x.contiguous().clone().requires_grad_() for x in free]
    kind = LowRankMultivariateNormal if bandwidth is None else BandedLowRankNormal
    optimizer = torch.optim.LBFGS(
        free, max_iter=200, history_size=20, line_search_fn="strong_wolfe"
    )

    def law() -> Distribution:
        return kind(errors.new_zeros(size), free[0], free[1].exp() + 1e-6, *free[2:])

    def loss() -> Tensor:
        optimizer.zero_grad()
        value = -law().log_prob(rows * len(rows) ** 0.5).mean()
        value.backward()
        return value.detach()

    optimizer.step(loss)
    return law().covariance_matrix.detach() * unit**2


def calibrated(covariance: Tensor, errors: Tensor) -> Tensor:
    return covariance * (errors * torch.linalg.solve(covariance, errors.T).T).mean()


def loss_of(covariance: Tensor, errors: Tensor) -> float:
    """The negative log-likelihood for each point."""
    law = MultivariateNormal(errors.new_zeros(len(covariance)), covariance)
    return -float(law.log_prob(errors).mean()) / len(covariance)


def forecasts(name: str, training: Tensor, calibration: Tensor, test: Tensor) -> Iterator[str]:
    """A row for each law. Rank 13 has as many parameters as rank 4 with the band."""
    sample = training.T @ training / len(training)
    diagonal, fit = sample.diag().diag(), partial(maximum_likelihood, training)
    laws: dict[str, Callable[[], Tensor]] = {
        "diagonal": lambda: diagonal,
        f"rank {RANK}": partial(fit, RANK, None),
        f"rank {RANK + BANDWIDTH + 1}": partial(fit, RANK + BANDWIDTH + 1, None),
        f"rank {RANK}, bandwidth {BANDWIDTH}": partial(fit, RANK, BANDWIDTH),
        "dense": lambda: min(
            (sample.lerp(diagonal, weight) for weight in SHRINKAGES),
            key=lambda matrix: loss_of(calibrated(matrix, calibration), calibration),
        ),
    }
    for law, make in laws.items():
        fitted = make()
        covariance = calibrated(fitted, calibration)
        points = (test.abs() < 1.96 * covariance.diag().sqrt()).double().mean()
        sums = (test.sum(1).abs() < 1.96 * covariance.sum().sqrt()).double().mean()
        yield (
            f"| {name} | {test.shape[1]} | {law} | {loss_of(fitted, training):.2f} | "
            f"{loss_of(covariance, test):.2f} | {points:.0%} | {sums:.0%} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of the real logs")
    parser.add_argument("--horizons", type=int, nargs="+", default=[48, 336])
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    print("| K | covariance | missing | ms | times as long as low-rank | times as fast as dense |")
    for case in [
        (1000, (), 0),
        (10_000, (), 0),
        (1000, (), 0.05),
        (1000, (64,), 0),
        (48, (64,), 0),
    ]:
        print(speed(*case), flush=True)
    if arguments.data:
        print("\n| log | horizon | law | training loss | test loss | 95%, points | 95%, sum |")
        for horizon in arguments.horizons:
            for name, series, day in logs(arguments.data):
                print(
                    *forecasts(name, *forecast_errors(series, day, horizon)), sep="\n", flush=True
                )


if __name__ == "__main__":
    main()
