"""The types that a `shard_map` asks of the values in a loop."""

import operator
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmtfl._backend.compat import is_in_shard_map

T = TypeVar("T")

_varying: ContextVar[Array | None] = ContextVar("varying", default=None)


@contextmanager
def varying_like(inputs: Any) -> Iterator[None]:
    """Inside a `shard_map`, have every carry and branch vary over the devices as the inputs do.

    JAX refuses a loop that starts from a constant and goes on with each device's own values.
    """
    flag: Any = None
    if is_in_shard_map():
        arrays = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array)]
        flag = reduce(operator.or_, [jnp.zeros_like(a, bool, shape=()) for a in arrays], False)
    token = _varying.set(flag)
    try:
        yield
    finally:
        _varying.reset(token)


def varying(values: T) -> T:
    """The same values, typed as `varying_like` asks."""
    flag = _varying.get()
    return values if flag is None else jax.tree.map(lambda x: jnp.where(flag, x, x), values)
