import pytest
import torch
from support import band_mask, randn, random_banded
from torch.testing import assert_close

from torchfda._linalg.band import (
    ahead,
    band_matmul,
    band_of_gram,
    inner,
    principal_blocks,
    square_of_lower,
    to_band,
    to_dense,
)
from torchfda._linalg.cholesky import BandCholesky
from torchfda._linalg.spectrum import leading_eigenpairs_of_band

shapes = pytest.mark.parametrize(
    ("n_points", "bandwidth"),
    [(1, 0), (7, 6), (50, 0), (100, 10), (257, 1), (300, 0), (401, 8), (777, 13), (500, 90)],
)


@shapes
def test_storage_follows_lapack_and_round_trips(n_points, bandwidth):
    matrix = random_banded(n_points, bandwidth)
    band = to_band(matrix, bandwidth)
    for lag in range(bandwidth + 1):
        assert torch.equal(band[lag, : n_points - lag], matrix.diagonal(-lag))
        assert not band[lag, n_points - lag :].any()
    assert_close(to_dense(band), matrix)


@shapes
def test_products_match_dense_algebra(n_points, bandwidth):
    matrix, columns = random_banded(n_points, bandwidth), randn(n_points, 3)
    band, values = to_band(matrix, bandwidth), columns[:, 0]
    assert_close(band_matmul(band, columns), matrix @ columns)
    assert_close(inner(band, band), matrix.square().sum())
    gram = columns @ columns.T * band_mask(n_points, bandwidth)
    assert_close(band_of_gram(columns.T, bandwidth), to_band(gram, bandwidth))
    batch, others = randn(2, 2, 3, n_points, seed=1)
    assert_close(band_of_gram(batch, bandwidth, others), to_band(others.mT @ batch, bandwidth))
    for bands in (band, band.expand(2, -1, -1)):
        assert_close(band_matmul(bands, batch.mT), matrix @ batch.mT)
    assert_close(values * ahead(values, bandwidth), to_band(values.outer(values), bandwidth))


@shapes
@pytest.mark.parametrize("batched", [False, True])
def test_cholesky_matches_dense_algebra(n_points, bandwidth, batched):
    matrix = random_banded(n_points, bandwidth)
    if batched:
        matrix = torch.stack([matrix, random_banded(n_points, bandwidth, seed=1)])
    columns = randn(*matrix.shape[:-1], 3)
    cholesky = BandCholesky(to_band(matrix, bandwidth))
    white = cholesky.whiten(columns)
    assert_close(cholesky.log_det(), matrix.logdet())
    assert_close(cholesky.solve(columns), matrix.inverse() @ columns)
    assert_close(white.mT @ white, columns.mT @ matrix.inverse() @ columns)
    assert_close(cholesky.inverse_band(bandwidth), to_band(matrix.inverse(), bandwidth))


@pytest.mark.parametrize(("count", "size"), [(1, 4), (5, 3), (64, 7), (300, 1)])
def test_cholesky_of_blocks_matches_dense_algebra(count, size):
    matrix = random_banded(count * size, size)
    cholesky = BandCholesky(to_band(matrix, size))
    columns = randn(count * size, 2)
    assert_close(cholesky.solve(columns), matrix.inverse() @ columns)
    assert_close(cholesky.inverse_band(size), to_band(matrix.inverse(), size))


@shapes
def test_square_of_a_lower_band_and_its_blocks_match_dense_algebra(n_points, bandwidth):
    lower = (randn(n_points, n_points) * band_mask(n_points, bandwidth)).tril()
    band = square_of_lower(to_band(lower, bandwidth))
    assert_close(to_dense(band), lower @ lower.T)
    padded = torch.nn.functional.pad(lower @ lower.T, (0, bandwidth, 0, bandwidth))
    blocks = [padded[i : i + bandwidth + 1, i : i + bandwidth + 1] for i in range(n_points)]
    assert_close(principal_blocks(band), torch.stack(blocks))


@pytest.mark.parametrize("stationary", [False, True])
def test_leading_eigenpairs_of_a_long_band_match_eigh(stationary):
    band = to_band(random_banded(700, 3), 3)
    if stationary:  # the top eigenvalues crowd together
        band = ahead(torch.ones_like(band[0]), 3) * band.new_tensor([[4], [3], [2], [1]])
    values, vectors = leading_eigenpairs_of_band(band, 4)
    assert_close(values, torch.linalg.eigvalsh(to_dense(band)).flip(0)[:4])
    assert_close(to_dense(band) @ vectors, vectors * values, atol=1e-6, rtol=0)
