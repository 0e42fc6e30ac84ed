"""Several reductions in one pass."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import on_host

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


def reduced(**operands: Sequence[Array]) -> list[Array]:
    """The `sum`, `count`, `max` or `any` of arrays of one shape along their last axis, in order.

    XLA compiles one kernel for all, where each by itself would take three. Not differentiable.
    """
    pairs = [(kind, array) for kind, arrays in operands.items() for array in arrays]
    if on_host():
        return [_IN_NUMPY[kind](array, -1) for kind, array in pairs]

    def combine(first: Sequence[Array], second: Sequence[Array]) -> list[Array]:
        return [_IN_JAX[kind](a, b) for (kind, _), a, b in zip(pairs, first, second, strict=True)]

    arrays = [array.astype("int32") if kind == "count" else array for kind, array in pairs]
    starts = [
        np.array(-np.inf if kind == "max" else 0, a.dtype)
        for (kind, _), a in zip(pairs, arrays, strict=True)
    ]
    return jax.lax.reduce(arrays, starts, combine, [arrays[0].ndim - 1])
