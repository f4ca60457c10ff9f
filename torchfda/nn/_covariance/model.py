"""The main module: it checks calls, hands them to the layers below, and keeps the result."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor, nn

from torchfda._estimation import (
    BatchMoments,
    DenseCovariance,
    Fit,
    FitReport,
    Sample,
    Settings,
    batch_of_curves,
    fit_rough_part,
    fit_sample,
    projected_rough,
    reach,
    smooth_afterwards,
    start_stream,
    updated_fit,
)
from torchfda._gaussian import (
    Components,
    Metric,
    draw,
    interpolate,
    quadrature_weights,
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
    fixed_noise,
    for_fitting,
    no_grad_no_autocast,
    scaled_band,
    threads_for,
    to_dense,
    to_working_dtype,
    within_memory,
    without_autocast,
)
from torchfda._warnings import warn
from torchfda.nn._covariance import state
from torchfda.nn._covariance.cache import PredictorCache
from torchfda.nn._covariance.conditional import Conditional
from torchfda.nn._covariance.context import exporting_to_onnx, is_plain, is_sharded, is_shared
from torchfda.nn._covariance.loading import check_state, migrate_version_1
from torchfda.nn._covariance.masked_loss import loss_on_covariance, loss_on_curves
from torchfda.nn._covariance.operators import require_fit
from torchfda.nn._covariance.predictor import Outliers, Predictor, Separation
from torchfda.nn._covariance.progress import Progress, progress_bar
from torchfda.nn._stored import StoredModule

if TYPE_CHECKING:
    from typing_extensions import Self

Auto = Literal["auto"]

_FEWEST_TO_CHOOSE, _FEWEST_TO_CHOOSE_FOR_STREAM = 6, 100
_NUMBERS_PER_ENTRY = 60  # the working memory of a fit, for each entry of the band


class BandedLowRankCovariance(StoredModule):
    """Curves as a smooth part of covariance `C Cᵀ` plus a rough part of banded covariance B.

    After Descary and Panaretos, *Functional Data Analysis by Matrix Completion*.

    Args:
        n_points: The size K of the grid.
        rank: The number of columns of C; "auto" takes the lowest that passes an off-band test.
        bandwidth: B is zero beyond this many grid steps; "auto" chooses it by likelihood.
        smoothing: The wavelength, as a share of the domain, that the roughness penalty on C
            halves. 0 switches it off; "auto" chooses one for each component when refining.
        channels: With c channels, curves are (..., c, K) wherever (..., K) is written. They share
            the components, and B links them all within the band. Their units do not matter.
        grid: Increasing or decreasing points, by default the midpoints of K equal cells of [0, 1].
        device: Where the fit is kept. Computation happens where the curves are.
        dtype: Of `factor`, `mean` and the results; by default that of the first data fitted.

    Attributes:
        factor: The parameter C, (K, rank) or (c, K, rank).
        mean: The mean curve, (K,) or (c, K).
        channel_scale: The typical deviation of each of several channels, (c,). Losses, scores and
            components weigh the channels in these units.

    >>> from torchfda.datasets import simulate
    >>> curves = simulate("A", rank=2, noise_variance=0.05).curves
    >>> model = BandedLowRankCovariance(100).fit(curves)
    >>> model.rank
    2
    >>> model.separate(curves).scores.shape
    torch.Size([300, 2])
    """

    _VERSION, _EXACT = state.VERSION, (*state.FIT_ENTRIES, "_weights")

    mean: Tensor
    rough_band: Tensor
    summary: Tensor
    channel_scale: Tensor
    channels: int | None = None  # for pickles of the first release
    _weights: Tensor  # of the quadrature on the grid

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
        super().__init__()
        self.n_points, self.channels = layout = Layout.checked(n_points, channels)
        self._settings = Settings(
            None if _is_auto(rank) else check_count(rank, "rank"),
            None if _is_auto(bandwidth) else check_bandwidth(bandwidth),
            None if _is_auto(smoothing) else check_number(smoothing, "smoothing"),
        )
        check_identifiable(
            n_points, self._settings.rank or 0, self._settings.bandwidth or 0, layout.width
        )
        if dtype is not None and not dtype.is_floating_point:
            raise TypeError(f"dtype must be a floating dtype, got {dtype}.")
        self._follows_data = dtype is None
        self._grid = as_grid(grid, n_points)
        self._cache = PredictorCache()
        self._unprojected: Tensor | None = None  # the factor of a stream whose B is put off
        with torch.inference_mode(False):  # it may be fitted or trained after that mode has ended
            self.register_buffer("mean", torch.zeros(layout.shape, device=device, dtype=dtype))
            self.factor = nn.Parameter(self.mean.new_empty(*layout.shape, 0))
            self.reset_parameters()

    @torch.inference_mode(False)
    def reset_parameters(self) -> None:
        """Forget any fit, and start `factor` afresh."""
        rank = self._settings.rank or 0
        self._unprojected, self._names = None, {}
        self._register_grid()
        start = _smooth_start(self._grid, self._layout, rank).to(self.mean)
        self._put({"factor": start, "mean": torch.zeros_like(self.mean)} | self._blank(rank))

    @property
    def is_fitted(self) -> bool:
        """Whether the mean and both parts are there."""
        return self._unprojected is not None or state.holds_fit(self.rough_band)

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
        """How the last fit went, with the evidence for its choices; None before the first."""
        return None if self.summary.is_meta else state.report_of(self.summary)

    def fit(
        self,
        curves: TensorLike,
        *,
        optimizer: str = "lbfgs",
        refine: bool = True,
        robust: bool = False,
        progress: Progress = "auto",
    ) -> "Self":
        """Estimate the mean and both parts from curves, (..., K), with NaN at gaps.

        Args:
            optimizer: "lbfgs" or "adam", for the masked covariance loss.
            refine: Go on to maximise a penalised likelihood. False gives the published estimator.
            robust: Set spikes and foreign curves aside, at the cost of fitting a few times.
            progress: Show a progress bar; "auto" does after a few seconds.
        """
        curves, names = self._to_learn_from(curves, {})
        with _fitting(curves):
            sample, scale = self._sample(curves, None, self._fewest_curves(), refine)
            fit = self._estimate(sample, self._settings, optimizer, refine, robust, progress)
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
    ) -> "Self":
        """The same from a (K, K) covariance, with NaN for entries that are not known.

        The band need not be known for C. Without the variances, nothing is refined. With
        channels it is (c K, c K), the covariance of `curves.flatten(-2)`.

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
        names = covariance_names(covariance, mean, {}, self._grid, self.channels)
        covariance = for_fitting(as_float_tensor(covariance, "covariance", self.mean.device))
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
            fit = self._estimate(sample, settings, optimizer, refine, False, progress)
            self._store(fit, scale, covariance.dtype)
        self._names = names
        return self

    def partial_fit(self, curves: TensorLike, *, half_life: float | None = None) -> "Self":
        """Learn from one more batch of curves, of any size, from scratch or after any fit.

        Args:
            half_life: The number of curves after which an old one counts half; by default never.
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
    ) -> "Self":
        """The same from the covariance of `n_curves` curves about `mean`.

        Without `mean`, the batch is taken to share the mean of the curves so far.
        """
        n_curves = check_count(n_curves, "n_curves", 1)
        names = covariance_names(covariance, mean, self._names, self._grid, self.channels)
        covariance = for_fitting(as_float_tensor(covariance, "covariance", self.mean.device))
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
        """The masked loss of `factor` on the covariance of a minibatch about its own mean."""
        bandwidth, curves = self._known_bandwidth(), self._as_curves(curves)
        return loss_on_curves(self._layout, self.factor, curves, bandwidth, self._known_scale())

    def covariance_loss(self, covariance: TensorLike) -> Tensor:
        """The masked loss of `factor` on a (K, K) covariance, over its entries that are not NaN."""
        bandwidth, scale = self._known_bandwidth(), self._known_scale()
        covariance_names(covariance, None, self._names, self._grid, self.channels)
        covariance = as_float_tensor(covariance, "covariance", self.mean.device)
        return loss_on_covariance(self._layout, self.factor, covariance, bandwidth, scale)

    def fit_rough(self, curves: TensorLike, *, refine: bool | None = None) -> "Self":
        """Bring the mean and B up to date with `factor`, which stays as it is.

        Args:
            refine: Take B from the penalised likelihood, which predicts far better than the
                projection. That is the default, except for the published estimator: a model with
                `smoothing=0` that holds no refined fit.
        """
        if refine is None:
            refine = self._settings.smoothing != 0 or bool(self.report and self.report.refined)
        bandwidth = self._known_bandwidth()
        curves, names = self._to_learn_from(curves, self._names)
        with _fitting(curves):
            sample, scale = self._sample(curves, self._known_scale(), 2, refine)
            factor = self._standard_factor(scale)
            fit = fit_rough_part(sample, factor, bandwidth, refine, self._settings.smoothing)
            self._store(fit, scale, self.factor.dtype)  # an optimiser's state has that dtype
        self._names = names
        return self

    def forward(self, curves: TensorLike) -> Tensor:
        """The best linear prediction of the smooth part, mean included: (..., K) -> (..., K)."""
        with self._predictor(curves) as predictor:
            return predictor.as_curves(predictor.smooth(predictor.latent()[0]))

    def separate(self, curves: TensorLike) -> Separation:
        """Split curves into their two parts, with scores and pointwise standard errors."""
        with self._predictor(curves) as predictor:
            return predictor.separation(self._metric())

    def impute(self, curves: TensorLike) -> Tensor:
        """Fill the gaps from both parts, and leave the seen values as they are."""
        with self._predictor(curves) as predictor:
            return predictor.as_curves(predictor.filled(predictor.posterior(fill=True).filled))

    def log_prob(self, curves: TensorLike) -> Tensor:
        """The Gaussian log-density of the seen values of each curve: (..., K) -> (...)."""
        with self._predictor(curves) as predictor:
            return predictor.shaped(predictor.posterior().log_prob)

    def conditional(self, curves: TensorLike) -> Conditional:
        """The law of the whole curves given their seen values, calibrated on the training curves.

        It has a `mean`, a `stddev`, `interval(level)` and `rsample(sample_shape, generator)`.
        """
        with self._predictor(curves) as predictor:
            return Conditional(predictor)

    def outliers(self, curves: TensorLike) -> Outliers:
        """P-values for being odd globally (`smooth`) or locally (`rough`), and z-scores."""
        if (report := self.report) is not None and not report.refined:
            warn(
                "The projected B of an unrefined fit is nearly singular, so ordinary curves look "
                "odd. Call fit(curves), or fit_rough(curves, refine=True).",
                UserWarning,
            )
        with self._predictor(curves) as predictor:
            return predictor.outliers()

    def despike(self, curves: TensorLike) -> Tensor:
        """The same curves with NaN at the values that the rest of their curve cannot explain."""
        with self._predictor(curves) as predictor:
            predictor.despike()
            return predictor.as_curves(predictor.curves)

    def sample(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        """Draw n Gaussian curves, (n, K), differentiably in `factor`."""
        with without_autocast(self.mean.device):
            rough, factor = (
                self._cache.rough(self._fitted_band()),
                to_working_dtype(self._layout.columns(self.factor)),
            )
            shape = check_count(n, "n"), factor.shape[1] + rough.cholesky.n_white
            curves = draw(factor, rough, standard_normal(shape, factor, generator))
        return (self.mean + self._layout.curves(curves)).to(self.mean.dtype)

    def smooth_covariance(self) -> Tensor:
        """`L = C Cᵀ`, dense: (K, K)."""
        self._check_dense()
        with without_autocast(self.mean.device):
            factor = to_working_dtype(self.factor.detach()).flatten(0, -2)
            return (factor @ factor.mT).to(self.mean.dtype)

    def rough_covariance(self) -> Tensor:
        """B, dense: (K, K)."""
        self._check_dense()
        return self._layout.covariance(to_dense(self._fitted_band())).to(self.mean.dtype)

    def covariance(self) -> Tensor:
        """`L + B`, dense: (K, K). With channels all three are of `curves.flatten(-2)`."""
        return self.smooth_covariance() + self.rough_covariance()

    def smooth_components(
        self,
        points: TensorLike | None = None,
        *,
        smoothing: float = 0.0,
        n_components: int | None = None,
        rotation: str | None = None,
    ) -> Components:
        """The functional PCA of the smooth part.

        Args:
            points: Where to evaluate the eigenfunctions, by default on the grid.
            smoothing: Smooth the covariance first, halving waves of this share of the domain.
            n_components: Keep at most this many, before any rotation; by default all.
            rotation: "varimax" turns them into orthonormal functions of the same span that are
                each as local as can be. `eigenvalues` then holds the variances of their scores.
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
        """The leading `n_components` of the functional PCA of the rough part."""
        if check_count(n_components, "n_components", 1) > (size := self._layout.size):
            raise ValueError(f"n_components must be at most {size}, got {n_components}.")
        with without_autocast(self.mean.device):
            band = to_working_dtype(for_fitting(self._fitted_band()))
            found = rough_components(band, self._metric().on(band.device), n_components)
        return self._evaluated(found, None)

    def interpolate(self, values: TensorLike, points: TensorLike) -> Tensor:
        """Evaluate smooth functions between grid points, by local cubics: (..., K) -> (..., P)."""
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

    @property
    def _layout(self) -> Layout:
        return Layout(self.n_points, self.channels)

    def _as_curves(self, curves: TensorLike) -> Tensor:
        tensor = self._layout.as_curves(curves, self.mean.device)
        if not isinstance(curves, Tensor):  # which keeps the names out of recorded graphs
            checked_names(curves, self._names, self._grid, self.channels)
        return tensor

    def _to_learn_from(self, curves: TensorLike, known: Names) -> tuple[Tensor, Names]:
        """The curves, and the names to keep once they are learnt."""
        tensor = for_fitting(self._layout.as_curves(curves, self.mean.device))
        return tensor, checked_names(curves, known, self._grid, self.channels)

    def _columns(self) -> Tensor:
        return to_working_dtype(self._layout.columns(self.factor.detach()))

    def _metric(self) -> Metric:
        return Metric.of(self._weights, self.channel_scale)

    def _known_scale(self) -> Tensor | None:
        return self.channel_scale if self._layout.width > 1 and self.is_fitted else None

    @contextmanager
    def _predictor(self, curves: TensorLike) -> Iterator[Predictor]:
        self._project()
        curves = self._as_curves(curves)
        with without_autocast(curves.device):
            names = "mean", "factor", "rough_band", "function_variance", "calibration_scalars"
            yield Predictor(
                {name: getattr(self, name) for name in names}, self._layout, self._cache, curves
            )

    def _fitted_band(self) -> Tensor:
        self._project()
        if not self.mean.is_meta:
            require_fit(self.is_fitted)
        return self.rough_band

    def _evaluated(self, found: Components, points: TensorLike | None) -> Components:
        found = found._replace(eigenfunctions=self._layout.curves(found.eigenfunctions))
        if points is not None:
            found = found._replace(eigenfunctions=self.interpolate(found.eigenfunctions, points))
        return Components(*(part.to(self.mean) for part in found))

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
        factor = (
            to_working_dtype(self._columns(), scale.device) / scale.repeat(self.n_points)[:, None]
        )
        if not factor.sum().isfinite():
            raise ValueError("factor is not finite, so its training diverged. Call fit again.")
        return factor

    def _standard_mean(self, mean: TensorLike, scale: Tensor) -> Tensor:
        mean = as_mean(mean, scale.new_empty(self.mean.shape))
        return self._layout.rows(mean)[0] / scale.repeat(self.n_points)

    def _sample(
        self, curves: Tensor, scale: Tensor | None, fewest: int, refine: bool
    ) -> tuple[Sample, Tensor]:
        rows, scale = standard_rows(self._layout, curves, scale, fewest, "this fit")
        check_coverage(rows, self._grid, smoothed=refine and self._settings.smoothing != 0)
        check_spread(rows)
        return Sample.of_curves(rows, to_working_dtype(self._grid, curves.device)), scale

    def _estimate(
        self,
        sample: Sample,
        settings: Settings,
        optimizer: str,
        refine: bool,
        robust: bool,
        progress: Progress,
    ) -> Fit:
        check_choice(optimizer, "optimizer", ("lbfgs", "adam"))
        self._check_band_fits()
        with progress_bar(progress) as on_step:
            return fit_sample(sample, settings, optimizer, on_step, refined=refine, robust=robust)

    def _working_memory(self) -> int:
        entries = reach(self._settings.bandwidth or 0, self._layout.width)
        return _NUMBERS_PER_ENTRY * self._layout.size * entries

    def _check_band_fits(self) -> None:
        bandwidth = self._settings.bandwidth or 0
        check_memory(
            self._working_memory(),
            f"A bandwidth of {bandwidth:,} on {self.n_points:,} points",
            "Average neighbouring points onto a coarser grid, which narrows the band as well.",
        )

    def _stream_so_far(self, count: int, device: torch.device) -> Fit | None:
        if not self.is_fitted:
            self._check_band_fits()
            if "auto" in (self.rank, self.bandwidth) and count < _FEWEST_TO_CHOOSE_FOR_STREAM:
                raise ValueError(
                    f'A stream chooses an "auto" rank and bandwidth once, from its first batch, '
                    f"and {count} curves are too few. Start with {_FEWEST_TO_CHOOSE_FOR_STREAM} "
                    "or more, call fit first, or give the module a rank and a bandwidth."
                )
            return None
        fit = self._fit(device)
        if fit is None or fit.history.weight == 0:
            raise RuntimeError(
                "The model came from a covariance without n_curves, so new curves cannot be "
                "weighed against it. Pass n_curves to fit_covariance."
            )
        return fit._replace(
            factor=self._standard_factor(to_working_dtype(self.channel_scale, device))
        )

    def _update(
        self,
        fit: Fit | None,
        batch: BatchMoments,
        scale: Tensor,
        half_life: float | None,
        dtype: torch.dtype,
    ) -> None:
        if fit is None:
            fit = start_stream(batch, self.factor.shape[-1], self._known_bandwidth())
        else:
            fit = updated_fit(
                fit, batch, half_life, to_working_dtype(self._grid, batch.mean.device)
            )
        if not fit.report.loss < torch.inf:
            raise ValueError(
                "The batch holds values too large to compute with. Rescale the curves."
            )
        self._store(fit, scale, dtype)
        if not self.training or is_shared(self.mean):
            self._project()

    def _fit(self, device: torch.device) -> Fit | None:
        """What the buffers hold, on `device`."""
        names = {"factor", "mean", *state.FIT_ENTRIES}
        if self._unprojected is not None:
            names.remove("rough_band")
        entries = {name: to_working_dtype(getattr(self, name), device) for name in names}
        entries["factor"] = self._layout.columns(entries["factor"])
        entries["mean"] = self._layout.rows(entries["mean"])[0]
        return None if (report := self.report) is None else state.decode(entries, report)

    def _store(self, fit: Fit, scale: Tensor, data_dtype: torch.dtype) -> None:
        dtype, device = self._dtype_for(data_dtype), self.mean.device
        entries = {
            name: to_working_dtype(x, device) for name, x in state.encode(fit, scale).items()
        }
        entries["factor"] = self._layout.factor(entries["factor"]).to(dtype, copy=True)
        entries["mean"] = self._layout.curves(entries["mean"]).to(dtype, copy=True)
        self._put(entries)
        self._unprojected = fit.factor if fit.rough is None else None

    def _dtype_for(self, data_dtype: torch.dtype) -> torch.dtype:
        if self._follows_data and not self.is_fitted:
            return torch.promote_types(data_dtype, torch.float32)
        return self.mean.dtype

    def _put(self, entries: dict[str, Tensor]) -> None:
        """Set tensors of any shape. `factor` stays the same object, so optimisers keep hold of it.

        Old values are overwritten only where another process shares them.
        """
        shared = is_shared(self.mean)
        for name, values in entries.items():
            old = self.factor if name == "factor" else self._buffers.get(name)
            alike = old is not None and (old.shape, old.dtype) == (values.shape, values.dtype)
            if shared and old is not None and alike:
                old.detach().copy_(values)
            elif name == "factor":
                self.factor.grad = self.factor.grad if alike else None
                self.factor.data = values.contiguous()
            else:
                self._buffers[name] = values.contiguous()

    def _blank(self, rank: int) -> dict[str, Tensor]:
        bandwidth = self._settings.bandwidth
        if not within_memory(self._working_memory()):
            bandwidth = None  # it can still be trained by `loss`
        return state.blank(self._layout, rank, bandwidth, self.mean.device)

    def _project(self) -> None:
        """A stream puts off the projection of B until here, as it costs as much as many batches."""
        if self._unprojected is None:
            return
        if torch.compiler.is_dynamo_compiling():
            raise RuntimeError("After partial_fit, call eval() before compiling or exporting.")
        with no_grad_no_autocast(self.mean.device):
            fit = self._fit(self._unprojected.device)
            assert fit is not None
            band = projected_rough(fit.history.covariance, self._unprojected, fit.report.bandwidth)
            band = scaled_band(
                to_working_dtype(band, self.mean.device), self.channel_scale.repeat(self.n_points)
            )
            self._put({"rough_band": band})
        self._unprojected = None

    def _settle(self) -> None:
        self._project()
        # The exporter is about to hide the values, unless a new tensor shows that it has.
        if exporting_to_onnx() and is_plain(self.mean.new_empty(0)):
            self._cache.gain(self._columns(), self._fitted_band())

    def _description(self) -> dict[str, Tensor]:
        return super()._description() | {"grid_points": self._grid.clone()}

    def _register_grid(self) -> None:
        self._register_description(self.mean.device)
        weights = to_working_dtype(quadrature_weights(self._grid), self.mean.device)
        self.register_buffer("_weights", weights, persistent=False)

    _after_load = _register_grid

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Self":
        # An explicit cast settles the dtype, even if it changes nothing yet.
        probes = [self.mean.new_empty(0, dtype=dtype) for dtype in (torch.half, torch.float)]
        self._follows_data &= all(fn(probe).dtype == probe.dtype for probe in probes)
        weights = self._weights
        super()._apply(fn, recurse)
        if self._weights is not weights:  # `to_empty` leaves garbage
            self._register_grid()
        return self

    def _prepare_load(self, entries: dict[str, Tensor], version: int) -> None:
        if version == 1:
            migrate_version_1(entries, self.n_points)
        grid = entries.get("grid_points", self._grid)
        if grid.shape != (self.n_points,):
            raise ValueError(f"it has {grid.numel()} grid points, but n_points is {self.n_points}.")
        as_grid(grid, self.n_points)
        # What a partial state leaves out must go with what it brings.
        kept = ["factor", "rough_band", *state.FIT_ENTRIES * self.is_fitted]
        check_state({name: getattr(self, name) for name in kept} | entries, self._layout)

    def _make_room(self, entries: dict[str, Tensor]) -> None:
        factor, band = (
            entries.get("factor", self.factor),
            entries.get("rough_band", self.rough_band),
        )
        rank, device, dtype = factor.shape[-1], self.mean.device, self.mean.dtype
        if state.holds_fit(band) or band.is_meta:
            room = state.blank(self._layout, rank, state.bandwidth_of(band, self._layout), device)
            dtype = dtype if is_sharded(self.factor) else self._dtype_for(factor.dtype)
        else:  # an unfitted state brings no bandwidth
            room = self._blank(rank)
            entries |= {name: zeros for name, zeros in room.items() if name in entries}
        if self.is_fitted:
            room = {name: zeros for name, zeros in room.items() if name in entries}
        for name in ("factor", "mean"):
            old = getattr(self, name).detach()
            shape = entries.get(name, old).shape
            if not is_sharded(old):
                room[name] = (
                    old.to(dtype, copy=True)
                    if shape == old.shape
                    else old.new_zeros(shape, dtype=dtype)
                )
        self._put(room)
        self._grid = as_grid(entries.get("grid_points", self._grid), self.n_points)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_settings": tuple(self._settings), "_cache": None}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        is_version_1, fit = "_fit" in saved, saved.pop("_fit", None)
        if is_version_1:  # it kept the fit and the weights in attributes
            del saved["_weights"]
        fresh = {"_settings": Settings(*saved["_settings"]), "_cache": PredictorCache()}
        super().__setstate__(saved | fresh | {"_unprojected": None})
        if is_version_1:
            self._register_grid()
            self._put(self._blank(self.factor.shape[-1]))
            if fit is not None:  # training may have moved the factor since
                own = {"factor": self.factor.detach(), "mean": self.mean}
                self._store(fit, self.channel_scale, own["mean"].dtype)
                self._put(own)


def _smooth_start(grid: Tensor, layout: Layout, rank: int) -> Tensor:
    """Small mixtures of the lowest cosines: zero is stationary, and smooth steps keep any noise."""
    order = torch.arange(rank + 1, dtype=grid.dtype, device=grid.device)
    cosines = torch.cos(torch.pi * ((grid - grid[0]) / (grid[-1] - grid[0]))[:, None] * order)
    weights = fixed_noise(*layout.shape[:-1], rank + 1, rank, like=grid)
    return cosines @ weights / (10 * (rank + 1) ** 0.5)


@contextmanager
def _fitting(data: Tensor) -> Iterator[None]:
    with no_grad_no_autocast(data.device), threads_for(data.numel()):
        yield


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"
