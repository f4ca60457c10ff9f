"""The arithmetic of the interior point, against plain dense algebra."""

import pytest
import torch
from support import randn, relative_error

from torchfda._linalg.band import block_pattern, to_band, to_dense
from torchfda._linalg.projection import newton
from torchfda._linalg.projection.cliques import Cliques, inverse, is_definite, product
from torchfda._linalg.projection.newton import IndexTables, NewtonSystem

CPU = torch.device("cpu")


def batch_last(matrices):
    return matrices.movedim((-2, -1), (0, 1)).contiguous()


def definite(*shape, seed=0):
    root = randn(*shape, shape[-1], seed=seed)
    return root @ root.mT + 0.1 * torch.eye(shape[-1])


@pytest.mark.parametrize("size", [2, 5, 12])
def test_arithmetic_with_the_batch_last(size):
    first, second = definite(40, size), randn(40, size, size, seed=1)
    found = product(batch_last(first), batch_last(second))
    torch.testing.assert_close(found, batch_last(first @ second))
    torch.testing.assert_close(inverse(batch_last(first)), batch_last(first.inverse()))
    least = torch.linalg.eigvalsh(first)[:, 0]
    shift = least.quantile(0.5)
    assert torch.equal(is_definite(batch_last(first - shift * torch.eye(size))), least > shift)


@pytest.mark.parametrize(
    ("n_points", "size", "block", "batch"),
    [(3, 2, 1, 1), (131, 2, 1, 1), (30, 4, 1, 32), (17, 9, 1, 20), (41, 17, 1, 2), (27, 6, 3, 25)],
)
def test_the_newton_system_inverts_its_map(monkeypatch, n_points, size, block, batch):
    monkeypatch.setattr(newton, "_NUMBERS_IN_CACHE", 1)  # so that the strips come in several lots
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
    band, image = band.permute(1, 2, 0), to_band(image, size - 1).permute(1, 2, 0)

    cliques, sides = Cliques(size, n_points, block, CPU), (batch_last(left), batch_last(right))
    terms = product(sides[0], product(cliques.take(band), sides[1]))
    assert relative_error(band + cliques.add_up(terms), image) < 1e-14
    torch.testing.assert_close(cliques.norm(band), matrix.norm(dim=(1, 2)))
    system = NewtonSystem(IndexTables(size, n_points, block, batch, CPU), *sides)
    assert not system.failed.any()
    assert relative_error(system.solve(image), band) < 1e-11


def test_the_newton_system_marks_the_matrices_that_fail():
    left = batch_last(definite(8, 3, 3))
    right = left * torch.tensor([1, -1, 1])
    assert NewtonSystem(IndexTables(3, 10, 1, 3, CPU), left, right).failed.tolist() == [0, 1, 0]
