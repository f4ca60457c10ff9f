"""What regression and classification differ in: targets, loss, metrics and predictions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy
from torchmetrics.functional import r2_score
from torchmetrics.functional.classification import binary_auroc, multiclass_f1_score

from torchfda._input import encode_labels
from torchfda.lightning._data import Labels

Classes = tuple[str, ...] | tuple[int, ...]


@dataclass
class Regression:
    """A head gives standardised outputs, (n, m), and `mean` and `scale`, (m,), restore them."""

    mean: Tensor
    scale: Tensor

    def outputs(self, standard: Tensor) -> Tensor:
        return standard * self.scale.to(standard) + self.mean.to(standard)

    def encoded(self, targets: Tensor, labels: Labels) -> Tensor:
        """The targets of labelled curves, as `loss` and `metrics` take them."""
        if (given := targets.shape[1]) != (own := len(self.mean)):
            raise ValueError(f"The head predicts {own} targets, but the data have {given}.")
        return (targets - self.mean) / self.scale

    def loss(self, standard: Tensor, truth: Tensor) -> Tensor:
        """The loss, summed over the curves."""
        return (standard - truth).square().sum()

    def metrics(self, standard: Tensor, truth: Tensor) -> dict[str, Tensor]:
        squares, scale = (standard - truth).square(), self.scale
        figures = {"loss": squares.mean(), "rmse": (squares * scale.square()).mean().sqrt()}
        if len(truth) > 1:
            figures |= {"mae": (squares.sqrt() * scale).mean(), "r2": r2_score(standard, truth)}
        return figures

    def predictions(self, outputs: Tensor) -> dict[str, Any]:
        """What is written beside the outputs themselves."""
        return {}


@dataclass
class Classification(Regression):
    """The outputs are a logit for each of `classes`."""

    classes: Classes

    def encoded(self, targets: Tensor, labels: Labels) -> Tensor:
        codes: list[Any]
        if names := labels.class_names:  # other data may number their classes in another way
            codes = [names.index(x) if x in names else -1 for x in map(str, self.classes)]
        else:
            codes = [i if isinstance(x, str) else x for i, x in enumerate(self.classes)]
        matches = _one_column(targets) == targets.new_tensor(codes)
        if len(unknown := targets[~matches.any(1)]):
            label = repr(names[int(unknown[0])]) if names else f"{float(unknown[0]):g}"
            raise ValueError(
                f"The label {label} is none of the classes at the start of training, "
                f"{self.classes}. Those of a dataset or an iterable come from its sample: raise "
                "sample_size, or shuffle it."
            )
        return matches.long().argmax(1)

    def loss(self, standard: Tensor, truth: Tensor) -> Tensor:
        return cross_entropy(self.outputs(standard), truth, reduction="sum")

    def metrics(self, standard: Tensor, truth: Tensor) -> dict[str, Tensor]:
        figures = {"loss": self.loss(standard, truth) / len(truth)}
        if len(truth) == 0:
            return figures
        probabilities, count = self.outputs(standard).softmax(1), len(self.classes)
        figures["accuracy"] = (probabilities.argmax(1) == truth).to(standard).mean()
        figures["f1"] = multiclass_f1_score(probabilities, truth, count)
        if len(present := truth.unique()) > 1:  # a class that is absent has no ROC curve
            areas = [binary_auroc(probabilities[:, k], truth.eq(k)) for k in present]
            figures["auroc"] = torch.stack(areas).mean()
        return figures

    def predictions(self, outputs: Tensor) -> dict[str, Any]:
        labels = np.array(self.classes)[outputs.argmax(1).tolist()]
        return {"probabilities": outputs.softmax(1), "labels": labels}


def labelled_rows(targets: Tensor) -> Tensor:
    """A curve with a NaN among its targets is unlabelled: (n, m) -> (n,)."""
    return ~targets.isnan().any(1)


def classes_of(labelled: Tensor, labels: Labels) -> Classes:
    """The classes of the whole source where it is known, and else those of the labelled sample."""
    names, found = labels.class_names, encode_labels(_one_column(labelled))[1]
    if len(found) == 1:
        only = repr(names[int(found[0])]) if names else f"{found[0]:g}"
        raise ValueError(
            f"Classification needs two classes or more, but the sample has only one class, {only}."
        )
    found = found if labels.values is None else encode_labels(labels.values)[1]
    if len(fractions := found[found != found.round()]):
        raise ValueError(
            f"Class labels must be integers or text, got {fractions[0]:g}. For a quantity use "
            "task='regression'."
        )
    classes = names or tuple(found.astype(int).tolist())
    if len(labelled) <= len(classes):
        raise ValueError(f"{len(labelled)} labelled curves are too few for {len(classes)} classes.")
    return classes


def _one_column(targets: Tensor) -> Tensor:
    if targets.shape[1] != 1:
        raise ValueError(
            f"Classification needs one label for each curve, got {targets.shape[1]} targets. Name "
            "its column as `targets` in the data's options."
        )
    return targets
