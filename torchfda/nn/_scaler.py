"""Square roots and logarithms, which bring positive, skewed curves nearer to a Gaussian law."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchfda._gaussian import gap_lengths
from torchfda._input import TensorLike, as_float_tensor, as_sample, check_choice
from torchfda._linalg import for_fitting, no_grad_no_autocast
from torchfda._warnings import optional_fit
from torchfda.nn._covariance import BandedLowRankCovariance
from torchfda.nn._stored import StoredModule, check_shapes

if TYPE_CHECKING:
    from typing_extensions import Self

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

    def fit(self, curves: TensorLike, *, like: BandedLowRankCovariance | None = None) -> "Self":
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
        with no_grad_no_autocast(curves.device):
            values = curves.reshape(len(curves), -1, curves.shape[-1]).transpose(0, 1).flatten(1)
            shape, non_negative = (*curves.shape[1:-1], 1), ~(values < 0).any(1)
            positive = [x[x > 0] if (x > 0).any() else x.new_ones(1) for x in values]
            lows = [x.kthvalue(int(_OFFSET_QUANTILE * len(x)) + 1).values for x in positive]
            offset, non_negative = torch.stack(lows).view(shape), non_negative.view(shape)
            if self.kind == "auto":
                codes = _choose(curves, offset, non_negative, like)
            else:
                codes = torch.full(shape, KINDS.index(self.kind), device=curves.device)
        state = {"codes": codes, "offset": offset, "non_negative": non_negative}
        self.load_state_dict(state | self._description())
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
        return _scaled(*self._arguments(curves)[:3])

    def inverse(self, values: TensorLike) -> Tensor:
        """Map values on the scale back to the original one.

        Args:
            values: (..., K) or (..., c, K), such as filled curves, draws or the ends of intervals.

        Returns:
            The values in the units of the data; none below zero where `fit` saw none.

        >>> CurveScaler("identity").fit(torch.ones(2, 2)).inverse(torch.tensor([-4.0, 9.0]))
        tensor([0., 9.])
        """
        return _restored(*self._arguments(values))

    def extra_repr(self) -> str:
        is_known = len(self.codes) and not self.codes.is_meta
        return f"kind={self.kind!r}" + (f", kinds={self.kinds}" if is_known else "")

    def _arguments(self, values: TensorLike) -> tuple[Tensor, ...]:
        if not len(self.codes):
            raise RuntimeError("The scaler is not fitted. Call fit(curves) first.")
        values = as_float_tensor(values, "curves", self.codes.device)
        if self.codes.ndim == 2 and values.shape[-2:-1] != self.codes.shape[:1]:
            raise ValueError(
                f"curves must have shape (..., {len(self.codes)}, K), that is channels and then "
                f"grid points, got {tuple(values.shape)}."
            )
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
    result = values
    for code, function in enumerate(maps, 1):
        chosen = (codes == code) & ~values.isnan()
        own = values.where(chosen, 0)
        sign = 1 - 2 * (own < 0).to(own.dtype)  # `abs` would have no slope at 0
        result = (sign * function(sign * own)).to(values.dtype).where(chosen, result)
    return result


def _scaled(values: Tensor, codes: Tensor, offset: Tensor) -> Tensor:
    return _by_kind(
        values, codes, lambda x: x.where(x > 0, 1).sqrt() * (x > 0), lambda x: (x / offset).log1p()
    )


def _restored(values: Tensor, codes: Tensor, offset: Tensor, non_negative: Tensor) -> Tensor:
    values = values.masked_fill(non_negative & (values < 0), 0)
    return _by_kind(values, codes, torch.square, lambda x: x.to(offset.dtype).expm1() * offset)


def _choose(
    curves: Tensor, offset: Tensor, non_negative: Tensor, like: BandedLowRankCovariance | None
) -> Tensor:
    """For each channel the scale of least held-out score, if it clearly beats the identity."""
    identity = torch.zeros_like(offset, dtype=torch.long)
    curves = curves[~curves.isnan().flatten(1).all(1)]
    if not non_negative.any():
        return identity
    picked = torch.linspace(0, len(curves) - 1, min(len(curves), _MOST_CURVES), device="cpu")
    curves = curves[picked.round().long()]
    # Curves too few or too plain for a trial fit give no reason to leave their scale.
    with optional_fit():
        channels = curves.shape[1] if curves.ndim == 3 else None
        new = partial(
            BandedLowRankCovariance, curves.shape[-1], channels=channels, device=curves.device
        )
        like = like or new()
        if "auto" in (like.rank, like.bandwidth):
            like = new(like.rank, like.bandwidth, grid=like.grid).fit(curves, progress=False)
        model = new(like.rank, like.bandwidth, grid=like.grid)
        scores = torch.stack(
            [
                _held_out_scores(model, curves, code * non_negative, offset, non_negative)
                for code in range(len(KINDS))
            ]
        )
        # A gain counts less its standard error, and must show at short gaps and at long ones.
        gains = (scores[:1] - scores) / scores[0].mean(1, keepdim=True)
        both = gains.mean(1)
        sure = both.mean(1) - both.std(1) / both.shape[1] ** 0.5
        is_clear = (sure > _LEAST_GAIN) & (gains.mean(2) >= 0).all(1)
        return sure.where(is_clear, 0).argmax(0).view_as(identity) * non_negative
    return identity


def _held_out_scores(
    model: BandedLowRankCovariance, curves: Tensor, codes: Tensor, offset: Tensor, floor: Tensor
) -> Tensor:
    """The continuous ranked probability score at short and at long gaps: (2, held out, c).

    It is the quantile loss, summed over levels and over the hidden values of each curve.
    """
    scaled, n_points, scores = _scaled(curves, codes, offset), curves.shape[-1], []
    rows, places = (torch.arange(n, device=curves.device) for n in (len(curves), n_points))
    # Neighbours in a file are alike, so runs of them are held out together.
    folds = rows // max(len(rows) // (5 * _FOLDS), 1) % _FOLDS
    for fold in range(min(_FOLDS, -(-_FOLDS * _ENOUGH_HELD_OUT // len(rows)))):
        model.fit(scaled[folds != fold], progress=False)
        held, truth = scaled[folds == fold], curves[folds == fold]
        total = held.new_zeros(2, *held.shape)
        for (kind, length), turn in itertools.product(enumerate(gap_lengths(n_points)), range(4)):
            hidden = places // length % 4 == turn  # so each value is hidden once
            law = model.conditional(held.masked_fill(hidden, torch.nan))
            for level in _LEVELS:
                for end, share in zip(law.interval(level), (1 - level, 1 + level), strict=True):
                    error = (truth - _restored(end, codes, offset, floor)).where(~truth.isnan(), 0)
                    total[kind] += hidden * error * (share / 2 - (error < 0).to(error))
        scores.append(total.sum(-1).reshape(2, len(held), -1))
    return torch.cat(scores, dim=1)
