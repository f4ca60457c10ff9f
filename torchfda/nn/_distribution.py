"""The Gaussian law with a low-rank plus banded covariance, as a `torch.distributions` class.

It checks and reshapes; `_gaussian/` does the algebra. Inside, curves are rows of N values, ordered
by time and then by channel, in the working dtype.
"""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to, constraints, transform_to
from torch.distributions.transforms import identity_transform

from torchfda._gaussian import (
    MaskedBand,
    RoughCovariance,
    condition,
    condition_traceable,
    gap_variance_by,
    in_chunks,
    log_density,
    resolvable,
)
from torchfda._input import Layout, TensorLike, as_float_tensor, check_count
from torchfda._linalg import (
    add_diagonal,
    lower_matvec,
    lower_root,
    square_of_lower,
    to_dense,
    to_working_dtype,
    without_autocast,
)


class _RealOrMissing(constraints.Constraint):
    """A finite number, or NaN for one that was not seen."""

    def check(self, value: Tensor) -> Tensor:
        return ~value.isinf()


for _registry in (biject_to, transform_to):
    _registry.register(_RealOrMissing, lambda constraint: identity_transform)


class BandedLowRankNormal(Distribution):
    """A Gaussian law of curves, with covariance `Σ = C Cᵀ + diag(cov_diag) + G Gᵀ`.

    C has a few columns, for errors that move a whole curve. G is lower triangular and banded, for
    errors that are correlated over b steps. With G = 0 this is torch's `LowRankMultivariateNormal`.
    Time and memory are linear in K, and gradients reach all four parameters, whose leading
    dimensions broadcast.

    Args:
        loc: The mean, (..., K).
        cov_factor: C, (..., K, r).
        cov_diag: Positive variances, (..., K).
        band_root: G, (..., b + 1, K), with `band_root[..., d, i] = G[i + d, i]`. Any real values
            are valid, and the last d of row d are ignored. Do not start training from zeros, where
            the gradient is zero.
        validate_args: Whether to check the values of parameters and curves, as in torch.
        channels: With c channels, (c, K) stands for K in the first three shapes and in curves.
            `band_root` is then (..., b + 1, K c), over values ordered by time and then by channel.

    Example:
        >>> import torch
        >>> ones = torch.ones(4)
        >>> law = BandedLowRankNormal(0 * ones, ones[:, None], ones, torch.ones(2, 4))
        >>> law.variance
        tensor([3., 4., 4., 4.])
        >>> morning = torch.tensor([1.0, 2.0, torch.nan, torch.nan])
        >>> law.log_prob(morning)
        tensor(-3.3776)
        >>> law.condition(morning).mean
        tensor([1.0000, 2.0000, 1.0000, 0.5000])
    """

    arg_constraints = {  # noqa: RUF012
        "loc": constraints.real_vector,
        "cov_factor": constraints.independent(constraints.real, 2),
        "cov_diag": constraints.independent(constraints.positive, 1),
        "band_root": constraints.independent(constraints.real, 2),
    }
    support = constraints.independent(_RealOrMissing(), 1)
    has_rsample = True
    loc: Tensor
    cov_factor: Tensor
    cov_diag: Tensor
    band_root: Tensor

    def __init__(
        self,
        loc: TensorLike,
        cov_factor: TensorLike,
        cov_diag: TensorLike,
        band_root: TensorLike,
        validate_args: bool | None = None,
        *,
        channels: int | None = None,
    ) -> None:
        given = zip(self.arg_constraints, (loc, cov_factor, cov_diag, band_root), strict=True)
        # The algebra uses these as given, so that what a batch shares is factored once.
        self._given = {name: as_float_tensor(value, name) for name, value in given}
        self.channels = None if channels is None else check_count(channels, "channels", 1)
        batch_shape, event_shape, self._own_shapes = _shapes(self._given, self.channels)
        self._dtype = functools.reduce(torch.promote_types, (x.dtype for x in self._given.values()))
        self.support = constraints.independent(_RealOrMissing(), len(event_shape))
        vars(self).update(self._given)
        super().__init__(batch_shape, event_shape, validate_args)
        self._broadcast(batch_shape)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "BandedLowRankNormal":
        """Broadcast the law to a larger batch shape, without copying any tensor.

        Args:
            batch_shape: The new batch shape.

        Returns:
            A new `BandedLowRankNormal`.
        """
        new = self._get_checked_instance(BandedLowRankNormal, _instance)
        vars(new).update(vars(self))
        new._broadcast(torch.Size(batch_shape))
        return new

    @property
    def mean(self) -> Tensor:
        """The mean curves, (..., K)."""
        return self.loc

    mode = mean

    @property
    def variance(self) -> Tensor:
        """The variance of each point, (..., K)."""
        factor, diagonal, root = self._parts()
        rough = diagonal + lower_matvec(root.square(), torch.ones_like(diagonal))
        return self._unflattened(factor.square().sum(-1) + rough).expand(self.loc.shape)

    @property
    def covariance_matrix(self) -> Tensor:
        """Σ, dense: (..., K, K). With channels it is that of `curves.flatten(-2)`."""
        return self._as_matrix(self._dense())

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw curves, differentiably in the parameters.

        Args:
            sample_shape: The leading dimensions of the draws.

        Returns:
            The curves, (*sample_shape, ..., K).
        """
        return self._unflattened(self._rows(self.loc) + self._errors(sample_shape))

    def log_prob(self, value: TensorLike) -> Tensor:
        """The log-density of the seen values of each curve.

        Args:
            value: Curves, (..., K), that broadcast with the batch. NaN is marginalised.

        Returns:
            A tensor of the broadcast batch shape, in float32 at least. It is 0 for an empty curve.
        """
        value = self._checked(value, "value")
        rows = self._rows(value)
        return self._as_log_prob(self._log_prob(rows - self._rows(self.loc), rows.isnan()), value)

    def entropy(self) -> Tensor:
        """The differential entropy, `(K log 2πe + log det Σ) / 2`: -> (...)."""
        zeros = to_working_dtype(self.loc.new_zeros(self.event_shape.numel()))
        entropy = len(zeros) / 2 - self._log_prob(zeros, zeros.isnan())
        return self._as_log_prob(entropy, self.loc).expand(self.batch_shape)

    def condition(self, values: TensorLike) -> "ConditionedNormal":
        """The law of the curves, given some of their values.

        Args:
            values: Curves, (..., K), that broadcast with the batch, with NaN at the unknown points.

        Returns:
            A distribution of whole curves that keep the given values. It has `mean`, `variance`,
            `stddev`, `covariance_matrix`, `rsample`, `log_prob`, `entropy` and `condition`.
        """
        return ConditionedNormal(self, self._checked(values, "values").clone())

    def _broadcast(self, batch_shape: torch.Size) -> None:
        self._batch_shape = batch_shape
        for name, shape in self._own_shapes.items():
            setattr(self, name, getattr(self, name).expand(batch_shape + shape))

    def _checked(self, curves: TensorLike, name: str) -> Tensor:
        curves = as_float_tensor(curves, name, self.loc.device)
        if curves.shape[-len(self.event_shape) :] != self.event_shape:
            raise ValueError(
                f"The shape of {name} must end in {tuple(self.event_shape)}, the event shape, got "
                f"{tuple(curves.shape)}."
            )
        if self._validate_args and curves.numel():  # torch's check fails on an empty batch
            self._validate_sample(curves)
        return curves

    def _rows(self, curves: Tensor) -> Tensor:
        return to_working_dtype(curves if self.channels is None else curves.mT.flatten(-2))

    def _unflattened(self, rows: Tensor) -> Tensor:
        curves = rows if self.channels is None else rows.unflatten(-1, (-1, self.channels)).mT
        return curves.to(self._dtype)

    def _as_matrix(self, matrix: Tensor) -> Tensor:
        matrix = Layout(self.event_shape[-1], self.channels).covariance(matrix)
        return matrix.to(self._dtype).expand(*self.batch_shape, -1, -1)

    def _as_log_prob(self, log_prob: Tensor, value: Tensor) -> Tensor:
        """Cast to float32 at least: half precision would round a sum over K points beyond use."""
        is_double = torch.float64 in (self._dtype, value.dtype)
        return log_prob.to(torch.float64 if is_double else torch.float32)

    def _parts(self) -> tuple[Tensor, Tensor, Tensor]:
        """C, the diagonal and G. Nothing derived is kept, as an optimiser may change them."""
        _, factor, diagonal, root = self._given.values()
        factor = factor if self.channels is None else factor.transpose(-3, -2).flatten(-3, -2)
        root = root[..., : root.shape[-1], :]
        return to_working_dtype(factor), self._rows(diagonal), to_working_dtype(root)

    def _factor_and_band(self) -> tuple[Tensor, Tensor]:
        factor, diagonal, root = self._parts()
        band = square_of_lower(root)
        batch = torch.broadcast_shapes(band.shape[:-2], diagonal.shape[:-1])
        return factor, add_diagonal(band.expand(*batch, -1, -1), diagonal[..., None, :])

    def _dense(self) -> Tensor:
        with without_autocast(self.loc.device):
            factor, band = self._factor_and_band()
            return factor @ factor.mT + to_dense(band)

    def _errors(self, sample_shape: Sequence[int]) -> Tensor:
        """Centred draws, each a sum of three independent parts."""
        factor, diagonal, root = self._parts()
        sizes = [factor.shape[-1], root.shape[-1], root.shape[-1]]
        noise = factor.new_empty(*sample_shape, *self.batch_shape, sum(sizes)).normal_()
        latent, white, moving = noise.split(sizes, dim=-1)
        with without_autocast(factor.device):
            smooth = torch.einsum("...kr,...r->...k", factor, latent)
        return smooth + diagonal.sqrt() * white + lower_matvec(root, moving)

    def _log_prob(self, centred: Tensor, missing: Tensor) -> Tensor:
        with without_autocast(centred.device):
            arguments = self._arguments(centred, missing)
            if _is_traced(centred):
                return condition_traceable(*arguments).log_prob
            return log_density(*arguments)

    def _arguments(self, centred: Tensor, missing: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """What `_gaussian/` takes: C, B, the rows with zeros at their gaps, and those gaps."""
        factor, band = self._factor_and_band()
        batches = centred.shape[:-1], missing.shape[:-1], factor.shape[:-2], band.shape[:-2]
        batch = torch.broadcast_shapes(*batches)
        return factor, band, centred.where(~missing, 0).expand(*batch, -1), missing


class ConditionedNormal(Distribution):
    """What `BandedLowRankNormal.condition` returns: curves that keep the given `values`.

    Its mean is the best linear unbiased predictor, and its covariance the Schur complement.
    """

    arg_constraints = {}  # noqa: RUF012
    support = BandedLowRankNormal.support
    has_rsample = True

    def __init__(self, prior: BandedLowRankNormal, values: Tensor) -> None:
        batch = torch.broadcast_shapes(prior.batch_shape, values.shape[: -len(prior.event_shape)])
        self.prior, self.values, self.support = prior.expand(batch), values, prior.support
        super().__init__(batch, prior.event_shape, prior._validate_args)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "ConditionedNormal":
        """Broadcast the law to a larger `batch_shape`, without copying any tensor."""
        return ConditionedNormal(self.prior.expand(batch_shape), self.values)

    @property
    def mean(self) -> Tensor:
        """The given values, and the conditional means of the rest: (..., K)."""
        return self._moved_to_values(self.prior._rows(self.prior.loc))

    mode = mean

    @property
    def variance(self) -> Tensor:
        """The conditional variance of each point, (..., K), which is 0 at the given ones."""
        prior, missing = self.prior, self._missing
        with without_autocast(missing.device):
            factor, band = prior._factor_and_band()
            variance = gap_variance_by(MaskedBand(band, missing), factor)
        return prior._unflattened(variance.where(missing, 0)).expand(prior.loc.shape)

    @property
    def stddev(self) -> Tensor:
        """The root of `variance`, with a finite gradient at the given points."""
        variance = self.variance
        return variance.where(variance > 0, 1).sqrt() * (variance > 0)

    @property
    def covariance_matrix(self) -> Tensor:
        """The conditional covariance, (..., K, K), with zero rows at the given points."""
        prior, missing = self.prior, self._missing
        rows = prior._dense().expand(*self.batch_shape, -1, -1).movedim(-2, 0)
        rest = (rows - self._kriged(rows)).movedim(0, -2)
        return prior._as_matrix((rest + rest.mT) / 2 * missing[..., None] * missing[..., None, :])

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw curves that keep the given values, differentiably.

        Args:
            sample_shape: The leading dimensions of the draws.

        Returns:
            The curves, (*sample_shape, ..., K).
        """
        prior = self.prior
        return self._moved_to_values(prior._rows(prior.loc) + prior._errors(sample_shape))

    def log_prob(self, value: TensorLike) -> Tensor:
        """The conditional log-density of curves at the points that were not given.

        Args:
            value: Curves, (..., K). NaN is marginalised, and the given points are ignored.

        Returns:
            A tensor of the broadcast batch shape.
        """
        prior, whole = self.prior, self._joined(value, "value")
        rows, loc = prior._rows(whole), prior._rows(prior.loc)
        marginal = prior._log_prob(prior._rows(self.values) - loc, self._missing)
        return prior._as_log_prob(prior._log_prob(rows - loc, rows.isnan()) - marginal, whole)

    def entropy(self) -> Tensor:
        """The differential entropy of the points that were not given: -> (...)."""
        prior, missing = self.prior, self._missing
        zeros = to_working_dtype(torch.zeros_like(missing))
        joint, marginal = (prior._log_prob(zeros, x) for x in (zeros > 0, missing))
        entropy = missing.sum(-1).to(zeros.dtype) / 2 - (joint - marginal)
        return prior._as_log_prob(entropy, prior.loc).expand(self.batch_shape)

    def condition(self, values: TensorLike) -> "ConditionedNormal":
        """Condition on more values. Points that were given before keep theirs.

        Args:
            values: Curves, (..., K), with NaN at the points that are still unknown.

        Returns:
            The law given both sets of values.
        """
        return ConditionedNormal(self.prior, self._joined(values, "values"))

    @property
    def _missing(self) -> Tensor:
        return self.prior._rows(self.values).isnan()

    def _joined(self, curves: TensorLike, name: str) -> Tensor:
        return self.prior._checked(curves, name).where(self.values.isnan(), self.values)

    def _moved_to_values(self, rows: Tensor) -> Tensor:
        """Matheron's rule: add to `rows` the kriged difference between the values and them."""
        prior = self.prior
        change = self._kriged(prior._rows(self.values) - rows)
        return prior._unflattened(rows + change).where(self.values.isnan(), self.values)

    def _kriged(self, centred: Tensor) -> Tensor:
        """Centred rows, (..., *batch, N), with their conditional means at the unknown points."""
        with without_autocast(centred.device):
            factor, band, centred, missing = self.prior._arguments(centred, self._missing)
            if factor.ndim == band.ndim == 2 and not _is_traced(centred):
                rows, gaps = (x.expand_as(centred)[None].flatten(0, -2) for x in (centred, missing))
                found = condition(factor, RoughCovariance(band), rows, gaps, fill=True)
                return found.filled.view_as(centred)
            # Broadcasting copies the factorisation for each draw, so a few go at a time.
            draws = centred[None].flatten(0, -len(self.batch_shape) - 2)
            parts = in_chunks(draws, 8 * draws.shape[1:].numel() + 1)
            each = [condition_traceable(factor, band, x, missing, fill=True) for x in parts]
            return torch.cat([part.filled for part in each]).view_as(centred)


