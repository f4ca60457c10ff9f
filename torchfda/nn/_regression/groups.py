"""Curves that are not independent: repeated scans of a sample, or visits of a subject.

Such curves share the error of their label. A fit that took them for independent would explain each
by its replicates, conclude that labels have no noise, and interpolate them. So a group weighs less
than as many unrelated curves, and cross-validation leaves it out whole.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchfda.nn._regression.views import Operator

_BLOCK = 1024  # curves are compared within blocks of this size, which keeps the time linear
_NEIGHBOURS = 64  # half of them may be replicates; the others show the usual spacing
_GAP_RATIO = 8.0  # the mean spacing after a curve's last replicate, over the usual one
_FEWEST_GROUPS = 8
_EM_ITERATIONS = 30


class GroupWeights:
    """The weights of n labels, (n, q), under an exchangeable correlation ρ within `groups`, (n,).

    ρ is the intraclass correlation of the labels, the largest over their columns. The mean of m
    labels has the design effect `1 + (m - 1) ρ`, and their m - 1 contrasts count as `1 - ρ`
    observations each. So m equal labels weigh as one, and unrelated ones as m.

    Attributes:
        between: The weight of a label in what it tells of its group's mean, (n, 1).
        each: Its weight otherwise, (n, 1).
        count: The sum of these, the effective number of labels.
    """

    def __init__(self, groups: Tensor, targets: Tensor) -> None:
        _, self._index, sizes = groups.unique(return_inverse=True, return_counts=True)
        self._size, self._n_contrasts = sizes[self._index, None], len(groups) - len(sizes)
        deviations = targets - self._sum(targets) / self._size
        variance = deviations.square().sum(0) / max(self._n_contrasts, 1)
        correlation = (1 - variance / targets.var(0)).nan_to_num(0).max().clamp(0, 1)
        self.between = 1 / (1 + (self._size - 1) * correlation)
        self.each = 1 - correlation * (self._size - 1) / self._size
        self.count = float(self.each.sum())

    def mean(self, values: Tensor) -> Tensor:
        """The generalised least-squares mean of the rows: (n, d) -> (d,)."""
        return (self.between * values).sum(0) / self.between.sum()

    def whiten(self, values: Tensor) -> Tensor:
        """Rows, (n, d), on which ordinary least squares has these weights."""
        if self._n_contrasts == 0:
            return values
        mean = self._sum(values) / self._size
        return self.between.sqrt() * mean + self.each.sqrt() * (values - mean)

    def deletion_effect(
        self, design: Tensor, variance: Operator, gradient: Tensor, curvature: Tensor
    ) -> Tensor:
        """How each fitted value moves, (n, q), in one Newton step after its group is left out.

        `variance` takes rows like those of `design`, (n, d), to their posterior variances, (n, q).
        `gradient`, (n, q), and `curvature`, (n, 1), are the derivatives of each row's loss. The
        group's mean and each deviation from it are deleted separately, so the cost is linear. That
        is exact for single curves and exact replicates.
        """
        total, shared = self._sum(curvature), self._sum(gradient)
        share = curvature / total
        centre = self._sum(share * design)
        spread = variance(centre)
        effect = spread * shared / (1 - total * spread).clamp_min(1e-12)
        if self._n_contrasts == 0:
            return effect
        spread = variance(design - centre) / (1 - share).clamp_min(1e-12)
        unexplained = (1 - curvature * spread).clamp_min(1e-12)
        return effect + spread * (gradient - share * shared) / unexplained

    def _sum(self, values: Tensor) -> Tensor:
        """Replace each row by the sum over its group."""
        if self._n_contrasts == 0:
            return values
        return torch.zeros_like(values).index_add(0, self._index, values)[self._index]


def find_replicates(
    rows: Tensor, targets: Tensor, views: Sequence[Tensor], *, classes: bool
) -> Tensor:
    """Number records, (n, N) and (n, q), so that exact and near replicates have the same number.

    `targets` are one-hot `classes`, which replicates must share, or centred measurements, which
    count as much as the curves in the distance between records. Scans may differ by noise or by a
    baseline, so each view, (N, d), is tried, and the one with the strongest evidence of replicates
    is used. The first view must lead with the largest component.
    """
    targets = targets.nan_to_num()
    leading = (rows * views[0][:, 0]).sum(1)  # unlike a matrix product, equal for equal rows
    distinct, inverse = _distinct(torch.column_stack([leading, targets]))
    found: list[Tensor] = []
    for block in distinct.tensor_split(math.ceil(len(distinct) / _BLOCK)):
        curves, labels = rows[block], targets[block]
        # A few tight clusters, or a whole class, are the signal itself.
        largest = torch.full_like(block, len(block) // _FEWEST_GROUPS)
        if classes:  # as a coordinate, they would make a gap around every pocket of one class
            largest, labels = largest.minimum(labels @ labels.sum(0) / 2), labels[:, :0]
        each = (torch.cat([_unit_spread(curves @ x), _unit_spread(labels)], 1) for x in views)
        clusters, _ = max((_isolated_clusters(x, largest) for x in each), key=lambda x: x[1])
        found.append(sum(map(len, found)) + clusters)
    groups = torch.cat(found)[inverse]
    return groups * targets.shape[1] + targets.argmax(1) if classes else groups


def without_nested_replicates(groups: Tensor, replicates: Tensor, targets: Tensor) -> Tensor:
    """Flag all rows, but only one of any replicates that share their group with other curves.

    The weights allow for one level of grouping, and a second would pass for a lack of noise.
    """
    distinct = _distinct(torch.column_stack([groups, replicates, targets.isnan()]))[0]
    groups = groups.unique(return_inverse=True)[1]
    return (groups[distinct].bincount()[groups] == 1).index_fill(0, distinct, True)


def _distinct(keys: Tensor) -> tuple[Tensor, Tensor]:
    """The place of one row of each value, in sorted order, and each row's index among these."""
    values, inverse = keys.unique(dim=0, return_inverse=True)
    places = torch.arange(len(keys), device=keys.device)
    return places.new_zeros(len(values)).scatter_reduce(0, inverse, places, "amax"), inverse


