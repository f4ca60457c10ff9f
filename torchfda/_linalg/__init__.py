"""Band storage, banded factorisations, the projection and solvers. It knows nothing of curves."""

from torchfda._linalg.band import (
    add_diagonal,
    ahead,
    band_matmul,
    band_of_gram,
    block_pattern,
    both_sides,
    inner,
    lower_matvec,
    off_band_mask,
    pad,
    principal_blocks,
    scaled_band,
    shear,
    side_by_side,
    square_of_lower,
    to_band,
    to_dense,
    to_tiles,
    unshear,
    windows,
    with_bandwidth,
)
from torchfda._linalg.cholesky import BandCholesky, cholesky, lower_root
from torchfda._linalg.lapack import FixedSolve, fastest_cholesky
from torchfda._linalg.lbfgs import Minimum, lbfgs
from torchfda._linalg.precision import (
    check_finite,
    eigh,
    for_fitting,
    no_grad_no_autocast,
    to_working_dtype,
    without_autocast,
)
from torchfda._linalg.projection.approximate import approximate_projection
from torchfda._linalg.projection.function import Projection
from torchfda._linalg.projection.routes import check_size
from torchfda._linalg.resources import check_memory, gathered_shares, threads_for, within_memory
from torchfda._linalg.spectrum import (
    aligned,
    fixed_noise,
    gram_product,
    leading_eigenpairs,
    leading_eigenpairs_of_band,
    thin_product,
)
from torchfda._linalg.tridiagonal import at_both_ends, factor_block_tridiagonal
