"""The main module: it checks calls, hands them to the layers below, and keeps the result."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Literal, TypeVar

import torch
from numpy.linalg import LinAlgError
from torch import Tensor
from tqdm.auto import tqdm
from typing_extensions import Self

from torchfda._estimation import (
    BatchMoments,
    DenseCovariance,
    Fit,
    FitReport,
    Request,
    Sample,
    Settings,
    batch_of_curves,
    fit_rough_part,
    fit_sample,
    smooth_afterwards,
    start_stream,
    updated_fit,
)
from torchfda._gaussian import (
    Components,
    draw,
    interpolate,
    rough_components,
    smooth_components,
    standard_normal,
    varimax,
)
from torchfda._input import (
    Layout,
    Names,
    TensorLike,
    as_curves,
    as_float_tensor,
    as_grid,
    as_mean,
    check_bandwidth,
    check_choice,
    check_count,
    check_coverage,
    check_half_life,
    check_identifiable,
    check_known,
    check_number,
    check_scale,
    check_spread,
    checked_names,
    covariance_names,
    standard_covariance,
    standard_rows,
)
from torchfda._linalg import (
    check_memory,
    for_fitting,
    no_grad_no_autocast,
    threads_for,
    to_dense,
    to_working_dtype,
    without_autocast,
)
from torchfda._warnings import ModelMismatchWarning, warn
from torchfda.nn._covariance import state
from torchfda.nn._covariance.conditional import Conditional
from torchfda.nn._covariance.context import is_sharded, is_shared, is_traced, is_transformed
from torchfda.nn._covariance.masked_loss import loss_on_covariance, loss_on_curves, standard_columns
from torchfda.nn._covariance.predictor import Outliers, Predictor, Separation
from torchfda.nn._covariance.storage import ModelStorage
from torchfda.nn._distribution import BandedLowRankNormal, normal_from_band

Auto = Literal["auto"]
Progress = bool | Auto
_Result = TypeVar("_Result")

_FEWEST_TO_CHOOSE, _FEWEST_TO_CHOOSE_FOR_STREAM = 6, 100
_PATIENCE = 5.0  # seconds before an "auto" progress bar shows


class BandedLowRankCovariance(ModelStorage):
    """Curves as the sum of a smooth, low-rank part and a rough, banded part.

    A curve on a grid of K points is `X = μ + C z + W`. The scores z are standard normal, so the
    smooth part has covariance `L = C Cᵀ`. The rough part W has a covariance B that is zero beyond
    `bandwidth` steps from the diagonal. Time and memory are linear in K.

    Curves are tensors, arrays or data frames of shape (..., K), with NaN at gaps. Results have
    their floating dtype and device.

    Args:
        n_points: The size K of the grid.
        rank: The number of columns of C; "auto" chooses it from the data.
        bandwidth: B is zero beyond this many grid steps; "auto" chooses it from the data.
        smoothing: The wavelength, as a share of the domain, that the roughness penalty on C
            halves. 0 switches it off; "auto" chooses one for each component when refining.
        channels: With c channels, curves are (..., c, K) wherever (..., K) is written. They share
            the components, and B links them all within the band. Their units do not matter.
        grid: Increasing or decreasing points, by default the midpoints of K equal cells of [0, 1].
        device: Where the fit is kept. Computation happens where the curves are.
        dtype: Of `factor`, `mean` and the results; by default that of the first data fitted.

    Attributes:
        factor: The parameter C, (K, rank) or (c, K, rank).
        mean: The mean curve μ, (K,) or (c, K).
        channel_scale: The typical deviation of each of several channels, (c,). Losses, scores and
            components weigh the channels in these units.

    References:
        Descary and Panaretos, *Functional Data Analysis by Matrix Completion*.

    >>> from torchfda.datasets import simulate
    >>> curves = simulate("A", rank=2, noise_variance=0.05).curves
    >>> model = BandedLowRankCovariance(100).fit(curves)
    >>> model.rank
    2
    >>> model.separate(curves).scores.shape
    torch.Size([300, 2])
    """

    def __init__(
        self,
        n_points: int,
        rank: int | Auto = "auto",
        bandwidth: int | Auto = "auto",
        *,
        smoothing: float | Auto = "auto",
        channels: int | None = None,
        grid: TensorLike | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        layout = Layout.checked(n_points, channels)
        settings = Settings(
            None if _is_auto(rank) else check_count(rank, "rank"),
            None if _is_auto(bandwidth) else check_bandwidth(bandwidth),
            None if _is_auto(smoothing) else check_number(smoothing, "smoothing"),
        )
        check_identifiable(n_points, settings.rank or 0, settings.bandwidth or 0, layout.width)
        if dtype is not None and not dtype.is_floating_point:
            raise TypeError(f"dtype must be a floating dtype, got {dtype}.")
        super().__init__(layout, settings, as_grid(grid, n_points), device, dtype)

    @property
    def rank(self) -> int | Auto:
        """The number of smooth components, or "auto" until a fit has chosen it."""
        known = self._settings.rank is not None or self.factor.shape[-1] > 0 or self.is_fitted
        return self.factor.shape[-1] if known else "auto"

    @property
    def bandwidth(self) -> int | Auto:
        """The reach of the rough part in grid steps, or "auto" until a fit has chosen it."""
        known = state.bandwidth_of(self.rough_band, self._layout), self._settings.bandwidth
        return next((bandwidth for bandwidth in known if bandwidth is not None), "auto")

    @property
    def grid(self) -> Tensor:
        """The grid points, (K,), in float64 on the CPU."""
        return self._grid

    @property
    def report(self) -> FitReport | None:
        """The `FitReport` of the last fit or update, or None before the first.

        It is `stale`, and says so when printed, if training has moved `factor` since.
        """
        report = None if self.summary.is_meta else state.report_of(self.summary)
        return state.StaleReport(**vars(report)) if report and self._is_stale else report

    def fit(
        self,
        curves: TensorLike,
        *,
        optimizer: str = "lbfgs",
        refine: bool = True,
        robust: bool = False,
        progress: Progress = "auto",
    ) -> Self:
        """Estimate the mean and both covariances from curves.

        Args:
            curves: (..., K), with NaN at gaps.
            optimizer: "lbfgs" or "adam", for the masked covariance loss.
            refine: Go on to maximise a penalised likelihood. False gives the published estimator.
            robust: Set spikes and foreign curves aside, at the cost of fitting a few times.
            progress: Show a progress bar; "auto" does after a few seconds.

        Returns:
            The model itself. A call that fails leaves it as it was.

        >>> from torchfda.datasets import simulate
        >>> curves = simulate("A", n_curves=80, n_points=20, rank=2, noise_variance=0.1).curves
        >>> BandedLowRankCovariance(20, rank=2, bandwidth=1).fit(curves).factor.shape
        torch.Size([20, 2])
        """
        curves, names = self._to_learn_from(curves, {})
        with _fitting(curves):
            sample, scale = self._sample(curves, None, self._fewest_curves(), refine)
            with self._request(self._settings, optimizer, progress) as request:
                fit = fit_sample(sample, request, refined=refine, robust=robust)
            self._store(fit, scale, curves.dtype)
        self._names = names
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
    ) -> Self:
        """Estimate both covariances from a covariance matrix, without the curves.

        C needs only the entries beyond the band. Without the variances, nothing is refined.

        Args:
            covariance: (K, K), with NaN for entries that are not known. With channels it is
                (c K, c K), the covariance of `curves.flatten(-2)`.
            n_curves: How many curves it came from. Every "auto" setting needs this noise level.
            mean: The mean curve, (K,), which is kept as given; by default zero.
            optimizer: "lbfgs" or "adam", for the masked covariance loss.
            refine: Go on to maximise a penalised likelihood. False gives the published estimator.
            progress: Show a progress bar; "auto" does after a few seconds.

        Returns:
            The model itself.

        >>> from torchfda.datasets import simulate
        >>> curves = simulate("A", n_curves=80, n_points=20, rank=2, noise_variance=0.1).curves
        >>> model = BandedLowRankCovariance(20, rank=2, bandwidth=1)
        >>> model.fit_covariance(curves.T.cov(correction=0), n_curves=80).report.n_curves
        80
        """
        settings = self._settings
        if n_curves is not None:
            n_curves = check_count(n_curves, "n_curves", self._fewest_curves())
        elif settings.rank is None or settings.bandwidth is None:
            raise ValueError(
                'Choosing an "auto" rank or bandwidth needs the noise level of the covariance. '
                "Pass n_curves, or give the module a rank and a bandwidth."
            )
        names = covariance_names(covariance, mean, {}, self._grid, self.channels)
        covariance = for_fitting(as_float_tensor(covariance, "covariance", self._fitting_device()))
        with _fitting(covariance):
            matrix, scale = standard_covariance(self._layout, covariance, None, unknown=True)
            check_known(matrix, self._grid, settings.rank, settings.bandwidth)
            zero = torch.zeros_like(matrix[0])
            check_scale(matrix.nan_to_num().abs().amax(0), zero)
            refine = refine and not matrix.diagonal().isnan().any()
            mean = zero if mean is None else self._standard_mean(mean, scale)
            if n_curves is None and settings.smoothing is None:
                settings = settings._replace(smoothing=0.0)
                if refine:
                    warn('smoothing="auto" needs n_curves, so nothing is smoothed.', UserWarning)
            grid = to_working_dtype(self._grid, matrix.device)
            moments = DenseCovariance(matrix, None, len(scale))
            sample = Sample(grid, mean, moments, n_curves or 0, mean_is_given=True)
            with self._request(settings, optimizer, progress) as request:
                fit = fit_sample(sample, request, refined=refine, robust=False)
            self._store(fit, scale, covariance.dtype)
        self._names = names
        return self

    def partial_fit(self, curves: TensorLike, *, half_life: float | None = None) -> Self:
        """Update the fit with one more batch of curves, from scratch or after any fit.

        Args:
            curves: (..., K), with NaN at gaps. A batch may have any size, but an "auto" rank or
                bandwidth is chosen from the first, which then needs 100 curves.
            half_life: The number of curves after which an old one counts half; by default never.

        Returns:
            The model itself.

        >>> from torchfda.datasets import simulate
        >>> curves = simulate("A", n_curves=80, n_points=20, rank=2, noise_variance=0.1).curves
        >>> model = BandedLowRankCovariance(20, rank=2, bandwidth=1).fit(curves)
        >>> model.partial_fit(curves[:8]).report.n_curves
        88
        """
        curves, names = self._to_learn_from(curves, self._names)
        with _fitting(curves):
            rows, scale = standard_rows(self._layout, curves, self._known_scale(), 1, "an update")
            half_life = check_half_life(half_life)
            fit = self._stream_so_far(len(rows), curves.device)
            if fit is None and "auto" in (self.rank, self.bandwidth):
                self.fit(curves)
            else:
                batch = batch_of_curves(rows, len(scale), fit)
                self._update(fit, batch, scale, half_life, curves.dtype)
        self._names = names
        return self

    def partial_fit_covariance(
        self,
        covariance: TensorLike,
        n_curves: int,
        *,
        mean: TensorLike | None = None,
        half_life: float | None = None,
    ) -> Self:
        """Update the fit with the mean and covariance of one more batch of curves.

        Args:
            covariance: That of the batch about its mean, divided by `n_curves`: (K, K), or
                (c K, c K) with channels.
            n_curves: The size of the batch.
            mean: The mean of the batch, (K,); by default that of the curves so far.
            half_life: The number of curves after which an old one counts half; by default never.

        Returns:
            The model itself.

        >>> from torchfda.datasets import simulate
        >>> curves = simulate("A", n_curves=80, n_points=20, rank=2, noise_variance=0.1).curves
        >>> model = BandedLowRankCovariance(20, rank=2, bandwidth=1).fit(curves)
        >>> model.partial_fit_covariance(curves[:8].T.cov(correction=0), 8).report.n_curves
        88
        """
        n_curves = check_count(n_curves, "n_curves", 1)
        names = covariance_names(covariance, mean, self._names, self._grid, self.channels)
        covariance = for_fitting(as_float_tensor(covariance, "covariance", self._fitting_device()))
        with _fitting(covariance):
            matrix, scale = standard_covariance(self._layout, covariance, self._known_scale())
            half_life = check_half_life(half_life)
            fit = self._stream_so_far(n_curves, covariance.device)
            if fit is None and "auto" in (self.rank, self.bandwidth):
                self.fit_covariance(covariance, n_curves=n_curves, mean=mean)
            else:
                so_far = torch.zeros_like(matrix[0]) if fit is None else fit.history.mean
                mean = so_far if mean is None else self._standard_mean(mean, scale)
                batch = BatchMoments(n_curves, mean, DenseCovariance(matrix, None, len(scale)))
                self._update(fit, batch, scale, half_life, covariance.dtype)
        self._names = names
        return self

    def loss(self, curves: TensorLike) -> Tensor:
        """The masked covariance loss of `factor` on a minibatch, for training by gradients.

        It is the mean of `(R - C Cᵀ)²` beyond the band, where R is the covariance of the batch
        about its own mean. Train with `smooth_steps`, and then call `fit_rough`.

        Args:
            curves: Two or more curves, (..., K), with NaN at gaps.

        Returns:
            A scalar, differentiable in `factor` and in the curves.

        >>> from torchfda.datasets import simulate
        >>> curves = simulate("A", n_curves=80, n_points=20, rank=2, noise_variance=0.1).curves
        >>> model = BandedLowRankCovariance(20, rank=2, bandwidth=1)
        >>> model.loss(curves).backward()
        >>> model.factor.grad.shape
        torch.Size([20, 2])
        """
        bandwidth, curves = self._known_bandwidth(), self._as_curves(curves)
        return loss_on_curves(self._layout, self.factor, curves, bandwidth, self._known_scale())

    def covariance_loss(self, covariance: TensorLike) -> Tensor:
        """The masked covariance loss of `factor` on a covariance matrix.

        Args:
            covariance: (K, K), or (c K, c K) with channels, with NaN for entries to leave out.

        Returns:
            The mean of `(covariance - C Cᵀ)²` beyond the band: a scalar, differentiable in both.

        >>> from torchfda.datasets import simulate
        >>> curves = simulate("A", n_curves=80, n_points=20, rank=2, noise_variance=0.1).curves
        >>> model = BandedLowRankCovariance(20, rank=2, bandwidth=1).fit(curves)
        >>> torch.allclose(model.covariance_loss(curves.T.cov(correction=0)), model.loss(curves))
        True
        """
        bandwidth, scale = self._known_bandwidth(), self._known_scale()
        covariance_names(covariance, None, self._names, self._grid, self.channels)
        covariance = as_float_tensor(covariance, "covariance", self.mean.device)
        return loss_on_covariance(self._layout, self.factor, covariance, bandwidth, scale)

    def fit_rough(self, curves: TensorLike, *, refine: bool | None = None) -> Self:
        """Estimate the mean and B for the present `factor`, after training it by gradients.

        Args:
            curves: (..., K), with NaN at gaps. Pass the whole training set, not a minibatch.
            refine: Take B from the penalised likelihood, which predicts far better than the
                projection. That is the default, except for the published estimator: a model with
                `smoothing=0` that holds no refined fit.

        Returns:
            The model itself, with the same `factor`.

        >>> from torchfda.datasets import simulate
        >>> curves = simulate("A", n_curves=80, n_points=20, rank=2, noise_variance=0.1).curves
        >>> model = BandedLowRankCovariance(20, rank=2, bandwidth=1).fit(curves)
        >>> model.factor.data *= 1.1
        >>> model.report.stale, model.fit_rough(curves).report.stale
        (True, False)
        """
        if refine is None:
            refine = self._settings.smoothing != 0 or bool(self.report and self.report.refined)
            try:
                return self.fit_rough(curves, refine=refine)
            except MemoryError as error:
                warn(f"B is projected instead, and predicts worse. {error}", ModelMismatchWarning)
                refine = False
        bandwidth = self._known_bandwidth()
        curves, names = self._to_learn_from(curves, self._names)
        with _fitting(curves):
            sample, scale = self._sample(curves, self._known_scale(), 2, refine)
            factor = self._standard_factor(scale)
            fit = fit_rough_part(sample, factor, bandwidth, refine, self._settings.smoothing)
            if refine and (earlier := self.report):  # C is as smooth as that fit made it
                fit = fit._replace(report=replace(fit.report, smoothing=earlier.smoothing))
            self._store(fit, scale, self.factor.dtype)  # an optimiser's state has that dtype
        self._names = names
        return self

    def forward(self, curves: TensorLike) -> Tensor:
        """Denoise curves by the best linear unbiased predictor of their smooth part.

        For a complete curve that is `μ + L (L + B)⁻¹ (x - μ)`.

        Args:
            curves: (..., K), with NaN at gaps.

        Returns:
            The smooth curves, mean included and without gaps, (..., K).

        >>> from torchfda.datasets import simulate
        >>> curves = simulate("A", n_curves=80, n_points=20, rank=2, noise_variance=0.1).curves
        >>> model = BandedLowRankCovariance(20, rank=2, bandwidth=1).fit(curves)
        >>> model(curves[:3]).shape
        torch.Size([3, 20])
        """
        return self._predict(curves, lambda p: p.as_curves(p.smooth(p.latent()[0])))

    def separate(self, curves: TensorLike) -> Separation:
        """Split curves into their two parts, with scores and pointwise standard errors.

        Args:
            curves: (..., K), with NaN at gaps.

        Returns:
            A `Separation` of `smooth`, `rough` and `smooth_std`, each (..., K), and `scores`,
            (..., rank). The two parts add up to `impute(curves)`.

        >>> from torchfda.datasets import simulate
        >>> curves = simulate("A", n_curves=80, n_points=20, rank=2, noise_variance=0.1).curves
        >>> model = BandedLowRankCovariance(20, rank=2, bandwidth=1).fit(curves)
        >>> parts = model.separate(curves)
        >>> torch.allclose(parts.smooth + parts.rough, curves)
        True
        """
        self._warn_if_stale()
        return self._predict(curves, lambda p: p.separation(self._metric()))

    def impute(self, curves: TensorLike) -> Tensor:
        """Fill the gaps of curves with their conditional mean, from both parts.

        Args:
            curves: (..., K), with NaN at gaps.

        Returns:
            The curves without gaps, (..., K). Observed values stay as they are.

        >>> from torchfda.datasets import simulate
        >>> curves = simulate("A", n_curves=80, n_points=20, rank=2, noise_variance=0.1).curves
        >>> model = BandedLowRankCovariance(20, rank=2, bandwidth=1).fit(curves)
        >>> curves[0, 5:9] = torch.nan
        >>> bool(model.impute(curves).isnan().any())
        False
        """
        return self._predict(curves, lambda p: p.as_curves(p.filled(p.posterior(fill=True).filled)))

    def log_prob(self, curves: TensorLike) -> Tensor:
        """The Gaussian log-density of the observed values of each curve.

        Args:
            curves: (..., K), with NaN at gaps.

        Returns:
            One value for each curve, (...), differentiable in `factor` and in the curves.

        >>> from torchfda.datasets import simulate
        >>> curves = simulate("A", n_curves=80, n_points=20, rank=2, noise_variance=0.1).curves
        >>> model = BandedLowRankCovariance(20, rank=2, bandwidth=1).fit(curves)
        >>> model.log_prob(curves).shape
        torch.Size([80])
        """
        return self._predict(curves, lambda p: p.shaped(p.posterior().log_prob))

    def conditional(self, curves: TensorLike) -> Conditional:
        """The distribution of the gaps of curves, given their observed values.

        It allows for the error of the fit and for heavy tails, as measured on the training curves.

        Args:
            curves: (..., K), with NaN at gaps.

        Returns:
            An object with `mean`, `stddev`, `interval(level)` and
            `rsample(sample_shape, generator)`, whose results are shaped like the curves.

        >>> from torchfda.datasets import simulate
        >>> curves = simulate("A", n_curves=80, n_points=20, rank=2, noise_variance=0.1).curves
        >>> model = BandedLowRankCovariance(20, rank=2, bandwidth=1).fit(curves)
        >>> curves[0, 5:9] = torch.nan
        >>> lower, upper = model.conditional(curves[0]).interval(0.95)
        >>> (upper > lower).nonzero().flatten().tolist()
        [5, 6, 7, 8]
        """
        self._warn_if_stale()
        return self._predict(curves, Conditional)

    def outliers(self, curves: TensorLike) -> Outliers:
        """Test curves for being unusual, as a whole and at single points.

        Args:
            curves: (..., K), with NaN at gaps.

        Returns:
            A named tuple. `smooth` and `rough`, (...), are the p-values of being unusual in overall
            shape and in local detail. `points`, (..., K), has the z-score of each value given the
            rest of its curve. Beside these three items, its attribute `flat`, (...), is the p-value
            of varying too little, as a frozen sensor does. None of them is differentiable.

        >>> from torchfda.datasets import simulate
        >>> curves = simulate("A", n_curves=80, n_points=20, rank=2, noise_variance=0.1).curves
        >>> model = BandedLowRankCovariance(20, rank=2, bandwidth=1).fit(curves)
        >>> curves[7, 3] += 20
        >>> int(model.outliers(curves).rough.argmin())
        7
        """
        if (report := self.report) is not None and not report.refined:
            warn(
                "The projected B of an unrefined fit is nearly singular, so ordinary curves look "
                "odd. Call fit(curves), or fit_rough(curves, refine=True).",
                UserWarning,
            )
        self._warn_if_stale()
        return self._predict(curves, Predictor.outliers)

    def despike(self, curves: TensorLike) -> Tensor:
        """Replace by NaN the values that the rest of their curve cannot explain.

        Args:
            curves: (..., K), with NaN at gaps.

        Returns:
            The curves with gaps at their spikes, (..., K), ready for `impute`.

        >>> from torchfda.datasets import simulate
        >>> curves = simulate("A", n_curves=80, n_points=20, rank=2, noise_variance=0.1).curves
        >>> model = BandedLowRankCovariance(20, rank=2, bandwidth=1).fit(curves)
        >>> curves[7, 3] += 20
        >>> model.despike(curves[7]).isnan().nonzero().tolist()
        [[3]]
        """
        return self._predict(curves, lambda p: p.as_curves(p.despike()))

    def sample(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        """Draw new curves from the fitted Gaussian model.

        Args:
            n: The number of curves.
            generator: The source of randomness; by default torch's global one.

        Returns:
            The curves, (n, K), differentiable in `factor`.

        >>> from torchfda.datasets import simulate
        >>> curves = simulate("A", n_curves=80, n_points=20, rank=2, noise_variance=0.1).curves
        >>> model = BandedLowRankCovariance(20, rank=2, bandwidth=1).fit(curves)
        >>> model.sample(5).shape
        torch.Size([5, 20])
        """
        with without_autocast(self.mean.device):
            factor = to_working_dtype(self._layout.columns(self.factor))
            rough = self._cache.snapshot(factor, self._fitted_band()).band.rough
            shape = check_count(n, "n"), factor.shape[1] + rough.cholesky.n_white
            curves = draw(factor, rough, standard_normal(shape, factor, generator))
        return (self.mean + self._layout.curves(curves)).to(self.mean.dtype)

    def distribution(self) -> BandedLowRankNormal:
        """The fitted Gaussian law of the curves, as a `torch.distributions.Distribution`.

        It takes the model as known, so `conditional` has the better calibrated intervals. It keeps
        the present values whatever is fitted later, and its gradients reach `factor`.

        Returns:
            A `BandedLowRankNormal` whose events are shaped like one curve.

        >>> from torchfda.datasets import simulate
        >>> curves = simulate("A", n_curves=80, n_points=20, rank=2, noise_variance=0.1).curves
        >>> model = BandedLowRankCovariance(20, rank=2, bandwidth=1).fit(curves)
        >>> torch.allclose(model.distribution().log_prob(curves), model.log_prob(curves))
        True
        """
        band = to_working_dtype(self._fitted_band())
        return normal_from_band(self.mean, self.factor, band, self.channels)

    def smooth_covariance(self) -> Tensor:
        """The covariance `L = C Cᵀ` of the smooth part, as a dense matrix.

        Returns:
            A detached (K, K) tensor; with channels (c K, c K), of `curves.flatten(-2)`.

        >>> from torchfda.datasets import simulate
        >>> curves = simulate("A", n_curves=80, n_points=20, rank=2, noise_variance=0.1).curves
        >>> model = BandedLowRankCovariance(20, rank=2, bandwidth=1).fit(curves)
        >>> int(torch.linalg.matrix_rank(model.smooth_covariance()))
        2
        """
        self._check_dense()
        with without_autocast(self.mean.device):
            factor = to_working_dtype(self.factor.detach()).flatten(0, -2)
            return (factor @ factor.mT).to(self.mean.dtype)

    def rough_covariance(self) -> Tensor:
        """The banded covariance B of the rough part, as a dense matrix.

        Returns:
            A (K, K) tensor; with channels (c K, c K), of `curves.flatten(-2)`.

        >>> from torchfda.datasets import simulate
        >>> curves = simulate("A", n_curves=80, n_points=20, rank=2, noise_variance=0.1).curves
        >>> model = BandedLowRankCovariance(20, rank=2, bandwidth=1).fit(curves)
        >>> bool(model.rough_covariance().triu(2).any())
        False
        """
        self._check_dense()
        return self._layout.covariance(to_dense(self._fitted_band())).to(self.mean.dtype)

    def covariance(self) -> Tensor:
        """The covariance `L + B` of the curves, as a dense matrix.

        Returns:
            A detached (K, K) tensor; with channels (c K, c K), of `curves.flatten(-2)`.

        >>> from torchfda.datasets import simulate
        >>> curves = simulate("A", n_curves=80, n_points=20, rank=2, noise_variance=0.1).curves
        >>> model = BandedLowRankCovariance(20, rank=2, bandwidth=1).fit(curves)
        >>> model.covariance().shape
        torch.Size([20, 20])
        """
        return self.smooth_covariance() + self.rough_covariance()

    def smooth_components(
        self,
        points: TensorLike | None = None,
        *,
        smoothing: float = 0.0,
        n_components: int | None = None,
        rotation: str | None = None,
    ) -> Components:
        """The functional principal components of the smooth part.

        Args:
            points: Where to evaluate the eigenfunctions, (P,); by default on the grid.
            smoothing: Smooth the covariance first, halving waves of this share of the domain.
            n_components: Keep at most this many, before any rotation; by default all.
            rotation: "varimax" turns them into orthonormal functions of the same span that are
                each as local as can be. `eigenvalues` then holds the variances of their scores.

        Returns:
            `Components`, largest first: `eigenvalues` and `explained_variance_ratio`, (m,), and
            `eigenfunctions` of unit L² norm, (m, K) or (m, P).

        >>> from torchfda.datasets import simulate
        >>> curves = simulate("A", n_curves=80, n_points=20, rank=2, noise_variance=0.1).curves
        >>> model = BandedLowRankCovariance(20, rank=2, bandwidth=1).fit(curves)
        >>> model.smooth_components([0.25, 0.5, 0.75]).eigenfunctions.shape
        torch.Size([2, 3])
        """
        self._fitted_band()
        check_choice(rotation, "rotation", (None, "varimax"))
        if n_components is not None:
            check_count(n_components, "n_components", 1)
        with without_autocast(self.mean.device):
            factor = to_working_dtype(for_fitting(self._columns()))
            grid, metric = self._grid.to(factor), self._metric().on(factor.device)
            factor = smooth_afterwards(factor, grid, check_number(smoothing, "smoothing"))
            found = Components(*(part[:n_components] for part in smooth_components(factor, metric)))
            return self._evaluated(varimax(found, metric) if rotation else found, points)

    def rough_components(self, n_components: int) -> Components:
        """The leading functional principal components of the rough part.

        Args:
            n_components: Their number m, at most the number of values in a curve.

        Returns:
            `Components`, largest first: `eigenvalues` and `explained_variance_ratio`, (m,), and
            `eigenfunctions` of unit L² norm, (m, K).

        >>> from torchfda.datasets import simulate
        >>> curves = simulate("A", n_curves=80, n_points=20, rank=2, noise_variance=0.1).curves
        >>> model = BandedLowRankCovariance(20, rank=2, bandwidth=1).fit(curves)
        >>> model.rough_components(3).eigenfunctions.shape
        torch.Size([3, 20])
        """
        if check_count(n_components, "n_components", 1) > (size := self._layout.size):
            raise ValueError(f"n_components must be at most {size}, got {n_components}.")
        with without_autocast(self.mean.device):
            band = to_working_dtype(for_fitting(self._fitted_band()))
            found = rough_components(band, self._metric().on(band.device), n_components)
        return self._evaluated(found, None)

    def interpolate(self, values: TensorLike, points: TensorLike) -> Tensor:
        """Evaluate smooth functions between the grid points, by local cubics.

        Args:
            values: The functions on the grid, (..., K), such as denoised curves.
            points: Where to evaluate them, (P,), at most half a step beyond the grid.

        Returns:
            The values at those points, (..., P).

        >>> model = BandedLowRankCovariance(4, grid=[0, 1, 2, 3])
        >>> model.interpolate([0.0, 1.0, 4.0, 9.0], [1.5])
        tensor([2.2500], dtype=torch.float64)
        """
        checked_names(values, self._names, self._grid, self.channels)
        values = as_curves(values, self.n_points, self.mean.device)
        return interpolate(values, self._grid, as_float_tensor(points, "points"))

    def extra_repr(self) -> str:
        text = f"n_points={self.n_points}, rank={self.rank!r}, bandwidth={self.bandwidth!r}"
        text += f", channels={self.channels}" * (self.channels is not None)
        if self.mean.is_meta or is_sharded(self.factor):
            return text
        if not self.is_fitted:
            return f"{text}, not fitted"
        variances = self._columns().square().sum(1), self._fitted_band()[0]
        smooth, rough = (float(self._metric().diagonal @ variance) for variance in variances)
        share = smooth / (smooth + rough)
        return f"{text}, variance: {share:.1%} smooth, {1 - share:.1%} rough"

    def _as_curves(self, curves: TensorLike) -> Tensor:
        tensor = self._layout.as_curves(curves, self.mean.device)
        if not isinstance(curves, Tensor):  # which keeps the names out of recorded graphs
            checked_names(curves, self._names, self._grid, self.channels)
        return tensor

    def _fitting_device(self) -> torch.device:
        return for_fitting(self.mean).device

    def _to_learn_from(self, curves: TensorLike, known: Names) -> tuple[Tensor, Names]:
        """The curves, and the names to keep once they are learnt."""
        tensor = for_fitting(self._layout.as_curves(curves, self._fitting_device()))
        return tensor, checked_names(curves, known, self._grid, self.channels)

    def _known_scale(self) -> Tensor | None:
        """The units of the channels, once a fit has fixed them."""
        return self.channel_scale if self._layout.width > 1 and self.is_fitted else None

    def _predict(self, curves: TensorLike, result: Callable[[Predictor], _Result]) -> _Result:
        self._project()
        curves = self._as_curves(curves)
        with without_autocast(curves.device):
            tensors = {name: getattr(self, name) for name in state.PREDICTOR_ENTRIES}
            return result(Predictor(tensors, self._layout, self._cache, curves))

    def _warn_if_stale(self) -> None:
        if is_traced() or is_transformed() or self._warned_stale or not self._is_stale:
            return
        warn(
            "The factor has moved since B was estimated, so standard errors, intervals and "
            "p-values are out of date. Call fit_rough(curves) after training.",
            ModelMismatchWarning,
        )
        self._warned_stale = True

    def _evaluated(self, found: Components, points: TensorLike | None) -> Components:
        found = found._replace(eigenfunctions=self._layout.curves(found.eigenfunctions))
        if points is not None:
            found = found._replace(eigenfunctions=self.interpolate(found.eigenfunctions, points))
        return Components(*(self._like_mean(part) for part in found))

    def _check_dense(self) -> None:
        self._fitted_band()
        check_memory(
            3 * self._layout.size**2,
            f"A dense covariance on {self.n_points:,} points",
            "Use `factor`, smooth_components() or rough_components(n) instead.",
        )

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

    def _standard_factor(self, scale: Tensor) -> Tensor:
        factor = standard_columns(self._layout, self.factor.detach(), scale)
        if not factor.sum().isfinite():
            raise ValueError("factor is not finite, so its training diverged. Call fit again.")
        return factor

    def _standard_mean(self, mean: TensorLike, scale: Tensor) -> Tensor:
        mean = as_mean(mean, scale.new_empty(self.mean.shape))
        return self._layout.rows(mean)[0] / scale.repeat(self.n_points)

    def _sample(
        self, curves: Tensor, scale: Tensor | None, fewest: int, refine: bool
    ) -> tuple[Sample, Tensor]:
        """The checked curves as the estimators take them, and the unit of each channel."""
        rows, scale = standard_rows(self._layout, curves, scale, fewest, "this fit")
        check_coverage(rows, self._grid, smoothed=refine and self._settings.smoothing != 0)
        check_spread(rows)
        return Sample.of_curves(rows, to_working_dtype(self._grid, curves.device)), scale

    @contextmanager
    def _request(self, settings: Settings, optimizer: str, progress: Progress) -> Iterator[Request]:
        check_choice(optimizer, "optimizer", ("lbfgs", "adam"))
        self._check_band_fits()
        if progress is not True and progress is not False and progress != "auto":
            raise ValueError(f'progress must be True, False or "auto", got {progress!r}.')
        delay = _PATIENCE if progress == "auto" else 0
        bar = tqdm(desc="Fitting", unit=" steps", delay=delay, disable=not progress, leave=False)
        with bar:
            yield Request(*settings, optimizer, bar.update)

    def _check_band_fits(self) -> None:
        bandwidth = self._settings.bandwidth or 0
        check_memory(
            self._working_memory(),
            f"A bandwidth of {bandwidth:,} on {self.n_points:,} points",
            "Average neighbouring points onto a coarser grid, which narrows the band as well.",
        )

    def _stream_so_far(self, count: int, device: torch.device) -> Fit | None:
        """The fit that a batch of `count` curves is to update, or None before the first."""
        if not self.is_fitted:
            self._check_band_fits()
            if "auto" in (self.rank, self.bandwidth) and count < _FEWEST_TO_CHOOSE_FOR_STREAM:
                raise ValueError(
                    f'A stream chooses an "auto" rank and bandwidth once, from its first batch, '
                    f"and {count} curves are too few. Start with {_FEWEST_TO_CHOOSE_FOR_STREAM} "
                    "or more, call fit first, or give the module a rank and a bandwidth."
                )
            return None
        fit = self._stored_fit(device)
        if fit is None or fit.history.weight == 0:
            raise RuntimeError(
                "The model came from a covariance without n_curves, so new curves cannot be "
                "weighed against it. Pass n_curves to fit_covariance."
            )
        scale = to_working_dtype(self.channel_scale, device)
        return fit._replace(factor=self._standard_factor(scale))

    def _update(
        self,
        fit: Fit | None,
        batch: BatchMoments,
        scale: Tensor,
        half_life: float | None,
        dtype: torch.dtype,
    ) -> None:
        stale_band = fit.rough if fit is not None and self._is_stale else None
        if fit is None:
            fit = start_stream(batch, self.factor.shape[-1], self._known_bandwidth())
        else:
            grid = to_working_dtype(self._grid, batch.mean.device)
            fit = updated_fit(fit, batch, half_life, grid)
        if not fit.report.loss < torch.inf:
            raise ValueError(
                "The batch holds values too large to compute with. Rescale the curves."
            )
        self._store(fit, scale, dtype, stale=stale_band is not None and fit.rough is stale_band)
        if not self.training or is_shared(self.mean):
            self._project()


@contextmanager
def _fitting(data: Tensor) -> Iterator[None]:
    try:
        with no_grad_no_autocast(data.device), threads_for(data.numel()):
            yield
    except (torch.linalg.LinAlgError, LinAlgError) as error:
        raise ValueError(
            "The fit broke down numerically, and the model is as it was. Look for curves that "
            "are nearly all equal, or for values of very different sizes."
        ) from error


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"
