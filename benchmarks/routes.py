"""Why a job has more than one route: each is timed beside the others, on work that people have.

A route stays only while it is at least twice as fast as the next somewhere. Run
`python -m benchmarks.routes`, which takes half a minute. Times are of the CPU, on one thread.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from torchfda._gaussian import RoughCovariance, condition_traceable, log_density
from torchfda._gaussian.conditioning import condition_by
from torchfda._gaussian.restriction import FewGaps, FewSeen, MaskedBand, NoGaps, Restriction
from torchfda._linalg import (
    BandCholesky,
    add_diagonal,
    approximate_projection,
    square_of_lower,
    to_band,
)
from torchfda._linalg.lapack import LapackBandCholesky
from torchfda._linalg.projection import dense, interior
from torchfda._linalg.projection.cone import typical_eigenvalue
from torchfda._linalg.tridiagonal import CyclicTridiagonal, LapackTridiagonal

Contest = tuple[str, dict[str, Callable[[], object]]]
normal = partial(torch.randn, dtype=torch.float64)

GAP_ROUTES: dict[type[Restriction], Callable[[Tensor, Tensor], Restriction]] = {
    NoGaps: lambda band, missing: NoGaps(RoughCovariance(band)),
    FewGaps: lambda band, missing: FewGaps(RoughCovariance(band), missing, _most(missing)),
    FewSeen: lambda band, missing: FewSeen(band, missing, _most(~missing)),
    MaskedBand: MaskedBand,
}


def gaps() -> Iterator[Contest]:
    """Conditioning curves on their seen values."""

    def fill(route: type[Restriction], band: Tensor, missing: Tensor) -> object:
        factor, centred = band[:4].mT, (~missing).to(band)
        return condition_by(GAP_ROUTES[route](band, missing), factor, centred, missing, fill=True)

    for n_curves, n_points, bandwidth, share, routes in [
        (300, 168, 24, 0, [NoGaps, MaskedBand]),
        (300, 168, 24, 0.04, [FewGaps, FewSeen, MaskedBand]),
        (366, 61, 5, 0.92, [FewGaps, FewSeen, MaskedBand]),
        (16, 1000, 8, 0.5, [FewGaps, FewSeen, MaskedBand]),
    ]:
        inputs = _band(bandwidth, n_points), torch.rand(n_curves, n_points) < share
        name = f"conditioning {n_curves} × {n_points}, bandwidth {bandwidth}, {share:.0%} missing"
        yield name, {route.__name__: partial(fill, route, *inputs) for route in routes}


def gradients() -> Iterator[Contest]:
    """The log-density and its gradient in the band."""
    band, factor = _band(8, 1000).requires_grad_(), normal(1000, 3)
    missing = torch.rand(64, 1000) < 0.05
    inputs = factor, band, normal(64, 1000) * ~missing, missing
    ways = {
        "closed form": lambda: log_density(*inputs).sum().backward(),
        "autograd": lambda: condition_traceable(*inputs).log_prob.sum().backward(),
    }
    yield "log-density and gradient, 64 × 1000, bandwidth 8, 5% missing", ways


def factorisations() -> Iterator[Contest]:
    """Only cyclic reduction runs on other devices, and under autograd."""
    band, columns = _band(8, 1000), normal(1000, 5)
    kinds = {"LAPACK": LapackBandCholesky, "cyclic reduction": BandCholesky}
    ways = {name: lambda kind=kind: kind(band).solve(columns) for name, kind in kinds.items()}
    yield "banded solve, K = 1000, bandwidth 8", ways
    roots, links = normal(1, 100, 11, 22), normal(1, 99, 11).square()
    blocks = roots @ roots.mT
    ways = {
        kind.__name__: lambda kind=kind: kind(blocks, links).solve(blocks[..., 0])
        for kind in (LapackTridiagonal, CyclicTridiagonal)
    }
    yield "block-tridiagonal solve, 100 blocks of 11", ways


def projections() -> Iterator[Contest]:
    """A fit needs three digits of one projection, and `project_banded_psd` six of a batch."""
    for count, n_points, bandwidth in [(32, 30, 3), (8, 30, 18)]:
        bands = to_band(normal(count, n_points, n_points), bandwidth)
        bands /= typical_eigenvalue(bands)
        ways = {"interior point": interior.solve, "semismooth Newton": dense.solve}
        name = f"projecting {count} × {n_points} × {n_points}, bandwidth {bandwidth}"
        yield name, {way: partial(solve, bands, 1e-6) for way, solve in ways.items()}
    band = add_diagonal(_band(10, 1000), -3.0)
    band /= typical_eigenvalue(band)
    ways = {
        "gradient descent": partial(approximate_projection, band),
        "interior point": partial(interior.solve, band[None], 1e-3),
    }
    yield "projecting to three digits, K = 1000, bandwidth 10", ways


def cpu_times(ways: dict[str, Callable[[], object]], budget: float = 1.0) -> dict[str, float]:
    """The least time of each way, from rounds that run them in turn until `budget` is spent."""
    times, stop = dict.fromkeys(ways, torch.inf), time.process_time() + budget
    rounds = 0
    while (rounds := rounds + 1) <= 2 or time.process_time() < stop:
        for name, way in ways.items():
            start = time.process_time()
            way()
            times[name] = min(times[name], time.process_time() - start)
    return times


def _band(bandwidth: int, n_points: int) -> Tensor:
    return add_diagonal(square_of_lower(normal(bandwidth + 1, n_points)), 1.0)


def _most(flags: Tensor) -> int:
    return int(flags.sum(1).max())


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    for contests in (gaps, gradients, factorisations, projections):
        for name, ways in contests():
            (winner, best), *rest = sorted(cpu_times(ways, 0.5).items(), key=lambda item: item[1])
            others = ", ".join(f"{way} × {seconds / best:.1f}" for way, seconds in rest)
            print(f"{name}: {winner} {1000 * best:.2g} ms; {others}", flush=True)


if __name__ == "__main__":
    main()
