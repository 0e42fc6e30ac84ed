"""Working in NumPy where the values are at hand, as each eager JAX operation compiles."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")

with jax.ensure_compile_time_eval():  # the import itself may happen under a transformation
    _UNTRANSFORMED = get_opaque_trace_state()


def is_eager() -> bool:
    """Whether no JAX transformation encloses this call."""
    return bool(get_opaque_trace_state() == _UNTRANSFORMED)


def is_on_host(values: Any) -> bool:
    """Whether NumPy can read every leaf where it lies."""
    return all(map(_is_on_host, jax.tree.leaves(values)))


def namespace(*values: Any) -> Any:
    """`numpy` if it can read all the values, else `jax.numpy`."""
    return np if is_on_host(values) else jnp


def to_host(values: T) -> T:
    """NumPy views of the leaves if all are on the host; otherwise the values as they are."""
    return jax.tree.map(np.asarray, values) if is_on_host(values) else values


def to_device(values: T) -> T:
    """JAX arrays in place of NumPy's. Nothing is compiled, and memory may be shared."""
    leaves, structure = jax.tree.flatten(values)
    moved = iter(jax.device_put([leaf for leaf in leaves if not isinstance(leaf, jax.Array)]))
    return jax.tree.unflatten(
        structure, (leaf if isinstance(leaf, jax.Array) else next(moved) for leaf in leaves)
    )


def _is_on_host(leaf: Any) -> bool:
    if isinstance(leaf, jax.core.Tracer):
        return False
    if not isinstance(leaf, jax.Array):
        return True
    devices: Any = leaf.sharding.device_set
    return len(devices) == 1 and next(iter(devices)).platform == "cpu"
