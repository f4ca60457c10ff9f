"""Regression and classification in one call."""

import copy
import json
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchfda._input import (
    FEWEST_LABELS,
    Layout,
    TensorLike,
    as_groups,
    as_labels,
    as_targets,
    checked_names,
)
from torchfda._linalg import (
    fixed_noise,
    for_fitting,
    no_grad_no_autocast,
    scaled_band,
    threads_for,
    to_working_dtype,
)
from torchfda.nn._covariance import BandedLowRankCovariance
from torchfda.nn._regression.averaging import ModelAverage, model_average
from torchfda.nn._regression.groups import find_replicates, without_nested_replicates
from torchfda.nn._regression.predictor import CORRECTIONS, FunctionalPredictor
from torchfda.nn._regression.views import views

_ABSENT = -20.0  # the logit of a class without a labelled curve, where the others average zero


def fit_regression(
    model: BandedLowRankCovariance,
    curves: TensorLike,
    targets: TensorLike,
    *,
    linear: bool = False,
    groups: Any = None,
) -> FunctionalPredictor:
    """Predict measurements from curves, by Bayesian averaging over several views of them.

    The views are the filled curves, their smooth and rough parts, their scores and their smoothed
    derivatives. Each gets a linear fit and fits with Gaussian kernels.

    Args:
        model: Fitted, best to unlabelled curves as well. The result holds a copy.
        curves: (..., K) or (..., channels, K), with NaN at gaps.
        targets: (...) or (..., q), with NaN where missing. Predictions have the same form.
        linear: Leave the kernels out, so that the result has a `coefficient()` function.
        groups: The subject or sample of each curve, (...), as names or numbers. The fit is then
            made for new subjects. By default, exact and near replicates are found and grouped.

    Returns:
        A module that maps curves with gaps to predictions.

    Example:
        >>> from torchfda.datasets import simulate
        >>> sample = simulate("A", rank=2, noise_variance=0.05)
        >>> model = BandedLowRankCovariance(100, 2, 5).fit(sample.curves)
        >>> network = fit_regression(model, sample.curves[:40], sample.smooth[:40].mean(1))
        >>> network(sample.curves).shape
        torch.Size([300])
    """
    data = _TrainingSet(model, curves, groups)
    targets = as_targets(targets, data.leading)
    with no_grad_no_autocast(data.rows.device), threads_for(data.rows.numel()):
        columns = to_working_dtype(targets, data.rows.device).reshape(len(data.rows), -1)
        level = columns.nanmean(0)
        unit = (columns - level).abs().nanmean(0)
        varies = unit > torch.finfo(unit.dtype).eps * level.abs()
        unit = unit.where(varies, 1)
        standard = (columns - level) / unit * varies
        chosen = data.in_order(standard, ~columns.isnan().all(1), distinct=True)
        average, evidence = data.fit(chosen, standard[chosen], linear, classes=False)
        average = average._replace(intercept=average.intercept + level / unit)
        return data.module(average, unit.reshape(targets.shape[len(data.leading) :]), evidence)


def fit_classifier(
    model: BandedLowRankCovariance,
    curves: TensorLike,
    labels: Any,
    *,
    linear: bool = False,
    groups: Any = None,
) -> FunctionalPredictor:
    """Predict classes from curves, by Bayesian averaging over several views of them.

    Each view of `fit_regression` gets a softmax model and a linear discriminant, with and without
    Gaussian kernels.

    Args:
        model: Fitted, best to unlabelled curves as well. The result holds a copy.
        curves: (..., K) or (..., channels, K), with NaN at gaps.
        labels: (...), with NaN or None where missing. Among whole numbers, j gets the logit j, and
            a negative one beside two other classes is missing. Names, or -1 and +1, are sorted
            into the result's `classes`.
        linear: Leave the kernels out, so that the result has a `coefficient()` function.
        groups: The subject or sample of each curve, (...), as names or numbers. The fit is then
            made for new subjects. By default, exact and near replicates are found and grouped.

    Returns:
        A module that maps curves with gaps to logits, (..., len(classes)).

    Example:
        >>> from torchfda.datasets import simulate
        >>> sample = simulate("A", 40, 30, rank=2)
        >>> model = BandedLowRankCovariance(30, 2, 2).fit(sample.curves)
        >>> labels = sample.smooth.mean(1).sign()
        >>> fit_classifier(model, sample.curves, labels, linear=True).classes
        (-1, 1)
    """
    data = _TrainingSet(model, curves, groups)
    indices, classes = as_labels(labels, data.leading)
    with no_grad_no_autocast(data.rows.device), threads_for(data.rows.numel()):
        indices = indices.to(data.rows.device)
        chosen = data.in_order(indices[:, None].to(data.rows), indices >= 0, distinct=False)
        present, among = indices[chosen].unique(return_inverse=True)
        targets = one_hot(among).to(data.rows)
        average, evidence = data.fit(chosen, targets, linear, classes=True)
        to_all = one_hot(present, len(classes)).to(targets)
        average = average._replace(
            intercept=(average.intercept @ to_all).where(to_all.any(0), _ABSENT),
            slopes=average.slopes @ to_all,
            weights=average.weights @ to_all,
        )
        return data.module(average, torch.ones_like(to_all[0]), evidence, classes)


