"""The speed of fitting, beside the dense published pipeline and the peers."""

import math
import re
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from sklearn.decomposition import FactorAnalysis, IncrementalPCA
from torch import Tensor

from benchmarks.peers import run_peer
from benchmarks.timing import Row, best_time
from torchfda import BandedLowRankCovariance
from torchfda.datasets import Simulation, simulate

N_CURVES, RANK, BANDWIDTH = 300, 5, 10
DENSE_TARGETS = {100: 3, 1000: 30, 4000: 100}


def sample_of(n_points: int, n_curves: int = N_CURVES, scenario: str = "D") -> Simulation:
    """The paper's curves with a little noise, and a rough part that stays within the bandwidth."""
    delta = BANDWIDTH / n_points
    return simulate(scenario, n_curves, n_points, rank=RANK, delta=delta, noise_variance=0.05)


def error_of_l(factor: Tensor | np.ndarray, sample: Simulation) -> float:
    """Against the sample covariance of the smooth curves, without forming either matrix."""
    factor = torch.as_tensor(factor).detach().cpu().double()
    rows = (sample.smooth - sample.smooth.mean(0)) / len(sample.smooth) ** 0.5
    truth = rows.mT @ torch.linalg.qr(rows @ sample.factor).Q
    size = (truth.mT @ truth).square().sum()
    distance = size - 2 * (truth.mT @ factor).square().sum() + (factor.mT @ factor).square().sum()
    return float((distance / size).sqrt())


def fit(curves: Tensor, *settings: int, refine: bool) -> Tensor:
    model = BandedLowRankCovariance(curves.shape[1], *settings, device=curves.device)
    return model.fit(curves, refine=refine, progress=False).factor


def dense_pipeline(curves: Tensor) -> Tensor:
    """An eigendecomposition to start, dense L-BFGS to the same error, and 20 steps of Dykstra's."""
    covariance = torch.cov(curves.mT, correction=0)
    in_band = torch.ones_like(covariance).triu(-BANDWIDTH).tril(BANDWIDTH)
    off_band = 1 - in_band
    values, vectors = torch.linalg.eigh(covariance)
    factor = (vectors[:, -RANK:] * values[-RANK:].sqrt()).contiguous().requires_grad_()

    def misfit() -> Tensor:
        return (off_band * (covariance - factor @ factor.mT)).square().sum()

    def closure() -> Tensor:
        factor.grad = None
        (loss := misfit() / scale).backward()
        return loss

    scale = misfit().detach()
    options = {"tolerance_grad": 0, "tolerance_change": 1e-6, "line_search_fn": "strong_wolfe"}
    torch.optim.LBFGS([factor], max_iter=2000, history_size=12, **options).step(closure)
    rough, correction = covariance - (factor @ factor.mT).detach(), 0
    for _ in range(20):
        target = in_band * rough + correction
        values, vectors = torch.linalg.eigh(target)
        rough = vectors * values.clamp_min(0) @ vectors.mT
        correction = target - rough
    return factor


def unrefined(device: torch.device, quick: bool) -> list[Row]:
    rows = []
    for n_points in list(DENSE_TARGETS)[: 2 if quick else 3]:
        sample, work = sample_of(n_points), f"fit(refine=False), K = {n_points:,}"
        curves, array = sample.curves.to(device), sample.curves.numpy()
        seconds, factor = best_time(partial(fit, curves, RANK, BANDWIDTH, refine=False), device)
        dense = best_time(partial(dense_pipeline, curves), device)
        analysis = best_time(partial(FactorAnalysis(RANK).fit, array), device)
        fpca = run_peer("fpca", "time_fpca", curves=array, rank=RANK)
        peers = {
            "dense pipeline": (*dense, f"{DENSE_TARGETS[n_points]} times faster"),
            "FactorAnalysis": (analysis[0], analysis[1].components_.T, "within 2 times"),
            "scikit-fda FPCA": (float(fpca["seconds"]), fpca["factor"], "within 2 times"),
        }
        rows += [
            Row(
                work,
                peer,
                seconds,
                time,
                error_of_l(factor, sample),
                error_of_l(found, sample),
                aim,
            )
            for peer, (time, found, aim) in peers.items()
        ]
    return rows


