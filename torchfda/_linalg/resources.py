"""What the machine has to give: memory, threads and other processes."""

import ctypes
import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor, distributed

_MAX_BYTES = 8 * 2**30
_WORTH_THREADS = 2**22  # numbers; an operation on so many lasts about a time slice


def within_memory(n_numbers: float) -> bool:
    """Whether so many float64 numbers are within reach."""
    return 8 * n_numbers <= _MAX_BYTES


def check_memory(n_numbers: float, request: str, remedy: str) -> None:
    """Refuse at once a request whose working memory, in float64 numbers, is out of reach."""
    if not within_memory(n_numbers):
        raise MemoryError(f"{request} needs about {8 * n_numbers / 2**30:,.0f} GB. {remedy}")


class _BlasLimit:
    """SciPy's thread count belongs to the process: the first caller sets it, the last resets it."""

    lock = threading.Lock()
    callers = 0
    undo = ExitStack()


@functools.cache
def _thread_pools(api: str) -> ThreadpoolController:
    return ThreadpoolController().select(user_api=api)


@functools.cache
def _set_mkl_threads() -> Callable[[int], int]:
    """MKL's setter for the calling thread. threadpoolctl cannot see the copy inside torch."""
    return getattr(ctypes.CDLL(torch._C.__file__), "MKL_Set_Num_Threads_Local", lambda count: 0)


@contextmanager
def threads_for(n_numbers: int) -> Iterator[None]:
    """Keep work on few numbers to one thread, and SciPy's share of any work, which is small.

    Threads wait for each other after every operation. On a busy machine each wait lasts a time
    slice, which can make a fit twenty times slower. On a quiet one, small operations gain nothing.

    The limits of OpenMP and MKL hold for the calling thread alone. `torch.set_num_threads` would
    also be inherited, for good, by every thread that starts meanwhile.
    """
    with _BlasLimit.lock:
        if _BlasLimit.callers == 0:
            _BlasLimit.undo.enter_context(_thread_pools("blas").limit(limits=1))
        _BlasLimit.callers += 1
    try:
        with ExitStack() as limits:
            if torch.get_num_threads() > 1 and n_numbers < _WORTH_THREADS:
                limits.enter_context(_thread_pools("openmp").limit(limits=1))
                limits.callback(_set_mkl_threads(), _set_mkl_threads()(1))
            yield
    finally:
        with _BlasLimit.lock:
            _BlasLimit.callers -= 1
            if _BlasLimit.callers == 0:
                _BlasLimit.undo.close()


def gathered_shares(rows: Tensor, group: "distributed.ProcessGroup | None" = None) -> list[Tensor]:
    """Gather the rows of each process of `group`, in order. Shares may be unequal or empty."""
    device = "cuda" if distributed.get_backend(group) == "nccl" else "cpu"
    own = torch.tensor([len(rows)], device=device)
    counts = [torch.empty_like(own) for _ in range(distributed.get_world_size(group))]
    distributed.all_gather(counts, own, group)
    lengths = torch.cat(counts).tolist()
    padded = rows.new_zeros(max(lengths), *rows.shape[1:], device=device)
    padded[: len(rows)] = rows.detach()
    parts = [torch.empty_like(padded) for _ in lengths]
    distributed.all_gather(parts, padded, group)
    return [part[:length].to(rows.device) for part, length in zip(parts, lengths, strict=True)]
