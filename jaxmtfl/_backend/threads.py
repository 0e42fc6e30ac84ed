"""The host's use of the cores.

NumPy and SciPy each bring a BLAS whose idle threads spin, and slow the other's several times over.
So BLAS is held to one thread during a call, and large products are split.
"""

import contextvars
import functools
import os
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager
from typing import TypeVar

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

_ENTRIES_FOR_A_THREAD = 2**19  # less is not worth waking one
_WORKER = "jaxmtfl"

_holding_blas = threading.Lock()
_limits: contextvars.ContextVar[ExitStack | None] = contextvars.ContextVar("limits", default=None)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread, unless another call does: only who set a limit can lift it."""
    if not _holding_blas.acquire(blocking=False):
        yield
        return
    with ExitStack() as limits:
        limits.callback(_holding_blas.release)
        limits.callback(_limits.reset, _limits.set(limits))
        hold_loaded_blas()
        yield


def hold_loaded_blas() -> None:
    """If this call holds BLAS, hold SciPy's too once that has been imported."""
    if (limits := _limits.get()) is not None:
        limits.enter_context(_blas("scipy.linalg" in sys.modules).limit(limits=1))


def in_shares(function: Callable[[slice], T], size: int, n_entries: int) -> Sequence[T]:
    """`function` on slices of `range(size)`, side by side if all that work reads many entries."""
    n_shares = min(size, n_entries // _ENTRIES_FOR_A_THREAD)
    # Once the main thread has ended, a pool takes no more work.
    can_submit = threading.main_thread().is_alive()
    # Workers that waited for the pool could fill it, and then wait for ever.
    is_worker = threading.current_thread().name.startswith(_WORKER)
    if n_shares < 2 or is_worker or not can_submit:
        return [function(slice(0, size))]
    ends = np.linspace(0, size, min(n_shares, _n_cores()) + 1).round().astype(int)
    first, *others = map(slice, ends[:-1], ends[1:])
    futures = [_pool().submit(as_the_caller(functools.partial(function, s))) for s in others]
    return [function(first), *(future.result() for future in futures)]


def in_threads(
    jobs: Sequence[Callable[[], T]], n_threads: int
) -> Generator[tuple[int, T], None, None]:
    """Each job's number and result, as it ends.

    An error or Ctrl-C waits for those that have begun, as the interpreter would abort if it ended
    with a thread inside XLA.
    """
    if n_threads == 1:
        yield from enumerate(job() for job in jobs)
        return
    pool = ThreadPoolExecutor(n_threads)
    try:
        numbers = {pool.submit(as_the_caller(job)): at for at, job in enumerate(jobs)}
        yield from ((numbers.pop(done), done.result()) for done in as_completed(numbers))
    finally:
        pool.shutdown(cancel_futures=True)


def as_the_caller(job: Callable[[], T]) -> Callable[[], T]:
    """A job for another thread, with this one's context, precision and limit on BLAS."""
    context, is_wide = contextvars.copy_context(), has_x64()

    def run() -> T:
        with jax.enable_x64(is_wide), ExitStack() as limits:
            if context.get(_limits) is not None:  # with OpenMP, a limit holds for one thread
                limits.enter_context(_blas("scipy.linalg" in sys.modules).limit(limits=1))
            return context.run(job)

    return run


def has_x64() -> bool:
    """Whether JAX allows 64-bit types, which it decides for each thread."""
    return bool(jax.numpy.result_type(float) == np.float64)


@functools.cache
def _blas(has_scipy: bool) -> ThreadpoolController:
    """A controller finds only the libraries that are loaded when it is made."""
    return ThreadpoolController().select(user_api="blas")


def _n_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix=_WORKER)
