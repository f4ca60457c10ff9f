"""Training a head on denoised curves: a functional linear model, or any network."""

import json
from typing import Any

import torch
from lightning.pytorch.cli import LRSchedulerCallable, OptimizerCallable
from torch import Tensor, nn

from torchfda import Denoiser, FunctionalLinear
from torchfda._input import FEWEST_LABELS, check_choice, check_count, check_half_life, check_number
from torchfda._linalg import to_working_dtype, without_autocast
from torchfda.lightning._base import CurveModule, choose_optimization
from torchfda.lightning._batches import Batch
from torchfda.lightning._data import labels_of
from torchfda.lightning._model import model_settings
from torchfda.lightning._modes import Mode, SmoothGradient, Streaming
from torchfda.lightning._networks import as_network, count_outputs, is_spec, outputs_of
from torchfda.lightning._tasks import Classes, Classification, Regression, classes_of, labelled_rows
from torchfda.nn._regression import fit_logits, penalty_weights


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
        joint: Whether the factor C is trained with the head, by smooth steps. B follows it once an
            epoch, and in every model that is validated or saved.
        regularizer: What ties C to the curves in joint training: the "masked_loss" of standardised
            curves, or the "likelihood", that is minus their log-density for each value.
        covariance_weight: The weight of that term. A lower one serves the task at the model's cost.
        track: Whether the model learns from each training batch, by `partial_fit`.
        half_life: With `track`, the number of curves after which a curve counts half.
        learning_rate: That of the default optimiser, Adam. Without a network it then shrinks.
        optimizer: Makes another optimiser from the parameters.
        lr_scheduler: Makes a scheduler from the optimiser. It steps once an epoch.
        sample_size: The most training curves to hold in memory for the start.
        pretrained: A checkpoint or a saved `state_dict`, whose model is used in place of a fit.

    Attributes:
        model: The `BandedLowRankCovariance`, once a run has started or a checkpoint is loaded.
        classes: The label of each logit; empty for a regression.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from torchfda.datasets import simulate
        >>> from torchfda.lightning import CurveDataModule
        >>> curves = simulate("A", 100, 20, rank=2, noise_variance=0.05).curves
        >>> module = RegressionModule(rank=2, bandwidth=2)
        >>> quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
        >>> trainer = Trainer(max_epochs=1, enable_checkpointing=False, **quiet)
        >>> trainer.fit(module, CurveDataModule((curves, curves.mean(1))))
        >>> module(curves).shape
        torch.Size([100, 1])
    """

    denoiser: Denoiser
    network: nn.Module | None
    head: FunctionalLinear  # unless there is a network
    classes: Classes = ()
    _curve_scale: Tensor  # (channels, 1)
    _target_mean: Tensor  # (m,)
    _target_scale: Tensor  # (m,)
    _stiffness: Tensor  # the penalty on each squared weight of the head; checkpoints use this name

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
        regularizer: str = "masked_loss",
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
        n_points, rank, bandwidth, channels, pretrained = model_settings(
            n_points, rank, bandwidth, channels, pretrained
        )
        check_choice(task, "task", ("regression", "classification"))
        check_choice(features, "features", ("smooth", "rough", "both", "filled"))
        check_choice(regularizer, "regularizer", ("masked_loss", "likelihood"))
        task, features, regularizer = str(task), str(features), str(regularizer)
        joint, track, half_life = bool(joint), bool(track), check_half_life(half_life)
        if half_life is not None and not track:
            raise ValueError("half_life has no effect without track=True.")
        if joint and track:
            raise ValueError("joint and track would both move the factor. Choose one.")
        covariance_weight = check_number(covariance_weight, "covariance_weight")
        learning_rate = check_number(learning_rate, "learning_rate", positive=True)
        sample_size = check_count(sample_size, "sample_size", 3)
        given: dict[str, Any] = {"optimizer": optimizer, "lr_scheduler": lr_scheduler}
        given["network"] = network
        # A checkpoint can hold these only as specs, which the command line puts in their place.
        optimizer, lr_scheduler, network = (x if is_spec(x) else None for x in given.values())
        self.save_hyperparameters()
        for name in given:
            if self.hparams.get(name) is None:
                self.hparams.pop(name, None)
        self.network = as_network(given.pop("network"))
        choose_optimization(self, {name: self.hparams.get(name, x) for name, x in given.items()})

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

    # Training and evaluating

    def configure_optimizers(self) -> Any:
        head: dict[str, Any] = {"params": self._head_parameters()}
        if self.network is None:  # scaled, so that a strong penalty cannot make plain SGD diverge
            scale = (1 + 2 * self._stiffness).rsqrt().tolist()
            head["scales"] = [scale if x is self.head.weight else 1.0 for x in head["params"]]
        groups = [head]
        if isinstance(self._mode, SmoothGradient):
            groups.append(self._mode.parameter_group())
        # A network starts far from its optimum, and would stall under a shrinking rate.
        return self._optimization_of(groups, decaying=self.network is None)

    def on_validation_start(self) -> None:
        if self.network is not None and self._processes().size > 1:
            # Each process has its own batch statistics, and those of the first are saved.
            for buffer in self.network.buffers():
                buffer.copy_(self._processes().broadcast(buffer.cpu()))

    on_test_start = on_validation_start

    def validation_step(self, batch: Any) -> None:
        self._held_out = self._held_out or []
        self._held_out.append(self._outputs_and_truth(self._checked(batch)))

    def predict_step(self, batch: Any) -> dict[str, Any]:
        """Separate a batch and apply the head, for `Trainer.predict`.

        Returns:
            The `smooth` and `rough` curves, the `scores` and the `prediction`; for classes also
            the `probabilities` and the likeliest `labels`.
        """
        results = super().predict_step(batch)
        return results | self._task().predictions(results["prediction"])

    def _start_mode(self, loader: Any) -> Mode:
        curves, settings = self._sample.curves, self.hparams
        targets, labels = self._targets(self._sample), labels_of(self._data())
        if labels.text_targets and not self._classifies:
            raise ValueError(
                f"The target {labels.text_targets[0]!r} is text, which squared error does not "
                "suit. Set task='classification', or name the numeric ones as `targets` in the "
                "data's options."
            )
        if starting := not hasattr(self, "denoiser"):
            if len(labelled := targets[labelled_rows(targets)]) < FEWEST_LABELS:
                raise ValueError(
                    f"Training needs at least {FEWEST_LABELS} labelled curves, got {len(labelled)} "
                    f"in a sample of {len(targets)}."
                )
            self.classes = classes_of(labelled, labels) if self._classifies else ()
        if not self.model.is_fitted:
            self.model.fit(curves)
        kind = SmoothGradient if settings["joint"] else Streaming if settings.get("track") else Mode
        mode = kind(self, curves, loader)
        if starting:
            n_curves = getattr(loader, "n_curves", len(curves))
            try:
                self._start_head(curves, to_working_dtype(targets), n_curves)
            except ValueError:
                del self.denoiser  # so that another run starts afresh
                raise
        if not settings["joint"]:
            self._warn_if_set(["regularizer", "covariance_weight"], "without joint=True")
        return mode

    def _loss(self, batch: Batch) -> Tensor:
        outputs, truth = self._outputs_and_truth(batch)
        count = len(truth)
        loss = self._processes().weight(count) * self._task().loss(outputs, truth) / max(count, 1)
        if self.network is None:
            loss = loss + (self._stiffness * self.head.weight.square()).sum()
        if count == 0:  # DDP waits for a gradient of every parameter
            loss = loss + 0 * sum(parameter.sum() for parameter in self._head_parameters())
        if isinstance(self._mode, SmoothGradient):
            loss = loss + self.hparams["covariance_weight"] * self._mode.loss(batch.curves)
        return loss

    def _metrics(self, held_out: list[tuple[Tensor, Tensor]]) -> dict[str, Tensor]:
        parts = (torch.cat(part) for part in zip(*held_out, strict=True))
        return self._task().metrics(*map(self._processes().gathered, parts))

    def _predictions(self, curves: Tensor) -> dict[str, Tensor]:
        return super()._predictions(curves) | {"prediction": self(curves)}

    def _outputs_and_truth(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The standardised outputs and the encoded targets of the labelled curves."""
        targets = self._targets(batch)
        rows = labelled_rows(targets)
        truth = self._task().encoded(targets[rows], labels_of(self._data()))
        if len(truth) == 0:  # some kernels refuse an empty batch
            return batch.curves.new_zeros(0, len(self._target_mean)), truth
        return self._standard_outputs(batch.curves[rows]), truth

    def _targets(self, batch: Batch) -> Tensor:
        if batch.targets is None:
            raise ValueError(
                f"{'Classification' if self._classifies else 'Regression'} needs targets. Name "
                "their columns in the data's options, or give a tuple of curves and targets."
            )
        return batch.targets

    # The head is `network`, or else `head`. It sees and gives standardised values.

    @property
    def _classifies(self) -> bool:
        return self.hparams.get("task") == "classification"

    def _task(self) -> Regression:
        if self._classifies:
            return Classification(self._target_mean, self._target_scale, self.classes)
        return Regression(self._target_mean, self._target_scale)

    def _head_parameters(self) -> list[nn.Parameter]:
        head = self.head if self.network is None else self.network
        return [parameter for parameter in head.parameters() if parameter.requires_grad]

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

    # Saving and loading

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


def _or_one(scale: Tensor) -> Tensor:
    return scale.where(scale > 0, 1)
