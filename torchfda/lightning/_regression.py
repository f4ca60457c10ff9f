"""Training a regression head on denoised curves."""

from typing import Any

import torch
from torch import Tensor

from torchfda import Denoiser, FunctionalLinear
from torchfda._input import check_choice, check_count, check_number
from torchfda._linalg import precise, without_autocast
from torchfda.lightning._base import CurveModule, model_settings
from torchfda.lightning._batches import Batch
from torchfda.lightning._objective import decaying_adam
from torchfda.nn._regression import fitted_stiffness


class RegressionModule(CurveModule):
    """Predicts targets from curves, by a `Denoiser` of `model` and a `FunctionalLinear` head.

    Both start from their own `fit` on a sample of the training curves, and Adam goes on from there
    with all of them. The head works on standardised curves and targets; `forward` and `coefficient`
    are in the units of the data. A curve with a NaN among its targets is unlabelled.

    It logs `val_rmse` and `val_loss`, the mean squared error as a share of the targets' variance;
    likewise `test_rmse` and `test_loss`.

    Args:
        n_points: The number of grid points; by default that of the data.
        rank: An integer, or "auto" to choose it from the sample.
        bandwidth: Likewise.
        channels: The number c of channels in batches (n, c, K); by default that of the data.
        features: What the head sees: the "smooth" part, the "rough" part or "both".
        joint: Whether the factor C is trained with the head. The rough covariance stays fixed.
        covariance_weight: In joint training, the weight of the masked loss of standardised curves.
        learning_rate: Adam's first steps, relative to the scale of the data. They then shrink.
        sample_size: The most training curves to hold in memory for the start.
        pretrained: A checkpoint or a saved `state_dict`, whose model is used in place of a fit.
    """

    denoiser: Denoiser
    head: FunctionalLinear
    _curve_scale: Tensor  # (channels, 1)
    _target_mean: Tensor  # (m,)
    _target_scale: Tensor  # (m,)
    _stiffness: Tensor  # like the head's weight: the penalty that its `fit` chose

    def __init__(
        self,
        n_points: int | None = None,
        rank: int | str = "auto",
        bandwidth: int | str = "auto",
        *,
        channels: int | None = None,
        features: str = "smooth",
        joint: bool = False,
        covariance_weight: float = 1.0,
        learning_rate: float = 0.002,
        sample_size: int = 4096,
        pretrained: str | None = None,
    ) -> None:
        super().__init__()
        n_points, rank, bandwidth, pretrained = model_settings(
            n_points, rank, bandwidth, pretrained
        )
        check_choice(features, "features", ("smooth", "rough", "both"))
        features, joint = str(features), bool(joint)
        covariance_weight = check_number(covariance_weight, "covariance_weight")
        learning_rate = check_number(learning_rate, "learning_rate", positive=True)
        sample_size = check_count(sample_size, "sample_size", 3)
        channels = None if channels is None else check_count(channels, "channels", 1)
        self.save_hyperparameters()
        self._output, self._joint = features, joint

    def forward(self, curves: Tensor) -> Tensor:
        """The predicted targets: (..., K) or (..., c, K) -> (..., m)."""
        self._require_model()
        standard = self._standard_prediction(curves)
        return standard * self._target_scale.to(standard) + self._target_mean.to(standard)

    def coefficient(self) -> Tensor:
        """β on the grid in the units of the data: (m, K), or (m, 2, K) for both parts.

        With c channels it is (m, c, K), or (m, 2 c, K) with the smooth parts first.
        """
        self._require_model()
        scaled = self.head.coefficient() * self._target_scale[:, None, None] / self._curve_scale
        return scaled.squeeze(1) if self.model.channels is None else scaled

    def configure_optimizers(self) -> Any:
        rate = self.hparams["learning_rate"]
        groups: list[dict[str, object]] = [{"params": list(self.head.parameters()), "lr": rate}]
        if self._joint:
            groups.append(self._objective.parameter_group(self.model.factor, rate))
        return decaying_adam(groups)

    def training_step(self, batch: Any) -> Tensor:
        return self._step(self._checked(batch))

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        if self._joint:
            self._objective.clip(self.model.factor)

    def on_validation_start(self) -> None:
        self._require_model()
        self._squares, self._n_labelled = precise(torch.zeros_like(self._target_mean)), 0

    def validation_step(self, batch: Any) -> None:
        with without_autocast(self.device):
            errors = self._standard_errors(self._checked(batch))
        self._squares = self._squares + errors.square().sum(0)
        self._n_labelled += len(errors)

    def on_validation_epoch_end(self) -> None:
        self._log_errors("val")

    def on_test_start(self) -> None:
        self.on_validation_start()

    def test_step(self, batch: Any) -> None:
        self.validation_step(batch)

    def on_test_epoch_end(self) -> None:
        self._log_errors("test")

    def _prepare_fit(self) -> None:
        self._sample = sample = self._training_sample(self.hparams["sample_size"])
        targets = _targets(sample)
        if texts := getattr(self._data(), "_text_targets", ()):
            raise ValueError(
                f"The target {texts[0]!r} is text, which squared error does not suit. Name the "
                "numeric ones as `targets` in the data's options."
            )
        self._build_model(sample.curves)
        if not self.model.is_fitted:
            self.model.fit(sample.curves)
        if not hasattr(self, "head"):
            self._start_head(sample.curves, precise(targets))
        self._start_objective(sample.curves)
        self._objective.admit(self.model.factor)

    def _make_room(self, state: dict[str, Tensor], prefix: str) -> None:
        super()._make_room(state, prefix)
        if (mean := state.get(f"{prefix}_target_mean")) is None:
            raise ValueError("The checkpoint is damaged: it has no regression head.")
        kept = hasattr(self, "head") and self.denoiser.model is self.model
        if not kept or len(mean) != len(self._target_mean):
            self._build_head(len(mean))

    def _loss(self, batch: Batch) -> Tensor:
        errors = self._standard_errors(batch)
        loss = self._processes().weight(len(errors)) * errors.square().sum() / max(len(errors), 1)
        loss = loss + (self._stiffness * self.head.weight.square()).sum()
        if self._joint:
            loss = loss + self.hparams["covariance_weight"] * self._masked_loss(batch.curves)
        return loss

    def _log_errors(self, stage: str) -> None:
        summed = self._processes().summed
        squares = summed(self._squares) / summed(self._squares.new_tensor(self._n_labelled))
        self._log_pooled(f"{stage}_loss", squares.mean())
        self._log_pooled(f"{stage}_rmse", (squares * self._target_scale.square()).mean().sqrt())

    def _predictions(self, curves: Tensor) -> dict[str, Tensor]:
        return super()._predictions(curves) | {"prediction": self(curves)}

    def _build_head(self, n_targets: int) -> None:
        model, channels = (
            self.model,
            (self.model.channels or 1) * (2 if self._output == "both" else 1),
        )
        like = model.factor.detach()
        with torch.random.fork_rng(devices=[]):
            self.head = FunctionalLinear(
                model.n_points, n_targets, channels=channels, grid=model.grid, dtype=like.dtype
            )
        # Outside the tree of modules, or every checkpoint would hold the model twice.
        self.__dict__["denoiser"] = Denoiser(model, self._output, trainable=self._joint)
        self.register_buffer("_curve_scale", like.new_ones(channels, 1))
        self.register_buffer("_target_mean", like.new_zeros(n_targets))
        self.register_buffer("_target_scale", like.new_ones(n_targets))
        self.register_buffer("_stiffness", torch.zeros_like(self.head.weight))

    @torch.no_grad()
    def _start_head(self, curves: Tensor, targets: Tensor) -> None:
        labelled = targets[~targets.isnan().any(1)]
        if len(labelled) < 3:
            raise ValueError(f"Training needs at least 3 labelled curves, got {len(labelled)}.")
        self._build_head(targets.shape[1])
        self._target_mean.copy_(labelled.mean(0))
        self._target_scale.copy_(_or_one(labelled.std(0)))
        features = self._features(curves)
        self._curve_scale.copy_(_or_one(features.square().mean((0, 2)).sqrt())[:, None])
        standard = (targets - self._target_mean) / self._target_scale
        self.head.fit(features / self._curve_scale, standard)
        # The penalty is a prior, whose weight beside a mean falls as curves are added.
        sampled = len(curves) / getattr(self._training_loader(), "n_curves", len(curves))
        self._stiffness.copy_(sampled * fitted_stiffness(self.head))

    def _features(self, curves: Tensor) -> Tensor:
        """The centred parts, as the head's channels: (..., channels, K)."""
        parts, width = self.denoiser(curves), self.model.channels or 1
        if self._output != "both" and self.model.channels is None:
            parts = parts[..., None, :]
        if self._output == "rough":
            return parts
        smooth, rough = parts[..., :width, :], parts[..., width:, :]
        return torch.cat([smooth - self.model.mean.to(parts), rough], -2)

    def _standard_prediction(self, curves: Tensor) -> Tensor:
        features = self._features(curves)
        return self.head(features / self._curve_scale.to(features))

    def _standard_errors(self, batch: Batch) -> Tensor:
        """The errors of the labelled curves: (labelled, m)."""
        targets = _targets(batch)
        if targets.shape[1] != len(self._target_mean):
            raise ValueError(
                f"The head predicts {len(self._target_mean)} targets, but the data have "
                f"{targets.shape[1]}."
            )
        labelled = ~targets.isnan().any(1)
        if not labelled.any():  # still tied to the intercept, whose gradient DDP waits for
            assert self.head.bias is not None
            return self.head.bias[None][:0]
        standard = (targets[labelled] - self._target_mean) / self._target_scale
        return self._standard_prediction(batch.curves[labelled]) - standard


def _targets(batch: Batch) -> Tensor:
    if batch.targets is None:
        raise ValueError(
            "Regression needs targets. Name their columns in the data's options, or give a tuple "
            "of curves and targets."
        )
    return batch.targets


def _or_one(scale: Tensor) -> Tensor:
    return scale.where(scale > 0, 1)
