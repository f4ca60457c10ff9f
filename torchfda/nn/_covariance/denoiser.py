"""The model as a layer."""

import torch
from torch import Tensor

from torchfda._gaussian import principal_axes
from torchfda._input import TensorLike, check_choice, check_half_life
from torchfda._linalg import cholesky, gathered_shares, to_working_dtype
from torchfda.nn._covariance.context import (
    data_parallel_group,
    exporting_to_onnx,
    is_recomputing,
    is_traced,
)
from torchfda.nn._covariance.model import BandedLowRankCovariance
from torchfda.nn._covariance.predictor import Predictor
from torchfda.nn._stored import StoredModule


class Denoiser(StoredModule):
    """A layer that passes on one or both parts of curves, (..., K), with NaN at gaps.

    Args:
        model: It is shared, not copied, and its `factor.requires_grad` is set to `trainable`.
        output: "smooth", "rough" or their sum "filled" give (..., K), "scores" gives (..., rank),
            and "both" gives (..., 2, K) with the smooth part first. With c channels, curves are
            (..., c, K), and "both" gives (..., 2 c, K).
        despike: Treat the spikes that `model.despike` finds as gaps, also when tracking.
        trainable: Let the downstream loss fine-tune C. Use `smooth_steps`, add a multiple of
            `-model.log_prob(curves)` to the loss, and call `model.fit_rough` at the end.
        track: In training mode, learn from each batch by `partial_fit` before passing it on.
        half_life: With `track`, the number of curves after which an old one counts half.

    The scores start as those of `model.separate`. As C changes, their axes follow it continuously,
    so they never flip sign or swap places.

    >>> from torchfda.datasets import simulate
    >>> curves = simulate("D", rank=3).curves
    >>> model = BandedLowRankCovariance(100, 3, 5).fit(curves, refine=False)
    >>> Denoiser(model, "both")(curves).shape
    torch.Size([300, 2, 100])
    """

    _VERSION_KEY = None  # the model's version covers it

    axes: Tensor
    despike = False  # pickles of version 1 lack it

    def __init__(
        self,
        model: BandedLowRankCovariance,
        output: str = "smooth",
        *,
        despike: bool = False,
        trainable: bool = False,
        track: bool = False,
        half_life: float | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(model, BandedLowRankCovariance):
            raise TypeError(f"model must be a BandedLowRankCovariance, got {type(model).__name__}.")
        check_choice(output, "output", ("smooth", "rough", "filled", "scores", "both"))
        half_life = check_half_life(half_life)
        if half_life is not None and not track:
            raise ValueError("half_life has no effect without track=True.")
        self.model, self.output, self.track, self.half_life = model, output, track, half_life
        self.despike = despike
        model.factor.requires_grad_(trainable)
        axes = model.mean.new_zeros(0, 0)
        if model.is_fitted:
            axes = principal_axes(model._columns(), model._metric()).to(axes)
        self.register_buffer("axes", axes)
        model._project()

    @property
    def trainable(self) -> bool:
        """Whether gradients reach the factor."""
        return self.model.factor.requires_grad

    def forward(self, curves: TensorLike) -> Tensor:
        """Pass on the part of the curves that `output` names.

        Args:
            curves: (..., K), or (..., c, K) with channels, with NaN at gaps.

        Returns:
            A tensor without gaps, in the dtype and on the device of `curves`.
        """
        if self.track and self.training:
            learn = self._learn
            if torch.compiler.is_compiling():  # as a decorator it would slow down the import
                learn = torch.compiler.disable(learn)
            learn(curves)
        return self.model._predict(curves, self._chosen_part)

    def _chosen_part(self, predictor: Predictor) -> Tensor:
        if self.despike:
            predictor.despike()
        latent, filled = predictor.latent(fill=self.output not in ("smooth", "scores"))
        if self.output == "filled":
            return predictor.as_curves(filled.clone())  # an in-place layer may come next
        if self.output == "scores":
            return predictor.shaped(to_working_dtype(latent) @ self._to_scores(predictor.factor))
        smooth = predictor.smooth(latent)
        if self.output != "both":
            return predictor.as_curves(smooth if self.output == "smooth" else filled - smooth)
        parts = predictor.as_curves(smooth), predictor.as_curves(filled - smooth)
        return torch.stack(parts, -2) if self.model.channels is None else torch.cat(parts, -2)

    def extra_repr(self) -> str:
        options = f"despike={self.despike}, trainable={self.trainable}, track={self.track}"
        return f"output={self.output!r}, {options}"

    def _learn(self, curves: TensorLike) -> None:
        if is_recomputing():
            return
        if self.despike and self.model.is_fitted:
            curves = self.model.despike(curves)
        if (group := data_parallel_group()) is not None:
            curves = self.model._as_curves(curves)
            shares = gathered_shares(curves.reshape(-1, *self.model.mean.shape), group)
            # A batch that the caller has gathered already counts once.
            alike = all(torch.equal(x.nan_to_num(), shares[0].nan_to_num()) for x in shares)
            curves = shares[0] if alike else torch.cat(shares)
        self.model.partial_fit(curves, half_life=self.half_life)
        self.model._project()

    def _settle(self) -> None:
        rank = self.model.factor.shape[-1]
        if len(self.axes) != rank and not is_traced():
            with torch.inference_mode(False):
                self.axes = torch.eye(rank, dtype=self.model.mean.dtype, device=self.axes.device)

    def _make_room(self, entries: dict[str, Tensor]) -> None:
        if "axes" in entries:
            self.axes = torch.empty_like(entries["axes"], device=self.axes.device)

    def _to_scores(self, factor: Tensor) -> Tensor:
        """The map from z to coordinates in the Gram-Schmidt basis of the columns of `C axes`."""
        eye = torch.eye(factor.shape[1], dtype=factor.dtype, device=factor.device)
        # Without axes of this rank, the model was fitted later, which puts C on its own axes.
        axes = to_working_dtype(self.axes, factor.device) if self.axes.shape == eye.shape else eye
        rotated = factor @ axes
        weights, units = self.model._metric().on(factor.device)
        gram = rotated.mT @ ((weights / units.square())[:, None] * rotated)
        limits = torch.finfo(gram.dtype)
        jitter = 10 * limits.eps * (gram * eye).sum().detach() + limits.tiny
        root = _plain_cholesky if exporting_to_onnx() else cholesky
        return axes @ root(gram + jitter * eye)


def _plain_cholesky(matrix: Tensor) -> Tensor:
    """The Cholesky factor by elementary operations, column by column."""
    columns = [matrix[:, :0]]
    for index in range(len(matrix)):
        columns.append(matrix[:, index, None] / matrix[index, index].sqrt())
        matrix = matrix - columns[-1] * columns[-1].mT
    return torch.cat(columns, dim=1)
