"""Square roots and logarithms, which bring positive, skewed curves nearer to a Gaussian law."""

from collections.abc import Callable
from functools import partial
from itertools import product

import torch
from torch import Tensor
from typing_extensions import Self

from torchfda._gaussian import gap_lengths
from torchfda._input import TensorLike, as_float_tensor, as_sample, check_choice
from torchfda._linalg import for_fitting, no_grad_no_autocast
from torchfda._warnings import optional_fit
from torchfda.nn._covariance import BandedLowRankCovariance, safe_root
from torchfda.nn._stored import StoredModule, check_shapes

KINDS = ("identity", "sqrt", "log")
_OFFSET_QUANTILE = 0.02  # of the positive values, so that those near zero become no outliers
_LEAST_GAIN = 0.02  # a share of the score, for which it is worth leaving the original scale
_FOLDS, _ENOUGH_HELD_OUT, _MOST_CURVES = 4, 150, 600
_LEVELS = (0.125, 0.375, 0.625, 0.875)  # their ends are the midpoints of eight equal shares


class CurveScaler(StoredModule):
    """An increasing map of each channel to a scale on which a Gaussian model suits it.

    Fit the model to `scaler(curves)`, and map its results back with `inverse`. The ends of an
    interval stay its ends, and a mean becomes a median. Both maps are differentiable.

    Args:
        kind: "identity"; "sqrt"; "log", which is `log(1 + x / offset)`; or "auto", which chooses
            one for each channel by the error at hidden gaps, measured on the original scale.

    Attributes:
        offset: A low quantile of the positive values, (1,) or (c, 1).
        non_negative: Whether `fit` saw no negative value, so that `inverse` gives none.

    >>> import torch
    >>> curves = torch.tensor([[0.0, 4.0], [9.0, torch.nan]])
    >>> scaler = CurveScaler("sqrt").fit(curves)
    >>> scaler(curves).tolist()
    [[0.0, 2.0], [3.0, nan]]
    >>> scaler.inverse(torch.tensor([-1.0, 5.0])).tolist()
    [0.0, 25.0]
    """

    _EXACT = ("offset",)
    _ESSENTIAL = ("codes", "offset", "non_negative")
    codes: Tensor  # positions in KINDS
    offset: Tensor
    non_negative: Tensor

    def __init__(self, kind: str = "auto") -> None:
        super().__init__()
        check_choice(kind, "kind", ("auto", *KINDS))
        self.kind = kind
        for name, dtype in zip(self._ESSENTIAL, (torch.long, None, torch.bool), strict=True):
            self.register_buffer(name, torch.empty(0, dtype=dtype))
        self._register_description(self.codes.device)

    @property
    def kinds(self) -> tuple[str, ...]:
        """The scale of each channel, once fitted."""
        return tuple(KINDS[code] for code in self.codes.flatten().tolist())

    def fit(self, curves: TensorLike, *, like: BandedLowRankCovariance | None = None) -> Self:
        """Learn the scale of each channel. "auto" leaves one with negative values as it is.

        Args:
            curves: (n, K) or (n, c, K), with NaN at gaps.
            like: A model whose grid, rank and bandwidth "auto" takes for its trial fits. By
                default it chooses the last two.

        Returns:
            The scaler itself.

        >>> CurveScaler("log").fit(torch.ones(5, 2, 8)).kinds
        ('log', 'log')
        """
        curves = for_fitting(as_sample(curves).detach()).double()
        values = curves.reshape(len(curves), -1, curves.shape[-1]).transpose(0, 1).flatten(1)
        positive = [x[x > 0] if (x > 0).any() else x.new_ones(1) for x in values]
        offset = torch.stack([x.kthvalue(int(_OFFSET_QUANTILE * len(x)) + 1)[0] for x in positive])
        non_negative = ~(values < 0).any(1)
        codes = torch.full_like(offset, KINDS.index(self.kind.replace("auto", "identity"))).long()
        if self.kind == "auto" and non_negative.any():
            with optional_fit(), no_grad_no_autocast(curves.device):
                codes = _choose(curves, like) * non_negative
        state = zip(self._ESSENTIAL, (codes, offset, non_negative), strict=True)
        shape = *curves.shape[1:-1], 1
        self.load_state_dict({name: x.view(shape) for name, x in state} | self._description())
        return self

    def forward(self, curves: TensorLike) -> Tensor:
        """Map curves to the scale. Negative values mirror positive ones.

        Args:
            curves: (..., K) or (..., c, K), with NaN at gaps.

        Returns:
            The scaled curves, with the same gaps.

        >>> CurveScaler("sqrt").fit(torch.ones(2, 2))(torch.tensor([-4.0, 9.0]))
        tensor([-2.,  3.])
        """
        curves, codes, offset, _ = self._arguments(curves)
        return _by_kind(curves, codes, safe_root, lambda x: (x / offset).log1p())

    def inverse(self, values: TensorLike) -> Tensor:
        """Map values on the scale back to the original one.

        Args:
            values: (..., K) or (..., c, K), such as filled curves, draws or the ends of intervals.

        Returns:
            The values in the units of the data; none below zero where `fit` saw none.

        >>> CurveScaler("identity").fit(torch.ones(2, 2)).inverse(torch.tensor([-4.0, 9.0]))
        tensor([0., 9.])
        """
        values, codes, offset, non_negative = self._arguments(values)
        values = values.masked_fill(non_negative & (values < 0), 0)
        return _by_kind(values, codes, torch.square, lambda x: x.to(offset).expm1() * offset)

    def extra_repr(self) -> str:
        return f"kind={self.kind!r}"

    def _arguments(self, values: TensorLike) -> tuple[Tensor, ...]:
        if not len(self.codes):
            raise RuntimeError("The scaler is not fitted. Call fit(curves) first.")
        values = as_float_tensor(values, "curves", self.codes.device)
        if self.codes.ndim == 2 and values.shape[-2:-1] != self.codes.shape[:1]:
            shape = f"(..., {len(self.codes)}, K), that is channels and then grid points"
            raise ValueError(f"curves must have shape {shape}, got {tuple(values.shape)}.")
        offset = self.offset.to(torch.promote_types(values.dtype, torch.float32))
        return values, *(x.to(values.device) for x in (self.codes, offset, self.non_negative))

    def _prepare_load(self, entries: dict[str, Tensor], version: int) -> None:
        codes, offset = (entries.get(name, getattr(self, name)) for name in ("codes", "offset"))
        check_shapes(entries, dict.fromkeys(self._ESSENTIAL, codes))
        if not ((codes >= 0) & (codes < len(KINDS))).all() or not (offset > 0).all():
            raise ValueError("it is damaged: a scale is unknown, or an offset is not positive.")

    def _make_room(self, entries: dict[str, Tensor]) -> None:
        for name in entries.keys() & {*self._ESSENTIAL}:
            old = getattr(self, name)
            dtype = torch.float64 if name == "offset" and not old.is_mps else old.dtype
            setattr(self, name, old.new_empty(entries[name].shape, dtype=dtype))


