"""The rough covariance B, factored."""

import torch
from torch import Tensor

from torchfda._linalg import add_diagonal, band_matmul, fastest_cholesky, without_autocast


def resolvable(band: Tensor) -> Tensor:
    """Add the jitter that keeps a band positive definite on a device without float64."""
    if band.dtype == torch.float64:
        return band
    return add_diagonal(band, 4 * band.shape[-2] * torch.finfo(band.dtype).eps * band[..., :1, :])


class RoughCovariance:
    """A positive definite band, (b + 1, K), with its factorisation.

    `plain` promises that nothing done with it is differentiated or traced, which can be faster.
    """

    def __init__(self, band: Tensor, *, plain: bool = False) -> None:
        self.band, band = band, resolvable(band)
        self.cholesky = fastest_cholesky(band, plain=plain)
        self.size, self.plain = band.shape[-1], plain
        self._inverse: Tensor | None = None

    @property
    def variance(self) -> Tensor:
        """The mean variance of a point."""
        return self.band[0].mean()

    def whiten(self, columns: Tensor) -> Tensor:
        """Turn noise of covariance B white: (K, p) -> (n_white, p)."""
        return self.cholesky.whiten(columns)

    def colour(self, white: Tensor) -> Tensor:
        """Undo `whiten`, so that white noise gets covariance B: -> (K, p)."""
        if (root := self.cholesky.dense_factor) is not None:
            return root @ white
        return band_matmul(self.band, self.cholesky.whiten_transposed(white))

    def inverse(self) -> Tensor:
        """B⁻¹, dense."""
        if self._inverse is None:
            # It is kept, so it must outlast inference mode. It is differentiable in the band.
            with torch.inference_mode(False), without_autocast(self.band.device):
                eye = torch.ones_like(self.band[0]).diag()
                self._inverse = self.cholesky.solve(eye).contiguous()
        return self._inverse