def automatic(device: torch.device, quick: bool) -> list[Row]:
    rows = []
    for n_points in (100,) if quick else (100, 400):
        for scenario in "AD":
            sample = sample_of(n_points, scenario=scenario)
            seconds, factor = best_time(partial(fit, sample.curves.to(device), refine=True), device)
            pace = run_peer("fpca", "time_pace", curves=sample.curves.numpy(), rank=RANK)
            errors = error_of_l(factor, sample), error_of_l(pace["factor"], sample)
            work = f"automatic fit, K = {n_points}, scenario {scenario}"
            rows.append(Row(work, "FDApy PACE", seconds, float(pace["seconds"]), *errors, "faster"))
    return rows


def streams(device: torch.device, quick: bool) -> list[Row]:
    """One pass in batches of 32, with B made ready at the end."""

    def ours(batches: tuple[Tensor, ...]) -> Tensor:
        model = BandedLowRankCovariance(batches[0].shape[1], RANK, BANDWIDTH, device=device)
        for batch in batches:
            model.partial_fit(batch)
        return model.eval().factor

    def theirs(batches: list[np.ndarray]) -> np.ndarray:
        pca = IncrementalPCA(RANK)
        for batch in batches:
            pca.partial_fit(batch)
        return pca.components_.T * np.sqrt(pca.explained_variance_)

    rows = []
    for n_points in (100, 2000 if quick else 10_000):
        sample = sample_of(n_points, 6400)
        seconds, factor = best_time(partial(ours, sample.curves.to(device).split(32)), device)
        time, found = best_time(
            partial(theirs, [b.numpy() for b in sample.curves.split(32)]), device
        )
        work = f"stream of 6,400, K = {n_points:,} ({6400 / seconds:,.0f} curves/s)"
        errors = error_of_l(factor, sample), error_of_l(found, sample)
        rows.append(Row(work, "IncrementalPCA", seconds, time, *errors, "as fast"))
    return rows


def scaling(device: torch.device, quick: bool) -> list[Row]:
    """Ten times the size, beside itself. Each fit has a process of its own, to read its memory."""

    def measure(n_points: int, n_curves: int, refine: bool) -> list[float]:
        arguments = map(str, (n_points, n_curves, int(refine), device, torch.get_num_threads()))
        command = [sys.executable, "-m", "benchmarks.fitting", *arguments]
        return [float(word) for word in subprocess.check_output(command, text=True).split()]

    rows, size = [], 1000 if quick else 10_000
    for name, refine, target in [
        ("K", False, "under 4 GB"),
        ("K", True, "at most 15 times the time, under 4 GB"),
        ("n", True, "at most 12 times the time"),
    ]:
        small, large = (
            measure(*((count, N_CURVES) if name == "K" else (168, count)), refine)
            for count in (size, 10 * size)
        )
        work = f"fit(refine={refine}), {name} = {10 * size:,} ({large[2]:.1f} GB)"
        rows.append(Row(work, f"{name} = {size:,}", large[0], small[0], large[1], small[1], target))
    return rows


def _report_one_fit(n_points: str, n_curves: str, refine: str, place: str, threads: str) -> None:
    """Print the seconds, the error, and the peak memory of the process in GB, data included."""
    torch.set_num_threads(int(threads))
    sample, device = sample_of(int(n_points), int(n_curves), "A"), torch.device(place)
    sample = replace(sample, rough=torch.empty(0), noise=torch.empty(0))  # no user would hold these
    work = partial(fit, sample.curves.to(device), RANK, BANDWIDTH, refine=refine == "1")
    seconds, factor = best_time(work, device)
    print(seconds, error_of_l(factor, sample), _peak_gigabytes())


def _peak_gigabytes() -> float:
    """Linux only. `getrusage` would count the memory of the parent process too."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 / 1e9 if found else math.nan


if __name__ == "__main__":
    _report_one_fit(*sys.argv[1:])
