"""Turns for curves with few values each, where EM would crawl.

A turn sets the priors from a quadratic model of the likelihood. L-BFGS then moves μ, C and G
together, with that model as its preconditioner.
"""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from torchfda._estimation.likelihood.estimate import Estimate, Iterate
from torchfda._estimation.likelihood.sample import Sample
from torchfda._estimation.likelihood.scoring import Scoring
from torchfda._estimation.likelihood.smoothing import Smoother
from torchfda._estimation.likelihood.sparse import SparseLikelihood, SparseNoise
from torchfda._estimation.likelihood.tying import Tying
from torchfda._linalg import add_diagonal, lbfgs, square_of_lower

_STEPS = 8  # of L-BFGS in a turn: enough for the priors to be worth setting again
_PRIOR_TURNS = 10  # they have settled by then, or go round in a small circle


def lbfgs_iterates(
    sample: Sample, estimate: Estimate, tying: Tying, smoothing: float | None, hold: str | None
) -> Iterator[Iterate]:
    """`hold` is "factor", "stationarity" or None."""
    assert sample.seen_values is not None
    likelihood = SparseLikelihood(sample.seen_values, *estimate[:2], estimate.rough.band)
    for turn in itertools.count():
        before = likelihood
        if turn < _PRIOR_TURNS:
            problem = _Problem(sample, estimate, likelihood, tying, smoothing, hold)
            point = problem.start
        point = lbfgs(
            problem.evaluate,
            problem.precondition,
            point,
            tolerance=0,
            resolution=1e-3 / sample.n_curves,
            max_iterations=_STEPS,
            rescale=True,
        ).point
        mean, factor, parameters = problem.unpacked(point)
        estimate = estimate._replace(mean=mean, factor=factor).with_lower(tying.entries(parameters))
        if hold != "stationarity":
            estimate = estimate._replace(
                stationarity=problem.scoring.updated_stationarity(parameters)
            )
        likelihood = SparseLikelihood(sample.seen_values, mean, factor, estimate.rough.band)
        gain = abs(before.misfit - likelihood.misfit)
        yield Iterate(estimate, gain, likelihood.misfit, problem.scoring, problem.dof)


class _Problem:
    """The penalised likelihood, with μ and C in coordinates of about unit curvature."""

    def __init__(
        self,
        sample: Sample,
        estimate: Estimate,
        likelihood: SparseLikelihood,
        tying: Tying,
        smoothing: float | None,
        hold: str | None,
    ) -> None:
        assert sample.seen_values is not None
        self._data, self._floor, self._n = sample.seen_values, estimate.floor, sample.n_curves
        self._held = estimate.factor if hold == "factor" else None
        self.scoring = Scoring(
            tying,
            likelihood.precision_band(),
            estimate.lower,
            estimate.stationarity,
            sample.n_curves,
            sample.coverage,
        )
        smoother = Smoother(
            sample.basis, SparseNoise(likelihood, sample.basis.functions), sample.n_curves
        )
        self._functions = smoother.functions()
        # Scaled by the root of their information, all columns have the same noise.
        shown, axes = torch.linalg.eigh(likelihood.score_information())
        root = shown.clamp_min(0.05).sqrt()  # a step in a column that shows less would overshoot
        one = root.new_ones(1, 1)
        scale, self._unscale = (torch.block_diag(one, axes * root**p) for p in (1, -1))
        now = smoother.coordinates(torch.cat([estimate.mean[:, None], estimate.factor], 1) @ scale)
        aim = now - self._n * self._functions.mT @ likelihood.gradients()[0] @ self._unscale
        turn = torch.block_diag(one, smoother.by_roughness(self._functions @ aim[:, 1:]))
        now, aim, self._unscale = now @ turn, aim @ turn, (self._unscale @ turn).mT
        kept = smoother.shrinkage(aim, smoothing)
        kept[:, :1] = smoother.shrinkage(aim[:, :1], None)
        self._kept = kept.clamp_min(torch.finfo(kept.dtype).eps)
        self.dof = kept[:, 1:].sum(0)
        # What the priors now rule out is dropped, lest it swamp the first steps.
        start = (now / self._kept.sqrt()).clamp(
            -aim.abs().maximum(now.abs()) - 3, aim.abs().maximum(now.abs()) + 3
        )
        self.start = torch.cat([start.flatten(), self.scoring.start.flatten()])

    def unpacked(self, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """μ, C and the parameters of G."""
        smooth, rough = self._split(point)
        columns = self._functions @ (smooth * self._kept.sqrt()) @ self._unscale
        return columns[:, 0], columns[:, 1:] if self._held is None else self._held, rough

    def evaluate(self, point: Tensor) -> tuple[Tensor, Tensor]:
        mean, factor, rough = self.unpacked(point)
        smooth, tying = self._split(point)[0], self.scoring.tying
        lower = tying.entries(rough)
        band = add_diagonal(square_of_lower(lower), self._floor)
        likelihood = SparseLikelihood(self._data, mean, factor, band)
        of_columns, of_band = likelihood.gradients()
        if self._held is not None:
            of_columns[:, 1:] = 0
        pull = (1 - self._kept) * smooth / self._n
        of_smooth = self._functions.mT @ of_columns @ self._unscale.mT * self._kept.sqrt() + pull
        of_rough = tying.gradient(of_band, lower) + self.scoring.penalty_gradient(rough)
        value = likelihood.misfit + (pull * smooth).sum() + self.scoring.penalty(rough)
        return value / 2, torch.cat([of_smooth.flatten(), of_rough.flatten()])

    def precondition(self, point: Tensor, value: float, gradient: Tensor) -> Tensor:
        smooth, rough = self._split(gradient)
        return torch.cat([self._n * smooth.flatten(), -self.scoring.step(rough).flatten()])

    def _split(self, point: Tensor) -> tuple[Tensor, Tensor]:
        count = self._kept.numel()
        return point[:count].view_as(self._kept), point[count:].view_as(self.scoring.start)
