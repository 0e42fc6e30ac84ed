"""One array library: `xp` is NumPy on the host, and `jax.numpy` under a trace.

The functions here are the operations whose best form differs between the two.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmtfl._backend.dispatch import is_traced, on_host

T = TypeVar("T")
_IN_NUMPY: dict[str, Any] = {
    "sum": np.add.reduce,
    "count": partial(np.add.reduce, dtype=np.int32),
    "max": partial(np.maximum.reduce, initial=-np.inf),
    "any": np.logical_or.reduce,
}
_IN_JAX: dict[str, Any] = {
    "sum": jnp.add,
    "count": jnp.add,
    "max": jnp.maximum,
    "any": jnp.logical_or,
}


class _Library:
    def __getattribute__(self, name: str) -> Any:
        return getattr(np if on_host() else jnp, name)


xp: Any = _Library()


def possibly(condition: Array) -> bool:
    """False only if the host sees that no entry holds, so that it can skip harmless work."""
    return not on_host() or bool(condition.any())


def where_true(mask: Array) -> Any:
    """An index that covers the true entries of a vector: on the host, only those."""
    return np.flatnonzero(mask) if on_host() else slice(None)


def put(array: Array, index: Any, values: Any, overwrite: bool = False) -> Array:
    """`array` with `values` at distinct places. The host copies it unless it may `overwrite`."""
    if not on_host():
        return jnp.asarray(array).at[index].set(values, unique_indices=True)
    changed: Any = array if overwrite else np.array(array)
    changed[index] = values
    return changed


def put_along(array: Any, index: Any, values: Array) -> Array:
    """`array` with `values` at `index` along its last axis. The host overwrites it."""
    if not on_host():
        index = index.astype(jnp.uint32)  # which needs no code to wrap it around
        return jnp.put_along_axis(array, index, values, -1, inplace=False, mode="promise_in_bounds")
    np.put_along_axis(array, index, values, -1)
    return array


def along(array: Array, index: Array) -> Array:
    """The entries at `index` along the last axis. The other axes broadcast, from the right."""
    if on_host() and index.size == index.shape[-1]:  # several times faster
        return array.take(index.ravel(), axis=-1)
    index = index.reshape(*[1] * (array.ndim - index.ndim), *index.shape)
    if not on_host():
        return jnp.take_along_axis(array, index.astype(jnp.uint32), -1, mode="promise_in_bounds")
    if array.ndim == 3 and index.shape[:2] == (len(array), 1):  # whose flat index would be large
        return np.stack([own.take(places[0], 1) for own, places in zip(array, index, strict=True)])  # type: ignore[return-value]
    return array.ravel().take(_flat(index, array.shape))


def segment_sums(values: Array, segments: Array) -> Array:
    """At each place of the last axis, the sum of the values whose segment is that place."""
    index = _flat(segments, values.shape)
    return bincount(index.ravel(), values.ravel(), values.size).reshape(values.shape)


def segment_totals(values: Array, segments: Array) -> Array:
    """At each place of the last axis, the sum of the values in its own segment."""
    if not on_host():
        return along(segment_sums(values, segments), segments)
    index = _flat(segments, values.shape)
    return bincount(index.ravel(), values.ravel(), values.size).take(index)


def bincount(index: Array, weights: Array, size: int) -> Any:
    """The sum of the weights at each index below `size`."""
    if on_host():
        return np.bincount(index, weights, size).astype(weights.dtype, copy=False)
    return jnp.zeros(size, weights.dtype).at[index].add(weights)


def padded(array: Array, shape: Sequence[int]) -> Array:
    """`array` in the leading corner of zeros, whose last axes have this shape."""
    added = [new - old for new, old in zip(shape, array.shape[-len(shape) :], strict=True)]
    if not any(added):
        return array
    return xp.pad(array, [(0, 0)] * (array.ndim - len(shape)) + [(0, width) for width in added])


def stack_padded(arrays: Sequence[Any], dtype: Any) -> Any:
    """Arrays of different lengths as one, with zeros after the shorter."""
    shape = max(map(len, arrays)), *arrays[0].shape[1:]
    if not on_host():
        return xp.stack([padded(xp.asarray(array, dtype), shape) for array in arrays])
    stack = np.zeros((len(arrays), *shape), dtype)
    for slot, array in enumerate(arrays):
        stack[slot, : len(array)] = array
    return stack


def constant(values: T) -> T:
    """The values, hidden from differentiation. Under `grad` alone, that makes them concrete."""
    if on_host():
        return values
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, values)


def widened(array: Array) -> Array:
    """On the host float64, which costs little for a few columns. A trace keeps the dtype."""
    return xp.asarray(array, np.float64) if on_host() else array


def contiguous(array: Array) -> Array:
    """The array, laid out in memory by its own axes, even if it is a transpose."""
    return xp.ascontiguousarray(array) if on_host() else jax.lax.optimization_barrier(array)


def top_k(score: Any, k: int) -> Any:
    """The positions of the `k` largest scores along the last axis, the largest first."""
    if on_host():
        top = np.argpartition(-score, k - 1)[..., :k]
        return np.take_along_axis(top, np.argsort(-np.take_along_axis(score, top, -1)), -1)
    # XLA's CPU backend sorts the whole array if it is not float32, or if a later slice of the
    # result is merged into the top-k.
    return jax.lax.optimization_barrier(jax.lax.top_k(score.astype(jnp.float32), k)[1])


def _flat(index: Array, shape: tuple[int, ...]) -> Array:
    """Places along the last axis, as places in the flattened array."""
    rows = xp.arange(math.prod(shape[:-1]), dtype=np.intp if on_host() else index.dtype)
    index = index.reshape(*[1] * (len(shape) - index.ndim), *index.shape)
    return index + (rows * shape[-1]).reshape(*shape[:-1], 1)


def reduced(**operands: Sequence[Array]) -> list[Array]:
    """The `sum`, `count`, `max` or `any` of arrays of one shape along their last axis, in order.

    XLA compiles one kernel for all, where each by itself would take three. It has no derivative.
    """
    pairs = [(kind, array) for kind, arrays in operands.items() for array in arrays]
    if on_host():
        return [_IN_NUMPY[kind](array, -1) for kind, array in pairs]
    if len(pairs) == 1:  # XLA would split it into a tree of kernels, which it does not do to a pair
        ((kind, array),) = pairs
        neutral = jnp.full_like(array, -np.inf if kind == "max" else 0)
        return [_IN_JAX[kind](*reduced(**{kind: [array, neutral]}))]
    kinds = tuple(kind for kind, _ in pairs)
    arrays = [array.astype("int32") if kind == "count" else array for kind, array in pairs]
    starts = [
        np.array(-np.inf if k == "max" else 0, a.dtype) for k, a in zip(kinds, arrays, strict=True)
    ]
    return jax.lax.reduce(constant(arrays), starts, partial(_combine, kinds), [arrays[0].ndim - 1])


def running(kind: Literal["max", "logsumexp"], values: Any, backwards: bool = False) -> Any:
    """The reduction of each prefix of the last axis, or of each suffix."""
    if not on_host():
        scan = jax.lax.cummax if kind == "max" else jax.lax.cumlogsumexp
        return scan(values, values.ndim - 1, backwards)
    combine, step = np.maximum if kind == "max" else np.logaddexp, -1 if backwards else 1
    return combine.accumulate(values[..., ::step], axis=-1)[..., ::step]


def _combine(
    kinds: tuple[str, ...], first: Sequence[Array], second: Sequence[Array]
) -> list[Array]:
    """Not a closure: JAX caches this function, and would keep the operands alive with it."""
    return [_IN_JAX[kind](a, b) for kind, a, b in zip(kinds, first, second, strict=True)]
