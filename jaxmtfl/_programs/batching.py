"""Batches run member by member on a CPU, and wide on an accelerator.

A vmapped `while_loop` runs every member as long as the slowest, and a vmapped `cond` runs
both branches. Only an accelerator has the width to gain from that.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap

from jaxmtfl._numerics import count, indices_of_largest, select

T = TypeVar("T")


def runs_wide() -> bool:
    """Whether batches are vectorised rather than looped over."""
    return jax.default_backend() != "cpu"


def each(function: Callable[..., T], *batches: Any) -> T:
    """Map `function` over the leading axis of its arguments."""
    if len(jax.tree.leaves(batches)[0]) == 1:
        only = function(*jax.tree.map(lambda leaf: leaf[0], batches))
        return jax.tree.map(lambda leaf: leaf[None], only)
    if runs_wide():
        return jax.vmap(function)(*batches)
    return jax.lax.map(lambda member: function(*member), batches)


def update_where(chosen: Array, function: Callable[[Array], T], batch: T) -> T:
    """`batch`, with `function(index)` in place of each chosen member."""
    if len(chosen) == 1:  # XLA would hoist the whole update out of a loop, and always run it
        return jax.lax.cond(chosen[0], lambda: each(function, jnp.arange(1)), lambda: batch)
    if runs_wide():
        return jax.vmap(select)(chosen, jax.vmap(function)(jnp.arange(len(chosen))), batch)
    order = indices_of_largest(chosen, len(chosen))

    def update(position: Array, batch: T) -> T:
        index = order[position]
        write = partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
        return jax.tree.map(write, batch, function(index))

    return jax.lax.fori_loop(jnp.int32(0), count(chosen), update, batch)


def opaque(compute: Callable[[], T]) -> T:
    """Run `compute` hidden from differentiation, and member by member under a CPU's `vmap`."""
    # Tracing first turns all that `compute` closes over, a user's function too, into arguments.
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    jaxpr = traced.jaxpr  # `run` outlives this trace, so it must not hold the constants

    def run(inputs: list[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(jaxpr, inputs)

    inputs = jax.lax.stop_gradient(list(traced.consts))
    outputs = run(inputs) if runs_wide() else sequential_vmap(run)(inputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
