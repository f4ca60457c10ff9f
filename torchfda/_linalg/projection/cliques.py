"""The cliques of a band, and the linear systems that the interior-point method builds on them.

Clique c is the block `matrix[c : c + b + 1, c : c + b + 1]`. There are n = K - b of them.
"""

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular
from torch.nn.functional import pad


def _group_size(n_points: int, bandwidth: int) -> int:
    """Cliques eliminated at a time: enough to repay the calls, few enough to keep fronts small."""
    n_cliques = n_points - bandwidth
    n_groups = -(-n_cliques // max(96 // (bandwidth + 1), bandwidth // 4, 6))
    return -(-n_cliques // n_groups)


def factor_size(n_points: int, bandwidth: int) -> int:
    """How many numbers a `NewtonSystem` of one matrix needs at its peak."""
    front = (bandwidth + 1) * (_group_size(n_points, bandwidth) + bandwidth // 2)
    return (n_points - bandwidth) * (bandwidth + 1) * front + 8 * front**2


class Cliques:
    """Index tables for bands of shape (B, b + 1, K).

    A group of g consecutive cliques touches a front of band entries, numbered row by row. The
    first `n_pivots` of them occur in no later group, and the rest are handed on to the next front.
    """

    def __init__(self, n_points: int, bandwidth: int, device: torch.device) -> None:
        self.n_points, self.size, self.count = n_points, bandwidth + 1, n_points - bandwidth
        self.group = _group_size(n_points, bandwidth)
        self.n_groups = -(-self.count // self.group)
        self.n_pivots = self.group * self.size

        index = torch.arange(self.group + bandwidth, device=device)
        lag = index - index[:, None]
        row, column = ((lag >= 0) & (lag <= bandwidth)).nonzero().unbind(1)
        self.n_front = len(row)
        place = torch.full_like(lag, self.n_front)  # one spare place stands for every zero
        place[row, column] = place[column, row] = torch.arange(self.n_front, device=device)

        first = lag.abs() * n_points + torch.minimum(index, index[:, None])
        starts = torch.arange(self.count, device=device)[:, None]
        self._in_band = (first[: self.size, : self.size].flatten() + starts).flatten()
        self.in_front = torch.stack(
            [place[c : c + self.size, c : c + self.size].flatten() for c in range(self.group)]
        )
        self.identity = 1 + (row == column)
        # Entries (i, j) and (k, l) meet through the pairs (i, k), (j, l) and (i, l), (j, k).
        self.pairs = [
            (place[row][:, one] * (self.n_front + 1) + place[column][:, other]).flatten().int()
            for one, other in ((row, column), (column, row))
        ]
        row, column = row[self.n_pivots :] - self.group, column[self.n_pivots :] - self.group
        self.handed_on = place[row, column]
        self.handed_on_pairs = (self.handed_on[:, None] * self.n_front + self.handed_on).flatten()
        self.last_rows = row * self.size + column - row

    def take(self, band: Tensor) -> Tensor:
        """Copy out the cliques: (B, b + 1, K) -> (B, n, b + 1, b + 1)."""
        return _select(band.flatten(1), self._in_band).unflatten(1, (-1, self.size, self.size))

    def add_up(self, blocks: Tensor) -> Tensor:
        """The symmetric part of the sum of blocks: (B, n, b + 1, b + 1) -> (B, b + 1, K)."""
        band = blocks.new_zeros(len(blocks), self.size, self.n_points)
        _accumulate(band.flatten(1), self._in_band, blocks.flatten(1))
        band[:, 1:] /= 2
        return band


class NewtonSystem:
    """The map D -> D + add_up(left @ take(D) @ right), factored front by front.

    `left` and `right` are positive definite, (B, n, b + 1, b + 1). `failed`, (B,), marks the
    matrices that rounding made indefinite.
    """

    def __init__(self, cliques: Cliques, left: Tensor, right: Tensor) -> None:
        self._cliques = cliques
        n_front, n_pivots = cliques.n_front, cliques.n_pivots
        spare = cliques.n_groups * cliques.group - cliques.count
        sides = pad(torch.stack([left, right / 2], dim=1).flatten(-2), (0, 0, 0, spare))
        places = cliques.in_front.expand(len(left), 2, -1, -1)
        spread = left.new_zeros(len(left), 2, cliques.group, n_front + 1)
        identity = cliques.identity.to(left.dtype)
        rest = left.new_zeros(len(left), n_front - n_pivots, n_front - n_pivots)
        self._steps: list[tuple[Tensor, Tensor]] = []
        failures = []
        for group in sides.split(cliques.group, dim=2):
            spread.scatter_(-1, places, group)
            products = torch.bmm(spread.flatten(1, 2).mT, spread.flip(1).flatten(1, 2)).flatten(1)
            front = _select(products, cliques.pairs[0]).add_(_select(products, cliques.pairs[1]))
            _accumulate(front, cliques.handed_on_pairs, rest.flatten(1))
            front = front.view(-1, n_front, n_front).mT  # column-major, as LAPACK wants it
            pivots = front[:, :n_pivots, :n_pivots]
            pivots.diagonal(0, 1, 2).add_(identity[:n_pivots])
            root, failure = cholesky_ex(pivots)
            coupling = solve_triangular(
                root.mT, front[:, n_pivots:, :n_pivots], upper=True, left=False
            )
            rest = front.mT[:, n_pivots:, n_pivots:].baddbmm(coupling, coupling.mT, alpha=-1)
            self._steps.append((root, coupling))
            failures.append(failure)
        self._last, failure = cholesky_ex(rest + identity[n_pivots:].diag())
        self.failed = torch.stack([*failures, failure]).any(0)

    def solve(self, band: Tensor) -> Tensor:
        """Invert the map: (B, b + 1, K) -> (B, b + 1, K)."""
        cliques = self._cliques
        n_pivots, n_rest = cliques.n_pivots, len(cliques.handed_on)
        spare = cliques.n_groups * cliques.group - cliques.count
        rows = pad(band, (0, spare)).mT.flatten(1)
        end = cliques.n_groups * n_pivots
        fronts = pad(rows[:, :end].unflatten(1, (-1, n_pivots)), (0, n_rest))[..., None]

        rest, whitened = rows.new_zeros(len(rows), n_rest, 1), []
        for front, (root, coupling) in zip(fronts.unbind(1), self._steps, strict=True):
            front.index_add_(1, cliques.handed_on, rest)
            whitened.append(solve_triangular(root, front[:, :n_pivots], upper=False))
            rest = front[:, n_pivots:].baddbmm(coupling, whitened[-1], alpha=-1)
        rest = torch.cholesky_solve(rest + rows[:, end + cliques.last_rows, None], self._last)

        last = torch.zeros_like(rows[:, end:]).index_add_(1, cliques.last_rows, rest[..., 0])
        parts = [last[..., None]]
        for root, coupling in reversed(self._steps):
            known = whitened.pop().baddbmm_(coupling.mT, rest, alpha=-1)
            parts.append(solve_triangular(root.mT, known, upper=True))
            rest = torch.cat([parts[-1], rest], dim=1).index_select(1, cliques.handed_on)
        solution = torch.cat(parts[::-1], dim=1).view(len(rows), -1, cliques.size).mT
        solution[:, 0] *= 2  # the unknowns are halved on the diagonal, which keeps the symmetry
        return solution[..., : cliques.n_points]


def _select(rows: Tensor, index: Tensor) -> Tensor:
    # Indexing a vector is several times faster than indexing a matrix of one row.
    return rows[0].index_select(0, index)[None] if len(rows) == 1 else rows.index_select(1, index)


def _accumulate(rows: Tensor, index: Tensor, values: Tensor) -> None:
    rows.scatter_add_(1, index.expand_as(values), values)