def _unit_spread(values: Tensor) -> Tensor:
    centred = values - values.mean(0)
    return (centred / centred.norm()).nan_to_num()


def _isolated_clusters(points: Tensor, largest: Tensor) -> tuple[Tensor, float]:
    """Find sets of points, (n, d), up to the sizes `largest`, (n,), that lie apart from the rest.

    Among independent points, the spacings `k log(r[k + 1] / r[k])` of the distances r to ever
    further neighbours are exponential with one mean (Levina and Bickel, 2004). With k replicates
    the k-th is far larger. The shares of points with 0, 1, 2, ... replicates are estimated by EM,
    so that a modest gap suffices where most points have one, and only a huge one where few do.

    Returns the first point of each point's set, and the log-likelihood ratio against no replicates.
    """
    places = torch.arange(len(points), device=points.device)
    most = min(_NEIGHBOURS // 2, int(largest.max()) - 1)
    if most < 1:
        return places, 0.0
    distances = torch.cdist(points, points).fill_diagonal_(-1)
    radii, neighbours = distances.topk(min(_NEIGHBOURS + 1, len(points)), largest=False)
    radii = radii[:, 1:].clamp_min(1e-6 * radii[:, -1:])  # below this, `cdist` is rounding error
    ranks = places[1 : radii.shape[1]]
    spacings = ranks * radii.log().diff()
    further = (ranks[:, None] > ranks[:most]).to(points)
    gaps = (spacings[:, :most] * further.sum(0) / (spacings @ further)).nan_to_num(0, 0)
    # The cap keeps a few very close points from deciding which view is best.
    ratios = (gaps.clamp_max(2 * _GAP_RATIO) * (1 - 1 / _GAP_RATIO)).exp() / _GAP_RATIO
    ratios *= ranks[:most] + 1 <= largest[:, None]
    ratios, shares = torch.nn.functional.pad(ratios, (1, 0), value=1), ratios.new_ones(most + 1)
    for _ in range(_EM_ITERATIONS):
        joint = ratios * shares
        shares = (joint / joint.sum(1, keepdim=True)).mean(0)
    near = places[: most + 1] <= joint.argmax(1, keepdim=True)
    linked = torch.zeros_like(distances, dtype=torch.bool)
    linked.scatter_(1, neighbours[:, : most + 1], near)
    first = (linked & linked.mT).byte().argmax(1)
    return first[first], float(joint.sum(1).log().sum())
