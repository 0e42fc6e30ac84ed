"""Calls that joblib may send to another process, to run on the CPU in the caller's precision."""

import functools
import multiprocessing
import numbers
import pickle
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax

from jaxmtfl._backend.threads import has_x64


@dataclass
class Job:
    """`function(*arguments)`. Jobs that follow each other should share their function."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    is_wide: bool = field(default_factory=has_x64)

    def run(self) -> Any:
        """Make the call."""
        with jax.enable_x64(self.is_wide):
            return self.function(*self.arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        parts = map(cloudpickle.dumps, (self.function, self.arguments))
        return _unpickled, (*parts, self.is_wide, jax.default_backend() != "cpu")


def read_n_jobs(n_jobs: Any) -> int:
    """The number of workers, as joblib takes it."""
    if not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise ValueError(
            f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}."
        )
    return int(n_jobs)


def _unpickled(function: bytes, arguments: bytes, is_wide: bool, has_accelerator: bool) -> Job:
    """In the caller's precision, or a new worker would narrow the arrays as it reads them."""
    if has_accelerator and multiprocessing.parent_process():  # each would take most of its memory
        jax.config.update("jax_platforms", "cpu")
    with jax.enable_x64(is_wide):
        return Job(_function(function, is_wide), pickle.loads(arguments), is_wide)


@functools.lru_cache(maxsize=1)
def _function(pickled: bytes, is_wide: bool) -> Callable[..., Any]:
    """Once for each worker, as JAX compiles again for a new copy of a function."""
    return pickle.loads(pickled)
