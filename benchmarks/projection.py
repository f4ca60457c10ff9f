"""The banded PSD projection beside Dykstra's method, SCS, Clarabel and cvxpylayers.

Run `python -m benchmarks.projection`. Every solver is timed at the loosest of its settings that
comes within 1e-6 of a reference, or else reported with the error it reached in its time. The
reference is torchfda's at tol=1e-9, which the peers' own small errors confirm. Building a cvxpy
problem is not timed. SCS, Clarabel and cvxpylayers run on the CPU whatever the device.
"""

import importlib.util
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import cvxpy
import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from benchmarks.timing import Row, best_time
from torchfda import project_banded_psd
from torchfda._linalg.band import to_band, to_dense
from torchfda._linalg.projection import dense

BANDWIDTH = 10
ACCURACY = 1e-6
GRADIENT_ACCURACY = 1e-3
TOLERANCES = (1e-5, 3e-6, 1e-6)

Trial = tuple[float, float]  # seconds, error


def residual_covariance(n_points: int, device: torch.device, seed: int = 0) -> Tensor:
    """The band of what a fit projects: a sample covariance less that of its smooth part."""
    generator = torch.Generator().manual_seed(seed)
    normal = partial(torch.randn, generator=generator, dtype=torch.float64)
    grid = torch.linspace(0, 1, n_points, dtype=torch.float64)
    smooth = normal(300, 5) @ torch.cos(torch.pi * torch.arange(5)[:, None] * grid)
    noise = normal(300, n_points + BANDWIDTH).unfold(1, BANDWIDTH + 1, 1)
    curves = smooth + 0.3 * noise @ normal(BANDWIDTH + 1)
    matrix = _band_part(curves.T @ curves - smooth.T @ smooth)
    return (matrix * n_points**0.5 / matrix.norm()).to(device)


def measure(device: torch.device, quick: bool) -> list[Row]:
    """One row for each peer and size. The targets are for the fastest peer that is accurate."""
    rows = []
    for n_points, factor, cap in [(100, 2, 2.0)] if quick else [(100, 2, 4.0), (1000, 5, 10.0)]:
        rows += _forward_rows(residual_covariance(n_points, device), factor, cap)
    return rows + _backward_rows(residual_covariance(100, device), cap=3.0 if quick else 20.0)


def _forward_rows(matrix: Tensor, factor: int, cap: float) -> list[Row]:
    truth = project_banded_psd(matrix, BANDWIDTH, tol=1e-9)
    ours = _first_within(
        ACCURACY,
        (_trial(partial(project_banded_psd, matrix, BANDWIDTH, tol=t), truth) for t in TOLERANCES),
    )
    # SCS is quickest with cones of some size between a clique and the whole matrix.
    strides = [BANDWIDTH, 4 * BANDWIDTH] + [len(matrix)] * (len(matrix) <= 200)
    scs = [_first_within(ACCURACY, _scs(matrix, truth, stride, cap), cap) for stride in strides]
    peers = {
        "Dykstra": _first_within(ACCURACY, _dykstra_trials(matrix, truth, cap)),
        "SCS": min(scs, key=lambda trial: (max(trial[1], ACCURACY), trial[0])),
        "Clarabel": _first_within(ACCURACY, _clarabel(matrix, truth)),
    }
    work = f"projection to 1e-6, K = {len(matrix):,}"
    return _rows(work, ours, peers, ACCURACY, f"{factor} times faster")


def _backward_rows(matrix: Tensor, cap: float) -> list[Row]:
    """The error is that of the gradient of a random linear score."""
    generator = torch.Generator().manual_seed(1)
    weights = torch.randn(matrix.shape, generator=generator, dtype=matrix.dtype).to(matrix.device)
    weights = _band_part(weights + weights.T)

    def gradient(project: Callable[[Tensor], Tensor]) -> Tensor:
        leaf = matrix.clone().requires_grad_()
        (raw,) = torch.autograd.grad((weights * project(leaf)).sum(), leaf)
        return _band_part(raw + raw.T) / 2

    exact = partial(project_banded_psd, bandwidth=BANDWIDTH)
    # The reference comes from the solver for wide bands, which shares nothing with the one timed.
    state = dense.solve(to_band(matrix, BANDWIDTH)[None], tol=1e-9).state
    truth = to_dense(dense.differentiate(state, to_band(weights, BANDWIDTH)[None])[0])

    def trials(projections: Iterable[Callable[[Tensor], Tensor]]) -> Trial:
        runs = (_trial(partial(gradient, project), truth) for project in projections)
        return _first_within(GRADIENT_ACCURACY, runs, cap / 2)

    steps = (250, 1000, 3000)  # autograd keeps about 0.4 MB a step
    peers = {"autograd through Dykstra": trials(partial(_dykstra, n_steps=n) for n in steps)}
    if importlib.util.find_spec("cvxpylayers"):
        peers["cvxpylayers"] = trials(_layers(len(matrix)))
    else:
        warnings.warn("cvxpylayers is not installed, so its row is left out.", stacklevel=1)
    work = f"projection, forward and backward, K = {len(matrix)}"
    return _rows(work, trials([exact]), peers, GRADIENT_ACCURACY, "10 times faster")


def _rows(work: str, ours: Trial, peers: dict[str, Trial], goal: float, target: str) -> list[Row]:
    return [
        Row(work, name + " (stopped short)" * (not e <= goal), ours[0], seconds, ours[1], e, target)
        for name, (seconds, e) in peers.items()
    ]


def _trial(work: Callable[[], Tensor], truth: Tensor) -> Trial:
    seconds, result = best_time(work, truth.device, budget=3.0)
    return seconds, _error(result, truth)


