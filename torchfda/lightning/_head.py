"""A denoiser and a head behind the model: how they are built, started, stored and applied."""

import json
from typing import Any

import torch
from torch import Tensor, nn

from torchfda import Denoiser, FunctionalLinear
from torchfda._linalg import without_autocast
from torchfda.lightning._base import CurveModule
from torchfda.lightning._data import labels_of
from torchfda.lightning._networks import count_outputs, outputs_of
from torchfda.lightning._optimizers import Group
from torchfda.lightning._tasks import Classes, Classification, Regression, labelled_rows
from torchfda.nn._regression import fit_logits, penalty_weights


class HeadModule(CurveModule):
    """The head is `network`, or else `head`. It sees and gives standardised values."""

    denoiser: Denoiser
    network: nn.Module | None
    head: FunctionalLinear  # unless there is a network
    classes: Classes = ()
    _curve_scale: Tensor  # (channels, 1)
    _target_mean: Tensor  # (m,)
    _target_scale: Tensor  # (m,)
    _stiffness: Tensor  # the penalty of each squared weight of the head, as its fit chose

    @property
    def _classifies(self) -> bool:
        return self.hparams.get("task") == "classification"

    def forward(self, curves: Tensor) -> Tensor:
        """Predict targets or classes from curves.

        Args:
            curves: (..., K) or (..., c, K), with NaN at gaps.

        Returns:
            The m targets in their own units, or a logit for each of the m `classes`: (..., m).
        """
        self._require_model()
        return self._task().outputs(self._standard_outputs(curves))

    def coefficient(self) -> Tensor:
        """Evaluate the coefficient function β of the default head on the grid.

        Returns:
            β in the units of the data: (m, K), or (m, 2, K) for both parts. With c channels it is
            (m, c, K), or (m, 2 c, K) with the smooth parts first.
        """
        self._require_model()
        if self.network is not None:
            raise RuntimeError("A network has no coefficient function. Leave `network` out.")
        scaled = self.head.coefficient() * self._target_scale[:, None, None] / self._curve_scale
        return scaled.squeeze(1) if self.model.channels is None else scaled

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "network"):  # pickles of format version 1 may lack it
            self.network = None

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.classes:  # not as a buffer, which weight averaging would round
            text = json.dumps(self.classes).encode()
            destination[f"{prefix}classes"] = torch.tensor([*text], dtype=torch.uint8, device="cpu")

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *args)
        if (key := f"{prefix}classes") in state_dict and self._classifies:
            self.classes = tuple(json.loads(bytes(state_dict[key].tolist())))
            unexpected = args[3]
            unexpected[:] = [other for other in unexpected if other != key]

    def _make_room(self, state: dict[str, Tensor], prefix: str) -> None:
        if (mean := state.get(f"{prefix}_target_mean")) is None:
            raise ValueError("The checkpoint is damaged: it has no regression head.")
        if self.network is None and f"{prefix}_stiffness" not in state:
            raise ValueError(
                "The checkpoint has the weights of a network that was given as an object, but not "
                "its layers. Give the same `network` again."
            )
        if self._classifies != (f"{prefix}classes" in state):
            raise ValueError(f"The checkpoint is not of task={self.hparams.get('task')!r}.")
        super()._make_room(state, prefix)
        kept = hasattr(self, "denoiser") and self.denoiser.model is self.model
        if not kept or len(mean) != len(self._target_mean):
            self._build_head(len(mean))

    def _task(self) -> Regression:
        if self._classifies:
            return Classification(self._target_mean, self._target_scale, self.classes)
        return Regression(self._target_mean, self._target_scale)

    def _head_parameters(self) -> list[nn.Parameter]:
        head = self.head if self.network is None else self.network
        return [parameter for parameter in head.parameters() if parameter.requires_grad]

    def _head_group(self) -> Group:
        """The head's parameters, scaled so that a strong penalty cannot make plain SGD diverge."""
        group: Group = {"params": self._head_parameters()}
        if self.network is None:
            scale = (1 + 2 * self._stiffness).rsqrt().tolist()
            group["scales"] = [scale if x is self.head.weight else 1.0 for x in group["params"]]
        return group

    def _build_head(self, n_outputs: int) -> None:
        model, like, output = self.model, self.model.factor.detach(), self.hparams["features"]
        channels = (model.channels or 1) * (2 if output == "both" else 1)
        # Outside the tree of modules, or every checkpoint would hold the model twice.
        self.__dict__["denoiser"] = Denoiser(model, output, trainable=self.hparams["joint"])
        self.register_buffer("_curve_scale", like.new_ones(channels, 1))
        self.register_buffer("_target_mean", like.new_zeros(n_outputs))
        self.register_buffer("_target_scale", like.new_ones(n_outputs))
        if self.network is None:
            with torch.random.fork_rng(devices=[]):
                self.head = FunctionalLinear(
                    model.n_points, n_outputs, channels=channels, grid=model.grid, dtype=like.dtype
                )
            self.register_buffer("_stiffness", torch.zeros_like(self.head.weight))

    @torch.no_grad()
    def _start_head(self, curves: Tensor, targets: Tensor, n_curves: int) -> None:
        """Set the scales and fit the default head, on a sample of `n_curves` training curves."""
        self._build_head(len(self.classes) or targets.shape[1])
        features, rows = self._features(curves), labelled_rows(targets)
        self._curve_scale.copy_(_or_one(features.square().mean((0, 2)).sqrt())[:, None])
        features = features[rows] / self._curve_scale
        if not self._classifies:
            self._target_mean.copy_(targets[rows].mean(0))
            self._target_scale.copy_(_or_one(targets[rows].std(0)))
        truth = self._task().encoded(targets[rows], labels_of(self._data()))
        if self.network is not None:
            count = count_outputs(self.network, self._as_denoised(features[:3]))
            if count != (needed := len(self._target_mean)):
                kind = f"classes, {self.classes}" if self._classifies else "targets"
                raise ValueError(
                    f"The network gives {count} values for a curve, but there are {needed} {kind}."
                )
            return
        if self._classifies:
            scale, weights = fit_logits(self.head, features, truth)
            self._target_scale.fill_(scale)
        else:
            weights = penalty_weights(self.head.fit(features, truth))
        # The penalty is a prior, whose weight beside a mean loss falls as curves are added.
        self._stiffness.copy_(weights * len(curves) / n_curves)

    def _features(self, curves: Tensor) -> Tensor:
        """The centred parts, as the head's channels: (..., channels, K)."""
        parts, width = self.denoiser(curves), self.model.channels or 1
        if self.denoiser.output != "both" and self.model.channels is None:
            parts = parts[..., None, :]
        if self.denoiser.output == "rough":
            return parts
        first, rough = parts[..., :width, :], parts[..., width:, :]
        return torch.cat([first - self.model.mean.to(parts), rough], -2)

    def _as_denoised(self, features: Tensor) -> Tensor:
        """A batch of features, without a channel axis that the denoiser does not give."""
        return features.squeeze(1) if self.model.channels is None else features

    def _standard_outputs(self, curves: Tensor) -> Tensor:
        features = self._features(curves)
        features = features / self._curve_scale.to(features)
        if self.network is None:
            with without_autocast(features.device):
                return self.head(features)
        batch = self._as_denoised(features.reshape(-1, *features.shape[-2:]))
        return outputs_of(self.network, batch).reshape(*features.shape[:-2], -1)


def _or_one(scale: Tensor) -> Tensor:
    return scale.where(scale > 0, 1)
