"""Which of torch's tools is at work on a tensor, or on this call."""

import sys

import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel


def is_plain(values: Tensor) -> bool:
    """Whether `values` is an ordinary tensor, not a fake tensor or a shard."""
    return type(values) is Tensor


def is_shared(values: Tensor) -> bool:
    """Whether `share_memory` was called. torch says so of every CUDA tensor."""
    return values.is_cpu and is_plain(values.data) and values.is_shared()


def is_sharded(values: Tensor) -> bool:
    """Whether other processes hold parts of `values`."""
    return hasattr(values, "full_tensor")


def is_traced() -> bool:
    """Whether a graph is being recorded, which must serve other values too."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def is_transformed() -> bool:
    """Whether a transform of `torch.func`, such as `vmap`, is running."""
    return torch._C._are_functorch_transforms_active()


def exporting_to_onnx() -> bool:
    """Whether that graph is for ONNX, which has no factorisations."""
    if torch.compiler.is_dynamo_compiling():
        return False
    return "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


def is_recomputing() -> bool:
    """Whether activation checkpointing is repeating a forward pass within the backward pass."""
    return torch._C._current_graph_task_id() != -1


def data_parallel_group() -> "torch.distributed.ProcessGroup | None":
    """The processes of the `DistributedDataParallel` whose forward pass is running, if any."""
    wrapper = DistributedDataParallel._get_active_ddp_module()
    return None if wrapper is None else wrapper.process_group
