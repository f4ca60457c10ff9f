"""What `BandedLowRankCovariance` holds, and how that is cast, moved, saved and loaded."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torchfda._estimation import Fit, FitReport, Settings, projected_rough
from torchfda._gaussian import quadrature_weights
from torchfda._input import (
    TensorLike,
    as_grid,
    check_bandwidth,
    check_count,
    check_identifiable,
    check_number,
)
from torchfda._linalg import fixed_noise, precise, quietly
from torchfda.nn._covariance import format as _format
from torchfda.nn._covariance.predictor import PredictorCache

if TYPE_CHECKING:
    from typing_extensions import Self

Auto = Literal["auto"]


class StoredModel(nn.Module):
    """`factor` and `mean` follow casts. The rest of the fit stays in the working dtype."""

    mean: Tensor

    def __init__(
        self,
        n_points: int,
        rank: int | Auto = "auto",
        bandwidth: int | Auto = "auto",
        *,
        smoothing: float | Auto = "auto",
        grid: TensorLike | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.n_points = check_count(n_points, "n_points", 2)
        self._settings = Settings(
            None if _is_auto(rank) else check_count(rank, "rank"),
            None if _is_auto(bandwidth) else check_bandwidth(bandwidth),
            None if _is_auto(smoothing) else check_number(smoothing, "smoothing"),
        )
        check_identifiable(n_points, self._settings.rank or 0, self._settings.bandwidth or 0)
        if dtype is not None and not dtype.is_floating_point:
            raise TypeError(f"dtype must be a floating dtype, got {dtype}.")
        self._follows_data = dtype is None
        self._fit: Fit | None = None
        self._cache = PredictorCache()
        with torch.inference_mode(False):  # it may be fitted or trained after that mode has ended
            self.register_buffer("mean", torch.zeros(n_points, device=device, dtype=dtype))
            self._set_grid(as_grid(grid, n_points))
            # Not zero, which is a stationary point of the loss.
            start = fixed_noise(n_points, self._settings.rank or 0, like=self.mean)
            self.factor = nn.Parameter(start / 10)

    @property
    def is_fitted(self) -> bool:
        """Whether the mean and both parts are there."""
        return self._fit is not None

    @property
    def rank(self) -> int | Auto:
        """The number of smooth components, or "auto" until a fit has chosen it."""
        known = self.is_fitted or self._settings.rank is not None or self.factor.shape[1] > 0
        return self.factor.shape[1] if known else "auto"

    @property
    def bandwidth(self) -> int | Auto:
        """The reach of the rough part in grid steps, or "auto" until a fit has chosen it."""
        if self._fit is not None:
            return self._fit.report.bandwidth
        return "auto" if self._settings.bandwidth is None else self._settings.bandwidth

    @property
    def grid(self) -> Tensor:
        """The grid points, (K,), in float64 on the CPU."""
        return self._grid

    @property
    def report(self) -> FitReport | None:
        """How the last fit went, with the evidence for its choices; None before the first."""
        return None if self._fit is None else self._fit.report

    def train(self, mode: bool = True) -> "Self":
        if not mode and self.is_fitted:
            self._rough_band()  # so that what is compiled or exported next finds it ready
        return super().train(mode)

    def extra_repr(self) -> str:
        text = f"n_points={self.n_points}, rank={self.rank!r}, bandwidth={self.bandwidth!r}"
        if self._fit is None:
            return f"{text}, not fitted"
        if self.mean.is_meta:
            return text
        smooth = float(self._weights @ precise(self.factor.detach()).square().sum(1))
        share = smooth / (smooth + float(self._weights @ self._rough_band()[0]))
        return f"{text}, variance: {share:.1%} smooth, {1 - share:.1%} rough"

    def _set_grid(self, grid: Tensor) -> None:
        self._grid = grid
        self._weights = precise(quadrature_weights(grid), self.mean.device)

    def _fitted(self) -> Fit:
        if self._fit is None:
            raise RuntimeError(
                "This BandedLowRankCovariance is not fitted. Call fit(curves), fit_covariance or "
                "partial_fit first, or fit_rough(curves) after training `factor` yourself."
            )
        return self._fit

    def _rough_band(self) -> Tensor:
        """B. A stream puts off the projection until here, as it costs as much as many batches."""
        fit = self._fitted()
        if fit.rough is not None:
            return fit.rough
        if torch.compiler.is_compiling():
            raise RuntimeError("After partial_fit, call eval() before compiling or exporting.")
        with quietly(self.mean.device):
            rough = projected_rough(fit.history.covariance, fit.factor, fit.report.bandwidth)
        self._fit = fit._replace(rough=rough)
        return rough

    def _store(self, fit: Fit, data_dtype: torch.dtype) -> None:
        """Adopt a fit. `factor` stays the same object, so optimisers keep hold of it."""
        device, dtype = self.mean.device, self.mean.dtype
        if self._follows_data and not self.is_fitted:
            dtype = torch.promote_types(data_dtype, torch.float32)
        fit = moved(fit, device)
        self._set_factor(fit.factor.to(dtype, copy=True))
        self._buffers["mean"] = fit.mean.to(dtype, copy=True)
        self._fit = fit

    def _set_factor(self, factor: Tensor) -> None:
        if factor.shape != self.factor.shape or factor.dtype != self.factor.dtype:
            self.factor.grad = None
        self.factor.data = factor.contiguous()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Self":
        if self.is_fitted:
            self._rough_band()
        # An explicit cast settles the dtype, even if it changes nothing yet.
        probes = [self.mean.new_empty(0, dtype=dtype) for dtype in (torch.half, torch.float)]
        self._follows_data &= all(fn(probe).dtype == probe.dtype for probe in probes)
        super()._apply(fn, recurse)
        self._set_grid(self._grid)
        self._fit = None if self._fit is None else moved(self._fit, self.mean.device)
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.is_fitted:
            self._rough_band()
        entries = _format.encode(self._grid, self._fit)
        destination.update({prefix + name: values for name, values in entries.items()})

    @torch.inference_mode(False)
    def _load_from_state_dict(
        self,
        state_dict: Any,
        prefix: str,
        local_metadata: Any,
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        """Load all or nothing, at whatever rank and bandwidth were saved."""
        entries = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        names = ("factor", "mean", *_format.ENTRIES)
        missing = [name for name in names if not isinstance(entries.get(name), Tensor)]
        unexpected_keys += [prefix + name for name in entries if name not in names]
        if len(missing) == len(names):
            missing_keys += [prefix + name for name in missing]
            return
        try:
            if "format_version" not in missing:
                _format.check_version(entries["format_version"])
            if missing:
                raise ValueError(f"it is damaged: it is missing {', '.join(missing)}.")
            grid, fit = _format.decode(entries, self.n_points, self.mean.device)
        except ValueError as error:
            error_msgs.append(f"Cannot load this state of BandedLowRankCovariance: {error}")
            return
        self._set_grid(grid)
        if fit is None:
            self._fit = None
            self._set_factor(entries["factor"].detach().to(self.factor, copy=True))
        else:
            self._store(fit, entries["factor"].dtype)


def moved(fit: Fit, device: torch.device) -> Fit:
    """The same fit on `device`."""
    if fit.mean.device == device:
        return fit
    return tree_map_only(Tensor, lambda values: precise(values, device), fit)


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"