def normal_from_band(
    loc: Tensor, cov_factor: Tensor, band: Tensor, channels: int | None
) -> BandedLowRankNormal:
    """The law with covariance C Cᵀ + B, for a positive definite band B in the working dtype."""
    with without_autocast(band.device):
        # B exceeds diag(1 / (N B⁻¹[i, i])), so B less half of that still has a Cholesky factor.
        diagonal = 0.5 / (band.shape[1] * RoughCovariance(band).cholesky.inverse_band(0)[0])
        root = lower_root(add_diagonal(resolvable(band), -diagonal)).to(loc.dtype)
    diagonal = diagonal if channels is None else diagonal.view(-1, channels).mT
    diagonal = diagonal.to(loc.dtype).clamp_min(torch.finfo(loc.dtype).tiny)
    return BandedLowRankNormal(loc.clone(), cov_factor.clone(), diagonal, root, channels=channels)


def _is_traced(values: Tensor) -> bool:
    """Whether a compiler or a transform such as `vmap` forbids branching on values."""
    transformed = torch._C._are_functorch_transforms_active()
    return torch.compiler.is_compiling() or transformed or values.is_meta


def _shapes(
    given: dict[str, Tensor], channels: int | None
) -> tuple[torch.Size, torch.Size, dict[str, torch.Size]]:
    """Check the parameters, and return the batch shape, the event shape and the rest of each."""
    loc, curve = given["loc"], "K" if channels is None else f"{channels}, K"
    event = loc.shape[-1:] if channels is None else torch.Size([channels, *loc.shape[-1:]])
    if loc.ndim == 0 or event.numel() == 0:
        raise ValueError(f"loc must have shape (..., {curve}) with K ≥ 1, got {tuple(loc.shape)}.")
    patterns: dict[str, tuple[int | str, ...]] = {
        "loc": event,
        "cov_factor": (*event, "rank"),
        "cov_diag": event,
        "band_root": ("bandwidth + 1", event.numel()),
    }
    own = {name: given[name].shape[-len(pattern) :] for name, pattern in patterns.items()}
    for name, pattern in patterns.items():
        fits = [isinstance(x, str) or x == y for x, y in zip(pattern, own[name], strict=False)]
        if sum(fits) < len(pattern) or (name == "band_root" and own[name][0] == 0):
            raise ValueError(
                f"{name} must have shape (..., {', '.join(map(str, pattern))}), got "
                f"{tuple(given[name].shape)}."
            )
    batches = {name: tuple(given[name].shape[: -len(own[name])]) for name in given}
    try:
        return torch.broadcast_shapes(*batches.values()), event, own
    except RuntimeError:
        message = f"The batch shapes of the parameters do not broadcast: {batches}."
        raise ValueError(message) from None
