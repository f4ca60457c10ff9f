"""Testing whether a curve varies too little, as that of a frozen sensor does."""

import torch
from torch import Tensor

from torchfda._gaussian.conditioning import draw
from torchfda._gaussian.outliers import DistanceLaw
from torchfda._gaussian.rough import RoughCovariance
from torchfda._linalg import fixed_noise

_DRAWS, _BATCHES, _TAIL = 256, 4, 20
_RESOLUTION = 1e-4  # of a typical curve's variance; where the model expects less, flat is normal


def flat_p_values(
    mean: Tensor, factor: Tensor, rough: RoughCovariance, law: DistanceLaw, curves: Tensor
) -> Tensor:
    """The chance that some channel varies as little about its own level: (n, K, c) -> (n,).

    Each channel is ranked among draws from the model that have the same gaps and the tails of
    `law`. Below the `_TAIL` flattest of those, the chance falls off as a power (Hill's estimator).
    """
    from scipy import special  # slow to import

    seen, size = (~curves.isnan()).to(mean), factor.shape[1] + rough.cholesky.n_white
    counts, shape = seen.sum(1)[..., None], mean.view(curves.shape[1:])
    shape = shape - shape.mean(0)
    shares = [(i + 0.5) / _DRAWS for i in range(_DRAWS)]
    scales = mean.new_tensor(law.student_dof / special.chdtri(law.student_dof, shares)).sqrt()
    variances, typical = [], []
    for seed, scale in enumerate(scales.chunk(_BATCHES)):
        noise = fixed_noise(len(scale), size, like=mean, seed=seed) * scale[:, None]
        drawn = shape + draw(factor, rough, noise).view(-1, *shape.shape)
        sums, squares = (torch.einsum("nkc,mkc->ncm", seen, x) for x in (drawn, drawn.square()))
        variances.append((squares - sums.square() / counts) / counts)
        typical.append(drawn.var(1))
    least = _RESOLUTION * torch.cat(typical).median(0).values[:, None]
    expected = torch.cat(variances, 2) + least
    found = (curves - curves.nanmean(1, True)).square().nanmean(1)[..., None] + least
    tail = expected.topk(_TAIL, largest=False).values
    power = 1 / (tail[..., -1:] / tail).log().mean(2, True)
    ranks = (expected <= found).sum(2, True).to(mean)
    ranks = ranks.where(ranks >= _TAIL, _TAIL * (found / tail[..., -1:]) ** power)
    smallest = (ranks / _DRAWS).where(counts > 1, 1).amin((1, 2))
    of_any = -((-smallest).log1p() * (counts > 1).sum((1, 2)).clamp_min(1)).expm1()  # Šidák's rule
    return of_any**law.flat_power


def with_flat_power(
    mean: Tensor, factor: Tensor, rough: RoughCovariance, law: DistanceLaw, curves: Tensor
) -> DistanceLaw:
    """Calm curves are commoner than a Gaussian law has it, so bring a tenth of them below 0.1."""
    curves = curves[:: len(curves) // _DRAWS + 1]
    is_tie = (curves == curves.nanmedian(1, True).values) | curves.isnan()
    curves = curves[~(is_tie.all(1) & ((~curves.isnan()).sum(1) > 1)).any(1)]  # not the frozen
    if len(curves) < 10:
        return law
    decile = flat_p_values(mean, factor, rough, law, curves).quantile(0.1).clamp(1e-30, 0.1)
    return law._replace(flat_power=-1 / float(decile.log10()))
