"""How odd a curve is, globally and locally, and where its spikes are."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from torchfda._gaussian.conditioning import condition, seen_gram
from torchfda._gaussian.pointwise import gap_variance, standardised_residuals
from torchfda._gaussian.rough import RoughCovariance
from torchfda._linalg import eigh

SPIKE = 4.5  # standard deviations, which one Gaussian value in 150,000 passes
_MOST_SUSPECT = 0.2  # a curve with a greater share of odd values is odd as a whole
MEDIAN_OF_NORMAL = 0.6745  # in absolute value


class Distances(NamedTuple):
    """One part of the squared Mahalanobis distance of n curves. Under the model it is χ²."""

    squares: Tensor  # (n,)
    dof: Tensor  # (n,)


class DistanceLaw(NamedTuple):
    """The law of such distances among real curves: over their freedom, `scale` times an F law."""

    scale: float = 1.0
    student_dof: float = 1e6  # few if some curves vary more than others
    flat_power: float = 1.0  # the power that makes the p-values of varying too little uniform

    def p_values(self, distances: Distances) -> Tensor:
        """The chance of a greater distance; 1 for a curve with too few values to have one."""
        from scipy import special  # slow to import

        squares, dof = distances
        ratios = (squares / (self.scale * dof)).where(dof > 0, 0)
        tail = special.fdtrc(dof.clamp_min(1).tolist(), self.student_dof, ratios.tolist())
        return squares.new_tensor(tail.tolist())


def split_distances(
    factor: Tensor, rough: RoughCovariance, centred: Tensor, missing: Tensor
) -> tuple[Distances, Distances]:
    """The independent parts of the distance within the span of C, and outside it."""
    gram = seen_gram(factor, rough, centred, missing)
    shown, axes = eigh(gram[:, :-1, :-1])
    # A curve with few values shows only some directions.
    resolution = torch.finfo(gram.dtype).eps ** 0.75
    counted = shown > resolution * (1 + shown.sum(1, keepdim=True))
    along = (gram[:, -1:, :-1] @ axes)[:, 0].square().div(shown).where(counted, 0)
    outside = Distances(
        (gram[:, -1, -1] - along.sum(1)).clamp_min(0),
        ((~missing).sum(1) - counted.sum(1)).clamp_min(0).to(gram),
    )
    # A noisy curve has noisy scores, which should not make it odd globally too.
    noise = ((outside.squares + SPIKE**2) / (outside.dof + SPIKE**2)).clamp_min(1)
    return Distances((along / (noise[:, None] + shown)).sum(1), counted.sum(1).to(gram)), outside


def find_spikes(factor: Tensor, rough: RoughCovariance, centred: Tensor, missing: Tensor) -> Tensor:
    """Flags, (n, K), at the values that the rest of their curve cannot explain.

    A spike makes every other value look odd too, its neighbours most. So suspects are set aside a
    few at a time, and are then judged against what is left.
    """

    def search(rows: Tensor | slice, known: Tensor) -> Tensor:
        arguments = factor, rough, centred[rows], missing[rows]
        return _confirmed(*arguments, *_suspects(*arguments, known))

    spikes = search(slice(None), torch.zeros_like(missing))
    # Spikes side by side vouch for each other, and their neighbours take the blame. They show
    # when B is taken to be white, so that start is tried too, and the shorter list wins.
    if len(rows := (spikes[:, 1:] & spikes[:, :-1]).any(1).nonzero()[:, 0]):
        white, none = RoughCovariance(rough.band[:1]), torch.zeros_like(missing[rows])
        other = search(rows, _suspects(factor, white, centred[rows], missing[rows], none)[0])
        spikes[rows] = other.where(other.sum(1, True) < spikes[rows].sum(1, True), spikes[rows])
    return spikes


def _suspects(
    factor: Tensor, rough: RoughCovariance, centred: Tensor, missing: Tensor, known: Tensor
) -> tuple[Tensor, Tensor]:
    """The `known` ones and more, and the standard deviation of the z-scores of the rest."""
    suspects, scales = known.clone(), centred.new_ones(len(centred), 1)
    rows, reach = torch.arange(len(centred), device=centred.device), len(rough.band)
    most = _MOST_SUSPECT * (~missing).sum(1, keepdim=True)
    while len(rows):
        hidden = missing[rows] | suspects[rows]
        shown = centred[rows].masked_fill(hidden, 0)
        sizes = standardised_residuals(factor, rough, shown, hidden).abs()
        scales[rows] = _typical_size(sizes, hidden)
        peaks = sizes == max_pool1d(sizes, 2 * reach + 1, 1, reach)
        found = peaks & (sizes > (sizes.amax(1, keepdim=True) / 2).clamp_min(SPIKE))
        found &= suspects[rows].sum(1, keepdim=True) < most[rows]
        suspects[rows] |= found
        rows = rows[found.any(1)]
    return suspects, scales


def _confirmed(
    factor: Tensor,
    rough: RoughCovariance,
    centred: Tensor,
    missing: Tensor,
    suspects: Tensor,
    scales: Tensor,
) -> Tensor:
    if len(rows := suspects.any(1).nonzero()[:, 0]):
        hidden = missing[rows] | suspects[rows]
        rest = condition(factor, rough, centred[rows].masked_fill(hidden, 0), hidden, fill=True)
        bars = SPIKE * scales[rows] * gap_variance(factor, rough, hidden).sqrt()
        suspects[rows] &= (centred[rows] - rest.filled).abs() > bars
    return suspects


def _typical_size(sizes: Tensor, hidden: Tensor) -> Tensor:
    """The standard deviation of each row less two standard errors, but at least 1: -> (n, 1)."""
    median = sizes.masked_fill(hidden, torch.nan).nanmedian(1, keepdim=True).values.nan_to_num()
    margin = 1 + 2.3 / (~hidden).sum(1, keepdim=True).clamp_min(1).sqrt()
    return (median / MEDIAN_OF_NORMAL / margin).clamp_min(1)