def _by_kind(values: Tensor, codes: Tensor, *maps: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply the odd extension of each channel's map. No NaN or overflow reaches a gradient."""
    for code, function in enumerate(maps, 1):
        chosen = (codes == code) & ~values.isnan()
        sign = 1 - 2 * (values < 0).to(values.dtype)  # `abs` would have no slope at 0
        values = (sign * function(sign * values.where(chosen, 0))).to(values).where(chosen, values)
    return values


def _choose(curves: Tensor, like: BandedLowRankCovariance | None) -> Tensor:
    """For each channel the scale of least held-out score, if it clearly beats the identity."""
    with curves.device:
        scalers = [CurveScaler(kind).fit(curves) for kind in KINDS]
    for scaler in scalers:
        scaler.codes *= scaler.non_negative  # the other channels are not on trial
    curves, channels = curves[~curves.isnan().flatten(1).all(1)], (*curves.shape[1:-1], None)[0]
    picked = torch.linspace(0, len(curves) - 1, min(len(curves), _MOST_CURVES), device="cpu")
    curves, grid = curves[picked.round().long()], like.grid if like else None
    new = partial(BandedLowRankCovariance, channels=channels, grid=grid, device=curves.device)
    like = like or new(curves.shape[-1])
    if "auto" in (like.rank, like.bandwidth):
        like = new(curves.shape[-1], like.rank, like.bandwidth).fit(curves, progress=False)
    model = new(curves.shape[-1], like.rank, like.bandwidth)
    scores = torch.stack([_held_out_scores(model, scaler, curves) for scaler in scalers])
    # A gain counts less its standard error, and must show at short gaps and at long ones.
    gains = (scores[:1] - scores) / scores[0].mean(1, keepdim=True)
    sure = gains.mean((1, 2)) - gains.mean(1).std(1) / gains.shape[2] ** 0.5
    return sure.where((sure > _LEAST_GAIN) & (gains.mean(2) >= 0).all(1), 0).argmax(0)


def _held_out_scores(model: BandedLowRankCovariance, scaler: CurveScaler, curves: Tensor) -> Tensor:
    """The continuous ranked probability score at short and at long gaps: (2, held out, c).

    It is the quantile loss, summed over levels and over the hidden values of each curve.
    """
    rows, places = (torch.arange(curves.shape[i], device=curves.device) for i in (0, -1))
    # Neighbours in a file are alike, so runs of them are held out together.
    folds, scores = rows // max(len(rows) // (5 * _FOLDS), 1) % _FOLDS, []
    for fold in range(min(_FOLDS, -(-_FOLDS * _ENOUGH_HELD_OUT // len(rows)))):
        model.fit(scaler(curves[folds != fold]), progress=False)
        truth = curves[folds == fold]
        total = truth.new_zeros(2, *truth.shape)
        for (kind, length), turn in product(enumerate(gap_lengths(len(places))), range(4)):
            hidden = places // length % 4 == turn  # so each value is hidden once
            law = model.conditional(scaler(truth).masked_fill(hidden, torch.nan))
            for level, end in product(_LEVELS, (0, 1)):
                error = truth - scaler.inverse(law.interval(level)[end])
                total[kind] += hidden * error * (0.5 + (end - 0.5) * level - 1.0 * (error < 0))
        scores.append(total.nansum(-1).reshape(2, len(truth), -1))
    return torch.cat(scores, dim=1)
