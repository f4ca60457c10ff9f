"""The module that `fit_regression` and `fit_classifier` return."""

import json
from typing import Any

import torch
from torch import Tensor, nn

from torchfda._gaussian import quadrature_weights
from torchfda._input import TensorLike, checked_names
from torchfda._linalg import to_working_dtype, without_autocast
from torchfda.nn._covariance import BandedLowRankCovariance, Denoiser
from torchfda.nn._regression.averaging import ModelAverage, kernel
from torchfda.nn._stored import StoredModule

_FIT = (*ModelAverage._fields, "centre", "unit", "output_unit")
CORRECTIONS = {"bias": "intercept", "weight": "slopes", "kernel_weight": "weights"}


class FunctionalPredictor(StoredModule):
    """A fitted regression or classifier, which maps curves with gaps to predictions or logits.

    `fit_regression` and `fit_classifier` make one. Build one yourself only to load a `state_dict`
    into it, around any model with the same `n_points` and `channels`.

    The fit is held in full precision, since its terms nearly cancel. The parameters are corrections
    to it that start at zero, in units in which a step of 0.01 moves the outputs by about 1% of
    their spread. `requires_grad_()` lets training reach the model's factor too.

    Args:
        model: The covariance model that fills the gaps.

    Attributes:
        denoiser: Fills the gaps.
        evidence: The weight that the fit gave to each view of the curves, the largest first. It is
            not part of the `state_dict`.

    Example:
        >>> import torch
        >>> from torchfda import BandedLowRankCovariance, fit_regression
        >>> curves = torch.randn(30, 12, generator=torch.Generator().manual_seed(0))
        >>> model = BandedLowRankCovariance(12, 0, 0).fit(curves)
        >>> state = fit_regression(model, curves, curves.mean(1), linear=True).state_dict()
        >>> network = FunctionalPredictor(BandedLowRankCovariance(12))
        >>> network.load_state_dict(state)
        <All keys matched successfully>
    """

    _EXACT = _FIT

    intercept: Tensor
    slopes: Tensor
    projections: Tensor
    centres: Tensor
    weights: Tensor
    centre: Tensor
    unit: Tensor
    output_unit: Tensor  # shaped like the output for one curve
    class_names: Tensor  # as JSON, since a state holds only tensors

    def __init__(self, model: BandedLowRankCovariance) -> None:
        super().__init__()
        self.denoiser = Denoiser(model, "filled")
        self.evidence: dict[str, float] = {}
        empty = model.mean.new_zeros(0)
        self.bias, self.weight, self.kernel_weight = (nn.Parameter(empty.clone()) for _ in range(3))
        for name in _FIT:
            self.register_buffer(name, to_working_dtype(empty).clone())
        self.register_buffer("class_names", empty.to(torch.uint8))
        self._register_description(empty.device)

    @property
    def grid(self) -> Tensor:
        """The grid points, (K,), in float64 on the CPU."""
        return self.denoiser.model.grid

    @property
    def channels(self) -> int | None:
        """The number of channels of a curve, or None if it has no channel axis."""
        return self.denoiser.model.channels

    @property
    def classes(self) -> tuple[Any, ...] | None:
        """The label of each logit, or None for a regression."""
        text = bytes(self.class_names.tolist())
        return tuple(json.loads(text)) if text else None

    def forward(self, curves: TensorLike) -> Tensor:
        """Predict targets or logits.

        Args:
            curves: (..., K) or (..., channels, K), with NaN at gaps.

        Returns:
            Predictions, (...) or (..., q) as the targets were, or logits, (..., len(classes)).
        """
        self._check_fitted()
        filled = self.denoiser(curves)
        if self._names and not isinstance(curves, Tensor):
            checked_names(curves, self._names, channels=self.channels)
        with without_autocast(filled.device):
            rows = to_working_dtype(filled)
            rows = ((rows - self.centre.to(rows)) / self.unit.to(rows)).flatten(-self.centre.ndim)
            flat = rows.reshape(-1, self.slopes.shape[0])
            outputs = flat @ self._slopes().to(rows) + (self.intercept + self.bias).to(rows)
            if self.weights.numel() > 0:
                values = kernel(flat @ self.projections.to(rows), self.centres.to(rows))
                weights = self.weights + self.kernel_weight / self.weights[..., 0].numel()
                outputs = outputs + (values @ weights.to(rows)).sum(0)
            outputs = outputs.reshape(rows.shape[:-1] + self.output_unit.shape)
            return (outputs * self.output_unit.to(rows)).to(filled.dtype)

    def coefficient(self, points: TensorLike | None = None) -> Tensor:
        """Evaluate the coefficient function β of a linear fit, `α + ∫ β(t) x(t) dt`.

        Args:
            points: P points of the domain, in the grid's units; by default the grid.

        Returns:
            β, of shape (outputs, P) or (outputs, channels, P).

        Raises:
            RuntimeError: If the fit has kernels, as it may without `linear=True`.
        """
        self._check_fitted()
        if self.weights.numel() > 0:
            raise RuntimeError("A nonlinear fit has no coefficient function. Pass linear=True.")
        slopes = (self._slopes() * self.output_unit).mT.unflatten(1, self.centre.shape)
        values = slopes / self.unit / quadrature_weights(self.grid).to(slopes)
        if points is not None:
            values = self.denoiser.model.interpolate(values, points)
        return values.to(self.weight.dtype)

    def extra_repr(self) -> str:
        return f"outputs={len(self.intercept)}, kernels={len(self.weights)}"

    def _slopes(self) -> Tensor:
        return self.slopes + self.weight / self.slopes.shape[0]

    def _check_fitted(self) -> None:
        if self.intercept.numel() == 0:
            raise RuntimeError(
                "This FunctionalPredictor is empty. Load a state_dict into it, or get a fitted one "
                "from fit_regression or fit_classifier."
            )

    def _prepare_load(self, entries: dict[str, Tensor], version: int) -> None:
        shapes = {x: entries.get(x, getattr(self, x)).shape for x in (*_FIT, *CORRECTIONS)}
        saved, own = tuple(shapes["centre"]), tuple(self.denoiser.model.mean.shape)
        if saved not in (own, (0,)):
            raise ValueError(f"it takes curves of shape {saved}, not {own}.")
        for correction, name in CORRECTIONS.items():
            if shapes[correction] != shapes[name]:
                raise ValueError(f"it is damaged: {correction} and {name} differ in shape.")

    def _make_room(self, entries: dict[str, Tensor]) -> None:
        self.evidence = {}
        for name in {*_FIT, *CORRECTIONS, "class_names"} & entries.keys():
            old = getattr(self, name)
            if old.shape != entries[name].shape:  # an optimiser keeps hold of the same object
                old.grad, old.data = None, old.new_zeros(entries[name].shape)
