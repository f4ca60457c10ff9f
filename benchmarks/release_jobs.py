"""The work that `benchmarks.release` times. It uses only what the first release had."""

import copy
import json
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchfda import BandedLowRankCovariance, Denoiser, project_banded_psd
from torchfda.datasets import read_curves, simulate

Case = tuple[Callable[[], Any], Callable[[Any], float]]  # some work, and the error of its result
SEEDS = range(3)


class HostReads(TorchDispatchMode):
    """Counts the operations, and those among them for which a GPU's host would have to wait."""

    WAITING = frozenset(
        {"_local_scalar_dense", "equal", "nonzero", "masked_select", "unique_consecutive"}
        | {"_unique2", "unique_dim", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd"}
    )
    operations = reads = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.overloadpacket.__name__
        by_mask = name == "index" and any(x is not None and x.dtype == torch.bool for x in args[1])
        self.operations += 1
        self.reads += name in self.WAITING or by_mask
        return func(*args, **(kwargs or {}))


class Lists(TorchFunctionMode):
    """`tolist` passes no dispatcher."""

    reads = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.reads += func is Tensor.tolist
        return func(*args, **(kwargs or {}))


def with_gaps(curves: Tensor, share: float) -> Tensor:
    chance = torch.rand(curves.shape, generator=torch.Generator().manual_seed(0))
    return curves.masked_fill(chance < share, torch.nan)


def fitted(curves: Tensor) -> BandedLowRankCovariance:
    return BandedLowRankCovariance(curves.shape[1]).fit(curves, progress=False)


def distance(estimate: Tensor, truth: Tensor) -> float:
    return float((estimate - truth).square().nanmean().sqrt())


def simulated(scenario: str, n_points: int, seeds: range = SEEDS, **options: Any) -> Iterator[Case]:
    """The error is that of the smooth part of new curves."""
    for seed in seeds:
        sample = simulate(scenario, 400, n_points, seed=seed, **options)
        train, test, truth = sample.curves[:300], sample.curves[300:], sample.smooth[300:]
        del sample
        yield (lambda x=train: fitted(x)), (lambda fit, x=test, y=truth: distance(fit(x), y))


def real(path: Path) -> Iterator[Case]:
    """One curve in six is held out, and the error is that of filling short gaps in those."""
    curves = read_curves(path).curves.double()
    held = torch.arange(len(curves)) % 6 == 0
    hidden = (torch.arange(curves.shape[1]) // 6 + torch.arange(held.sum())[:, None]) % 10 == 0
    gappy, truth = (
        curves[held].masked_fill(hidden, torch.nan),
        curves[held].where(hidden, torch.nan),
    )
    yield (lambda: fitted(curves[~held])), (lambda fit: distance(fit.impute(gappy), truth))


def layer(share: float) -> Iterator[Case]:
    sample = simulate("A", 556, 100, noise_variance=0.05, dtype=torch.float32)
    denoiser, batch = Denoiser(fitted(sample.curves[:300])), with_gaps(sample.curves[300:], share)
    denoiser(batch)
    yield (lambda: denoiser(batch)), (lambda smooth: distance(smooth, sample.smooth[300:]))


def stream(count: int, track: bool) -> Iterator[Case]:
    """A refined model of 300 curves takes `count` batches of 32."""
    sample = simulate("A", 800 + 32 * count, 100, noise_variance=0.05)
    start, test, rest = sample.curves.split([300, 500, 32 * count])
    first = fitted(start)

    def work() -> BandedLowRankCovariance:
        model = copy.deepcopy(first)
        step = Denoiser(model, track=True) if track else model.partial_fit
        for batch in rest.split(32):
            step(batch)
        return model

    yield work, lambda model: distance(model(test), sample.smooth[300:800])


def projection(bandwidth: int) -> Iterator[Case]:
    """With its gradient. The error is the distance from a projection to a tighter tolerance."""
    noise = torch.randn(2, 32, 30, 30, generator=torch.Generator().manual_seed(0))
    matrices, weights = (noise + noise.mT) / 2
    exact = project_banded_psd(matrices.double(), bandwidth, tol=1e-8)

    @torch.enable_grad()
    def work() -> Tensor:
        projected = project_banded_psd(matrices.detach().requires_grad_(), bandwidth)
        projected.backward(weights)
        return projected.detach()

    yield work, lambda projected: distance(projected, exact)


REAL = ("london_no2_weekly", "phoneme", "poblenou_nox", "gasoline", "wheat", "tecator", "cd4")
JOBS: dict[str, Callable[[], Iterator[Case]]] = {
    "automatic A": lambda: simulated("A", 100),
    "automatic D": lambda: simulated("D", 400, delta=0.1, noise_variance=0.05),
    **{name: lambda name=name: real(Path(sys.argv[2], f"{name}.csv")) for name in REAL},
    "layer": lambda: layer(0),
    "layer with gaps": lambda: layer(0.1),
    "partial_fit": lambda: stream(100, track=False),
    "tracking": lambda: stream(100, track=True),
    **{f"projection {b}": lambda b=b: projection(b) for b in (1, 3, 5, 10)},
    "long grid": lambda: simulated("A", 100_000, range(1), delta=1e-4, noise_variance=0.05),
}


@torch.no_grad()
def main() -> None:
    """Print the means over the cases. A time is the best of as many runs as fit in two seconds."""
    records = []
    for work, error_of in JOBS[sys.argv[1]]():
        times: list[float] = []
        while sum(times) < 2:
            start = time.process_time()
            result = work()
            times.append(time.process_time() - start)
        records.append({"seconds": min(times), "error": error_of(result)})
        if min(times) < 3:
            with HostReads() as counts, Lists() as lists:
                work()
            records[-1] |= {"operations": counts.operations, "reads": counts.reads + lists.reads}
    blank = dict.fromkeys(["seconds", "error", "operations", "reads"], float("nan"))
    print(json.dumps({x: statistics.mean((blank | r)[x] for r in records) for x in blank}))


if __name__ == "__main__":
    main()
