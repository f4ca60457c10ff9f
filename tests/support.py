"""Helpers shared by the tests."""

import copy
import functools
import os
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchfda import BandedLowRankCovariance
from torchfda.datasets import simulate

ROOT = Path(__file__).resolve().parents[1]
REAL_DATA = Path(os.environ.get("TORCHFDA_DATA", ROOT.parent / "shared" / "data"))

needs_real_data = pytest.mark.skipif(not REAL_DATA.is_dir(), reason="TORCHFDA_DATA is not set")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


def randn(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(*shape, generator=generator, dtype=torch.float64, device="cpu")


def relative_error(estimate, truth):
    return float((estimate.detach() - truth).norm() / truth.norm())


def band_mask(n_points, bandwidth):
    index = torch.arange(n_points)
    return (index[:, None] - index).abs() <= bandwidth


def random_banded(n_points, bandwidth, seed=0):
    """A dense, positive definite matrix with the given bandwidth."""
    root = (randn(n_points, n_points, seed=seed) * band_mask(n_points, bandwidth)).tril()
    return root @ root.T / (bandwidth + 1) + 0.1 * torch.eye(n_points)


class OneDevice(TorchDispatchMode):
    """Reject, as a GPU would, an operation on tensors from several devices."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        devices = {x.device.type for x in tensors if x.ndim or x.device.type != "cpu"}
        assert len(devices) <= 1 or func is torch.ops.aten.copy_.default, f"{func} mixes {devices}"
        return func(*args, **(kwargs or {}))


@contextmanager
def foreign_default_device():
    """Make every tensor that is created without a device clash with CPU data."""
    with torch.device("meta"), OneDevice():
        yield


def covariance_of(curves):
    return torch.cov(curves.T, correction=0)


def with_gaps(curves, share=0.1, seed=0):
    uniform = torch.special.ndtr(randn(*curves.shape, seed=seed))
    return curves.masked_fill(uniform < share, torch.nan)


@functools.cache
def _fitted(n_points, rank, bandwidth, refine):
    sample = simulate("A", 120, n_points, rank=rank, delta=4 / n_points, noise_variance=0.05)
    model = BandedLowRankCovariance(n_points, rank, bandwidth)
    return model.fit(sample.curves + 3, refine=refine), sample.curves + 3


def fitted(n_points=30, rank=2, bandwidth=3, refine=True):
    """A fitted model of one's own, and its curves."""
    return copy.deepcopy(_fitted(n_points, rank, bandwidth, refine))


@contextmanager
def unchanged(module):
    """Assert that the block leaves the state of `module` as it was."""
    before = copy.deepcopy(module.state_dict())
    yield
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        sizes = [x.numel() for x in tree_leaves(result) if isinstance(x, torch.Tensor)]
        self.size = max([self.size, *sizes])
        return result
