import numpy as np
import pytest
import torch
from scipy.linalg import expm
from scipy.optimize import minimize
from support import fitted, randn
from torch.testing import assert_close

from torchfda import BandedLowRankCovariance

GRID = torch.linspace(2, 1, 40, dtype=torch.float64).square()


def model_with(factor, grid=None):
    channels = len(factor) if factor.ndim == 3 else None
    model = BandedLowRankCovariance(40, factor.shape[-1], 0, channels=channels, grid=grid).double()
    model.factor.data = factor
    return model.fit_rough(torch.inner(randn(50, factor.shape[-1]), factor))


def textbook_varimax(functions, weights):
    """Maximise the variance of the squared loadings by BFGS, from several starts."""
    count = len(functions)

    def rotated(angles):
        upper = np.triu(angles.reshape(count, count), 1)
        return expm(upper - upper.T) @ functions

    def loss(angles):
        return -np.trace(np.cov(rotated(angles) ** 2, aweights=weights))

    results = [minimize(loss, start, tol=1e-10) for start in randn(3, count**2).numpy()]
    return rotated(min(results, key=lambda result: result.fun).x)


@pytest.mark.parametrize(("rank", "kept"), [(2, 2), (3, 3), (5, 4)])
@pytest.mark.parametrize("units", [None, (1, 1000)])
def test_varimax_agrees_with_a_general_optimiser(rank, kept, units):
    factor = randn(40, rank, seed=rank).cumsum(0)
    if units:
        factor = torch.stack([factor * units[0], randn(40, rank).cumsum(0) * units[1]])
    model = model_with(factor, GRID)
    plain, rotated = (
        model.smooth_components(n_components=kept, rotation=name) for name in (None, "varimax")
    )
    scale = model.channel_scale.repeat_interleave(40).numpy()
    weights = np.tile(-np.gradient(GRID), len(model.channel_scale))
    ours, start = (x.eigenfunctions.flatten(1).numpy() / scale for x in (rotated, plain))
    overlap = abs(ours * weights @ textbook_varimax(start, weights).T)
    assert_close(np.sort(overlap), np.tile(np.eye(kept)[-1], (kept, 1)), atol=1e-4, rtol=0)

    covariance = model.smooth_covariance().numpy() / np.outer(scale, scale)
    variances = np.diag(ours * weights @ covariance @ (ours * weights).T)
    assert_close(rotated.eigenvalues.numpy(), np.sort(variances)[::-1].copy())
    assert_close(
        rotated.explained_variance_ratio.numpy(), variances / (weights @ covariance.diagonal())
    )
    assert (ours.max(1) > -ours.min(1)).all()


def test_varimax_parts_an_even_and_an_odd_function_into_their_two_bumps():
    bump = torch.hann_window(20, dtype=torch.float64)
    left, right = torch.cat([bump, 0 * bump]), torch.cat([0 * bump, bump.flip(0)])
    model = model_with(torch.stack([2 * (left + right), left - right], 1))
    functions = model.smooth_components(rotation="varimax").eigenfunctions
    functions = functions[functions.argmax(1).argsort()]
    assert_close(functions / functions.max(), torch.stack([left, right]))


@pytest.mark.parametrize("rank", [0, 1])
def test_fewer_than_two_components_stay_as_they_are(rank):
    model = fitted(rank=1)[0] if rank else BandedLowRankCovariance(30, 0, 0).fit(randn(9, 30))
    assert_close(model.smooth_components(rotation="varimax"), model.smooth_components())
