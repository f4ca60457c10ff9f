"""The law of whole curves, given their seen values."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchfda._gaussian import (
    condition,
    draw,
    gap_variance,
    gap_widening,
    own_scale,
    standard_normal,
)
from torchfda._input import check_count, check_level
from torchfda._linalg import without_autocast
from torchfda.nn._covariance.predictor import Predictor, safe_root


class Conditional:
    """The distribution of the gaps of some curves, given their observed values.

    `BandedLowRankCovariance.conditional` returns it. The gaps of a curve follow a Student law. It
    has the model's conditional covariance, times a scale that the curve's own values help to set.
    Results are shaped like the curves, (..., K), and are differentiable.

    >>> from torchfda import BandedLowRankCovariance
    >>> from torchfda.datasets import simulate
    >>> curves = simulate("A", n_curves=80, n_points=20, rank=2, noise_variance=0.1).curves
    >>> model = BandedLowRankCovariance(20, rank=2, bandwidth=1).fit(curves)
    >>> curves[0, 5:9] = torch.nan
    >>> law = model.conditional(curves[:3])
    >>> int(law.stddev.count_nonzero()), law.rsample((10,)).shape
    (4, torch.Size([10, 3, 20]))
    """

    def __init__(self, predictor: Predictor) -> None:
        self._predictor, self._rough = predictor, predictor.rough()
        self._missing, posterior = predictor.curves.isnan(), predictor.posterior(fill=True)
        self._filled = predictor.filled(posterior.filled)
        calibration, n_seen = predictor.calibration(), (~self._missing).sum(1)
        prior = calibration.rough.scale, 1 / calibration.rough.student_dof, calibration.live
        variance, self._dof = own_scale(*prior, posterior.distance, n_seen)
        if calibration.widening is None:
            # Without held-out curves, allow for the error of C to first order. A curve's distance
            # shows that error around short gaps, but not across a quarter of the curve.
            unseen = (4 * self._missing.to(variance).mean(1)).clamp_max(1)
            error = unseen * calibration.leverage * (1 + posterior.latent.square().sum(1))
            widening = (1 + error).sqrt()
        else:
            by_channel = self._missing.unflatten(1, (-1, predictor.channels)).mT
            widening = gap_widening(calibration.widening, by_channel, variance)
        self._scale = (variance.sqrt() * widening)[:, None]

    @property
    def mean(self) -> Tensor:
        """The curves with their gaps filled, as by `impute`."""
        return self._predictor.as_curves(self._filled)

    @property
    def stddev(self) -> Tensor:
        """The standard deviation of each gap, and 0 at seen points."""
        widening = (self._dof / (self._dof - 2)).sqrt()[:, None]
        return self._predictor.as_curves(self._spread * widening)

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Compute pointwise prediction intervals for the gaps.

        Args:
            level: The probability that an interval holds its value, between 0 and 1.

        Returns:
            The lower and the upper ends, each (..., K). At a seen point both are its value.
        """
        from scipy import special  # slow to import

        quantiles = special.stdtrit(self._dof.tolist(), (1 + check_level(level)) / 2)
        multiples = self._spread.new_tensor(quantiles.tolist())[:, None]
        margin = self._predictor.as_curves(self._spread * multiples)
        return self.mean - margin, self.mean + margin

    def rsample(
        self, sample_shape: Sequence[int] | int = (), generator: torch.Generator | None = None
    ) -> Tensor:
        """Draw whole curves that keep the seen values.

        Args:
            sample_shape: How many draws to make of each curve; by default one.
            generator: The source of randomness; by default torch's global one.

        Returns:
            The curves, (*sample_shape, ..., K).
        """
        sizes = torch.as_tensor(sample_shape, device="cpu").flatten().tolist()
        shape = [check_count(x, "sample_shape") for x in sizes]
        factor, (n_curves, n_values) = self._predictor.factor, self._missing.shape
        count = math.prod(shape)
        with without_autocast(factor.device):
            size = count * n_curves, factor.shape[1] + self._rough.cholesky.n_white
            drawn = draw(factor, self._rough, standard_normal(size, factor, generator))
            # What is left of a draw after predicting its gaps has the conditional covariance.
            missing = self._missing.repeat(count, 1)
            seen = drawn.masked_fill(missing, 0)
            drawn = drawn - condition(factor, self._rough, seen, missing, fill=True).filled
            halves = (self._dof / 2).expand(count, -1).contiguous()
            gamma = torch._standard_gamma(
                halves.to(generator.device if generator else halves.device), generator
            )
            scale = self._scale * (halves / gamma.to(halves)).sqrt()[..., None]
            curves = self._filled + (scale * drawn.view(count, n_curves, n_values)).to(self._filled)
        return self._predictor.as_curves(curves.flatten(0, 1), shape)

    @cached_property
    def _spread(self) -> Tensor:
        with without_autocast(self._scale.device):
            variance = gap_variance(self._predictor.factor, self._rough, self._missing)
        return self._scale * safe_root(variance)
