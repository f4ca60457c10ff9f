"""Keeping small work on one thread.

Threads wait for each other after every operation. On a busy machine each wait lasts a time slice,
which can make a fit twenty times slower. On a quiet one, small operations gain nothing from them.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from threadpoolctl import ThreadpoolController

_WORTH_THREADS = 2**22  # numbers; an operation on so many lasts about a time slice


class _Callers:
    """The settings are those of the process, so the first caller notes them for all."""

    lock = threading.Lock()
    count = 0
    torch_threads = 1
    blas_limit: Any = None


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def threads_for(n_numbers: int) -> Iterator[None]:
    """For work on about so many numbers. SciPy's share of it is always in small blocks."""
    with _Callers.lock:
        if _Callers.count == 0:
            _Callers.torch_threads = torch.get_num_threads()
            _Callers.blas_limit = _blas().limit(limits=1)
        _Callers.count += 1
        threads = max(torch.get_num_threads(), _Callers.torch_threads)
    narrowed = threads > 1 and n_numbers < _WORTH_THREADS
    try:
        if narrowed:
            torch.set_num_threads(1)
        yield
    finally:
        with _Callers.lock:
            _Callers.count -= 1
            if _Callers.count == 0:
                _Callers.blas_limit.restore_original_limits()
            if narrowed:
                torch.set_num_threads(threads)
