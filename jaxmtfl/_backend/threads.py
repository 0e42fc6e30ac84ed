"""The host's use of the cores.

NumPy and SciPy each bring a BLAS whose idle threads spin, and slow the other's several times over.
So BLAS is held to one thread during a call, and large products are split.
"""

import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from jaxmtfl._backend.linalg import scipy_linalg

T = TypeVar("T")

_ENTRIES_FOR_A_THREAD = 2**19  # less is not worth waking one

_holding_blas = threading.Lock()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread, unless another call does: only who set a limit can lift it."""
    if not _holding_blas.acquire(blocking=False):
        yield
        return
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _holding_blas.release()


def in_shares(function: Callable[[slice], T], size: int, n_entries: int) -> Sequence[T]:
    """`function` on slices of `range(size)`, side by side if all that work reads many entries."""
    n_shares = min(size, n_entries // _ENTRIES_FOR_A_THREAD)
    # Once the main thread has ended, a pool takes no more work.
    if n_shares < 2 or not threading.main_thread().is_alive():
        return [function(slice(0, size))]
    ends = np.linspace(0, size, min(n_shares, _n_cores()) + 1).round().astype(int)
    first, *others = map(slice, ends[:-1], ends[1:])
    futures = [_pool().submit(contextvars.copy_context().run, function, share) for share in others]
    return [function(first), *(future.result() for future in futures)]


@functools.cache
def _blas() -> ThreadpoolController:
    scipy_linalg()  # its LAPACK, which JAX uses too, has to be loaded to be found
    return ThreadpoolController().select(user_api="blas")


def _n_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="jaxmtfl")
