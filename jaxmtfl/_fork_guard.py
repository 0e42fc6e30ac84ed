"""JAX's threads do not survive a fork, so a forked child would wait for them for ever."""

import functools
import os


def require_own_process() -> None:
    """Raise in a process that was forked after an earlier call."""
    if _first_process() != os.getpid():
        raise RuntimeError(
            "This process was forked from one that had used jaxmtfl, and JAX hangs after a fork. "
            "Start workers with multiprocessing.get_context('spawn'), or with joblib."
        )


@functools.cache
def _first_process() -> int:
    return os.getpid()
