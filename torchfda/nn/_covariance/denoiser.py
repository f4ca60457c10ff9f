"""The model as a layer."""

import torch
from torch import Tensor, nn

from torchfda._gaussian import principal_axes
from torchfda._input import TensorLike, check_choice, check_half_life
from torchfda._linalg import precise, without_autocast
from torchfda.nn._covariance.fitted import shaped_like
from torchfda.nn._covariance.model import BandedLowRankCovariance


class Denoiser(nn.Module):
    """A layer that passes on one or both parts of curves, (..., K), with NaN at gaps.

    Args:
        model: It is shared, not copied, and its `factor.requires_grad` is set to `trainable`.
        output: "smooth" or "rough" give (..., K), "scores" gives (..., rank), and "both" gives
            (..., 2, K) with the smooth part first.
        trainable: Let the downstream loss fine-tune C. B stays as it is, and so PSD;
            `model.loss(curves)` is the regulariser that ties C to the data.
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

    axes: Tensor

    def __init__(
        self,
        model: BandedLowRankCovariance,
        output: str = "smooth",
        *,
        trainable: bool = False,
        track: bool = False,
        half_life: float | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(model, BandedLowRankCovariance):
            raise TypeError(f"model must be a BandedLowRankCovariance, got {type(model).__name__}.")
        check_choice(output, "output", ("smooth", "rough", "scores", "both"))
        half_life = check_half_life(half_life)
        if half_life is not None and not track:
            raise ValueError("half_life has no effect without track=True.")
        self.model, self.output, self.track, self.half_life = model, output, track, half_life
        model.factor.requires_grad_(trainable)
        axes = model.mean.new_zeros(0, 0)
        if model.is_fitted:
            model._rough_band()
            axes = principal_axes(precise(model.factor.detach()), model._weights).to(axes)
        self.register_buffer("axes", axes)
        self.register_load_state_dict_pre_hook(_resize_axes)

    @property
    def trainable(self) -> bool:
        """Whether gradients reach the factor."""
        return self.model.factor.requires_grad

    def forward(self, curves: TensorLike) -> Tensor:
        """Pass on the chosen part."""
        if self.track and self.training:
            self.model.partial_fit(curves, half_life=self.half_life)
        curves, predictor = self.model._predictor(curves)
        with without_autocast(curves.device):
            latent, filled = predictor.latent(fill=self.output in ("rough", "both"))
            if self.output == "scores":
                return shaped_like(curves, precise(latent) @ self._to_scores(predictor.factor))
            smooth = predictor.smooth(latent)
            if self.output == "smooth":
                return shaped_like(curves, smooth)
            rough = filled - smooth
            both = self.output == "both"
            return shaped_like(curves, torch.stack([smooth, rough], dim=1) if both else rough)

    def extra_repr(self) -> str:
        return f"output={self.output!r}, trainable={self.trainable}, track={self.track}"

    def _to_scores(self, factor: Tensor) -> Tensor:
        """The map from z to coordinates in the Gram-Schmidt basis of the columns of `C axes`."""
        eye = torch.eye(factor.shape[1], dtype=factor.dtype, device=factor.device)
        # Without axes of this rank, the model was fitted later, which puts C on its own axes.
        axes = self.axes.to(factor) if self.axes.shape == eye.shape else eye
        turned = factor @ axes
        gram = turned.mT @ (self.model._weights.to(factor)[:, None] * turned)
        limits = torch.finfo(gram.dtype)
        jitter = 10 * limits.eps * gram.diagonal().sum().detach() + limits.tiny
        return axes @ torch.linalg.cholesky(gram + jitter * eye)


def _resize_axes(layer: Denoiser, state_dict: dict[str, Tensor], prefix: str, *_: object) -> None:
    saved = state_dict.get(prefix + "axes")
    if saved is not None:
        layer.axes = torch.empty_like(saved, device=layer.axes.device)
