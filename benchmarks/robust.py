"""Spikes and foreign curves, few curves, and the honesty of p-values and bands, on simulations.

python -m benchmarks.robust [--seed S]
"""

import argparse
import math
import statistics
import warnings

import torch
from scipy import stats
from torch import Tensor

from torchfda import BandedLowRankCovariance, ModelMismatchWarning
from torchfda.datasets import simulate

N_CURVES = 300


def fit(curves: Tensor, robust: bool = False) -> BandedLowRankCovariance:
    return BandedLowRankCovariance(curves.shape[1]).fit(curves, robust=robust, progress=False)


def with_spikes(curves: Tensor) -> Tensor:
    """Ten standard deviations, up or down, at 1% of the points."""
    signs = torch.randn_like(curves).sign() * (torch.rand_like(curves) < 0.01)
    return curves + 10 * curves.std() * signs


def contaminated(curves: Tensor) -> Tensor:
    """Spikes, random walks in place of 5% of the curves, and one -999."""
    dirty, count = with_spikes(curves), len(curves) // 20
    walks = torch.randn_like(curves[:count]).cumsum(1)
    dirty[:count] = walks * curves.std() / walks.std()
    dirty[-1, curves.shape[1] // 3] = -999
    return dirty


def one_scenario(scenario: str, seed: int) -> dict[str, float]:
    torch.manual_seed(seed)
    options = {"regime": 1 + seed % 2, "delta": 0.1, "noise_variance": 0.05, "seed": seed}
    sample = simulate(scenario, 3 * N_CURVES, **options)
    train, test, truth = (
        sample.curves[:N_CURVES],
        sample.curves[N_CURVES:],
        sample.smooth[N_CURVES:],
    )
    clean, dirty, spiky = fit(train), contaminated(train), with_spikes(test)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelMismatchWarning)
        plain = fit(dirty)
    predictions = {
        "dirty training curves, plain fit": plain(test),
        "dirty training curves, robust=True": fit(dirty, robust=True)(test),
        "clean training curves, robust=True": fit(train, robust=True)(test),
        "spikes in new curves": clean(spiky),
        "spikes in new curves, despiked": clean(clean.despike(spiky)),
    }
    unit = (clean(test) - truth).square().sum()
    results = {
        f"{name}: error over a clean fit's": float((x - truth).square().sum() / unit)
        for name, x in predictions.items()
    }
    for name, p_values in zip(("smooth", "rough"), clean.outliers(test), strict=False):
        results[f"clean curves: {name} p-values below 0.05"] = float(
            (p_values < 0.05).double().mean()
        )
        results[f"clean curves: their distance from uniform ({name})"] = stats.kstest(
            p_values, "uniform"
        ).statistic
    parts = fit(train[:15]).separate(test)
    covered = (parts.smooth - truth).abs() < 1.96 * parts.smooth_std
    results["15 curves: coverage of the smooth part"] = float(covered.double().mean())

    angles = 2 * math.pi * torch.linspace(0, 1, 1000, dtype=torch.float64)
    smooth = torch.randn(110, 2, dtype=torch.float64) @ torch.stack(
        [angles.sin(), (2 * angles).sin() / 2]
    )
    curves = smooth + torch.randn_like(smooth) / 2
    model = fit(curves[:10])
    results["10 curves of 1,000 points: rank, truly 2"] = model.rank
    error = (model(curves) - smooth)[10:].square().mean()
    return results | {"10 curves of 1,000 points: error over the noise variance": 4 * float(error)}


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", default="ABCDEFGHI")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    rows = [
        one_scenario(s, seed) for seed, s in enumerate(arguments.scenarios, 1000 * arguments.seed)
    ]
    print(f"{'':64}   median    least     most")
    for name in rows[0]:
        values = [row[name] for row in rows]
        print(f"{name:64}", *(f"{f(values):8.3f}" for f in (statistics.median, min, max)))


if __name__ == "__main__":
    main()
