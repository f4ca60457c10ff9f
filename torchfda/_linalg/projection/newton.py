"""The Schur complement system of an interior-point step, with an unknown for each band entry.

Two entries are coupled if a clique holds both. So the entries in g rows of the upper triangle, a
group, are coupled only to those of the next ⌈b / g⌉ groups that lie in early columns. With each
group sorted by column these are its first unknowns, and a block Cholesky factorisation needs only
slices.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import accumulate

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular

from torchfda._linalg.projection.cliques import select_rows

_PIVOTS = 96  # for one matrix, factoring this many unknowns takes as long as the calls for it
_FEWEST_PIVOTS, _FEWEST_ROWS = 24, 4  # products of thinner blocks are slow
_MOST_GROUPS_COUPLED = 4  # the calls go like its square
_NUMBERS_IN_CACHE = 2**17
_SHORTEST_AXIS = 64  # elementwise operations are slow along a shorter one


def system_memory(n_points: int, bandwidth: int) -> int:
    """How many numbers a `NewtonSystem` of one matrix needs at its peak."""
    size, group = bandwidth + 1, _group_size(n_points, bandwidth, 1)
    strip = size**2 * (group + bandwidth // 2)
    return n_points * strip + min(_SHORTEST_AXIS + group, n_points) * (2 * size**3 + strip)


def _group_size(n_points: int, bandwidth: int, batch: int) -> int:
    """Rows eliminated at a time: enough to repay the calls, few enough to keep the blocks small."""
    pivots = max(_PIVOTS / batch**0.5, _FEWEST_PIVOTS)
    cheapest = max(round(pivots / (bandwidth + 1)), _FEWEST_ROWS)
    coupled = min(max(round(bandwidth / cheapest), 1), _MOST_GROUPS_COUPLED)
    return min(max(cheapest, -(-bandwidth // coupled)), n_points)


class IndexTables:
    """Index tables for the systems of `batch` bands with `size` diagonals.

    The strip of a group holds its columns of the system's lower triangle, in parts that begin at
    `starts`: one for its own unknowns, and one for those that it meets in each later group.
    `widths` has each group's numbers of these, which fall at the end of the matrix.
    """

    def __init__(
        self, size: int, n_points: int, block: int, batch: int, device: torch.device
    ) -> None:
        self.size, self.n_points, self.block = size, n_points, block
        self.group = group = _group_size(n_points, size - 1, batch)
        reach = group + size - 1
        inner = self._widths(reach)
        self.starts = [0, *accumulate(inner)]
        self.widths = [
            inner if left >= reach else self._widths(left) for left in range(n_points, 0, -group)
        ]
        lags, rows, points = (torch.arange(n, device=device) for n in (size, group, n_points))
        rank = (rows[:, None] + lags).flatten().argsort(stable=True).argsort().view(group, size)
        self.place_of_entry = (points // group * inner[0] + rank.T[:, points % group]).flatten()
        self.entry_at_place = points.new_zeros(len(self.widths) * inner[0])
        self.entry_at_place[self.place_of_entry] = torch.arange(size * n_points, device=device)

        # Entry (i, i + j) meets (i + k, i + m), for k ≤ m. Within a row, each pair is listed once.
        j, k, m = torch.meshgrid(lags, lags, lags, indexing="ij")
        j, k, m = ((k <= m) & ((k > 0) | (j <= m))).nonzero().unbind(1)
        self.terms = (k * size + j) * size + m, (m * size + j) * size + k
        later, starts = rows[:, None] + k, torch.tensor(self.starts, device=device)
        one, other = rank[:, j], starts[later // group] + rank[later % group, m - k]
        self.in_strip = one.maximum(other) * inner[0] + one.minimum(other)

    def _widths(self, n_columns: int) -> list[int]:
        """How many entries each group has in the first columns of a matrix."""
        in_row = [min(n_columns - row, self.size) for row in range(n_columns)]
        return [sum(in_row[row : row + self.group]) for row in range(0, n_columns, self.group)]


# The backward pass, and the next step of a training loop, need the same tables again.
index_tables = lru_cache(maxsize=1)(IndexTables)


class NewtonSystem:
    """The map D -> D + add_up(left @ take(D) @ right), factored group by group.

    `left` and `right` are positive semidefinite, (b + 1, b + 1, n, B). `failed`, (B,), marks the
    matrices that rounding made indefinite.
    """

    def __init__(self, tables: IndexTables, left: Tensor, right: Tensor) -> None:
        self._tables = tables
        # Every solve works in place on views of these, which take as long to make as to use.
        self._unknowns = left.new_empty(len(tables.widths), left.shape[-1], tables.starts[1])
        groups = self._unknowns.unsqueeze(2).unbind()
        self._steps: list[tuple[Tensor, Tensor, list[tuple[Tensor, Tensor]]]] = []
        recent: list[tuple[Tensor, ...]] = []  # earlier groups' couplings to this one and later
        failures = []
        for index, strip in enumerate(_strips(tables, left, right)):
            widths = tables.widths[index]
            parts = [
                strip[:, start : start + width, : widths[0]]
                for start, width in zip(tables.starts, widths, strict=False)
            ]
            for couplings in recent:
                for part, coupling in zip(parts, couplings, strict=False):
                    update = coupling.mT.bmm(couplings[0])
                    part[:, : update.shape[1], : update.shape[2]].sub_(update)
            root, failure = cholesky_ex(parts[0].mT, upper=True)
            failures.append(failure)
            couplings = ()  # the last group has none
            if len(parts) > 1:
                below = torch.cat(parts[1:], dim=1).mT
                solve_triangular(root.mT, below, upper=False, out=below)
                couplings = below.split_with_sizes(widths[1:], dim=2)
            recent = [earlier[1:] for earlier in recent if len(earlier) > 1] + [couplings]
            own, *heads = (groups[index + lag][..., :width] for lag, width in enumerate(widths))
            self._steps.append((root, own, list(zip(couplings, heads, strict=True))))
        self.failed = torch.stack(failures).any(0)

    def solve(self, band: Tensor) -> Tensor:
        """Invert the map: (b + 1, K, B) -> (b + 1, K, B)."""
        tables, unknowns = self._tables, self._unknowns.mT
        unknowns.copy_(select_rows(band.flatten(0, 1), tables.entry_at_place).view_as(unknowns))
        for root, own, links in self._steps:
            solve_triangular(root, own, upper=True, left=False, out=own)
            for coupling, head in links:
                head.sub_(own.bmm(coupling))
        for root, own, links in reversed(self._steps):
            for coupling, head in links:
                own.sub_(head.bmm(coupling.mT))
            solve_triangular(root.mT, own, upper=False, left=False, out=own)
        solution = select_rows(unknowns.flatten(0, 1), tables.place_of_entry).view(band.shape)
        solution[0].mul_(2)  # the unknowns are halved on the diagonal, which keeps the symmetry
        return solution


def _strips(tables: IndexTables, left: Tensor, right: Tensor) -> Iterator[Tensor]:
    """The strip of each group in turn, (B, `starts[-1]`, `starts[1]`), made many at a time."""
    size, group, batch = tables.size, tables.group, left.shape[-1]
    n_rows = len(tables.widths) * group
    sides = left.new_zeros(2, size, size, size - 1 + n_rows, batch)
    present = sides[:, :, :, size - 1 : tables.n_points : tables.block]
    present[0] = left
    torch.mul(right, 0.5, out=present[1])
    at_once = -(-max(_NUMBERS_IN_CACHE // size**3, _SHORTEST_AXIS) // (group * batch)) * group
    for first in range(0, n_rows, at_once):
        sums = _sums(sides[:, :, :, first : first + at_once + size - 1].flatten(3), batch)
        entries = sums.index_select(0, tables.terms[0]).add_(sums.index_select(0, tables.terms[1]))
        entries = entries.view(len(entries), -1, group, batch).permute(1, 3, 2, 0)
        strips = left.new_zeros(len(entries), batch, tables.starts[-1], tables.starts[1])
        strips.flatten(2)[:, :, tables.in_strip] = entries
        yield from strips.unbind()


def _sums(sides: Tensor, batch: int) -> Tensor:
    """For each row i, L[i, i + k] R[i + j, i + m] + R[i, i + k] L[i + j, i + m] over its cliques.

    `sides` has the L and R that start at r rows and the b before: (2, b + 1, b + 1, (b + r) B). The
    result, with the identity's share, has a row for each (k, j, m): ((b + 1)³, r B).
    """
    size = sides.shape[1]
    length = sides.shape[-1] - (size - 1) * batch
    sums = sides.new_zeros(size, size, size, length)
    sums[0].diagonal().fill_(1)
    for back in range(size):
        start, reach = (size - 1 - back) * batch, size - back
        corners = sides[:, back:, back:, start : start + length]
        left, right = corners.unbind()
        left_row, right_row = corners[:, 0, :, None, None].unbind()
        sums[:reach, :reach, :reach].addcmul_(left_row, right).addcmul_(right_row, left)
    return sums.view(-1, length)
