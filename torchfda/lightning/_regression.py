"""Training a head on denoised curves: a functional linear model, or any network."""

from typing import Any

import torch
from lightning.pytorch.cli import LRSchedulerCallable, OptimizerCallable
from torch import Tensor, nn

from torchfda._input import check_choice, check_count, check_half_life, check_number
from torchfda._linalg import to_working_dtype
from torchfda.lightning._base import CurveModule, choose_optimization
from torchfda.lightning._batch import Batch
from torchfda.lightning._data import labels_of
from torchfda.lightning._head import HeadModule
from torchfda.lightning._model import model_settings
from torchfda.lightning._networks import as_network
from torchfda.lightning._specs import is_spec
from torchfda.lightning._tasks import check_enough, classes_of, labelled_rows


class RegressionModule(HeadModule):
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
        given: dict[str, Any] = {
            "network": network,
            "optimizer": optimizer,
            "lr_scheduler": lr_scheduler,
        }
        # A checkpoint can hold these only as specs, which the command line puts in their place.
        network, optimizer, lr_scheduler = (x if is_spec(x) else None for x in given.values())
        self.save_hyperparameters()
        self.remove_ignored_hparams([name for name in given if self.hparams.get(name) is None])
        self.network = as_network(given.pop("network"))
        choose_optimization(self, {name: self.hparams.get(name, x) for name, x in given.items()})
        self._output, self._joint, self._classifies = features, joint, task == "classification"

    def configure_optimizers(self) -> Any:
        groups = [self._head_group()]
        if self._joint:
            groups.append(self._objective.parameter_group(self.model.factor))
        # A network starts far from its optimum, and would stall under a shrinking rate.
        return self._optimization_of(groups, decaying=self.network is None)

    def training_step(self, batch: Any) -> Tensor:
        batch = self._checked(batch)
        if self.hparams.get("track"):
            self._track(self._processes().gathered(batch.curves), self.hparams["half_life"])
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

    def predict_step(self, batch: Any) -> dict[str, Any]:
        """With the `prediction`, and for classes the `probabilities` and likeliest `labels`."""
        results = super().predict_step(batch)
        return results | self._task().predictions(results["prediction"])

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
                self._start_head(sample.curves, to_working_dtype(targets))
            except ValueError:
                del self.denoiser  # so that another run starts afresh
                raise
        if self._joint:
            self._start_objective(sample.curves)
            self._objective.admit(self.model.factor)

    def _loss(self, batch: Batch) -> Tensor:
        outputs, wanted = self._outputs_and_wanted(batch)
        count = len(wanted)
        loss = self._processes().weight(count) * self._task().loss(outputs, wanted) / max(count, 1)
        if self.network is None:
            loss = loss + self._penalty()
        if count == 0:  # DDP waits for a gradient of every parameter
            loss = loss + 0 * sum(parameter.sum() for parameter in self._head_parameters())
        if self._joint:
            loss = loss + self.hparams["covariance_weight"] * self._masked_loss(batch.curves)
        return loss

    def _log_metrics(self, stage: str) -> None:
        if not self._held_out:
            return
        parts, self._held_out = zip(*self._held_out, strict=True), []
        pooled = [self._processes().gathered(torch.cat(part)) for part in parts]
        for name, value in self._task().metrics(*pooled).items():
            self._log_pooled(f"{stage}_{name}", value)

    def _predictions(self, curves: Tensor) -> dict[str, Tensor]:
        return super()._predictions(curves) | {"prediction": self(curves)}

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
