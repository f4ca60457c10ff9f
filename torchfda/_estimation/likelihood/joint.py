"""Direct maximisation for curves with few values each, where EM converges too slowly.

An iteration sets the priors from a quadratic model of the likelihood. L-BFGS then moves μ, C and G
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

_STEPS = 8  # of L-BFGS in an iteration: enough for the priors to be worth setting again
_PRIOR_UPDATES = 10  # by then the priors have settled, or cycle among close values


def lbfgs_iterates(
    sample: Sample, estimate: Estimate, tying: Tying, smoothing: float | None, hold: str | None
) -> Iterator[Iterate]:
    """Iterate without end. `hold` keeps the "factor" or the "stationarity" weights fixed."""
    assert sample.seen_values is not None
    likelihood = SparseLikelihood(sample.seen_values, *estimate[:2], estimate.rough.band)
    for iteration in itertools.count():
        before = likelihood
        if iteration < _PRIOR_UPDATES:
            problem = _Problem(sample, estimate, likelihood, tying, smoothing, hold)
            point = problem.start
        limits = 0.0, 1e-3 / sample.n_curves, _STEPS  # the tolerance, resolution and steps
        point = lbfgs(problem.evaluate, problem.precondition, point, *limits, rescale=True).point
        mean, factor, parameters = problem.unpacked(point)
        estimate = estimate._replace(mean=mean, factor=factor).with_lower(tying.entries(parameters))
        if hold != "stationarity":
            stationarity = problem.scoring.updated_stationarity(parameters)
            estimate = estimate._replace(stationarity=stationarity)
        likelihood = SparseLikelihood(sample.seen_values, mean, factor, estimate.rough.band)
        gain = abs(before.deviance - likelihood.deviance)
        yield Iterate(estimate, gain, likelihood.deviance, problem.dof)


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
        precision = likelihood.precision_band()
        self.scoring = Scoring(
            tying, precision, estimate.lower, estimate.stationarity, self._n, sample.coverage
        )
        smoother = Smoother(sample.basis, SparseNoise(likelihood, sample.basis.functions), self._n)
        self._functions = smoother.functions()
        # Scaled by the root of their information, all columns have the same noise.
        information, axes = torch.linalg.eigh(likelihood.score_information())
        root = information.clamp_min(0.05).sqrt()  # with less, a step would overshoot
        one = root.new_ones(1, 1)
        scale, self._unscale = (torch.block_diag(one, axes * root**p) for p in (1, -1))
        now = smoother.coordinates(torch.cat([estimate.mean[:, None], estimate.factor], 1) @ scale)
        # Where a Newton step without the priors would lead.
        target = now - self._n * self._functions.mT @ likelihood.gradients()[0] @ self._unscale
        rotation = torch.block_diag(one, smoother.by_roughness(self._functions @ target[:, 1:]))
        now, target, self._unscale = (
            now @ rotation,
            target @ rotation,
            (self._unscale @ rotation).mT,
        )
        shrinkage = smoother.shrinkage(target, smoothing)
        shrinkage[:, :1] = smoother.shrinkage(target[:, :1], None)
        self._shrinkage = shrinkage.clamp_min(torch.finfo(shrinkage.dtype).eps)
        self.dof = shrinkage[:, 1:].sum(0)
        # Coordinates that the new priors rule out are clipped, or they would swamp the first steps.
        limit = target.abs().maximum(now.abs()) + 3
        start = (now / self._shrinkage.sqrt()).clamp(-limit, limit)
        self.start = torch.cat([start.flatten(), self.scoring.start.flatten()])

    def unpacked(self, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """μ, C and the parameters of G."""
        smooth, rough = self._split(point)
        columns = self._functions @ (smooth * self._shrinkage.sqrt()) @ self._unscale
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
        of_prior = (1 - self._shrinkage) * smooth / self._n
        of_smooth = self._functions.mT @ of_columns @ self._unscale.mT * self._shrinkage.sqrt()
        of_rough = tying.gradient(of_band, lower) + self.scoring.penalty_gradient(rough)
        value = likelihood.deviance + (of_prior * smooth).sum() + self.scoring.penalty(rough)
        return value / 2, torch.cat([(of_smooth + of_prior).flatten(), of_rough.flatten()])

    def precondition(self, point: Tensor, value: float, gradient: Tensor) -> Tensor:
        smooth, rough = self._split(gradient)
        return torch.cat([self._n * smooth.flatten(), -self.scoring.step(rough).flatten()])

    def _split(self, point: Tensor) -> tuple[Tensor, Tensor]:
        count = self._shrinkage.numel()
        return point[:count].view_as(self._shrinkage), point[count:].view_as(self.scoring.start)
