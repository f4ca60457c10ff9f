"""A quick projection to about three digits, by descent on a banded root (Burer-Monteiro).

Every banded PSD matrix is UᵀU with U upper triangular and as wide. Nesterov's method minimises
‖UᵀU - A‖² over U, so the result is in the cone wherever it stops, and a step is three batched
products. U is held as N tiles of s rows, (N, s, s + b), whose squares are overlapping blocks.
"""

import torch
from torch import Tensor

from torchfda._linalg.band import add_diagonal, block_pattern, pad, shear, square_of_lower, unshear
from torchfda._linalg.precision import check_finite, without_autocast
from torchfda._linalg.projection.cone import small_shifts, typical_eigenvalue
from torchfda._linalg.resources import check_memory

_MIN_STEPS, _MAX_STEPS = 108, 192
_STEP_SIZE = 0.33
_REFRESH = 16  # steps for which a preconditioner is kept
_MIN_TILE, _MAX_TILE = 14, 64


@torch.no_grad()
def approximate_projection(band: Tensor, block: int = 1) -> Tensor:
    """A PSD band within about 1e-3 of the projection of `band`: (b + 1, K) -> (b + 1, K).

    With `block`, the band is one of square blocks of that size.
    """
    bandwidth, n_points = len(band) - 1, band.shape[-1]
    if bandwidth == 0:
        return band.clamp(min=0)
    check_memory(
        n_points * bandwidth * max(24, bandwidth // 16),
        f"A bandwidth of {bandwidth:,} on {n_points:,} points",
        "Use a narrower band, or average neighbouring points into a coarser grid.",
    )
    check_finite(band, "band")
    inside = block_pattern(band[0], len(band) // block - 1, block)
    band = band * inside
    scale = typical_eigenvalue(band)
    with without_autocast(band.device):
        shift = float(small_shifts((band / scale)[None], limit=1e-4))
        if shift < torch.inf:
            return add_diagonal(band, shift * scale)
        blocks = _to_blocks((band / scale).float(), block)
        step_size = _STEP_SIZE
        while (root := _descend(blocks, bandwidth, block, step_size)) is None:
            step_size /= 2
        lower = unshear(root.to(band.dtype), bandwidth + 1).flatten(0, 1)[:n_points].mT
        return scale * inside * square_of_lower(lower)


def _to_blocks(band: Tensor, block: int) -> Tensor:
    """Blocks (N, s + b, s + b) that add up to the band, padded with an identity."""
    bandwidth, n_points = len(band) - 1, band.shape[-1]
    n_tiles = max(n_points // min(max(bandwidth, _MIN_TILE), _MAX_TILE), 1)
    tile = -(-n_points // (n_tiles * block)) * block
    extra = n_tiles * tile - n_points
    band = add_diagonal(pad(band, (0, extra)), pad(band.new_ones(extra), (n_points, 0)))
    upper = pad(shear(band.mT.unflatten(0, (n_tiles, tile))), (0, 0, 0, bandwidth))
    return upper + upper.triu(1).mT


def _add_overlaps(heads: Tensor, tails: Tensor, tile: int) -> None:
    """Replace the corners that neighbouring blocks share, (N - 1, b, b), by their sum."""
    if heads.shape[-1] <= tile:
        tails.copy_(heads.add_(tails))
        return
    pairs = list(zip(heads, tails, strict=True))  # an entry lies in many blocks: pass it along
    for head, tail in pairs:
        head.add_(tail)
    for head, tail in reversed(pairs):
        tail.copy_(head)


def _descend(blocks: Tensor, bandwidth: int, block: int, step_size: float) -> Tensor | None:
    """The tiles of U, or None if the steps were too long to settle."""
    tile = blocks.shape[-1] - bandwidth
    places = torch.arange(blocks.shape[-1], device=blocks.device) // block
    pattern = (places - places[:tile, None] <= bandwidth // block).to(blocks).triu()
    root = torch.zeros_like(blocks[:, :tile])
    root.diagonal(0, 1, 2).copy_(blocks[:, :tile].norm(dim=-1).sqrt())
    lookahead = root
    residual = torch.empty_like(blocks)
    heads, tails = residual[1:, :bandwidth, :bandwidth], residual[:-1, tile:, tile:]
    margin, least = 1e-3 * float(blocks.norm()), torch.inf
    n_steps = min(_MIN_STEPS + 2 * bandwidth, _MAX_STEPS)  # wide bands converge more slowly
    for step in range(n_steps):
        torch.baddbmm(blocks, lookahead.mT, lookahead, beta=-1, out=residual)
        _add_overlaps(heads, tails, tile)
        if step % _REFRESH == 0 or step in (2, 6):
            preconditioner = _preconditioner(lookahead, residual)
        if step % _REFRESH == 0 or step == n_steps - 1:
            distance = float(residual.norm())
            least = min(least, distance)
            if not distance <= 1.02 * least + margin:
                return None
        gradient = torch.bmm(lookahead, residual).mul_(pattern)
        moved = lookahead.addcmul(torch.bmm(preconditioner, gradient), pattern, value=-step_size)
        root, lookahead = moved, moved.lerp(root, -step / (step + 3))
    return root


def _preconditioner(root: Tensor, residual: Tensor) -> Tensor:
    """The inverse curvature of each tile, damped for what U Uᵀ leaves out: -> (N, s, s)."""
    gram = root @ root.mT
    damping = 0.1 * _spectral_bound(gram) + 0.5 * _spectral_bound(residual) + 1e-6
    gram.diagonal(0, 1, 2).add_(damping[:, None])
    return torch.linalg.inv_ex(gram).inverse


def _spectral_bound(blocks: Tensor) -> Tensor:
    return (blocks @ blocks).flatten(1).norm(dim=1).sqrt()
