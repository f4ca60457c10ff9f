"""Send each matrix of a batch to the cheapest solver that settles it."""

from enum import IntEnum

import torch
from torch import Tensor
from torch.linalg import cholesky_ex
from torch.nn.functional import pad

from torchfda._linalg.band import add_diagonal, principal_blocks
from torchfda._linalg.guards import check_memory
from torchfda._linalg.projection import dense, interior
from torchfda._linalg.projection.cone import small_shift, typical_eigenvalue
from torchfda._linalg.projection.solution import Solution

_FEWEST_DENSE_STEPS = 150  # with fewer, splitting seldom converges
_MOST_POINTS_AT_KINKS = 200
_NUMBERS_AT_ONCE = 2**24


class Route(IntEnum):
    """How a matrix was projected, and so how it is differentiated."""

    UNCHANGED = 0
    ZERO = 1
    DENSE = 2
    INTERIOR = 3


_SOLVERS = {Route.DENSE: dense, Route.INTERIOR: interior}


def check_size(n_points: int, bandwidth: int) -> None:
    """Refuse a problem that neither solver has the memory for."""
    check_memory(
        min(dense.memory(n_points, bandwidth), interior.memory(n_points, bandwidth)),
        f"Projecting onto a bandwidth of {bandwidth:,} on {n_points:,} points",
        "Use a narrower band, or average neighbouring points into a coarser grid. To keep a "
        "learned matrix banded and PSD at this size, write it as G Gᵀ with G lower banded.",
    )


def project(bands: Tensor, tol: float, block: int = 1) -> tuple[Solution, Tensor]:
    """The projections of bands (B, b + 1, K), and the route that each took, (B,).

    A band of square blocks, with zeros in the rest of its storage, has only the dense route.
    """
    bandwidth, n_points = bands.shape[1] - 1, bands.shape[2]
    states = bands.new_zeros(len(bands), 0)
    if n_points == 1:
        routes = torch.where(bands.flatten() >= 0, Route.UNCHANGED.value, Route.ZERO.value)
        return Solution(bands.clamp(min=0), bands.new_zeros(len(bands)), states), routes
    scale = typical_eigenvalue(bands)
    scaled = bands / scale
    result, errors = torch.zeros_like(bands), bands.new_full((len(bands),), torch.inf)
    routes = torch.full_like(errors, Route.ZERO, dtype=torch.long)
    for item, band in enumerate(scaled):
        if (shift := small_shift(band, limit=min(tol, 1e-6) / 2)) is not None:
            result[item] = add_diagonal(bands[item], shift * scale[item])
            errors[item], routes[item] = shift, Route.UNCHANGED
        elif _projects_to_zero(band):
            errors[item] = 0

    attempts = [(errors > tol, *attempt) for attempt in _plan(n_points, bandwidth, tol, block)]
    if attempts[0][1] == Route.INTERIOR and n_points <= _MOST_POINTS_AT_KINKS:
        # Zeros in the band can put the input on a kink. Splitting then gives each entry's own
        # derivative, where the interior point would give an average over the sides.
        has_zeros = (bands == 0).sum((1, 2)) > bandwidth * (bandwidth + 1) // 2
        attempts.insert(0, (has_zeros, Route.DENSE, tol, 60))
    for eligible, route, goal, max_steps in attempts:
        for items in _chunks(eligible & (errors > tol), route, n_points, bandwidth):
            if route == Route.DENSE:
                found = dense.solve(scaled[items], goal, max_steps, block)
            else:
                found = interior.solve(scaled[items], goal, max_steps)
            better = found.error < errors[items]
            items, size = items[better], found.state.shape[1]
            states = pad(states, (0, size - states.shape[1])) if size > states.shape[1] else states
            result[items], errors[items] = found.band[better] * scale[items], found.error[better]
            states[items, :size], routes[items] = found.state[better], route
    return Solution(result, errors, states), routes


def differentiate(routes: Tensor, states: Tensor, directions: Tensor, block: int = 1) -> Tensor:
    """How the projections change when the bands move along `directions`, (B, b + 1, K)."""
    bandwidth, n_points = directions.shape[1] - 1, directions.shape[2]
    changes = directions.masked_fill((routes == Route.ZERO)[:, None, None], 0)
    for items in _chunks(routes == Route.DENSE, Route.DENSE, n_points, bandwidth):
        changes[items] = dense.differentiate(states[items], directions[items], block)
    for items in _chunks(routes == Route.INTERIOR, Route.INTERIOR, n_points, bandwidth):
        changes[items] = interior.differentiate(states[items], directions[items])
    return changes


def _plan(n_points: int, bandwidth: int, tol: float, block: int) -> list[tuple[Route, float, int]]:
    """The solvers to try in turn, each with its tolerance and its most steps."""
    by_interior = Route.INTERIOR, tol, interior.MAX_STEPS
    if block > 1 or bandwidth == n_points - 1 or not _fits(interior.memory(n_points, bandwidth)):
        return [(Route.DENSE, tol, dense.MAX_STEPS)]
    if not _fits(dense.memory(n_points, bandwidth)):
        return [by_interior]
    if n_points <= 32 and tol < 1e-7:
        # Splitting takes most small matrices right to rounding, as finite differences need.
        return [(Route.DENSE, 0, 400), by_interior]
    # Splitting is quick on most wide bands but can stall, so it gets as much time as the interior
    # point, whose cost is known beforehand, would take.
    equal_time = int(0.2 * (bandwidth + 1) ** 4 / (n_points * (1 + n_points / 600)))
    if equal_time >= _FEWEST_DENSE_STEPS:
        return [(Route.DENSE, tol, min(equal_time, dense.MAX_STEPS)), by_interior]
    return [by_interior]


def _fits(n_numbers: int) -> bool:
    try:
        check_memory(n_numbers, "", "")
    except MemoryError:
        return False
    return True


def _chunks(chosen: Tensor, route: Route, n_points: int, bandwidth: int) -> tuple[Tensor, ...]:
    """The indices of the chosen matrices, as many at a time as fit a modest memory."""
    at_once = max(_NUMBERS_AT_ONCE // _SOLVERS[route].memory(n_points, bandwidth), 1)
    return chosen.nonzero()[:, 0].split(at_once) if chosen.any() else ()


def _projects_to_zero(band: Tensor) -> bool:
    """Whether every clique is negative semidefinite, to rounding."""
    size, n_points = band.shape
    opposite = add_diagonal(-band, 256 * torch.finfo(band.dtype).eps)
    if (opposite[0] <= 0).any():
        return False
    cliques = principal_blocks(opposite)[: n_points - size + 1]
    at_once = max(_NUMBERS_AT_ONCE // size**2, 1)
    return not any(cholesky_ex(part).info.any() for part in cliques.split(at_once))