class _TrainingSet:
    """A copy of the model, and the curves as filled, centred rows with a variance of about 1."""

    def __init__(self, model: BandedLowRankCovariance, curves: TensorLike, groups: Any) -> None:
        if not isinstance(model, BandedLowRankCovariance):
            raise TypeError(f"model must be a BandedLowRankCovariance, got {type(model).__name__}.")
        with no_grad_no_autocast(model.mean.device):
            self.model = model = copy.deepcopy(model)
            self.layout = layout = Layout(model.n_points, model.channels)
            filled = for_fitting(model.impute(curves))
            self.names = checked_names(curves, {}, channels=model.channels)
            self.leading, device = layout.leading(filled), filled.device
            self.groups = None if groups is None else as_groups(groups, self.leading).to(device)
            self.centre = to_working_dtype(model.mean, device)
            factor = to_working_dtype(layout.columns(model.factor), device)
            band = to_working_dtype(model.rough_band, device)
            variance = (factor.square().sum(1) + band[0]).view(-1, layout.width).mean(0)
            # A constant channel has only the floor of B, which must not be blown up.
            scale = to_working_dtype(model.channel_scale, device)
            self.unit = scale * (variance / scale.square()).mean().sqrt()
            each = self.unit.repeat(model.n_points)
            self.rows = layout.rows(to_working_dtype(filled) - self.centre) / each
            self.factor, self.band = factor / each[:, None], scaled_band(band, 1 / each)

    def in_order(self, targets: Tensor, labelled: Tensor, *, distinct: bool) -> Tensor:
        """The labelled rows, sorted so that the caller's order does not matter.

        With `distinct`, a repeated record is taken once, as long as enough labels remain.
        """
        places = labelled.nonzero()[:, 0]
        probe = fixed_noise(self.rows.shape[1], like=self.rows)
        checksums = (self.rows[places] * probe).sum(1)
        keys = torch.column_stack([checksums, targets[places].nan_to_num(1e30)])
        ranks, order = keys.unique(dim=0, return_inverse=True)[1].sort(stable=True)
        each_once = places[order[ranks.diff(prepend=ranks[:1] - 1) > 0]]
        enough = (~targets[each_once].isnan()).sum(0).min() >= FEWEST_LABELS
        return each_once if distinct and enough else places[order]

    def fit(
        self, chosen: Tensor, targets: Tensor, linear: bool, *, classes: bool
    ) -> tuple[ModelAverage, dict[str, float]]:
        rows = self.rows[chosen]
        each = dict(views(self.factor, self.band, self.model.grid.to(rows)))
        groups = find_replicates(rows, targets, [*each.values()], classes=classes)
        if self.groups is not None:
            replicates, groups = groups, self.groups[chosen]
            if len(groups.unique()) < 2:
                raise ValueError("The labelled curves must fall into two groups or more, got one.")
            kept = without_nested_replicates(groups, replicates, targets)
            rows, targets, groups = rows[kept], targets[kept], groups[kept]
        return model_average(rows, targets, groups, each, classes=classes, linear=linear)

    def module(
        self,
        average: ModelAverage,
        output_unit: Tensor,
        evidence: dict[str, float],
        classes: tuple[Any, ...] = (),
    ) -> FunctionalPredictor:
        """A predictor that holds `average`, with its weights in the order of a user's curves."""
        state = average._asdict() | {"centre": self.centre, "output_unit": output_unit}
        state["unit"] = self.unit if self.model.channels is None else self.unit[:, None]
        for name in ("slopes", "projections"):
            state[name] = self.layout.curves(state[name].mT).flatten(-self.centre.ndim).mT
        state |= {name: torch.zeros_like(state[fitted]) for name, fitted in CORRECTIONS.items()}
        state |= {axis: torch.tensor(keys, device="cpu") for axis, keys in self.names.items()}
        text = json.dumps(classes).encode() if classes else b""
        state["class_names"] = torch.tensor(list(text), dtype=torch.uint8, device="cpu")
        network = FunctionalPredictor(self.model)
        network.load_state_dict(state, strict=False)
        network.evidence = evidence
        return network
