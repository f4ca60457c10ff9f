"""The main module, and the ways to fit it."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchfda._estimation import (
    Batch,
    DenseCovariance,
    Fit,
    Sample,
    Settings,
    batch_of_curves,
    fit_rough_part,
    fit_sample,
    moments_of_curves,
    start_stream,
    updated_fit,
)
from torchfda._input import (
    TensorLike,
    as_batch,
    as_covariance,
    as_curves,
    as_float_tensor,
    as_mean,
    check_choice,
    check_count,
    check_coverage,
    check_half_life,
    check_scale,
    without_empty,
)
from torchfda._linalg import check_memory, precise, quietly, without_autocast
from torchfda._warnings import warn
from torchfda.nn._covariance.fitted import FittedModel
from torchfda.nn._covariance.masked_loss import loss_dtype, masked_covariance_loss
from torchfda.nn._covariance.progress import Progress, progress_bar
from torchfda.nn._covariance.stored import moved

if TYPE_CHECKING:
    from typing_extensions import Self

_FEWEST_TO_CHOOSE, _FEWEST_TO_CHOOSE_FOR_STREAM = 6, 100


class BandedLowRankCovariance(FittedModel):
    """Curves as a smooth part of covariance `C Cᵀ` plus a rough part of banded covariance B.

    After Descary and Panaretos, *Functional Data Analysis by Matrix Completion*.

    Args:
        n_points: The size K of the grid.
        rank: The number of columns of C; "auto" takes the lowest that passes an off-band test.
        bandwidth: B is zero beyond this many grid steps; "auto" chooses it by likelihood.
        smoothing: The wavelength, as a share of the domain, that the roughness penalty on C
            halves. 0 switches it off; "auto" chooses one for each component when refining.
        grid: The increasing grid points, by default the midpoints of K equal cells of [0, 1].
        device: Where the fit is kept. Computation happens where the curves are.
        dtype: Of `factor`, `mean` and the results; by default that of the first data fitted.

    Attributes:
        factor: The parameter C, (K, rank).
        mean: The mean curve, (K,).

    >>> from torchfda.datasets import simulate
    >>> curves = simulate("A", rank=2, noise_variance=0.05).curves
    >>> model = BandedLowRankCovariance(100).fit(curves)
    >>> model.rank
    2
    >>> model.separate(curves).scores.shape
    torch.Size([300, 2])
    """

    def fit(
        self,
        curves: TensorLike,
        *,
        optimizer: str = "lbfgs",
        refine: bool = True,
        progress: Progress = "auto",
    ) -> "Self":
        """Estimate the mean and both parts from curves, (..., K), with NaN at gaps.

        Args:
            optimizer: "lbfgs" or "adam", for the masked covariance loss.
            refine: Go on to maximise a penalised likelihood. False gives the published estimator.
            progress: Show a progress bar; "auto" does after a few seconds.
        """
        curves = as_curves(curves, self.n_points, self.mean.device)
        with quietly(curves.device):
            sample = self._sample(curves, self._fewest_curves())
            self._fit_sample(sample, self._settings, optimizer, refine, progress, curves.dtype)
        return self

    def fit_covariance(
        self,
        covariance: TensorLike,
        *,
        n_curves: int | None = None,
        mean: TensorLike | None = None,
        optimizer: str = "lbfgs",
        refine: bool = True,
        progress: Progress = "auto",
    ) -> "Self":
        """The same from a (K, K) covariance.

        Args:
            n_curves: How many curves it came from. Every "auto" setting needs this noise level.
            mean: The mean curve, which is kept as given; by default zero.
        """
        settings = self._settings
        if n_curves is not None:
            n_curves = check_count(n_curves, "n_curves", self._fewest_curves())
        elif settings.rank is None or settings.bandwidth is None:
            raise ValueError(
                'Choosing an "auto" rank or bandwidth needs the noise level of the covariance. '
                "Pass n_curves, or give the module a rank and a bandwidth."
            )
        covariance = as_float_tensor(covariance, "covariance", self.mean.device)
        with quietly(covariance.device):
            matrix = as_covariance(covariance, self.n_points)
            zero = torch.zeros_like(matrix[0])
            check_scale(matrix.diagonal(), zero)
            mean = zero if mean is None else as_mean(mean, zero)
            if n_curves is None and settings.smoothing is None:
                settings = settings._replace(smoothing=0.0)
                if refine:
                    warn('smoothing="auto" needs n_curves, so nothing is smoothed.', UserWarning)
            grid = precise(self._grid, matrix.device)
            sample = Sample(grid, mean, DenseCovariance(matrix), n_curves or 0, mean_is_given=True)
            self._fit_sample(sample, settings, optimizer, refine, progress, covariance.dtype)
        return self

    def partial_fit(self, curves: TensorLike, *, half_life: float | None = None) -> "Self":
        """Learn from one more batch of curves, of any size, from scratch or after any fit.

        Args:
            half_life: The number of curves after which an old one counts half; by default never.
        """
        curves = as_curves(curves, self.n_points, self.mean.device)
        with quietly(curves.device):
            rows = without_empty(as_batch(curves, self.n_points), 1, "an update")
            half_life = check_half_life(half_life)
            fit = self._stream_so_far(len(rows), curves.device)
            if fit is None and "auto" in (self.rank, self.bandwidth):
                return self.fit(curves)
            self._update(fit, batch_of_curves(rows, fit), half_life, curves.dtype)
        return self

    def partial_fit_covariance(
        self,
        covariance: TensorLike,
        n_curves: int,
        *,
        mean: TensorLike | None = None,
        half_life: float | None = None,
    ) -> "Self":
        """The same from the covariance of `n_curves` curves about `mean`.

        Without `mean`, the batch is taken to share the mean of the curves so far.
        """
        n_curves = check_count(n_curves, "n_curves", 1)
        covariance = as_float_tensor(covariance, "covariance", self.mean.device)
        with quietly(covariance.device):
            matrix = as_covariance(covariance, self.n_points)
            half_life = check_half_life(half_life)
            fit = self._stream_so_far(n_curves, covariance.device)
            if fit is None and "auto" in (self.rank, self.bandwidth):
                return self.fit_covariance(covariance, n_curves=n_curves, mean=mean)
            so_far = torch.zeros_like(matrix[0]) if fit is None else fit.history.mean
            mean = so_far if mean is None else as_mean(mean, so_far)
            batch = Batch(n_curves, mean, DenseCovariance(matrix))
            self._update(fit, batch, half_life, covariance.dtype)
        return self

    def loss(self, curves: TensorLike) -> Tensor:
        """The masked loss of `factor` on the covariance of a minibatch about its own mean."""
        bandwidth = self._known_bandwidth()
        curves = as_curves(curves, self.n_points, self.mean.device)
        with without_autocast(curves.device):
            rows = without_empty(as_batch(curves, self.n_points), 2, "a covariance")
            off_band = moments_of_curves(rows)[1].off_band(bandwidth)
            return off_band.loss(precise(self.factor, curves.device)).to(loss_dtype(curves))

    def covariance_loss(self, covariance: TensorLike) -> Tensor:
        """The masked loss of `factor` on a (K, K) covariance."""
        return masked_covariance_loss(self.factor, covariance, self._known_bandwidth())

    def fit_rough(self, curves: TensorLike, *, refine: bool = False) -> "Self":
        """Bring the mean and B up to date with `factor`, which stays as it is.

        Args:
            refine: Take B from the penalised likelihood: slower, but it predicts better.
        """
        bandwidth = self._known_bandwidth()
        curves = as_curves(curves, self.n_points, self.mean.device)
        with quietly(curves.device):
            sample, factor = self._sample(curves, 2), self._checked_factor(curves.device)
            fit = fit_rough_part(sample, factor, bandwidth, refine, self._settings.smoothing)
            self._store(fit, self.factor.dtype)  # an optimiser's state has that dtype
        return self

    def _fewest_curves(self) -> int:
        rank, bandwidth, _ = self._settings
        return max((rank or 0) + 2, _FEWEST_TO_CHOOSE if None in (rank, bandwidth) else 0)

    def _known_bandwidth(self) -> int:
        bandwidth = self.bandwidth
        if bandwidth == "auto" or self.rank == "auto":
            raise RuntimeError(
                'Rank or bandwidth is still "auto". Call fit(curves) first, or give both.'
            )
        return bandwidth

    def _checked_factor(self, device: torch.device) -> Tensor:
        factor = precise(self.factor.detach(), device).clone()
        if not factor.sum().isfinite():
            raise ValueError("factor is not finite, so its training diverged. Call fit again.")
        return factor

    def _sample(self, curves: Tensor, fewest: int) -> Sample:
        rows = without_empty(as_batch(curves, self.n_points), fewest, "this fit")
        check_coverage(rows)
        sample = Sample.of_curves(rows, precise(self._grid, curves.device))
        check_scale(sample.covariance.variance(), sample.mean)
        return sample

    def _fit_sample(
        self,
        sample: Sample,
        settings: Settings,
        optimizer: str,
        refine: bool,
        progress: Progress,
        dtype: torch.dtype,
    ) -> None:
        check_choice(optimizer, "optimizer", ("lbfgs", "adam"))
        self._check_band_fits()
        with progress_bar(progress) as on_step:
            self._store(fit_sample(sample, settings, optimizer, refine, on_step), dtype)

    def _check_band_fits(self) -> None:
        bandwidth = self._settings.bandwidth or 0
        check_memory(
            60 * self.n_points * bandwidth,
            f"A bandwidth of {bandwidth:,} on {self.n_points:,} points",
            "Average neighbouring points onto a coarser grid, which narrows the band as well.",
        )

    def _stream_so_far(self, count: int, device: torch.device) -> Fit | None:
        if self._fit is None:
            self._check_band_fits()
            if "auto" in (self.rank, self.bandwidth) and count < _FEWEST_TO_CHOOSE_FOR_STREAM:
                raise ValueError(
                    f'A stream chooses an "auto" rank and bandwidth once, from its first batch, '
                    f"and {count} curves are too few. Start with {_FEWEST_TO_CHOOSE_FOR_STREAM} "
                    "or more, call fit first, or give the module a rank and a bandwidth."
                )
            return None
        if self._fit.history.weight == 0:
            raise RuntimeError(
                "The model came from a covariance without n_curves, so new curves cannot be "
                "weighed against it. Pass n_curves to fit_covariance."
            )
        return moved(self._fit, device)._replace(factor=self._checked_factor(device))

    def _update(
        self, fit: Fit | None, batch: Batch, half_life: float | None, dtype: torch.dtype
    ) -> None:
        if fit is None:
            fit = start_stream(batch, self.factor.shape[1], self._known_bandwidth())
        else:
            fit = updated_fit(fit, batch, half_life, precise(self._grid, batch.mean.device))
        if not fit.report.loss < torch.inf:
            raise ValueError(
                "The batch holds values too large to compute with. Rescale the curves."
            )
        self._store(fit, dtype)
        if not self.training:
            self._rough_band()
