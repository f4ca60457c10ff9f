"""Send each matrix of a batch to the cheapest solver that settles it."""

from collections.abc import Iterator
from enum import IntEnum

import torch
from torch import Tensor
from torch.linalg import cholesky_ex

from torchfda._linalg.band import add_diagonal, block_pattern, pad, principal_blocks, to_dense
from torchfda._linalg.projection import dense, interior
from torchfda._linalg.projection.cone import Projected, small_shifts, typical_eigenvalue
from torchfda._linalg.resources import check_memory, within_memory

_FEWEST_DENSE_STEPS = 8  # what an easy matrix takes
_DENSE_STEPS_FOR_B_NULL_VECTORS = 11  # by timings from 20 to 300 points
_SAMPLE = 8  # matrices that choose the solver for their batch, since a split batch is slow
_MOST_POINTS_AT_KINKS = 200
_NUMBERS_AT_ONCE = 2**24


class Route(IntEnum):
    """How a matrix was projected, and so how it is differentiated."""

    UNCHANGED = 0
    ZERO = 1
    DENSE = 2
    INTERIOR = 3


# A route, the matrices that may take it (all, or (B,) flags), a tolerance, and the most steps.
_Attempt = tuple[Route, Tensor | bool, float, int]
# Each offers `memory`, `solve` and `differentiate`, for bands (B, b + 1, K) of unit scale.
SOLVERS = {Route.DENSE: dense, Route.INTERIOR: interior}


def check_size(n_points: int, bandwidth: int) -> None:
    """Refuse a problem that neither solver has the memory for."""
    check_memory(
        min(solver.memory(n_points, bandwidth) for solver in SOLVERS.values()),
        f"Projecting onto a bandwidth of {bandwidth:,} on {n_points:,} points",
        "Use a narrower band, or average neighbouring points into a coarser grid. To keep a "
        "learned matrix banded and PSD at this size, write it as G Gᵀ with G lower banded.",
    )


def project(bands: Tensor, tol: float, block: int = 1) -> tuple[Projected, Tensor]:
    """The projections of bands (B, b + 1, K), and the route that each took, (B,).

    With `block` above 1, they are bands of square blocks with zeros in the rest of their storage.
    """
    bandwidth, n_points = bands.shape[1] - 1, bands.shape[2]
    states = bands.new_zeros(len(bands), 0)
    if n_points == 1:
        routes = torch.where(bands.flatten() >= 0, Route.UNCHANGED.value, Route.ZERO.value)
        return Projected(bands.clamp(min=0), bands.new_zeros(len(bands)), states), routes
    scale = typical_eigenvalue(bands)
    scaled = bands / scale
    errors = small_shifts(scaled, limit=min(tol, 1e-6) / 2)
    unchanged = errors.isfinite()
    result = add_diagonal(bands, errors[:, None, None] * scale)
    routes = torch.where(unchanged, Route.UNCHANGED.value, Route.ZERO.value)
    if unchanged.all():
        return Projected(result, errors, states), routes
    result.masked_fill_(~unchanged[:, None, None], 0)
    errors.masked_fill_(~unchanged & _project_to_zero(scaled), 0)

    for route, eligible, goal, max_steps in _plan(scaled, errors > tol, tol, block):
        for items in _chunks((errors > tol) & eligible, route, n_points, bandwidth):
            found = SOLVERS[route].solve(scaled[items], goal, max_steps, block)
            better = found.error < errors[items]
            items, size = items[better], found.state.shape[1]
            states = pad(states, (0, size - states.shape[1])) if size > states.shape[1] else states
            result[items], errors[items] = found.band[better] * scale[items], found.error[better]
            states[items, :size], routes[items] = found.state[better], route
    return Projected(result, errors, states), routes


def differentiate(routes: Tensor, states: Tensor, directions: Tensor, block: int = 1) -> Tensor:
    """How the projections change when the bands move along `directions`, (B, b + 1, K)."""
    bandwidth, n_points = directions.shape[1] - 1, directions.shape[2]
    changes = directions.masked_fill((routes == Route.ZERO)[:, None, None], 0)
    for route, solver in SOLVERS.items():
        for items in _chunks(routes == route, route, n_points, bandwidth):
            changes[items] = solver.differentiate(states[items], directions[items], block)
    return changes


def _plan(bands: Tensor, pending: Tensor, tol: float, block: int) -> Iterator[_Attempt]:
    """The solvers to try in turn. The dense one can stall; the interior point always converges."""
    size, n_points = bands.shape[1:]
    if size in (block, n_points) or not within_memory(interior.memory(n_points, size - 1)):
        yield Route.DENSE, True, tol, dense.MAX_STEPS
        return
    if n_points <= 32 and tol < 1e-7:
        # Newton's method takes most small matrices right to rounding, as finite differences need.
        yield Route.DENSE, True, 0, dense.MAX_STEPS // 2
    elif within_memory(dense.memory(n_points, size - 1)):
        affordable = _affordable_dense_steps(n_points, size)
        if affordable > _FEWEST_DENSE_STEPS:
            # The result has about a null vector for each negative eigenvalue. Beyond b of them,
            # some must be local, which makes the dense systems ill-conditioned.
            values = torch.linalg.eigvalsh(to_dense(bands[pending][:_SAMPLE]))
            n_negative = (values < 0).sum(1).float().mean()
            needed = _DENSE_STEPS_FOR_B_NULL_VECTORS * n_negative / size
            yield Route.DENSE, needed <= affordable, tol, affordable
        if n_points <= _MOST_POINTS_AT_KINKS:
            # Zeros in the band can put the input on a kink. The dense route then gives each entry's
            # own derivative, where the interior point would give an average over the sides.
            inside = block_pattern(bands[0, 0], size // block - 1, block)
            has_zeros = (bands == 0).logical_and(inside).flatten(1).any(1)
            yield Route.DENSE, has_zeros, tol, _FEWEST_DENSE_STEPS
    yield Route.INTERIOR, True, tol, interior.MAX_STEPS


def _affordable_dense_steps(n_points: int, size: int) -> int:
    """The steps that take at most half the time of the interior point, by a fit to timings."""
    interior_time = n_points * size**2 * (size**2 + 100)
    iteration_time = (n_points**3 + 12_000) / 50
    # n steps take up to 2 n² iterations of conjugate gradients.
    return min(int((interior_time / iteration_time / 4) ** 0.5), dense.MAX_STEPS)


def _chunks(chosen: Tensor, route: Route, n_points: int, bandwidth: int) -> tuple[Tensor, ...]:
    """The indices of the chosen matrices, as many at a time as fit a modest memory."""
    at_once = max(_NUMBERS_AT_ONCE // SOLVERS[route].memory(n_points, bandwidth), 1)
    items = chosen.nonzero()[:, 0]
    return items.split(at_once) if len(items) else ()


def _project_to_zero(bands: Tensor) -> Tensor:
    """Whether every clique is negative semidefinite, to rounding: (B, b + 1, K) -> (B,)."""
    size, n_points = bands.shape[1:]
    opposite = add_diagonal(-bands, 256 * torch.finfo(bands.dtype).eps)
    verdicts = (opposite[:, 0] > 0).all(1)
    at_once = max(_NUMBERS_AT_ONCE // size**2, 1)
    for item in verdicts.nonzero()[:, 0].tolist():
        cliques = principal_blocks(opposite[item])[: n_points - size + 1]
        verdicts[item] = not any(cholesky_ex(part).info.any() for part in cliques.split(at_once))
    return verdicts
