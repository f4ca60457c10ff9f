"""The speed of the `Denoiser` at K = 1,000 in float32, beside dense algebra."""

import torch
from torch import Tensor

from benchmarks.fitting import BANDWIDTH, RANK, sample_of
from benchmarks.timing import Row, best_time
from torchfda import BandedLowRankCovariance, Denoiser

N_POINTS, BATCH = 1000, 256


def measure(device: torch.device, quick: bool) -> list[Row]:
    """Errors are relative to the same result in float64."""
    curves = sample_of(N_POINTS, 4096).curves.to(device, torch.float32)
    model = BandedLowRankCovariance(N_POINTS, RANK, BANDWIDTH, device=device).fit(curves[:300])
    mean, factor, rough = model.mean, model.factor, model.rough_covariance()
    covariance, batch = model.covariance(), curves[:BATCH]
    gain = torch.linalg.solve(covariance.double(), factor.detach().double()).float()
    generator = torch.Generator().manual_seed(0)
    gaps = torch.rand(batch.shape, generator=generator).to(device) < 0.05
    gappy = batch.masked_fill(gaps, torch.nan)

    def by_dense_solves() -> Tensor:
        latent = []
        for curve, seen in zip(gappy - mean, ~gaps, strict=True):
            root = torch.linalg.cholesky(covariance[seen][:, seen])
            latent.append(torch.cholesky_solve(curve[seen, None], root).mT @ factor[seen])
        return mean + torch.cat(latent) @ factor.mT

    def dense_smooth() -> Tensor:
        root = torch.linalg.cholesky(factor @ factor.mT + rough)
        return mean + (batch - mean) @ torch.cholesky_solve(factor, root) @ factor.mT

    def dense_smooth_by_lu() -> Tensor:
        solved = torch.linalg.solve(factor @ factor.mT + rough, factor)
        return mean + (batch - mean) @ solved @ factor.mT

    def gradient(smooth: Tensor) -> Tensor:
        return torch.autograd.grad((smooth - batch).square().mean(), factor)[0]

    def error(result: Tensor, truth: Tensor) -> float:
        return float((result - truth).norm() / truth.norm())

    repeats = 10 if quick else 50
    layer = Denoiser(model)
    seconds, result = best_time(lambda: layer(curves), device, repeats=repeats)
    limit, _ = best_time(lambda: (gain.mT @ curves.mT).mT @ factor.mT, device, repeats=repeats)
    work, truth = "frozen Denoiser, 4,096 × 1,000", layer(curves.double())
    rows = [
        Row(
            work,
            "two thin products",
            seconds,
            limit,
            error(result, truth),
            None,
            "within 1.5 times",
        )
    ]

    seconds, result = best_time(lambda: layer(gappy), device, repeats=repeats)
    dense, found = best_time(by_dense_solves, device, repeats=2)
    errors = (error(x, layer(gappy.double())) for x in (result, found))
    work = f"Denoiser, {BATCH} curves with 5% gaps"
    rows.append(Row(work, "a dense solve per curve", seconds, dense, *errors, "20 times faster"))

    layer = Denoiser(model, trainable=True)
    seconds, result = best_time(lambda: gradient(layer(batch)), device, repeats=repeats)
    dense, found = min(
        (best_time(lambda s=s: gradient(s()), device) for s in (dense_smooth, dense_smooth_by_lu)),
        key=lambda timed: timed[0],
    )
    errors = (error(x, gradient(layer(batch.double()))) for x in (result, found))
    work = f"a step of the trainable Denoiser, {BATCH} curves"
    return [*rows, Row(work, "dense autograd", seconds, dense, *errors, "10 times faster")]
