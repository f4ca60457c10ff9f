"""What the regression heads share: integration, the penalty, the closed-form fit and the state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from typing_extensions import Self

from torchfda._input import (
    FEWEST_LABELS,
    TensorLike,
    as_curves,
    as_float_tensor,
    check_choice,
    check_count,
    check_number,
    checked_names,
)
from torchfda._linalg import check_finite, for_fitting, to_working_dtype, without_autocast
from torchfda.nn._regression import ridge
from torchfda.nn._regression.axis import Axis
from torchfda.nn._regression.posteriors import softmax_mode
from torchfda.nn._stored import StoredModule, check_shapes

# The coefficient's expansion is _UNIT times `weight`. Curves and targets of order one need an
# expansion of order ten, too far for Adam's steps of one learning rate each.
_UNIT = 8.0


class RegressionReport(NamedTuple):
    """The penalties that a linear head's `fit` chose.

    Each row's coefficient β minimises its mean squared error plus, summed over channels,
    `penalty ∫ β''² + ridge ∫ β²` on the domain rescaled to unit length. Rows are the outputs, or
    the basis functions of an output curve from smooth to rough.

    Attributes:
        penalty: The weight of the roughness, (rows,) or (rows, channels).
        ridge: The weight of the squared norm, of the same shape.
        degrees_of_freedom: Effective ones, without the intercept, (rows,).
        n_curves: The number of labelled curves.
    """

    penalty: Tensor
    ridge: Tensor
    degrees_of_freedom: Tensor
    n_curves: int


class Head(StoredModule):
    """A linear map of curves, with one coefficient function for each row of `weight`."""

    _VERSION_KEY = "_format_version"

    bias: nn.Parameter | None
    report: RegressionReport | None  # describes the present weights, so loading others clears it
    _integrator: Tensor
    _roughness: Tensor

    def __init__(
        self,
        axes: dict[str, Axis],
        n_rows: int,
        n_outputs: int,
        channels: int | None,
        bias: bool,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        self._axes = axes  # by the prefix of their names: "" is the input, "out_" the output
        self._n_outputs = n_outputs
        self.n_points, self.n_basis = len(axes[""].grid), axes[""].n_basis
        self.channels = None if channels is None else check_count(channels, "channels", 1)
        self._channel_shape = () if self.channels is None else (self.channels,)
        shape = (n_rows, *self._channel_shape, self.n_basis)
        self.weight = nn.Parameter(torch.empty(shape, device=device, dtype=dtype))
        intercept = nn.Parameter(self.weight.new_empty(n_outputs)) if bias else None
        self.register_parameter("bias", intercept)
        self._rebuild()
        self.reset_parameters()

    @property
    def grid(self) -> Tensor:
        """The grid of the input curves, (K,), always in float64 on the CPU."""
        return self._axes[""].grid.clone()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw small, smooth coefficient functions, and set the intercept to zero."""
        self.weight.uniform_(-1, 1).div_(_UNIT * (1 + self._roughness).sqrt())
        if self.bias is not None:
            self.bias.zero_()
        self.report, self._names = None, {}

    def forward(self, curves: Tensor) -> Tensor:
        """Integrate curves against the coefficient, and add the intercept.

        Args:
            curves: (..., K) or (..., channels, K), without gaps.

        Returns:
            The outputs, (..., outputs), in the dtype of the curves.
        """
        given, curves = curves, self._as_curves(curves)
        if not isinstance(given, Tensor):
            checked_names(given, self._names, self.grid, self.channels)
        # Smooth curves are nearly collinear, so the sums cancel too much for half precision.
        dtype = torch.promote_types(curves.dtype, self._integrator.dtype)
        with without_autocast(curves.device):
            outputs = self._predict(curves.to(dtype))
            if self.bias is not None:
                outputs = outputs + self.bias.to(outputs)
        return outputs.to(curves.dtype)

    def penalty(self) -> Tensor:
        """The roughness of the coefficient, to be weighted and added to a loss.

        It is the integral of the squared second derivative (for a surface, of both), summed over
        outputs and channels, as if the grid were rescaled to unit length.

        Returns:
            A differentiable scalar, in float32 if the module has half precision.
        """
        return ((_UNIT * self.weight.to(self._roughness)).square() * self._roughness).sum()

    @torch.no_grad()
    def fit(
        self, curves: TensorLike, targets: TensorLike, *, penalty: float | str = "auto"
    ) -> Self:
        """Minimise squared error in closed form, and record the penalty in `report`.

        Args:
            curves: (..., K) or (..., channels, K), without gaps.
            targets: (..., outputs), or (...) for one output; one-hot rows for classes. A row that
                holds NaN is unlabelled and left out, but a response curve may have gaps.
            penalty: "auto" chooses a roughness and a ridge penalty for each channel and output by
                marginal likelihood, whatever the units. A number minimises the mean squared error,
                summed over outputs or averaged along an output curve, plus that number times
                `penalty()`.

        Returns:
            The head itself. If the call fails, the head is unchanged.
        """
        if isinstance(penalty, str):
            check_choice(penalty, "penalty, if not a number,", ("auto",))
        else:
            penalty = check_number(penalty, "penalty")
        names = checked_names(curves, {}, self.grid, self.channels)
        curves, targets = self._labelled(curves, targets)
        with without_autocast(self.weight.device):
            solution, slopes, intercept = self._solve(curves, targets, penalty)

        weight = (slopes / _UNIT).reshape(self.weight.shape).to(self.weight.dtype)
        intercept = intercept.to(self.weight.dtype)
        if not (weight.isfinite().all() and intercept.isfinite().all()):
            raise ValueError(
                f"The fitted coefficient overflows {weight.dtype}. Rescale the curves or the "
                "targets, or use a wider dtype."
            )
        self.weight.copy_(weight)
        if self.bias is not None:
            self.bias.copy_(intercept)
        self._names = names
        penalties = (x.view(-1, *self._channel_shape) for x in (solution.penalty, solution.ridge))
        self.report = RegressionReport._make([*penalties, solution.degrees_of_freedom, len(curves)])
        return self

    def extra_repr(self) -> str:
        options = f"basis={self._axes[''].kind!r}, n_basis={self.n_basis}"
        return f"channels={self.channels}, {options}, bias={self.bias is not None}"

    def _rows_at(self, points: TensorLike | None) -> Tensor:
        """The coefficient function of each row of `weight`, in the grid's units."""
        axis = self._axes[""]
        values = (axis.values(points) * _UNIT / axis.length).to(self._integrator.dtype)
        values = values.to(self.weight.device)
        return self.weight.to(values) @ values.T

    def _predict(self, curves: Tensor) -> Tensor:
        """The outputs without the intercept."""
        raise NotImplementedError

    def _regress(
        self, problem: ridge.RidgeProblem, targets: Tensor, penalty: float | str
    ) -> tuple[ridge.RidgeFit, Tensor]:
        """Return the map from targets to the rows of `weight`, and the targets without gaps."""
        raise NotImplementedError

    def _expand(self, rows: Tensor) -> Tensor:
        """Take one value for each row of `weight` to the outputs, in full precision."""
        return rows

    def _has_label(self, targets: Tensor) -> Tensor:
        return ~targets.isnan().any(-1)

    def _solve(
        self, curves: Tensor, targets: Tensor, penalty: float | str
    ) -> tuple[ridge.RidgeFit, Tensor, Tensor]:
        """Return the chosen penalties, the slopes and the intercept."""
        axis, device = self._axes[""], for_fitting(self.weight).device
        rows = to_working_dtype(curves.to(device)).reshape(len(curves), -1, self.n_points)
        integrator = to_working_dtype(axis.integrator(), device)
        roughness = to_working_dtype(axis.basis.roughness, device)
        eps, centre = torch.finfo(curves.dtype).eps, self.bias is not None
        problem, feature_mean = ridge.prepare(rows, integrator, roughness, eps, centre=centre)
        solution, targets = self._regress(problem, to_working_dtype(targets.to(device)), penalty)
        level = self._level(targets)
        slopes = solution.slopes_for(targets - level)
        return solution, slopes, level - self._expand((slopes * feature_mean).sum((1, 2)))

    def _level(self, targets: Tensor) -> Tensor:
        return (self.bias is not None) * ridge.exact_mean(targets)

    def _as_curves(self, curves: TensorLike) -> Tensor:
        curves = as_curves(curves, self.n_points, self.weight.device)
        if self.channels is not None and curves.shape[-2:-1] != self._channel_shape:
            raise ValueError(
                f"With channels={self.channels}, curves must have shape (..., {self.channels}, "
                f"{self.n_points}), got {tuple(curves.shape)}."
            )
        return curves

    def _labelled(self, curves: TensorLike, targets: TensorLike) -> tuple[Tensor, Tensor]:
        """Check training data, and return its labelled rows."""
        curves = self._as_curves(curves)
        targets = as_float_tensor(targets, "targets")
        leading = curves.shape[: curves.ndim - 1 - len(self._channel_shape)]
        if self._n_outputs == 1 and targets.shape == leading:
            targets = targets[..., None]
        if targets.shape != (*leading, self._n_outputs):
            hint = " For classes, pass one-hot rows." * (targets.shape == leading)
            if self.channels is None and curves.ndim > 2 and len(targets.shape) < curves.ndim:
                hint += " For several curves to a target, build the head with `channels`."
            raise ValueError(
                f"targets must have shape {(*leading, self._n_outputs)} to match curves of shape "
                f"{tuple(curves.shape)}, got {tuple(targets.shape)}.{hint}"
            )
        if curves.isnan().any():
            raise ValueError(
                "curves hold NaN. Fill the gaps first, with BandedLowRankCovariance.impute or by "
                "passing the curves through a Denoiser."
            )
        check_finite(curves, "curves")
        if targets.isinf().any():
            raise ValueError("targets hold an infinity. Mark a missing label with NaN.")
        labelled = self._has_label(targets)
        if (count := int(labelled.sum())) < FEWEST_LABELS:
            raise ValueError(f"fit needs at least {FEWEST_LABELS} labelled curves, got {count}.")
        return curves[labelled.to(curves.device)], targets[labelled]

    # Casting and saving. The buffers derive from the axes, which are saved as plain tensors.

    def _constants(self) -> dict[str, Tensor]:
        """The buffers, in full precision."""
        axis = self._axes[""]
        return {"_integrator": _UNIT * axis.integrator(), "_roughness": axis.basis.roughness}

    def _rebuild(self) -> None:
        """Compute the buffers, in float32 at least: roughness overflows float16."""
        dtype = torch.promote_types(self.weight.dtype, torch.float32)
        with torch.inference_mode(False):
            self._register_description(self.weight.device)
            for name, values in self._constants().items():
                values = values.to(dtype, copy=True).to(self.weight.device)
                self.register_buffer(name, values, persistent=False)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = self._integrator
        super()._apply(fn, recurse)
        if self._integrator is not before:
            self._rebuild()
        return self

    def _description(self) -> dict[str, Tensor]:
        state = super()._description()
        for side, axis in self._axes.items():
            state |= {f"_{side}{name}": values for name, values in axis.state().items()}
        return state

    def _prepare_load(self, entries: dict[str, Tensor], version: int) -> None:
        self._restored_axes(entries)
        check_shapes(entries, self._parameters)

    def _make_room(self, entries: dict[str, Tensor]) -> None:
        self._axes = self._restored_axes(entries)
        if "weight" in entries:
            self.report = None

    def _restored_axes(self, entries: dict[str, Tensor]) -> dict[str, Axis]:
        saved = self._description() | entries
        return {
            side: axis.restored(saved[f"_{side}grid"], saved[f"_{side}modes"])
            for side, axis in self._axes.items()
        }

    def __getstate__(self) -> dict[str, Any]:
        axes = {side: (axis.kind, axis.n_basis, axis.state()) for side, axis in self._axes.items()}
        report = self.report and tuple(self.report)
        return super().__getstate__() | {"_axes": axes, "report": report}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.report = state["report"] and RegressionReport(*state["report"])
        self._axes = {side: _unpickled(axis) for side, axis in state["_axes"].items()}
        if self._VERSION_KEY not in self._buffers:  # a pickle of format version 1
            self._register_description(self.weight.device)


