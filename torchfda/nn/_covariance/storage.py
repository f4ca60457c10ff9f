"""How the model holds its fit: writing it to buffers, reading it back, casting, saving, loading."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import Self

from torchfda._estimation import Fit, Settings, projected_rough, reach
from torchfda._gaussian import Metric, quadrature_weights
from torchfda._input import Layout, as_grid
from torchfda._linalg import (
    fixed_noise,
    no_grad_no_autocast,
    scaled_band,
    to_working_dtype,
    within_memory,
)
from torchfda.nn._covariance import state
from torchfda.nn._covariance.cache import PredictorCache
from torchfda.nn._covariance.context import exporting_to_onnx, is_plain, is_sharded, is_shared
from torchfda.nn._covariance.loading import check_state, migrate
from torchfda.nn._stored import StoredModule

_NUMBERS_PER_ENTRY = 60  # the working memory of a fit, for each entry of the band


class ModelStorage(StoredModule):
    """The tensors of `BandedLowRankCovariance`, in the format that `state.py` lays down."""

    _VERSION, _EXACT = state.VERSION, (*state.FIT_ENTRIES, "_weights")
    _ESSENTIAL = ("rough_band",)

    mean: Tensor
    fitted_factor: Tensor
    rough_band: Tensor
    summary: Tensor
    channel_scale: Tensor
    channels: int | None = None  # pickles of version 1 lack it
    _weights: Tensor  # of the quadrature on the grid
    _unprojected: Tensor | None = None  # the factor of a stream whose B is yet to be projected
    _warned_stale = False

    def __init__(
        self,
        layout: Layout,
        settings: Settings,
        grid: Tensor,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        self.n_points, self.channels = layout
        self._settings, self._grid, self._cache = settings, grid, PredictorCache()
        self._follows_data = dtype is None
        with torch.inference_mode(False):  # it may be fitted or trained after that mode has ended
            self.register_buffer("mean", torch.zeros(layout.shape, device=device, dtype=dtype))
            self.factor = nn.Parameter(self.mean.new_empty(*layout.shape, 0))
        self.reset_parameters()

    @property
    def is_fitted(self) -> bool:
        """Whether the model has a mean and both parts, and so can predict."""
        return self._unprojected is not None or state.holds_fit(self.rough_band)

    @property
    def _is_stale(self) -> bool:
        """Whether C has moved since B was estimated. A shard alone cannot tell."""
        if not self.is_fitted or is_sharded(self.factor):
            return False
        return not torch.equal(self.factor, self.fitted_factor.to(self.factor))

    @property
    def _layout(self) -> Layout:
        return Layout(self.n_points, self.channels)

    def _columns(self) -> Tensor:
        """C as a detached (N, r) matrix in the working dtype."""
        return to_working_dtype(self._layout.columns(self.factor.detach()))

    def _metric(self) -> Metric:
        return Metric.of(self._weights, self.channel_scale)

    def _fitted_band(self) -> Tensor:
        self._project()
        if not self.mean.is_meta:
            state.require_fit(self.is_fitted)
        return self.rough_band

    def _like_mean(self, values: Tensor) -> Tensor:
        return to_working_dtype(values, self.mean.device).to(self.mean.dtype)

    def _working_memory(self) -> int:
        entries = reach(self._settings.bandwidth or 0, self._layout.width)
        return _NUMBERS_PER_ENTRY * self._layout.size * entries

    # Writing and reading a fit

    @torch.inference_mode(False)
    def reset_parameters(self) -> None:
        """Forget any fit, and give `factor` the small, smooth values of a new model.

        >>> from torchfda import BandedLowRankCovariance
        >>> from torchfda.datasets import simulate
        >>> curves = simulate("A", n_curves=80, n_points=20, rank=2, noise_variance=0.1).curves
        >>> model = BandedLowRankCovariance(20, rank=2, bandwidth=1).fit(curves)
        >>> model.reset_parameters()
        >>> model.is_fitted
        False
        """
        rank = self._settings.rank or 0
        self._unprojected, self._names = None, {}
        self._register_grid()
        start = self._like_mean(_smooth_start(self._grid, self._layout, rank))
        self._put({"factor": start, "mean": torch.zeros_like(self.mean)} | self._blank(rank))
        self._put({"fitted_factor": torch.zeros_like(start)})

    def _store(self, fit: Fit, scale: Tensor, data_dtype: torch.dtype, stale: bool = False) -> None:
        """`stale` says that the B of `fit` is still that of an earlier factor."""
        dtype, device = self._dtype_for(data_dtype), self.mean.device
        entries = {
            name: to_working_dtype(x.clone() if x.is_inference() else x, device)
            for name, x in state.encode(fit, scale).items()
        }
        entries["factor"] = self._layout.factor(entries["factor"]).to(dtype, copy=True)
        entries["mean"] = self._layout.curves(entries["mean"]).to(dtype, copy=True)
        self._put(entries if stale else entries | {"fitted_factor": entries["factor"].clone()})
        self._unprojected = fit.factor if fit.rough is None else None
        self._warned_stale &= stale

    def _stored_fit(self, device: torch.device) -> Fit | None:
        names = {"factor", "mean", *state.FIT_ENTRIES}
        if self._unprojected is not None:
            names.remove("rough_band")
        entries = {name: to_working_dtype(getattr(self, name), device) for name in names}
        entries["factor"] = self._layout.columns(entries["factor"])
        entries["mean"] = self._layout.rows(entries["mean"])[0]
        report = state.report_of(self.summary)
        return None if report is None else state.decode(entries, report)

    def _dtype_for(self, data_dtype: torch.dtype) -> torch.dtype:
        if not self._follows_data or self.is_fitted:
            return self.mean.dtype
        widest = to_working_dtype(self.mean.new_empty(0)).dtype
        return widest if data_dtype == torch.float64 else torch.float32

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
            bandwidth = None  # C can still be trained on `loss`
        return state.blank(self._layout, rank, bandwidth, self.mean.device)

    def _project(self) -> None:
        """Project B, which an unrefined stream puts off, as it costs as much as many batches."""
        if (factor := self._unprojected) is None:
            return
        if torch.compiler.is_dynamo_compiling():
            raise RuntimeError("After partial_fit, call eval() before compiling or exporting.")
        with no_grad_no_autocast(self.mean.device):
            fit = self._stored_fit(factor.device)
            assert fit is not None
            band = projected_rough(fit.history.covariance, factor, fit.report.bandwidth)
            units = self.channel_scale.repeat(self.n_points)
            self._put({"rough_band": scaled_band(to_working_dtype(band, units.device), units)})
        self._unprojected = None

    def _settle(self) -> None:
        self._project()
        # ONNX needs the gain as a constant: compute it before the exporter swaps in fake tensors.
        if exporting_to_onnx() and is_plain(self.mean.new_empty(0)):
            _ = self._cache.snapshot(self._columns(), self._fitted_band()).gain

    # Casts and moves

    def _description(self) -> dict[str, Tensor]:
        return super()._description() | {"grid_points": self._grid.clone()}

    def _register_grid(self) -> None:
        self._register_description(self.mean.device)
        weights = to_working_dtype(quadrature_weights(self._grid), self.mean.device)
        self.register_buffer("_weights", weights, persistent=False)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # An explicit cast settles the dtype, even if it changes nothing yet.
        probes = [self.mean.new_empty(0, dtype=dtype) for dtype in (torch.half, torch.float)]
        self._follows_data &= all(fn(probe).dtype == probe.dtype for probe in probes)
        weights = self._weights
        super()._apply(fn, recurse)
        if self._weights is not weights:  # `to_empty` leaves garbage
            self._register_grid()
        return self

    # Loading a state_dict

    def _prepare_load(self, entries: dict[str, Tensor], version: int) -> None:
        migrate(entries, version, self.n_points)
        grid = entries.get("grid_points", self._grid)
        if grid.shape != (self.n_points,):
            raise ValueError(f"it has {grid.numel()} grid points, but n_points is {self.n_points}.")
        as_grid(grid, self.n_points)
        # What a partial state leaves out must agree with what it brings.
        kept = ["factor", "rough_band", *state.FIT_ENTRIES * self.is_fitted]
        check_state({name: getattr(self, name) for name in kept} | entries, self._layout)

    def _make_room(self, entries: dict[str, Tensor]) -> None:
        factor = entries.get("factor", self.factor)
        band = entries.get("rough_band", self.rough_band)
        rank, device, dtype = factor.shape[-1], self.mean.device, self.mean.dtype
        if state.holds_fit(band) or band.is_meta:
            room = state.blank(self._layout, rank, state.bandwidth_of(band, self._layout), device)
            dtype = dtype if is_sharded(self.factor) else self._dtype_for(factor.dtype)
        else:  # an unfitted state brings no bandwidth
            room = self._blank(rank)
            entries |= {name: zeros for name, zeros in room.items() if name in entries}
        if self.is_fitted:
            room = {name: zeros for name, zeros in room.items() if name in entries}
        for name in ("factor", "fitted_factor", "mean"):
            old = getattr(self, name).detach()
            shape = old.shape if name == "mean" else factor.shape
            if not is_sharded(old):
                resized = old if shape == old.shape else old.new_zeros(shape)
                room[name] = resized.to(dtype, copy=True)
        self._put(room)
        self._grid = as_grid(entries.get("grid_points", self._grid), self.n_points)

    def _rebuild(self) -> None:
        self._register_grid()
        self._warned_stale = False

    # Pickles and copies

    def __getstate__(self) -> dict[str, Any]:
        plain = {"_settings": tuple(self._settings), "_cache": None, "_warned_stale": False}
        return super().__getstate__() | plain

    def __setstate__(self, saved: dict[str, Any]) -> None:
        version, fit = saved.get("_pickle_version", 1), saved.pop("_fit", None)
        saved.pop("_weights", None)  # version 1 kept these two in attributes
        fresh = {"_settings": Settings(*saved["_settings"]), "_cache": PredictorCache()}
        super().__setstate__(saved | fresh | {"_unprojected": None})
        if version == state.VERSION:
            return
        self._register_grid()
        own = {"factor": self.factor.detach(), "mean": self.mean}
        if version == 1:
            self._put(self._blank(self.factor.shape[-1]))
            if fit is not None:
                self._store(fit, self.channel_scale, self.mean.dtype)
            # Training may have moved the factor since that fit.
            self._put(own | {"fitted_factor": own["factor"].clone()})
        else:
            entries = dict(self.named_buffers(recurse=False, remove_duplicate=False)) | own
            migrate(entries, version, self.n_points)
            # In the order of a new model, since DDP and weight averaging pair buffers by position.
            for name in (*state.FIT_ENTRIES, "fitted_factor"):
                self._buffers.pop(name, None)
                self._buffers[name] = entries[name]


def _smooth_start(grid: Tensor, layout: Layout, rank: int) -> Tensor:
    """Small mixtures of the lowest cosines: zero is stationary, and smooth steps keep any noise."""
    order = torch.arange(rank + 1, dtype=grid.dtype, device=grid.device)
    cosines = torch.cos(torch.pi * ((grid - grid[0]) / (grid[-1] - grid[0]))[:, None] * order)
    weights = fixed_noise(*layout.shape[:-1], rank + 1, rank, like=grid)
    return cosines @ weights / (10 * (rank + 1) ** 0.5)
