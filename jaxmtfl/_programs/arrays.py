"""One array library for the solvers: NumPy while the host drives a call, else `jax.numpy`."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmtfl._programs.buckets import aligned

T = TypeVar("T")

_host_drives = ContextVar("host_drives", default=False)


class _Library:
    def __getattribute__(self, name: str) -> Any:
        return getattr(np if _host_drives.get() else jnp, name)


xp: Any = _Library()


def on_host() -> bool:
    """Whether `xp` is NumPy, and control flow is Python's."""
    return _host_drives.get()


@contextmanager
def driving(from_host: bool) -> Iterator[None]:
    """Choose the library for this thread. Like JAX, NumPy then overflows in silence."""
    token = _host_drives.set(from_host)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _host_drives.reset(token)


def possibly(condition: Array) -> bool:
    """False only if the host sees that no entry holds, so that it can skip harmless work."""
    return not on_host() or bool(condition.any())


def where_true(mask: Array) -> Any:
    """An index that covers the true entries of a vector: on the host, only those."""
    return np.flatnonzero(mask) if on_host() else slice(None)


def put(array: Array, index: Any, values: Any) -> Array:
    """A copy of `array` with `values` at `index`, which names no place twice."""
    if not on_host():
        return jnp.asarray(array).at[index].set(values, unique_indices=True)
    changed: Any = np.array(array)
    changed[index] = values
    return changed


def constant(values: T) -> T:
    """The values, hidden from differentiation."""
    return values if on_host() else jax.lax.stop_gradient(values)


def indices_of_largest(score: Array, k: int) -> Any:
    """The positions of the `k` largest scores along the last axis, in any order."""
    if on_host():
        return np.sort(np.argpartition(-score, k - 1)[..., :k])  # which gather more quickly
    # XLA's CPU backend sorts the whole array if it is not float32, or if a later slice of the
    # result is merged into the top-k.
    return jax.lax.optimization_barrier(jax.lax.top_k(score.astype(jnp.float32), k)[1])


def inner_products(columns: Array) -> Array:
    """The Gram matrices of `(..., n, k)` columns."""
    if on_host():
        shape = (*columns.shape[:-2], columns.shape[-1], columns.shape[-1])
        return np.matmul(columns.mT, columns, out=aligned(shape, columns.dtype))
    # With the transpose made, XLA takes a faster kernel for the product.
    rows = jax.lax.optimization_barrier(columns.mT)
    return rows @ rows.mT
