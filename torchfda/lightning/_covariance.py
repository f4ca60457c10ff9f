"""Training the covariance model by Adam, by L-BFGS or on a stream."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

from torchfda import BandedLowRankCovariance
from torchfda._estimation import Completion
from torchfda._input import check_choice, check_count, check_half_life, check_number
from torchfda._linalg import for_fitting, to_working_dtype, without_autocast
from torchfda._warnings import ConvergenceWarning, warn
from torchfda.lightning._base import CurveModule
from torchfda.lightning._batch import Batch
from torchfda.lightning._checkpoints import ENTRY, model_of
from torchfda.lightning._held_out import HeldOut
from torchfda.lightning._model import model_settings, pretrained_model, unfitted_like
from torchfda.lightning._moments import PassMoments
from torchfda.lightning._refinement import Refinement


class CovarianceModule(CurveModule):
    """Trains `model`, a `BandedLowRankCovariance`, and saves it complete with its rough part.

    It logs `val_loss`, the masked loss of all held-out curves together, and `val_log_prob`, their
    mean log-density; likewise `test_loss` and `test_log_prob`.

    Args:
        n_points: The number of grid points; by default that of the data.
        rank: An integer, or "auto" to choose it from the sample.
        bandwidth: Likewise.
        channels: The number c of channels in batches (n, c, K); by default that of the data.
        optimizer: "adam" takes a step for each batch. "lbfgs" pools the moments of one epoch,
            solves and stops. "streaming" calls `partial_fit` on each batch.
        learning_rate: Adam's first steps, relative to the scale of the data. They then shrink.
        half_life: For streaming, the number of curves after which a curve counts half.
        refine: True validates, saves and ends with the estimator of the model's `fit`, on the
            curves so far. False stays with the published estimator.
        sample_size: The most training curves to hold in one piece. They settle what is "auto".
            Unrefined, Adam and L-BFGS take the mean and the rough part from them.
        pretrained: A checkpoint or a saved `state_dict`, whose model is the start.
    """

    _OF_A_RUN = (
        *CurveModule._OF_A_RUN,
        *("_stale", "_pass", "_refinement", "_saved", "_held_out", "_own"),
    )
    _stale = False  # whether training has moved on since the model was last completed
    _pass: PassMoments | None = None
    _refinement: Refinement | None = None
    _saved: Mapping[str, Any] = {}  # our entry of the checkpoint that training resumes
    _held_out: HeldOut | None = None
    _own: dict[str, Tensor] | None = None  # the model's state before a callback could average it

    def __init__(
        self,
        n_points: int | None = None,
        rank: int | str = "auto",
        bandwidth: int | str = "auto",
        *,
        channels: int | None = None,
        optimizer: str = "adam",
        learning_rate: float = 0.05,
        half_life: float | None = None,
        refine: bool = True,
        sample_size: int = 4096,
        pretrained: str | None = None,
    ) -> None:
        super().__init__()
        n_points, rank, bandwidth, pretrained = model_settings(
            n_points, rank, bandwidth, pretrained
        )
        check_choice(optimizer, "optimizer", ("adam", "lbfgs", "streaming"))
        optimizer, refine = str(optimizer), bool(refine)
        learning_rate = check_number(learning_rate, "learning_rate", positive=True)
        sample_size = check_count(sample_size, "sample_size", 2)
        half_life = check_half_life(half_life)
        if half_life is not None and optimizer != "streaming":
            raise ValueError(f"half_life needs optimizer='streaming', got {optimizer!r}.")
        channels = None if channels is None else check_count(channels, "channels", 1)
        self.save_hyperparameters()
        self._optimizer = optimizer

    def forward(self, curves: Tensor) -> Tensor:
        """The smooth parts of curves, (..., K) or (..., c, K)."""
        self._require_model()
        return self.model(curves)

    def configure_optimizers(self) -> Any:
        if self._optimizer == "adam":
            if self._optimization and self.hparams["refine"]:
                warn(
                    "The refined estimate does not depend on the optimizer or the lr_scheduler. "
                    "Set refine=False to keep the factor that they train.",
                    UserWarning,
                )
            return self._optimization_of([self._objective.parameter_group(self.model.factor)])
        if self._optimization:
            raise ValueError(
                f"The mode {self._optimizer!r} takes no gradient steps, so it has no use for an "
                "optimizer or an lr_scheduler. Set the model's `optimizer` to 'adam'."
            )
        # It moves nothing, but Lightning counts steps, and times checkpoints, by an optimiser.
        return torch.optim.SGD([self.model.factor], lr=0)

    def on_train_start(self) -> None:
        if self._refinement is not None:
            self._refinement.begin(self.model, self._saved.get("refinement"))
        elif "pass" in self._saved:
            self._current_pass().restore(self._saved["pass"])

    def training_step(self, batch: Any) -> Tensor:
        batch = self._checked(batch)
        refinement, streaming = self._refinement, self._optimizer == "streaming"
        self._stale = refinement is not None or not streaming
        learning = streaming if refinement is None else refinement.is_open
        if learning:
            curves = self._processes().gathered(batch.curves)
            if refinement is not None:
                refinement.add(curves, self.trainer.is_last_batch)
            if streaming:  # which keeps the model current between refinements
                self._track(curves, self.hparams["half_life"])
        if self._optimizer == "adam":
            return self._step(batch)
        if self._optimizer == "lbfgs" and refinement is None:
            with without_autocast(self.device):
                self._current_pass().add(self._objective.units.rows(for_fitting(batch.curves)))
        return 0 * self.model.factor.sum()  # DDP waits for a gradient

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        if self._optimizer == "adam":
            self._objective.clip(self.model.factor)

    def on_train_epoch_end(self) -> None:
        if self._optimizer == "lbfgs" and (self._pass or self._refinement) is not None:
            self._complete()
            self._pass, self.trainer.should_stop = None, True

    def on_train_end(self) -> None:
        self._complete()
        self._after_averaging()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        self._complete()
        # `WeightAveraging` has moved the module's own state, and put the average in its place.
        averaged = "current_model_state" in checkpoint
        checkpoint["current_model_state" if averaged else "state_dict"] = self.state_dict()
        if averaged:
            model = self.model
            if self._keeps_average():
                model = model_of(checkpoint["state_dict"], "model.")
                self._fit_rough(model)
            checkpoint["state_dict"].update(model.state_dict(prefix="model."))
        if self._pass is not None and not self.trainer.is_last_batch:
            checkpoint[ENTRY]["pass"] = self._pass.state()
        if self._refinement is not None and "optimizer_states" in checkpoint:  # it can resume
            checkpoint[ENTRY]["refinement"] = self._refinement.state()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._stale, self._pass, self._saved = False, None, checkpoint[ENTRY]

    def on_validation_start(self) -> None:
        self._require_model()
        self._before_averaging()
        self._held_out = None

    def on_validation_epoch_start(self) -> None:
        self._after_averaging()

    def validation_step(self, batch: Any) -> None:
        curves = self._checked(batch).curves
        if self.trainer.sanity_checking and not self.model.is_fitted:
            return
        with without_autocast(self.device):
            self._held_out = self._held_out or HeldOut(self.model, self._processes())
            self._held_out.add(curves)

    def on_validation_epoch_end(self) -> None:
        self._log_held_out("val")

    def on_test_start(self) -> None:
        self._held_out = None

    def test_step(self, batch: Any) -> None:
        self.validation_step(batch)

    def on_test_epoch_end(self) -> None:
        self._log_held_out("test")

    def _prepare_fit(self) -> None:
        settings, streaming = self.hparams, self._optimizer == "streaming"
        automatic = "auto" in (settings["rank"], settings["bandwidth"])
        sampling = not streaming or (automatic and settings["pretrained"] is None)
        curves = self._training_sample(settings["sample_size"] if sampling else 1).curves
        self._build_model(curves)
        model, fitted = self.model, None
        if settings["refine"] and not streaming:
            fitted = (unfitted_like(model) if model.is_fitted else deepcopy(model)).fit(curves)
            if not model.is_fitted:
                model.load_state_dict(fitted.state_dict())
        elif automatic and not model.is_fitted:  # only the choices stay, so no curve counts twice
            self.model = model = unfitted_like(model.fit(curves, refine=False))
        model.factor.requires_grad_()
        self._stale, self._pass, self._refinement, self._saved = False, None, None, {}
        if settings["refine"]:
            self._refinement = Refinement(
                self._training_loader(),
                curves,
                fitted,
                settings["sample_size"],
                settings["half_life"],
            )
        if streaming:
            return
        self._sample = Batch(curves)
        self._start_objective(curves)
        if not model.is_fitted:
            start = Completion(self._objective.covariance, int(model.bandwidth)).start(
                int(model.rank)
            )
            with torch.no_grad():
                model.factor.copy_(self._objective.units.factor(start))
            self._objective.clip(model.factor)
            model.fit_rough(curves)
        self._objective.admit(model.factor)

    def _loss(self, batch: Batch) -> Tensor:
        return self._masked_loss(batch.curves)

    def _log_held_out(self, stage: str) -> None:
        held_out, self._held_out = self._held_out, None
        if held_out is not None:
            for name, value in held_out.metrics().items():
                self._log_pooled(f"{stage}_{name}", value)

    def _require_model(self) -> None:
        if not hasattr(self, "model") and self.hparams["pretrained"] is not None:
            with torch.inference_mode(False):  # it may be trained later
                self.model = self._suited(pretrained_model(self.hparams)).to(self.device)
        super()._require_model()

    def _complete(self) -> None:
        """Bring the model up to date with training. Every process must call this."""
        if not self._stale:
            return
        if self._refinement is None:
            self._solve_pass()
            self._fit_rough(self.model)
        elif (estimate := self._refinement.estimate()) is not None:
            self.model.load_state_dict(estimate.state_dict())
        self._stale = False

    def _solve_pass(self) -> None:
        if self._pass is not None and (covariance := self._pass.pooled()) is not None:
            completion = Completion(covariance, int(self.model.bandwidth))
            minimum = completion.solve(completion.start(int(self.model.rank)))
            if not minimum.converged:
                message = "L-BFGS stopped short. Try a lower rank or a wider band."
                warn(message, ConvergenceWarning)
            with torch.no_grad():
                self.model.factor.copy_(self._objective.units.factor(minimum.point))

    def _fit_rough(self, model: BandedLowRankCovariance) -> None:
        if hasattr(self, "_sample"):
            model.fit_rough(self._sample.curves.to(self.device))

    def _current_pass(self) -> PassMoments:
        if self._pass is None:
            centre = to_working_dtype(self._objective.mean, self.device)
            self._pass = PassMoments(centre, self._processes(), self.model.channels or 1)
        return self._pass

    def _before_averaging(self) -> None:
        self._complete()
        self._own = deepcopy(self.model.state_dict())

    def _after_averaging(self) -> None:
        own, self._own, now = self._own, None, self.model.state_dict()
        if own is None or all(torch.equal(own[name], now[name]) for name in own):
            return
        if self._keeps_average():
            self._fit_rough(self.model)
        else:
            self.model.load_state_dict(own)

    def _keeps_average(self) -> bool:
        """An average of fits is no fit, so only that of Adam's noisy factor is of use."""
        return self._optimizer == "adam" and not self.hparams["refine"]
