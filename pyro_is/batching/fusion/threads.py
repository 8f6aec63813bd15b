"""The threads of torch's OpenMP pool, which kernels share."""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

import torch

_PROCESS = os.getpid()  # OpenMP's threads do not survive a fork
_RESERVED: ContextVar[int | None] = ContextVar("reserved", default=None)


@cache
def parallel_entry() -> int | None:
    """The entry to torch's own OpenMP. A second pool would compete with its idle, spinning threads."""
    try:
        return ctypes.cast(ctypes.CDLL(torch._C.__file__).GOMP_parallel, ctypes.c_void_p).value
    except (OSError, AttributeError):
        return None


def pool_size() -> int:
    """The threads that a kernel may use."""
    if not parallel_entry() or os.getpid() != _PROCESS:
        return 1
    return _RESERVED.get() or torch.get_num_threads()


@contextmanager
def threads_for_kernels() -> Iterator[None]:
    """Keep torch itself to one thread, and leave the pool to the kernels.

    Torch's rounding depends on its threads, and Markov chains would make other draws of that. Its small
    operations also gain little from them, and lose much where other programs hold the cores.
    """
    count = torch.get_num_threads()
    if count == 1 or pool_size() == 1 or threading.current_thread() is not threading.main_thread():
        yield
        return
    token = _RESERVED.set(count)
    try:
        torch.set_num_threads(1)
        yield
    finally:
        torch.set_num_threads(count)
        _RESERVED.reset(token)
