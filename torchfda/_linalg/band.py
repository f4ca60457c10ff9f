"""Band storage of symmetric matrices.

A (K, K) matrix of bandwidth b is stored as `band[d, i] = matrix[i + d, i]`, of shape (b + 1, K),
with zeros in the last d places of row d. This is LAPACK's lower form. Leading dimensions batch.
"""

from collections.abc import Callable

import torch
from torch import Tensor

# Narrower tiles waste fewer products on zeros, but batched products of tiny matrices are slow.
_MIN_TILE = 16


def pad(values: Tensor, widths: tuple[int, ...]) -> Tensor:
    """Pad with zeros. The function of torch 2.6 refuses the empty factor of rank 0."""
    if values.numel() > 0:
        return torch.constant_pad_nd(values, widths)
    shape = list(values.shape)
    for place, width in enumerate(widths):
        shape[-1 - place // 2] += width
    return values.new_zeros(shape)


def shear(rows: Tensor) -> Tensor:
    """Shift row i right by i places: (..., m, w) -> (..., m, w + m - 1)."""
    m, w = rows.shape[-2:]
    return pad(rows, (0, m)).flatten(-2)[..., : m * (w + m - 1)].unflatten(-1, (m, w + m - 1))


def unshear(rows: Tensor, width: int) -> Tensor:
    """Take `width` entries of row i from place i on: (..., m, w) -> (..., m, width).

    It needs `w >= width + m - 1`.
    """
    m, w = rows.shape[-2:]
    return pad(rows.flatten(-2), (0, m)).unflatten(-1, (m, w + 1))[..., :width]


def to_band(matrix: Tensor, bandwidth: int) -> Tensor:
    """Read the lower triangle: (..., K, K) -> (..., bandwidth + 1, K)."""
    return unshear(pad(matrix.mT, (0, bandwidth)), bandwidth + 1).mT


def to_dense(band: Tensor) -> Tensor:
    """(..., b + 1, K) -> the symmetric (..., K, K)."""
    upper = shear(band.mT)[..., : band.shape[-1]]
    return upper + upper.triu(1).mT


def add_diagonal(band: Tensor, values: Tensor | float) -> Tensor:
    """Add a number, or values that broadcast against (..., 1, K), to the main diagonal."""
    return torch.cat([band[..., :1, :] + values, band[..., 1:, :]], dim=-2)


def inner(first: Tensor, second: Tensor) -> Tensor:
    """The Frobenius inner product of the matrices that two bands stand for: -> (...)."""
    product = first * second
    return 2 * product.sum((-2, -1)) - product[..., 0, :].sum(-1)


def ahead(values: Tensor, bandwidth: int) -> Tensor:
    """Lay out `values[i + d]` like a band, zero past the end: (..., K) -> (..., b + 1, K)."""
    copies = pad(values, (0, bandwidth))[..., None, :].expand(*values.shape[:-1], bandwidth + 1, -1)
    return unshear(copies, values.shape[-1])


def scaled_band(band: Tensor, scale: Tensor) -> Tensor:
    """The band of `diag(scale) matrix diag(scale)`."""
    return band * scale[..., None, :] * ahead(scale, band.shape[-2] - 1)


def block_pattern(like: Tensor, bandwidth: int, block: int) -> Tensor:
    """Ones at the entries within `bandwidth` blocks of the diagonal: (K,) -> (block (b + 1), K)."""
    size = block * (bandwidth + 1)
    places = torch.arange(max(size, len(like)), device=like.device)
    within = places[:size, None] + places[: len(like)] % block < size
    return ahead(torch.ones_like(like), size - 1) * within


def off_band_mask(like: Tensor, bandwidth: int, block: int) -> Tensor:
    """Ones more than `bandwidth` blocks from the diagonal, and zeros within: (..., K) -> (K, K)."""
    size, count = like.shape[-1], like.shape[-1] // block
    line = like.new_ones(2 * count - 1)
    line[max(count - 1 - bandwidth, 0) : count + bandwidth] = 0
    toeplitz = line.unfold(0, count, 1).flip(0)[:, None, :, None]
    return toeplitz.expand(-1, block, -1, block).reshape(size, size).contiguous()


def band_of_gram(rows: Tensor, bandwidth: int, others: Tensor | None = None) -> Tensor:
    """The band of `rowsᵀ rows`, or of `othersᵀ rows`: (..., n, K) -> (..., bandwidth + 1, K)."""
    n_points, tile = rows.shape[-1], max(bandwidth, _MIN_TILE)
    if n_points <= 8 * tile and rows.ndim == 2:
        return to_band((rows if others is None else others).mT @ rows, bandwidth)

    def tiles(values: Tensor) -> Tensor:
        columns = pad(values.mT, (0, 0, 0, -n_points % tile + bandwidth))
        return columns.unfold(-2, tile + bandwidth, tile)

    own = tiles(rows)
    products = own[..., :tile].mT @ (own if others is None else tiles(others))
    return unshear(products, bandwidth + 1).flatten(-3, -2)[..., :n_points, :].mT


def both_sides(band: Tensor) -> Tensor:
    """Lay out whole rows, `matrix[i, i - b : i + b + 1]`: (..., b + 1, K) -> (..., K, 2 b + 1)."""
    behind = shear(band)[..., 1:, : band.shape[-1]]
    return torch.cat([behind.flip(-2), band], dim=-2).mT


def to_tiles(rows: Tensor) -> Tensor:
    """Cut `both_sides` into dense tiles that multiply `windows`: -> (..., N, m, m + 2 b)."""
    tile = max(rows.shape[-1] // 2, _MIN_TILE)
    return shear(pad(rows, (0, 0, 0, -rows.shape[-2] % tile)).unflatten(-2, (-1, tile)))


def windows(columns: Tensor, bandwidth: int) -> Tensor:
    """The rows of (..., K, p) that each tile of a band reaches: -> (..., N, m + 2 b, p)."""
    tile = max(bandwidth, _MIN_TILE)
    padded = pad(columns, (0, 0, bandwidth, -columns.shape[-2] % tile + bandwidth))
    return padded.unfold(-2, tile + 2 * bandwidth, tile).mT


def side_by_side(multiply: Callable[[Tensor], Tensor], columns: Tensor) -> Tensor:
    """Apply one (K, K) matrix to a batch, (..., K, p), in a single call of `multiply`."""
    wide = columns.movedim(-2, 0)
    return multiply(wide.flatten(1)).reshape(wide.shape).movedim(0, -2)


def band_matmul(band: Tensor, columns: Tensor) -> Tensor:
    """Multiply by a symmetric band: (..., b + 1, K), (..., K, p) -> (..., K, p)."""
    if band.ndim == 2 < columns.ndim:
        return side_by_side(lambda wide: band_matmul(band, wide), columns)
    product = to_tiles(both_sides(band)) @ windows(columns, band.shape[-2] - 1)
    return product.flatten(-3, -2)[..., : band.shape[-1], :]


def with_bandwidth(band: Tensor, bandwidth: int) -> Tensor:
    """Drop outer diagonals or add empty ones: (..., b + 1, K) -> (..., bandwidth + 1, K)."""
    return pad(band, (0, 0, 0, bandwidth + 1 - band.shape[-2]))


def block_rows(band: Tensor, size: int, count: int) -> Tensor:
    """Cut the upper triangle into `count` pairs of blocks [i, i], [i, i + 1], for `size` ≥ b.

    The matrix is extended by an identity: (..., b + 1, K) -> (..., count, size, 2 size).
    """
    width, n_points = band.shape[-2:]
    rows = pad(band.mT, (0, size + 2 - width, 0, count * size - n_points))
    rows[..., n_points:, 0] = 1
    return shear(rows.unflatten(-2, (count, size)))[..., : 2 * size]


def principal_blocks(band: Tensor) -> Tensor:
    """View each `matrix[i : i + b + 1, i : i + b + 1]`, padded by zeros: -> (K, b + 1, b + 1)."""
    size, n_points = band.shape
    rows = pad(both_sides(band), (0, 0, 0, size)).contiguous()
    width = rows.shape[1]
    return rows.as_strided((n_points, size, size), (width, width - 1, 1), size - 1)


def lower_matvec(lower: Tensor, vectors: Tensor) -> Tensor:
    """G times vectors, (..., K), from the band of a lower triangular G, (..., b + 1, K)."""
    return shear(lower * vectors[..., None, :])[..., : lower.shape[-1]].sum(-2)


def square_of_lower(lower: Tensor) -> Tensor:
    """The band of G Gᵀ from that of a lower triangular G, both (..., b + 1, K)."""
    size, n_points = lower.shape[-2:]
    if size <= _MIN_TILE and lower.numel() >= 500 * size:  # long diagonals beat tiny tiles
        total = lower[..., -1:, :].square()
        for lag in reversed(range(size - 1)):  # Horner's scheme, in shifts along the diagonal
            rest = lower[..., lag:, :]
            total = pad(total, (1, -1, 0, 1)).addcmul_(rest, rest[..., :1, :])
        return total * ahead(lower.new_ones(n_points), size - 1)
    tile = max(size, _MIN_TILE)
    rows = shear(lower)[..., :n_points].flip(-2).mT
    tiles = shear(pad(rows, (0, 0, 0, -n_points % tile + tile)).unflatten(-2, (-1, tile)))
    own, following = tiles[..., :-1, :, :], tiles[..., 1:, :, : size - 1]
    strips = torch.cat([own @ own.mT, own[..., tile:] @ following.mT], dim=-1)
    return unshear(strips, size).flatten(-3, -2)[..., :n_points, :].mT
