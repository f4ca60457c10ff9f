"""The criterion: how well a model fills short and long gaps in curves that it has not seen.

A quarter of each held-out curve is hidden, once as short gaps and once as a single stretch, and
each in four placements, so that every value is predicted once for each kind of gap. With several
channels there is a third kind, in which the stretch lies elsewhere in each channel.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torchfda._estimation.likelihood import Estimate, SeenValues, SparseLikelihood, with_jitter
from torchfda._gaussian import (
    DistanceLaw,
    Restriction,
    RoughCovariance,
    SeenPoints,
    gap_lengths,
    gap_variance_by,
    own_scale,
    restrictions,
)
from torchfda._linalg import cholesky

LONG_GAPS = slice(1, 2)  # among the kinds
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
    """Held-out curves, (m, N), and the P patterns of gaps that are hidden in them.

    All curves share each pattern, as `completed` fills their true gaps. Those are not scored.
    """

    def __init__(self, curves: Tensor, channels: int, completed: Tensor) -> None:
        self._curves, self._masks = completed, _masks(curves, channels)
        self._hidden = SeenPoints(self._masks, int(self._masks.sum(1).max()), curves.dtype)
        self._scored = self._hidden.rows_of((~curves.isnan()).mT.to(curves))  # (P, h, m)
        self._channel = self._hidden.rows_of(_one_hot_channels(curves, channels))

    def squared_errors(self, model: Model, scalings: Sequence[Tensor] = ()) -> Tensor:
        """Their sums, (models, P, m, channels), for `model` or for each of `scalings`.

        A scaling, (k,), keeps the first k columns of the factor, and multiplies them.
        """
        scalings = scalings or [torch.ones_like(model.factor[0])]
        sizes = len(scalings), len(self._masks), len(self._curves), self._channel.shape[-1]
        sums = self._curves.new_empty(sizes)
        for rows, _, kriged, gram in self._kriged(model):
            scored, channel = self._scored[rows], self._channel[rows]
            errors = (_with_components(kriged, gram, x)[0].mul_(scored) for x in scalings)
            sums[:, rows] = torch.stack([x.square_().mT @ channel for x in errors])
        return sums

    def studentised_errors(
        self, model: Model, law: DistanceLaw, live: float, points: Tensor
    ) -> Tensor:
        """Of each hidden value at the flagged `points`: its kind of gap, its error over the scale
        of its Student law, and the degrees of freedom of that law: -> (3, values).
        """
        parts, centred = [], (self._curves - model.mean).mT
        counts = self._scored * self._hidden.rows_of(points[:, None].to(centred)) > 0
        for rows, restricted, kriged, gram in self._kriged(model):
            errors, scores = _with_components(kriged, gram, torch.ones_like(model.factor[0]))
            distance = (centred * restricted.solve(centred)).sum(-2) - scores.square().sum(1)
            n_seen = (~self._masks[rows]).sum(1, keepdim=True)
            scale, dof = own_scale(law.scale, 1 / law.student_dof, live, distance, n_seen)
            variance = gap_variance_by(restricted, model.factor).expand(len(rows), -1)
            variance = variance.gather(1, self._hidden.index[rows])
            ratios = errors / (variance[..., None] * scale[:, None]).sqrt()
            kinds = (rows // _PLACEMENTS).to(ratios)[:, None, None]
            columns = torch.broadcast_tensors(kinds, ratios, dof[:, None])
            parts.append(torch.stack(columns).flatten(1)[:, counts[rows].flatten()])
        return torch.cat(parts, dim=1)

    def _kriged(self, model: Model) -> Iterator[tuple[Tensor, Restriction, Tensor, Tensor]]:
        """For some patterns, the `kriging_errors` of C and the curves, at the hidden points."""
        columns = torch.cat([model.factor, (self._curves - model.mean).mT], dim=1)
        for rows, restricted in restrictions(model.rough, self._masks, columns.numel()):
            found = restricted.kriging_errors(columns, model.factor.shape[1])
            errors, gram = (x.expand(len(rows), -1, -1) for x in found)
            hidden = self._hidden.index[rows, :, None].expand(-1, -1, columns.shape[1])
            yield rows, restricted, errors.gather(1, hidden), gram


class SparseGaps:
    """The same gaps in sparse curves, at a cost that follows the number of their values."""

    def __init__(self, curves: Tensor, channels: int) -> None:
        self._values, self._masks = SeenValues(curves), _masks(curves, channels)
        self._channel = _one_hot_channels(curves, channels)

    def squared_errors(self, model: Model) -> Tensor:
        """Their sums: -> (1, P, m, channels)."""
        likelihood = SparseLikelihood(self._values, model.mean, model.factor, model.rough.band)
        return likelihood.squared_errors(self._masks, self._channel)[None]


def _with_components(kriged: Tensor, gram: Tensor, scaling: Tensor) -> tuple[Tensor, Tensor]:
    """By Woodbury's identity, the errors under `C Cᵀ + B`, and the whitened scores behind them."""
    rank, used = gram.shape[1], len(scaling)
    root = cholesky(gram[:, :used, :used] + scaling.pow(-2).diag())
    white = solve_triangular(root, gram[:, :used, rank:], upper=False)
    scores = solve_triangular(root.mT, white, upper=True)
    return torch.baddbmm(kriged[..., rank:], kriged[..., :used], scores, alpha=-1), white


def _one_hot_channels(curves: Tensor, channels: int) -> Tensor:
    return curves.new_ones(channels).diag().repeat(curves.shape[1] // channels, 1)


def _masks(curves: Tensor, channels: int) -> Tensor:
    """The hidden points of each kind of gap and placement: -> (kinds × 4, N)."""
    n_times, device = curves.shape[1] // channels, curves.device
    times = torch.arange(n_times, device=device).repeat_interleave(channels)
    kinds = [times // gap_lengths(n_times)[0], times * _PLACEMENTS // n_times]
    if channels > 1:
        kinds.append(kinds[1] + torch.arange(channels, device=device).repeat(n_times))
    placements = torch.arange(_PLACEMENTS, device=device)[:, None]
    return (torch.stack(kinds)[:, None] % _PLACEMENTS == placements).flatten(0, 1)


def log_error(folds: list[Tensor], kinds: slice = slice(None)) -> Tensor:
    """From the `squared_errors` of some folds, their mean on a log scale: -> (models,).

    A typical error is added to that of each curve, so that neither the worst nor the best
    dominate. A change of 0.01 is one of about 1% in the squared error.
    """
    errors = torch.cat(folds, dim=2).unflatten(1, (-1, _PLACEMENTS))[:, kinds].sum(2)
    typical = errors.sqrt().mean(2, keepdim=True).square() + torch.finfo(errors.dtype).tiny
    return 2 * (errors + typical).log().mean((1, 2, 3))


def price(size: float, bandwidth: int) -> float:
    """What a model adds to its `log_error`, so that near ties go to the smaller one.

    `size` is the effective number of parameters of C over the number of values in a curve, plus
    the rank over the number of curves. A jagged component counts about 1, and a smooth one little.
    """
    return _PRICE * (math.log1p(size) + math.log1p(bandwidth) / 4)
