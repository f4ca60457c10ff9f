"""Simulated regression behind the denoiser, beside ridge and principal-component regression.

python -m benchmarks.regression
"""

import argparse
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.linear_model import RidgeCV
from torch import Tensor
from tqdm import tqdm

from torchfda import BandedLowRankCovariance, Denoiser, FunctionalLinear, fit_regression
from torchfda.datasets import simulate

N_CURVES, N_LABELS, N_TEST = 300, 30, 1000
Record = dict[str, Any]


def fit_head(model: BandedLowRankCovariance, inputs: Tensor, targets: Tensor) -> FunctionalLinear:
    """A head on (n, K) or (n, channels, K), fitted to (n, m) targets with NaN for no label."""
    channels = inputs.shape[1] if inputs.ndim == 3 else None
    head = FunctionalLinear(
        model.n_points, targets.shape[1], channels=channels, grid=model.grid, dtype=inputs.dtype
    )
    return head.fit(inputs, targets)


def fit_denoiser(curves: Tensor, grid: Tensor | None) -> BandedLowRankCovariance:
    model = BandedLowRankCovariance(curves.shape[1], grid=grid, dtype=curves.dtype)
    return model.fit(curves, progress=False)


def ridge_penalties(curves: Tensor) -> np.ndarray:
    return float(curves.var(0).sum()) * len(curves) * np.logspace(-10, 1, 45)


def principal_component_slope(curves: Tensor, targets: Tensor) -> Tensor:
    """Components from all curves; their number by leave-one-out over the first, labelled ones."""
    directions = torch.linalg.svd(curves - curves.mean(0), full_matrices=False).Vh
    candidates = []
    for count in range(1, len(targets) // 2):
        scores = curves[: len(targets)] @ directions[:count].T
        design = torch.column_stack([torch.ones_like(targets), scores])
        solver = design.pinverse()
        hat = design @ solver
        error = ((targets - hat @ targets) / (1 - hat.diagonal())).square().sum()
        candidates.append((float(error), (solver @ targets)[1:] @ directions[:count]))
    return min(candidates, key=lambda candidate: candidate[0])[1]


def few_labels(scenario: str, seed: int) -> Iterator[Record]:
    """A response ∫ β Y of variance 1, plus noise. Excess error is the distance to E[y | X]."""
    data = simulate(scenario, N_CURVES + N_TEST, regime=2, noise_variance=0.05, seed=seed)
    train, test = data.curves.split([N_CURVES, N_TEST])
    labelled, n_points = train[:N_LABELS], len(data.grid)
    model = fit_denoiser(train, None)
    best_smooth = test @ torch.linalg.solve(data.covariance(), data.smooth_covariance())
    errors = torch.randn(N_LABELS, generator=torch.Generator().manual_seed(seed)).double()
    weights = {"flat": torch.ones_like(data.eigenvalues), "balanced": data.eigenvalues.rsqrt()}

    for (shape, weight), noise in product(weights.items(), (0.1, 0.5)):
        slope = weight @ data.eigenfunctions / (weight.square() @ data.eigenvalues).sqrt()
        targets = data.smooth[:N_LABELS] @ slope / n_points + noise * errors
        ridge = RidgeCV(ridge_penalties(labelled)).fit(labelled.numpy(), targets.numpy())
        behind = fit_head(model, model(labelled), targets[:, None])
        alone = fit_head(model, labelled, targets[:, None])
        averaged = fit_regression(model, labelled, targets)
        fits = {
            "fit_regression": (averaged(test), slope * torch.nan),  # it has no slope
            "layer + head": (behind(model(test))[:, 0], behind.coefficient()[0]),
            "head alone": (alone(test)[:, 0], alone.coefficient()[0]),
        }
        for name, line in {
            "ridge": torch.from_numpy(ridge.coef_),
            "PCR": principal_component_slope(train, targets),
        }.items():
            fits[name] = ((test - labelled.mean(0)) @ line + targets.mean(), line * n_points)
        for method, (predictions, estimate) in fits.items():
            yield {
                "scenario": scenario,
                "response": f"{shape}, noise {noise}",
                "method": method,
                "excess": float((predictions - best_smooth @ slope / n_points).square().mean()),
                "slope": float((estimate - slope).norm() / slope.norm()),
            }


def rough_signal(scenario: str, seed: int) -> Record:
    """Held-out R² for a response that is a local average of the rough part, with 300 labels."""
    data = simulate(scenario, N_CURVES + N_TEST, noise_variance=0.05, seed=seed)
    signal = data.rough @ torch.exp(-((data.grid[:, None] - 0.625) / 0.03).square() / 2)
    errors = torch.randn(signal.shape, generator=torch.Generator().manual_seed(seed))
    targets, truth = (signal / signal.std() + 0.3 * errors).split([N_CURVES, N_TEST])
    train, test = data.curves.split([N_CURVES, N_TEST])
    model = fit_denoiser(train, None)
    layers = {output: Denoiser(model, output) for output in ("smooth", "both")}
    record: Record = {"scenario": scenario}
    for name, layer in (layers | {"head alone": torch.nn.Identity()}).items():
        head = fit_head(model, layer(train), targets)
        record[name] = float(1 - (head(layer(test)) - truth).square().mean() / truth.var())
        if name == "both":
            peak = head.coefficient()[0, 1].argmax()
            record["peak of rough β (0.625)"] = float(data.grid[peak])
    errors = fit_regression(model, train, targets)(test) - truth
    return record | {"fit_regression": float(1 - errors.square().mean() / truth.var())}


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.to_string(float_format='{:.3g}'.format)}")


def simulated(replications: int) -> None:
    samples = list(enumerate("ABCDEFGHI" * replications))
    results = pd.DataFrame(
        record for seed, scenario in tqdm(samples) for record in few_labels(scenario, seed)
    )
    for measure in ("excess", "slope"):
        logs = results.assign(log=np.log(results[measure]))
        table = np.exp(logs.pivot_table("log", "response", "method", sort=False))
        table["layer / best peer"] = table["layer + head"] / table[["ridge", "PCR"]].min(axis=1)
        show(f"{N_LABELS} labels for {N_CURVES} curves: {measure} error, geometric mean", table)
    table = np.exp(
        np.log(results["excess"]).groupby([results["method"], results["scenario"]]).mean()
    )
    ratios = table["layer + head"] / np.minimum(table["ridge"], table["PCR"])
    show("Excess error over the best peer's, by scenario", ratios.to_frame("ratio").T)
    rough = pd.DataFrame(rough_signal(scenario, seed) for seed, scenario in enumerate("ADG"))
    show("Signal in the rough part: held-out R²", rough.set_index("scenario"))


@torch.no_grad()
def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=3, help="samples of each scenario")
    simulated(parser.parse_args(argv).replications)


if __name__ == "__main__":
    main()