def _unpickled(axis: Any) -> Axis:
    if isinstance(axis, Axis):  # as in a pickle of format version 1
        return axis
    kind, n_basis, state = axis
    return Axis.build(len(state["grid"]), state["grid"], kind, n_basis).restored(**state)


def penalty_weights(head: Head) -> Tensor:
    """The penalty that `fit` chose, as the factor of each `weight²` beside a mean squared error."""
    assert head.report is not None
    penalty, ridge = (x[..., None] for x in head.report[:2])
    weights = (penalty * head._roughness.to(ridge.device) + ridge).to(head._roughness.dtype)
    return _UNIT**2 * weights.nan_to_num(posinf=1).to(head.weight.device)  # a constant channel: ∞


@torch.no_grad()
def fit_logits(head: Head, curves: Tensor, labels: Tensor) -> tuple[float, Tensor]:
    """Fit a head with a bias to class indices, (n,), by penalised multinomial logistic regression.

    Least squares on the indicators chooses the penalty and the start. It would not do alone, as it
    masks a class that lies between two others.

    Returns:
        The factor that turns the head's outputs into logits, and the factor of each `weight²`
        beside their mean cross-entropy.
    """
    assert head.bias is not None
    count, n_classes = len(labels), len(head.bias)
    indicators = (labels[:, None] == torch.arange(n_classes, device=labels.device)).to(curves)
    residuals = head.fit(curves, indicators)(curves) - indicators
    # The precision of the residuals, as in discriminant analysis; the 2 is one imagined mistake.
    scale = count * (n_classes - 1) / (float(residuals.square().sum()) + 2)
    weights = scale / 2 * penalty_weights(head)  # cross-entropy ≈ scale / 2 × squared error
    features = (curves.to(head._integrator) @ head._integrator).flatten(1)
    design = nn.functional.pad(features, (1, 0), value=1)
    prior = nn.functional.pad(scale**2 / (2 * count * weights.flatten(1)), (1, 0), value=1e6).mT
    start = scale * torch.column_stack([head.bias, head.weight.flatten(1)]).mT
    given = map(for_fitting, (design, indicators, prior, start))
    design, indicators, prior, start = map(to_working_dtype, given)
    mode = (softmax_mode(design, indicators, prior, start)[0] / scale).to(head.weight.dtype)
    head.bias.copy_(mode[0])
    head.weight.copy_(mode[1:].mT.reshape(head.weight.shape))
    return scale, weights
