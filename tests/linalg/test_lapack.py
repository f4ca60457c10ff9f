"""The CPU's factorisations, and those for other devices, against dense algebra."""

import pytest
import torch
from support import randn, random_banded
from torch.testing import assert_close

from torchfda._linalg.band import to_band
from torchfda._linalg.cholesky import cholesky
from torchfda._linalg.lapack import LapackBandCholesky
from torchfda._linalg.tridiagonal import CyclicTridiagonal, LapackTridiagonal


@pytest.mark.parametrize(("n_points", "bandwidth"), [(9, 0), (30, 4), (250, 40)])
@pytest.mark.parametrize("n_columns", [0, 1, 60])
def test_the_banded_factor_is_the_dense_one(n_points, bandwidth, n_columns):
    matrix, columns = random_banded(n_points, bandwidth), randn(n_points, n_columns, seed=1)
    band = to_band(matrix, bandwidth).mT.contiguous().mT  # as LAPACK could overwrite it
    factored, root = LapackBandCholesky(band), torch.linalg.cholesky(matrix)
    assert_close(root @ factored.whiten(columns), columns)
    assert_close(root.T @ factored.whiten_transposed(columns), columns)
    assert_close(matrix @ factored.solve(columns), columns)
    assert_close(factored.log_det(), matrix.logdet())
    assert_close(factored.inverse_band(bandwidth), to_band(matrix.inverse(), bandwidth))
    assert torch.equal(band, to_band(matrix, bandwidth))


@pytest.mark.parametrize(("n_points", "bandwidth"), [(5, 0), (16, 8), (61, 11)])
def test_a_batch_is_factored_as_one_long_band(n_points, bandwidth):
    matrices = torch.stack([random_banded(n_points, bandwidth, seed) for seed in range(3)])
    factored = LapackBandCholesky(to_band(matrices, bandwidth))
    for columns in (randn(3, n_points, 1), randn(3, 20, n_points).mT):
        assert_close(matrices @ factored.solve(columns), columns)
    assert_close(factored.log_det(), matrices.logdet())
    assert_close(factored.inverse_band(bandwidth), to_band(matrices.inverse(), bandwidth))


def test_an_unchecked_failure_gives_nan_and_spares_its_neighbours():
    matrices = torch.stack([random_banded(5, 1), -random_banded(5, 1)])
    assert cholesky(matrices).isnan().flatten(1).any(1).tolist() == [False, True]
    assert LapackBandCholesky(to_band(matrices[1], 1)).log_det().isnan()
    assert LapackBandCholesky(to_band(matrices[1], 1)).solve(randn(5, 3)).isnan().all()
    both = LapackBandCholesky(to_band(matrices, 1))
    for result in (both.log_det(), both.solve(randn(2, 5, 3)), both.inverse_band(1)):
        assert result[0].isfinite().all()
        assert result[1].isnan().all()


@pytest.mark.parametrize("kind", [LapackTridiagonal, CyclicTridiagonal])
@pytest.mark.parametrize(
    ("count", "length", "size"), [(1, 1, 3), (1, 70, 5), (3, 12, 1), (2, 9, 7)]
)
def test_a_block_tridiagonal_system_solves_and_inverts_like_its_dense_matrix(
    kind, count, length, size
):
    roots = randn(count, length, size, size + 2)
    blocks, links = roots @ roots.mT, 10 * randn(count, length - 1, size, seed=1).square()
    vectors = randn(count, length, size, seed=2)
    system = kind(blocks, links)
    solved, (own, with_next) = system.solve(vectors), system.inverse_diagonals()
    steps = torch.eye(length * size).double().view(length, size, -1).diff(dim=0).flatten(0, 1)
    for at in range(count):
        matrix = torch.block_diag(*blocks[at]) + steps.T @ (links[at].reshape(-1, 1) * steps)
        assert_close(matrix @ solved[at].flatten(), vectors[at].flatten())
        assert_close(own[at].flatten(), matrix.inverse().diagonal())
        assert_close(with_next[at].flatten(), matrix.inverse().diagonal(size))
