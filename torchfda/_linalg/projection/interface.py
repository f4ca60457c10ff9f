"""The public projection."""

import torch
from torch import Tensor

from torchfda._checks import TensorLike, as_float_tensor, check_bandwidth, check_finite
from torchfda._linalg.band import to_band, to_dense
from torchfda._linalg.precision import precise
from torchfda._linalg.projection.splitting import approximate_projection


def project_banded_psd(
    matrix: TensorLike, bandwidth: int, *, tol: float = 1e-6, storage: str = "dense"
) -> Tensor:
    """A banded PSD matrix near `matrix`. For now `tol` only sets the number of steps."""
    matrix = as_float_tensor(matrix, "matrix")
    check_finite(matrix, "matrix")
    band = precise(matrix)
    if storage == "dense":
        band = to_band((band + band.mT) / 2, min(check_bandwidth(bandwidth), band.shape[-1] - 1))
    n_steps = int(min(tol**-0.5, 2000)) + 1
    parts = [approximate_projection(one, n_steps) for one in band.reshape(-1, *band.shape[-2:])]
    band = torch.stack(parts).reshape(band.shape)
    return (to_dense(band) if storage == "dense" else band).to(matrix.dtype)
