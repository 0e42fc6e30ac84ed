"""The host's use of the cores.

NumPy and SciPy each bring a BLAS whose idle threads spin. Beside XLA's threads that makes a fit
several times slower, so BLAS is held to one thread during a call, and large products are split.
"""

import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import ModuleType
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

_ENTRIES_FOR_A_THREAD = 2**19  # less is not worth waking one

_lock = threading.Lock()
_limits: list[Any] = []  # one for each call under way; the first restores the user's setting


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread until the last call that asked for it has ended."""
    with _lock:
        _limits.append(None if _limits else _blas().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            last = _limits.pop()
            if last is not None:
                last.restore_original_limits()


def in_shares(function: Callable[[slice], T], size: int, n_entries: int) -> Sequence[T]:
    """`function` on slices of `range(size)`, side by side if all that work reads many entries."""
    n_shares = min(_n_cores(), size, n_entries // _ENTRIES_FOR_A_THREAD)
    if n_shares < 2:
        return [function(slice(0, size))]
    ends = np.linspace(0, size, n_shares + 1).round().astype(int)
    first, *others = map(slice, ends[:-1], ends[1:])
    futures = [_pool().submit(contextvars.copy_context().run, function, share) for share in others]
    return [function(first), *(future.result() for future in futures)]


@functools.cache
def linalg() -> ModuleType:
    """`scipy.linalg`, which is slow to import."""
    import scipy.linalg

    return scipy.linalg


@functools.cache
def _blas() -> ThreadpoolController:
    linalg()  # its LAPACK, which JAX uses too, has to be loaded to be found
    return ThreadpoolController().select(user_api="blas")


def _n_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="jaxmtfl")
