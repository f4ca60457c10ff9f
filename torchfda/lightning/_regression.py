"""Training a head on denoised curves: a functional linear model, or any network."""

import json
from typing import Any

import torch
from lightning.pytorch.cli import LRSchedulerCallable, OptimizerCallable
from torch import Tensor, nn

from torchfda import Denoiser, FunctionalLinear
from torchfda._input import check_choice, check_count, check_half_life, check_number
from torchfda._linalg import precise, without_autocast
from torchfda.lightning._base import CurveModule, choose_optimization, model_settings
from torchfda.lightning._batch import Batch
from torchfda.lightning._data import labels_of
from torchfda.lightning._networks import as_network, count_outputs, outputs_of
from torchfda.lightning._specs import is_spec
from torchfda.lightning._tasks import (
    Classes,
    Classification,
    Regression,
    check_enough,
    classes_of,
    labelled_rows,
    logit_steepness,
)
from torchfda.nn._regression import fitted_stiffness


class RegressionModule(CurveModule):
    """Predicts targets or classes from curves, by a `Denoiser` of `model` and a head.

    The model starts from its `fit` on a sample of the training curves, and so does the default
    head, a `FunctionalLinear`. Training goes on from there with all curves. The head works on
    standardised curves and targets; `forward` and `coefficient` are in the units of the data. A
    curve with a NaN among its targets is unlabelled.

    A regression logs `val_rmse`, `val_mae`, `val_r2` and `val_loss`, the mean squared error as a
    share of the targets' variance. A classification logs `val_accuracy`, `val_f1`, `val_auroc` and
    `val_loss`, the cross-entropy. Likewise `test_loss` and so on.

    Args:
        n_points: The number of grid points; by default that of the data.
        rank: An integer, or "auto" to choose it from the sample.
        bandwidth: Likewise.
        channels: The number c of channels in batches (n, c, K); by default that of the data.
        task: "regression", or "classification" with one label a curve, an integer or text.
        network: The head, or a list of layers. It takes a batch in the shape that the `Denoiser`
            gives, and returns a value for each target or a logit for each class.
        features: What the head sees: the "smooth" part, the "rough" part, "both", or the "filled"
            curves.
        joint: Whether the factor C is trained with the head. The rough covariance stays fixed.
        covariance_weight: In joint training, the weight of the masked loss of standardised curves.
        track: Whether the model learns from each training batch, by `partial_fit`.
        half_life: With `track`, the number of curves after which a curve counts half.
        learning_rate: That of the default optimiser, Adam. Without a network it then shrinks.
        optimizer: Makes another optimiser from the parameters.
        lr_scheduler: Makes a scheduler from the optimiser. It steps once an epoch.
        sample_size: The most training curves to hold in memory for the start.
        pretrained: A checkpoint or a saved `state_dict`, whose model is used in place of a fit.

    Attributes:
        classes: The label of each logit; empty for a regression.
    """

    _OF_A_RUN = (*CurveModule._OF_A_RUN, "_held_out")

    denoiser: Denoiser
    head: FunctionalLinear  # unless there is a network
    classes: Classes = ()
    _curve_scale: Tensor  # (channels, 1)
    _target_mean: Tensor  # (m,)
    _target_scale: Tensor  # (m,)
    _stiffness: Tensor  # like the head's weight: the penalty that its `fit` chose
    _held_out: list[tuple[Tensor, Tensor]]  # outputs, and what was wanted

    def __init__(
        self,
        n_points: int | None = None,
        rank: int | str = "auto",
        bandwidth: int | str = "auto",
        *,
        channels: int | None = None,
        task: str = "regression",
        network: nn.Module | list[nn.Module] | None = None,
        features: str = "smooth",
        joint: bool = False,
        covariance_weight: float = 1.0,
        track: bool = False,
        half_life: float | None = None,
        learning_rate: float = 0.002,
        optimizer: OptimizerCallable | None = None,
        lr_scheduler: LRSchedulerCallable | None = None,
        sample_size: int = 4096,
        pretrained: str | None = None,
    ) -> None:
        super().__init__()
        n_points, rank, bandwidth, pretrained = model_settings(
            n_points, rank, bandwidth, pretrained
        )
        check_choice(task, "task", ("regression", "classification"))
        check_choice(features, "features", ("smooth", "rough", "both", "filled"))
        task, features, joint, track = str(task), str(features), bool(joint), bool(track)
        half_life = check_half_life(half_life)
        if half_life is not None and not track:
            raise ValueError("half_life has no effect without track=True.")
        if joint and track:
            raise ValueError("joint and track would both move the factor. Choose one.")
        covariance_weight = check_number(covariance_weight, "covariance_weight")
        learning_rate = check_number(learning_rate, "learning_rate", positive=True)
        sample_size = check_count(sample_size, "sample_size", 3)
        channels = None if channels is None else check_count(channels, "channels", 1)
        given = {"network": network, "optimizer": optimizer, "lr_scheduler": lr_scheduler}
        # A checkpoint can hold these only as specs, which the command line puts in their place.
        network, optimizer, lr_scheduler = (x if is_spec(x) else None for x in given.values())
        self.save_hyperparameters()
        self.remove_ignored_hparams([name for name in given if self.hparams.get(name) is None])
        self.network = as_network(given.pop("network"))
        choose_optimization(self, {name: self.hparams.get(name, x) for name, x in given.items()})
        self._output, self._joint = features, joint
        self._classifies, self._tracks, self._half_life = task != "regression", track, half_life

    def forward(self, curves: Tensor) -> Tensor:
        """The targets, or the logits of `classes`: (..., K) or (..., c, K) -> (..., m)."""
        self._require_model()
        return self._task().outputs(self._standard_outputs(curves))

    def coefficient(self) -> Tensor:
        """β on the grid in the units of the data: (m, K), or (m, 2, K) for both parts.

        With c channels it is (m, c, K), or (m, 2 c, K) with the smooth parts first.
        """
        self._require_model()
        if self.network is not None:
            raise RuntimeError("A network has no coefficient function. Leave `network` out.")
        scaled = self.head.coefficient() * self._target_scale[:, None, None] / self._curve_scale
        return scaled.squeeze(1) if self.model.channels is None else scaled

    def configure_optimizers(self) -> Any:
        groups = [{"params": self._head_parameters()}]
        if self._joint:
            groups.append(self._objective.parameter_group(self.model.factor))
        # A network starts far from its optimum, and would stall under a shrinking rate.
        return self._optimization_of(groups, decaying=self.network is None)

    def training_step(self, batch: Any) -> Tensor:
        batch = self._checked(batch)
        if self._tracks:
            self._track(self._processes().gathered(batch.curves), self._half_life)
        return self._step(batch)

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        if self._joint:
            self._objective.clip(self.model.factor)

    def on_validation_start(self) -> None:
        self._require_model()
        self._held_out = []
        if self.network is not None and self._processes().size > 1:
            # Each process has its own batch statistics, and those of the first are saved.
            for buffer in self.network.buffers():
                buffer.copy_(self._processes().of_first(buffer.cpu()))

    def validation_step(self, batch: Any) -> None:
        self._held_out.append(self._outputs_and_wanted(self._checked(batch)))

    def on_validation_epoch_end(self) -> None:
        self._log_metrics("val")

    def on_test_start(self) -> None:
        self.on_validation_start()

    def test_step(self, batch: Any) -> None:
        self.validation_step(batch)

    def on_test_epoch_end(self) -> None:
        self._log_metrics("test")

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        # Lightning builds the network from its spec, and then forgets that.
        if is_spec(spec := checkpoint.get("hyper_parameters", {}).get("network")):
            self.hparams.setdefault("network", spec)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "network"):  # a pickle of the first release
            self.network, self._classifies, self._tracks = None, False, False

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

    def _prepare_fit(self) -> None:
        self._sample = sample = self._training_sample(self.hparams["sample_size"])
        targets, labels = self._targets(sample), labels_of(self._data())
        if labels.text_targets and not self._classifies:
            raise ValueError(
                f"The target {labels.text_targets[0]!r} is text, which squared error does not "
                "suit. Set task='classification', or name the numeric ones as `targets` in the "
                "data's options."
            )
        if starting := not hasattr(self, "denoiser"):
            check_enough(labelled := targets[labelled_rows(targets)], len(targets))
            self.classes = classes_of(labelled, labels) if self._classifies else ()
        self._build_model(sample.curves)
        if not self.model.is_fitted:
            self.model.fit(sample.curves)
        if starting:
            try:
                self._start_head(sample.curves, precise(targets))
            except ValueError:
                del self.denoiser  # so that another run starts afresh
                raise
        if self._joint:
            self._start_objective(sample.curves)
            self._objective.admit(self.model.factor)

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

    def _loss(self, batch: Batch) -> Tensor:
        outputs, wanted = self._outputs_and_wanted(batch)
        count = len(wanted)
        loss = self._processes().weight(count) * self._task().loss(outputs, wanted) / max(count, 1)
        if self.network is None:
            loss = loss + (self._stiffness * self.head.weight.square()).sum()
        if count == 0:  # DDP waits for a gradient of every parameter
            loss = loss + 0 * sum(parameter.sum() for parameter in self._head_parameters())
        if self._joint:
            loss = loss + self.hparams["covariance_weight"] * self._masked_loss(batch.curves)
        return loss

    def _log_metrics(self, stage: str) -> None:
        parts, self._held_out = zip(*self._held_out, strict=True), []
        pooled = [self._processes().gathered(torch.cat(part)) for part in parts]
        for name, value in self._task().metrics(*pooled).items() if pooled else ():
            self._log_pooled(f"{stage}_{name}", value)

    def _predictions(self, curves: Tensor) -> dict[str, Tensor]:
        return super()._predictions(curves) | {"prediction": self(curves)}

    def predict_step(self, batch: Any) -> dict[str, Any]:
        """With the `prediction`, and for classes the `probabilities` and likeliest `labels`."""
        results = super().predict_step(batch)
        return results | self._task().predictions(results["prediction"])

    def _head_parameters(self) -> list[nn.Parameter]:
        head = self.head if self.network is None else self.network
        return [parameter for parameter in head.parameters() if parameter.requires_grad]

    def _build_head(self, n_outputs: int) -> None:
        model, like = self.model, self.model.factor.detach()
        channels = (model.channels or 1) * (2 if self._output == "both" else 1)
        # Outside the tree of modules, or every checkpoint would hold the model twice.
        self.__dict__["denoiser"] = Denoiser(model, self._output, trainable=self._joint)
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
    def _start_head(self, curves: Tensor, targets: Tensor) -> None:
        self._build_head(len(self.classes) or targets.shape[1])
        features, rows = self._features(curves), labelled_rows(targets)
        self._curve_scale.copy_(_or_one(features.square().mean((0, 2)).sqrt())[:, None])
        features = features[rows] / self._curve_scale
        if not self._classifies:
            self._target_mean.copy_(targets[rows].mean(0))
            self._target_scale.copy_(_or_one(targets[rows].std(0)))
        wanted = self._task().wanted(targets[rows], labels_of(self._data()))
        if self.network is not None:
            self._check_outputs(count_outputs(self.network, self._as_denoised(features[:3])))
            return
        # The penalty is a prior, whose weight beside a mean falls as curves are added.
        weight = len(curves) / getattr(self._training_loader(), "n_curves", len(curves))
        if self._classifies:
            indicators = nn.functional.one_hot(wanted, len(self.classes)).to(features)
            steepness = logit_steepness(self.head.fit(features, indicators)(features), indicators)
            self._target_scale.fill_(steepness)
            weight *= steepness / 2  # the cross-entropy is about that times the squared error
        else:
            self.head.fit(features, wanted)
        self._stiffness.copy_(weight * fitted_stiffness(self.head))

    def _check_outputs(self, count: int) -> None:
        if count != (wanted := len(self._target_mean)):
            kind = f"classes, {self.classes}" if self._classifies else "targets"
            raise ValueError(
                f"The network gives {count} values for a curve, but there are {wanted} {kind}."
            )

    def _features(self, curves: Tensor) -> Tensor:
        """The centred parts, as the head's channels: (..., channels, K)."""
        parts, width = self.denoiser(curves), self.model.channels or 1
        if self._output != "both" and self.model.channels is None:
            parts = parts[..., None, :]
        if self._output == "rough":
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

    def _outputs_and_wanted(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Of the labelled curves."""
        targets = self._targets(batch)
        rows = labelled_rows(targets)
        wanted = self._task().wanted(targets[rows], labels_of(self._data()))
        if len(wanted) == 0:  # some kernels refuse an empty batch
            return batch.curves.new_zeros(0, len(self._target_mean)), wanted
        return self._standard_outputs(batch.curves[rows]), wanted

    def _targets(self, batch: Batch) -> Tensor:
        if batch.targets is None:
            raise ValueError(
                f"{'Classification' if self._classifies else 'Regression'} needs targets. Name "
                "their columns in the data's options, or give a tuple of curves and targets."
            )
        return batch.targets


def _or_one(scale: Tensor) -> Tensor:
    return scale.where(scale > 0, 1)
