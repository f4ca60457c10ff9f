"""Helpers shared by the tests."""

import copy
import functools
import os
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
from torch.overrides import TorchFunctionMode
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


MPS = torch.device("mps", 0)
# What torch's `native_functions.yaml` gives no MPS kernel in 2.6 or in 2.13.
NOT_ON_MPS = {"take", "_linalg_eigh", "linalg_cholesky_ex", "cholesky_inverse"}
_TAKE_CPU_INDICES = {"index", "index_put", "index_put_", "_index_put_impl_"}


def _on_mps(tensor):
    return getattr(tensor.untyped_storage(), "on_mps", False)


def _placed(tensor, on_mps):
    if on_mps and tensor.dtype == torch.float64:
        raise TypeError("MPS has no float64.")
    tensor.untyped_storage().on_mps = on_mps
    return tensor


class _MpsKernels(TorchDispatchMode):
    """Mark the results of marked tensors, and refuse what MPS would."""

    paused = False

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, result = func.overloadpacket.__name__, func(*args, **(kwargs or {}))
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        if self.paused or not any(map(_on_mps, tensors)):
            return result
        if name in NOT_ON_MPS:
            raise NotImplementedError(f"MPS has no kernel for {name}.")
        if name == "copy_":
            if torch.float64 in (args[0].dtype, args[1].dtype):
                raise TypeError("MPS has no float64: cast on the CPU.")
            return result
        if name in _TAKE_CPU_INDICES:
            tensors = [args[0], *(x for x in args[2:] if isinstance(x, torch.Tensor))]
            assert _on_mps(args[0]), f"{name} of a CPU tensor by indices on MPS"
        # A backward pass makes tensors where `_MpsPlacement` cannot see them.
        is_forward = torch._C._current_graph_task_id() == -1
        if is_forward:
            assert all(_on_mps(x) or x.ndim == 0 for x in tensors), f"{name} mixes MPS and the CPU"
        for tensor in tree_leaves(result):
            if isinstance(tensor, torch.Tensor) and (is_forward or tensor.dtype != torch.float64):
                _placed(tensor, True)
        return result


class _MpsPlacement(TorchFunctionMode):
    """Report marked tensors as being on MPS, and mark those that are made or moved there."""

    def __init__(self, kernels):
        super().__init__()
        self.kernels = kernels

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), func.__name__
        source = args[0] if args and isinstance(args[0], torch.Tensor) else None
        there = source is not None and _on_mps(source)
        if there and name == "__get__":
            answers = {"device": MPS, "is_cpu": False, "is_mps": True}
            return answers.get(func.__self__.__name__, func(*args))
        if there and name in ("numpy", "__array__"):
            raise TypeError("A tensor on MPS cannot be converted to NumPy.")
        if there and name == "__deepcopy__":
            return self._made(True, lambda: func(*args))
        if name in ("to", "cpu"):
            device, dtype = "cpu", None
            if name == "to":
                copy = kwargs.pop("copy", False)
                device, dtype, *_ = torch._C._nn._parse_to(*args[1:], **kwargs)
                if len(args) > 1 and isinstance(args[1], torch.Tensor) and _on_mps(args[1]):
                    device = MPS
                kwargs["copy"] = copy
            to_mps = there if device is None else torch.device(device).type == "mps"
            if to_mps == there:
                device = None if there else device
                return source.to(device, dtype, copy=kwargs.get("copy", False))
            if torch.float64 in (source.dtype, dtype):
                raise TypeError("MPS has no float64: cast on the CPU.")
            return self._made(to_mps, lambda: source.to(dtype=dtype, copy=True))
        device = kwargs.get("device")
        if name != "_parse_to" and (device is not None or (there and name == "new_tensor")):
            to_mps = device is None or torch.device(device).type == "mps"
            if to_mps or there:
                kwargs["device"] = "cpu" if to_mps else device
                return self._made(to_mps, lambda: func(*args, **kwargs).clone())
        return func(*args, **kwargs)

    def _made(self, on_mps, make):
        self.kernels.paused = True
        try:
            return _placed(make(), on_mps)
        finally:
            self.kernels.paused = False


@contextmanager
def imitated_mps():
    """Let `device="mps"` and `.to("mps")` work on the CPU, with the limits of that device.

    Inside the block such tensors have real values and report that device. They refuse float64,
    NumPy, mixing with CPU tensors and the operators in `NOT_ON_MPS`. A backward pass is checked
    for those operators only. After the block they are ordinary CPU tensors.
    """
    with _MpsKernels() as kernels, _MpsPlacement(kernels):
        yield
