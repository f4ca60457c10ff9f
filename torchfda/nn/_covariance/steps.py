"""Optimiser steps that keep the smooth components smooth.

Adam moves every entry of C by about the learning rate, which adds white noise to C. B is small at
high frequencies, so the predictor amplifies just that noise. The cure is a change of variables,
`C = C₀ + S θ`, with a fixed symmetric smoother S. The optimiser is shown the gradient in θ, which
is S times that in C, and its step in θ is multiplied by S. `factor` stays the parameter.
"""

import functools
import math
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchfda._input import check_number
from torchfda._linalg import to_working_dtype, without_autocast
from torchfda._warnings import warn
from torchfda.nn._covariance.context import is_sharded
from torchfda.nn._covariance.model import BandedLowRankCovariance

_FEWEST_HALF_PERIODS = 4  # the lowest cut-off of the smoother for a model without a fit
_MAX_FUNCTIONS = 256  # keeps a step linear in the grid size

_handles: WeakKeyDictionary[Optimizer, dict[int, "SmoothSteps"]] = WeakKeyDictionary()


def smooth_steps(
    model: BandedLowRankCovariance,
    optimizer: Optimizer,
    *,
    smoothing: float | None = None,
    scale_channels: bool = True,
) -> "SmoothSteps":
    """Make an optimiser move `model.factor` by smooth functions only.

    Without it, the steps of Adam and its like roughen the components, and predictions get many
    times worse. Other parameters, the model and the optimiser's state are left as they are, so
    call it again for a copied or rebuilt optimiser. A second call replaces the first.

    Args:
        model: A fitted model, or a new one with a given rank.
        optimizer: Any torch optimiser that holds `model.factor`.
        smoothing: The wavelength, as a share of the domain, that a step halves. By default it
            follows the smoothing of the model's fit. Without one it is `2 / max(rank, 4)`, which is
            too coarse for curves with sharp features and little noise, such as spectra.
        scale_channels: Scale the steps of each channel by its `channel_scale`, so that the
            learning rate is that of the largest. A new model has no scales yet.

    Returns:
        A handle whose `remove()` restores plain steps.

    Raises:
        ValueError: If the rank is still "auto", or the factor is sharded or not in the optimiser.

    >>> from torchfda.datasets import simulate
    >>> curves = simulate("A", rank=2, noise_variance=0.05).curves
    >>> model = BandedLowRankCovariance(100, rank=2, bandwidth=5)
    >>> optimizer = torch.optim.Adam(model.parameters(), lr=0.05)
    >>> handle = smooth_steps(model, optimizer)
    >>> for _ in range(100):
    ...     optimizer.zero_grad()
    ...     model.loss(curves).backward()
    ...     optimizer.step()
    >>> model.fit_rough(curves).is_fitted
    True
    """
    if not isinstance(model, BandedLowRankCovariance):
        raise TypeError(
            f"model must be a BandedLowRankCovariance, got {type(model).__name__}. For a Denoiser, "
            "pass its `model`."
        )
    if not isinstance(optimizer, Optimizer):
        raise TypeError(f"optimizer must be a torch optimiser, got {type(optimizer).__name__}.")
    if smoothing is not None:
        smoothing = check_number(smoothing, "smoothing", positive=True)
    if model.rank == "auto":
        raise ValueError('The rank is still "auto". Call fit(curves) first, or give a rank.')
    if is_sharded(model.factor):
        raise ValueError(
            "Smooth steps need the whole factor in each process, but it is sharded. Leave it out "
            "of the sharding, or use DDP."
        )
    if not any(x is model.factor for group in optimizer.param_groups for x in group["params"]):
        raise ValueError(
            "The optimiser does not hold model.factor. Build it from the parameters of this "
            "model, or of a network that contains it, after any copying or loading by assignment."
        )
    if not model.factor.requires_grad:
        warn(
            "model.factor is frozen, so no step moves it. Use Denoiser(model, trainable=True), or "
            "call model.factor.requires_grad_().",
            UserWarning,
        )
    # Many steps get further than one, so each is smoother than the fit.
    wavelength = smoothing or (2 * model.report.smoothing if model.report else 0)
    half_periods = 2 / wavelength if wavelength else max(model.rank, _FEWEST_HALF_PERIODS)
    units = model.channel_scale if scale_channels else torch.ones_like(model.channel_scale)
    smoother = _GridSmoother(model.grid, half_periods, units / units.max())
    handles = _handles.setdefault(optimizer, {})
    if id(model.factor) in handles:
        handles[id(model.factor)].remove()
    handle = handles[id(model.factor)] = SmoothSteps(model.factor, optimizer, smoother)
    return handle


