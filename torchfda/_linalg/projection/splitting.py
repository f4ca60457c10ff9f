"""A quick, approximate projection by Douglas-Rachford splitting on overlapping blocks."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfda._linalg.band import add_diagonal, shear, unshear
from torchfda._linalg.cholesky import BandCholesky


@torch.no_grad()
def approximate_projection(band: Tensor, n_steps: int = 20) -> Tensor:
    """A PSD band near the projection of `band`: (b + 1, K) -> (b + 1, K)."""
    width, n_points = len(band) - 1, band.shape[-1]
    scale = band.abs().max()
    if width == 0 or scale == 0:
        return band.clamp(min=0)
    try:
        BandCholesky.of_band(add_diagonal(band / scale, 1e-13))
        return band.clone()
    except torch.linalg.LinAlgError:
        pass
    count = max(-(-n_points // width) - 1, 1)
    rows = pad(band.mT / scale, (0, 0, 0, (count + 1) * width - n_points))
    upper = shear(rows.unfold(0, 2 * width, width).mT)[..., : 2 * width]
    target = upper + upper.triu(1).mT
    inside = torch.ones_like(target[0]).triu(-width).tril(width)

    def total(blocks: Tensor) -> Tensor:
        summed = blocks.clone()
        summed[1:, :width, :width] += blocks[:-1, width:, width:]
        summed[:-1, width:, width:] += blocks[1:, :width, :width]
        return summed

    copies = total(torch.ones_like(target))
    state = target / copies
    for _ in range(n_steps):
        values, vectors = torch.linalg.eigh(state)
        blocks = vectors * values.clamp(min=0)[:, None] @ vectors.mT
        mirror = 2 * blocks - state
        state += 1.6 * (inside * (mirror - (total(mirror) - target) / (copies + 0.5)) - blocks)
    blocks = blocks * inside
    blocks.diagonal(0, 1, 2).sub_(torch.linalg.eigvalsh(blocks)[:, :1].clamp(max=0))
    rows = unshear(pad(total(blocks), (0, width)), width + 1)
    rows = torch.cat([rows[:, :width].flatten(0, 1), rows[-1, width:]])[:n_points]
    return scale * rows.mT * unshear(pad(torch.ones_like(band), (0, width)), n_points)
