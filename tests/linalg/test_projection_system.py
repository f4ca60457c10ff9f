"""The arithmetic of the interior point, against plain dense algebra."""

import pytest
import torch
from support import randn, relative_error

from torchfda._linalg.band import block_pattern, to_band, to_dense
from torchfda._linalg.cholesky import BandCholesky
from torchfda._linalg.projection import newton
from torchfda._linalg.projection.newton import Cliques, NewtonSystem

CPU = torch.device("cpu")


def definite(*shape, seed=0):
    root = randn(*shape, shape[-1], seed=seed)
    return root @ root.mT + 0.1 * torch.eye(shape[-1])


@pytest.fixture(params=["LAPACK", "cyclic reduction"])
def _each_factorisation(request, monkeypatch):
    if request.param != "LAPACK":  # as on other devices
        monkeypatch.setattr(newton, "LapackBandCholesky", lambda band, **_: BandCholesky(band))


@pytest.mark.usefixtures("_each_factorisation")
@pytest.mark.parametrize(
    ("n_points", "size", "block", "batch"),
    [(3, 2, 1, 1), (131, 2, 1, 1), (30, 4, 1, 32), (17, 9, 1, 20), (41, 17, 1, 2), (27, 6, 3, 25)],
)
def test_the_newton_system_inverts_its_map(monkeypatch, n_points, size, block, batch):
    monkeypatch.setattr(newton, "_NUMBERS_IN_CACHE", 1)  # so that the rows come in several lots
    starts = range(0, n_points - size + 1, block)
    left, right = definite(2, len(starts), batch, size)
    band = to_band(randn(batch, n_points, n_points, seed=1), size - 1)
    band *= block_pattern(band[0, 0], size // block - 1, block)
    matrix = to_dense(band)
    image = matrix.clone()
    for start, one, other in zip(starts, left, right, strict=True):
        clique = slice(start, start + size)
        term = one @ matrix[:, clique, clique] @ other
        image[:, clique, clique] += (term + term.mT) / 2
    image = to_band(image, size - 1)

    cliques, sides = (
        Cliques(size, n_points, block, CPU),
        (left.transpose(0, 1), right.transpose(0, 1)),
    )
    assert (
        relative_error(band + cliques.add_up(sides[0] @ cliques.take(band) @ sides[1]), image)
        < 1e-14
    )
    assert relative_error(NewtonSystem(cliques, *sides).solve(image), band) < 1e-11


@pytest.mark.usefixtures("_each_factorisation")
@pytest.mark.parametrize("fault", [-1, torch.nan])
def test_a_matrix_that_fails_gets_nan_and_spares_the_others(fault):
    left = definite(3, 8, 3)
    right = left * torch.tensor([1, fault, 1])[:, None, None, None]
    system = NewtonSystem(Cliques(3, 10, 1, CPU), left, right)
    twice = system.solve(system.solve(to_band(randn(3, 10, 10), 2)))
    assert twice.isnan().flatten(1).any(1).tolist() == [False, True, False]
