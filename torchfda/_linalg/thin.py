"""Products with a few columns."""

from torch import Tensor


def thin_product(matrix: Tensor, columns: Tensor) -> Tensor:
    """`matrix @ columns`, transposed for BLAS, which is then up to four times as fast on a CPU."""
    return (columns.mT.contiguous() @ matrix.mT).mT


def gram_product(rows: Tensor, columns: Tensor) -> Tensor:
    """`rowsᵀ rows columns`: (n, K), (K, p) -> (K, p)."""
    return thin_product(rows.mT, thin_product(rows, columns))