def _first_within(accuracy: float, trials: Iterable[Trial], cap: float = np.inf) -> Trial:
    """The first trial that is accurate enough or takes `cap` seconds; else the last."""
    for seconds, error in trials:
        if error <= accuracy or seconds >= cap:
            break
    return seconds, error


def _error(estimate: Tensor, truth: Tensor) -> float:
    return float((estimate.to(truth.device) - truth).norm() / truth.norm())


def _band_part(matrix: Tensor) -> Tensor:
    return matrix.triu(-BANDWIDTH).tril(BANDWIDTH)


def _dykstra_steps(matrix: Tensor) -> Iterator[Tensor]:
    """Dykstra's iterates. The band is a subspace, so only the cone needs a correction."""
    point = _band_part(matrix)
    while True:
        values, vectors = torch.linalg.eigh(point)
        cone = vectors * values.clamp(min=0) @ vectors.T
        banded = _band_part(cone)
        point = point - cone + banded
        yield banded


def _dykstra(matrix: Tensor, n_steps: int) -> Tensor:
    return next(x for step, x in enumerate(_dykstra_steps(matrix), 1) if step == n_steps)


def _dykstra_trials(matrix: Tensor, truth: Tensor, cap: float) -> Iterator[Trial]:
    steps, total = _dykstra_steps(matrix), 0.0
    while total < cap:
        seconds, result = best_time(partial(next, steps), matrix.device, repeats=1)
        total += seconds
        yield total, _error(result, truth)


def _coordinates(n_points: int) -> scipy.sparse.csr_array:
    """An orthonormal basis of the banded symmetric matrices, flattened: (K², entries)."""
    row, column = np.nonzero(_band_part(torch.ones(n_points, n_points)).tril().numpy())
    weight = np.where(row == column, 0.5, 0.5**0.5)
    places = np.r_[row * n_points + column, column * n_points + row]
    return scipy.sparse.csr_array((np.tile(weight, 2), (places, np.tile(np.arange(len(row)), 2))))


def _primal(target: Any, basis: Any, n_points: int) -> tuple[cvxpy.Problem, cvxpy.Variable]:
    """One sparse cone, which Clarabel splits into cliques by itself."""
    entries = cvxpy.Variable(basis.shape[1])
    cone = cvxpy.reshape(basis @ entries, (n_points, n_points), order="C") >> 0
    return cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(entries - target)), [cone]), entries


def _clarabel(matrix: Tensor, truth: Tensor) -> Iterator[Trial]:
    basis = _coordinates(len(matrix))
    problem, entries = _primal(basis.T @ matrix.cpu().flatten().numpy(), basis, len(matrix))
    for tol in (1e-6, 1e-7, 1e-8, 1e-10):
        options = {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol}
        seconds = _solve(problem, "CLARABEL", max_threads=torch.get_num_threads(), **options)
        yield seconds, _error(torch.from_numpy(basis @ entries.value).view_as(matrix), truth)


def _scs(matrix: Tensor, truth: Tensor, stride: int, cap: float) -> Iterator[Trial]:
    """The dual problem, on overlapping blocks that start every `stride` points."""
    n_points, basis = len(matrix), _coordinates(len(matrix))
    entries = cvxpy.Variable(basis.shape[1])
    places, cones = np.arange(n_points**2).reshape(n_points, n_points), []
    for start in range(0, n_points - BANDWIDTH, stride):
        block = places[start : start + stride + BANDWIDTH, start : start + stride + BANDWIDTH]
        row, column = np.triu_indices(len(block), BANDWIDTH + 1)
        free = scipy.sparse.csr_array(
            (np.ones(len(row)), (row * len(block) + column, np.arange(len(row)))),
            shape=(block.size, len(row)),
        )
        flat = basis[block.ravel()] @ entries + free @ cvxpy.Variable(len(row))
        cones.append(cvxpy.reshape(flat, block.shape, order="C") >> 0)
    target = basis.T @ matrix.cpu().flatten().numpy()
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(entries + target)), cones)
    for eps in (1e-6, 1e-7, 1e-8):
        seconds = _solve(problem, "SCS", eps=eps, time_limit_secs=cap)
        result = torch.from_numpy(basis @ (entries.value + target)).view_as(matrix)
        yield seconds, _error(result, truth)


def _solve(problem: cvxpy.Problem, solver: str, **options: float) -> float:
    """The solver's own time, from a cold start: the best of three if it is short."""
    times: list[Any] = []
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        while len(times) < 3 and time.perf_counter() - start < 1.5:
            problem.solve(solver, warm_start=False, **options)
            times.append(problem.solver_stats.solve_time)
    return min(times)


def _layers(n_points: int) -> Iterator[Callable[[Tensor], Tensor]]:
    """The projection as a cvxpylayers layer, at ever tighter tolerances."""
    from cvxpylayers.torch import CvxpyLayer

    basis = _coordinates(n_points)
    target = cvxpy.Parameter(basis.shape[1])
    problem, entries = _primal(target, basis, n_points)
    layer = CvxpyLayer(problem, [target], [entries])
    dense_basis = torch.from_numpy(basis.toarray())

    def project(matrix: Tensor, eps: float) -> Tensor:
        (found,) = layer(matrix.cpu().flatten() @ dense_basis, solver_args={"eps": eps})
        return (dense_basis @ found).view_as(matrix).to(matrix.device)

    return (partial(project, eps=eps) for eps in (1e-4, 1e-6, 1e-8))


if __name__ == "__main__":
    print(*measure(torch.device("cpu"), quick=False), sep="\n")
