"""The criterion: how well a model fills short and long gaps in curves that it has not seen.

A quarter of each held-out curve is hidden, once as short gaps and once as a single stretch, and
each in four placements, so that every value is predicted once for each kind of gap. With several
channels there is a third kind, in which the stretch lies elsewhere in each channel.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchfda._estimation.likelihood import Estimate, with_jitter
from torchfda._estimation.moments import SHORT_GRID
from torchfda._gaussian import (
    DistanceLaw,
    MaskedBand,
    Restriction,
    RoughCovariance,
    gap_lengths,
    gap_variance_by,
    in_chunks,
    own_scale,
    restrictions,
)
from torchfda._linalg import band_matmul, cholesky

_PLACEMENTS = 4
_PRICE = 0.05  # so that twice the size must lower the squared error by 3.5%


class Model(NamedTuple):
    """What it takes to predict."""

    mean: Tensor
    factor: Tensor
    rough: RoughCovariance

    @classmethod
    def of(cls, estimate: Estimate, n_curves: float, jitter: float = 1.0) -> "Model":
        """From an estimate on so many curves, with a multiple of the default jitter."""
        band = with_jitter(estimate.rough.band, estimate.rank, n_curves, jitter)
        return cls(estimate.mean, estimate.factor, RoughCovariance(band, plain=True))


class HiddenGaps:
    """Held-out curves, (m, N), and the gaps that are hidden in them.

    Each of P patterns of missing points is factored once, for the q curves that share it. Sparse
    curves have patterns of their own. Others share all patterns, once `completed` has filled their
    true gaps, which are never scored.
    """

    def __init__(self, curves: Tensor, channels: int, completed: Tensor | None = None) -> None:
        masks = _masks(curves.shape[1] // channels, channels, curves.device)
        seen, count = ~curves.isnan(), len(curves)
        self._shape = len(masks) // _PLACEMENTS, count, channels
        pattern, curve = torch.meshgrid(
            *(torch.arange(n, device=curves.device) for n in (len(masks), count)), indexing="ij"
        )
        if completed is None:
            pattern, curve = (masks[:, None] & seen).any(-1).nonzero().mT[..., None]
            self._missing = masks[pattern[:, 0]] | ~seen[curve[:, 0]]
            completed = curves.nan_to_num()
        else:
            self._missing = masks
        self._curves, self._curve, self._kind = completed, curve, pattern // _PLACEMENTS
        self._scored = (masks[pattern] & seen[curve]).mT  # (P, N, q)

    def squared_errors(self, model: Model, lowest_rank: int) -> Tensor:
        """Their sums for each rank from `lowest_rank` up, taking the first columns of the factor.

        -> (ranks, kinds, m, channels)
        """
        kinds, count, channels = self._shape
        sums = model.mean.new_zeros(
            model.factor.shape[1] + 1 - lowest_rank, kinds * count, channels
        )
        for rows, _, errors, loadings, scores, _ in self._predictions(model):
            errors = errors - loadings[..., :lowest_rank] @ scores[:, :lowest_rank]
            scored, places = (
                self._scored[rows].to(errors),
                self._kind[rows] * count + self._curve[rows],
            )
            for rank, total in enumerate(sums, lowest_rank):
                by_channel = errors.square().mul_(scored).unflatten(1, (-1, channels)).sum(1)
                total.index_add_(0, places.flatten(), by_channel.mT.flatten(0, 1))
                errors.baddbmm_(
                    loadings[..., rank : rank + 1], scores[:, rank : rank + 1], alpha=-1
                )
        return sums.unflatten(1, (kinds, count))

    def studentised_errors(
        self, model: Model, law: DistanceLaw, live: float, points: Tensor
    ) -> Tensor:
        """Of each hidden value at the flagged `points`: its kind of gap, its error over the scale
        of its Student law, and the degrees of freedom of that law: -> (3, values).
        """
        parts = []
        for rows, restricted, errors, loadings, scores, distance in self._predictions(model):
            n_seen = (~self._missing[rows]).sum(1, keepdim=True)
            scale, dof = own_scale(law.scale, 1 / law.student_dof, live, distance, n_seen)
            variance = gap_variance_by(restricted, model.factor)[..., None] * scale[:, None]
            ratios = (errors - loadings @ scores) / variance.sqrt()
            columns = torch.broadcast_tensors(
                self._kind[rows, None].to(ratios), ratios, dof[:, None]
            )
            parts.append(torch.stack(columns)[:, self._scored[rows] & points[:, None]])
        return torch.cat(parts, dim=1)

    def _predictions(
        self, model: Model
    ) -> Iterator[tuple[Tensor, Restriction, Tensor, Tensor, Tensor, Tensor]]:
        """For some patterns: the errors of kriging with B alone, (P, N, q), the correction
        `loadings @ scores` that C makes, and the squared Mahalanobis distances, (P, q).

        The factor is orthogonalised by Gram-Schmidt, so the first k terms of the correction are
        those of its first k columns.
        """
        mean, factor, rough = model
        rank, width = factor.shape[1], factor.shape[1] + self._curve.shape[1]
        for rows, restricted in self._restrictions(rough, len(mean) * width):
            centred = (self._curves[self._curve[rows]] - mean).mT
            columns = torch.cat([factor.expand(len(rows), -1, -1), centred], dim=-1)
            solved = restricted.solve(columns)
            left, gram = columns - band_matmul(rough.band, solved), factor.mT @ solved
            root = cholesky(gram[..., :rank] + factor.new_ones(rank).diag())
            scores = torch.linalg.solve_triangular(root, gram[..., rank:], upper=False)
            loadings = torch.linalg.solve_triangular(root, left[..., :rank].mT, upper=False).mT
            distance = (centred * solved[..., rank:]).sum(1) - scores.square().sum(1)
            yield rows, restricted, left[..., rank:], loadings, scores, distance

    def _restrictions(
        self, rough: RoughCovariance, size: int
    ) -> Iterator[tuple[Tensor, Restriction]]:
        if self._curve.shape[1] == 1 or rough.size <= SHORT_GRID:
            return restrictions(rough, self._missing, size)
        # For so few patterns, no dense inverse pays on a long grid.
        kinds = torch.arange(len(self._missing), device=rough.band.device).split(_PLACEMENTS)
        chunks = (rows for kind in kinds for rows in in_chunks(kind, size))
        return ((x, MaskedBand(rough.band, self._missing[x], plain=True)) for x in chunks)


def _masks(n_times: int, channels: int, device: torch.device) -> Tensor:
    """The hidden points of each kind of gap and placement: -> (kinds × 4, N)."""
    times = torch.arange(n_times, device=device).repeat_interleave(channels)
    kinds = [times // gap_lengths(n_times)[0], times * _PLACEMENTS // n_times]
    if channels > 1:
        kinds.append(kinds[1] + torch.arange(channels, device=device).repeat(n_times))
    placements = torch.arange(_PLACEMENTS, device=device)[:, None]
    return (torch.stack(kinds)[:, None] % _PLACEMENTS == placements).flatten(0, 1)


def log_error(folds: list[Tensor]) -> Tensor:
    """From the `squared_errors` of some folds, their mean on a log scale: -> (ranks,).

    A typical error is added to that of each curve, so that neither the worst nor the best
    dominate. A change of 0.01 is one of about 1% in the squared error.
    """
    errors = torch.cat(folds, dim=2)
    typical = errors.sqrt().mean(2, keepdim=True).square() + torch.finfo(errors.dtype).tiny
    return 2 * (errors + typical).log().mean((1, 2, 3))


def price(size: float, bandwidth: int) -> float:
    """What a model adds to its `log_error`, so that near ties go to the smaller one.

    `size` is the effective number of parameters of C over the number of values in a curve, plus
    the rank over the number of curves. A jagged component counts about 1, and a smooth one little.
    """
    return _PRICE * (math.log1p(size) + math.log1p(bandwidth) / 4)