class _GridSmoother:
    """S: it keeps quadratics, and damps the cosine of k half-periods by `1 / (1 + (k / k₀)⁶)`.

    That is the filter of a penalty on the third derivative, as in `fit`.
    """

    def __init__(self, grid: Tensor, k0: float, units: Tensor) -> None:
        count = min(len(grid), 3 + math.ceil(4 * k0), _MAX_FUNCTIONS)
        position = ((grid - grid[0]) / (grid[-1] - grid[0]))[:, None]
        index = torch.arange(count, dtype=grid.dtype, device=grid.device)
        order = (index - 2).clamp_min(0)
        functions = torch.where(order > 0, torch.cos(math.pi * position * order), position**index)
        # Orthonormal on the grid, so that S is symmetric on an uneven grid too.
        self._root = torch.linalg.qr(functions).Q * (1 + (order / k0) ** 6).rsqrt()
        self._units = units[:, None, None]

    def __call__(self, columns: Tensor) -> Tensor:
        """Smooth (K, r) or (c, K, r) along the grid."""
        root = self._root = to_working_dtype(self._root, columns.device)
        units = self._units = to_working_dtype(self._units, columns.device)
        with without_autocast(columns.device):
            smooth = root @ (root.mT @ columns.to(root))
        return (units * smooth).view(columns.shape).to(columns.dtype)


class SmoothSteps:
    """The handle that `smooth_steps` returns. It hooks into the optimiser, never into the model."""

    def __init__(self, factor: Tensor, optimizer: Optimizer, smoother: _GridSmoother) -> None:
        self.factor, self._smooth = factor, smoother
        self._start: Tensor | None = None  # C before the step that is under way
        self._plain_gradient: Tensor | None = None
        self._smooth_gradient: Tensor | None = None
        self._hooks = (
            optimizer.register_step_pre_hook(self._before_step),
            optimizer.register_step_post_hook(self._after_step),
        )

    def remove(self) -> None:
        """Go back to plain steps."""
        for hook in self._hooks:
            hook.remove()

    def _before_step(
        self, _: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        self._start = self.factor.detach().clone()
        if kwargs.get("closure") is not None:
            return args, kwargs | {"closure": self._wrapped(kwargs["closure"])}
        if len(args) > 1 and callable(args[1]):  # args[0] is the optimiser
            return (args[0], self._wrapped(args[1]), *args[2:]), kwargs
        self._show_smooth_gradient()
        return args, kwargs

    def _after_step(self, *_: object) -> None:
        self._restore_gradient()
        self._smooth_the_move()
        self._start = None

    def _wrapped(self, closure: Callable[[], Any]) -> Callable[[], Any]:
        # The hooks run twice for an optimiser whose `step` calls that of its base class.
        is_wrapped = getattr(closure, "func", None) == self._evaluate
        return closure if is_wrapped else functools.partial(self._evaluate, closure)

    def _evaluate(self, closure: Callable[[], Any]) -> Any:
        """Run a closure at the smoothed point. A line search does so several times in a step."""
        self._restore_gradient()
        trial = self.factor.detach().clone()
        self._smooth_the_move()
        evaluated = self.factor.detach().clone()
        loss = closure()
        tracked = self.factor.detach() - evaluated  # a tracking layer updates C in `forward`
        self.factor.detach().copy_(trial + tracked)
        if self._start is not None:
            self._start += tracked
        self._show_smooth_gradient()
        return loss

    def _smooth_the_move(self) -> None:
        if self._start is not None:
            factor = self.factor.detach()
            factor.copy_(self._start + self._smooth(factor - self._start))

    def _show_smooth_gradient(self) -> None:
        gradient = self.factor.grad
        if gradient is not None and gradient is not self._smooth_gradient:
            self._plain_gradient = gradient
            self.factor.grad = self._smooth_gradient = self._smooth(gradient.detach())

    def _restore_gradient(self) -> None:
        if self._smooth_gradient is not None and self.factor.grad is self._smooth_gradient:
            self.factor.grad = self._plain_gradient
        self._plain_gradient = self._smooth_gradient = None
