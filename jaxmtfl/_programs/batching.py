"""Batches run member by member on a CPU, and wide on an accelerator.

A vmapped `while_loop` runs every member as long as the slowest, and a vmapped `cond` runs
both branches. Only an accelerator has the width to gain from that.
"""

import itertools
from collections import deque
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from jaxmtfl._programs.arrays import indices_of_largest, on_host, xp
from jaxmtfl._programs.control import Ladder, branch, loop, varying_like
from jaxmtfl._programs.threads import in_shares

T = TypeVar("T")

_ENTRIES_AT_ONCE = 2**16  # in the arrays of the members that the host serves together
_MAX_BEGUN = 6
_wide: ContextVar[bool | None] = ContextVar("wide", default=None)


def runs_wide() -> bool:
    """Whether batches are vectorised rather than looped over."""
    wide = _wide.get()
    return jax.default_backend() != "cpu" if wide is None else wide


def take(batch: T, index: Any) -> T:
    """Some members of a batch."""
    return jax.tree.map(lambda leaf: leaf[index], batch)


def each(function: Callable[..., T], *batches: Any) -> T:
    """Map `function` over the leading axis of its arguments."""
    size = len(jax.tree.leaves(batches)[0])
    if size == 1:
        return take(function(*take(batches, 0)), None)
    if on_host():
        results = [function(*take(batches, index)) for index in range(size)]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *results)
    if runs_wide():
        return jax.vmap(function)(*batches)
    return jax.lax.map(lambda member: function(*member), batches)


def in_pieces(function: Callable[[Any], T], size: int, entries_each: int) -> T:
    """`function(members)` for all `size` members, a few at a time so that little is held."""
    if not on_host():
        return each(lambda index: take(function(index[None]), 0), jnp.arange(size))
    at_once = max(_ENTRIES_AT_ONCE // entries_each, 1)

    def of_share(share: slice) -> list[T]:
        firsts = range(share.start, share.stop, at_once)
        return [function(slice(first, min(first + at_once, share.stop))) for first in firsts]

    pieces = itertools.chain(*in_shares(of_share, size, 4 * size * entries_each))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *pieces)


def overwrite(batch: T, parts: list[tuple[Any, T]]) -> T:
    """On the host, a copy of `batch` with each part at its index."""
    if not parts:
        return batch

    def of_leaf(old: np.ndarray, *new: np.ndarray) -> np.ndarray:
        leaf = np.array(old)
        for (index, _), values in zip(parts, new, strict=True):
            leaf[index] = values
        return leaf

    return jax.tree.map(of_leaf, batch, *(part for _, part in parts))


def update_where(chosen: Array, function: Callable[[Any], T], batch: T) -> T:
    """`batch`, with `function(index)` in place of each chosen member."""
    if on_host():
        return overwrite(batch, [(index, function(index)) for index in np.flatnonzero(chosen)])
    if len(chosen) == 1:  # XLA would hoist the whole update out of a loop, and always run it
        return branch(chosen[0], lambda: each(function, jnp.arange(1)), lambda: batch)
    if runs_wide():
        return _merge(chosen, jax.vmap(function)(jnp.arange(len(chosen))), batch)
    order, n_chosen = indices_of_largest(chosen, len(chosen)), chosen.sum(dtype=jnp.int32)

    def update(state: tuple[Array, T]) -> tuple[Array, T]:
        position, batch = state
        write = partial(jax.lax.dynamic_update_index_in_dim, index=order[position], axis=0)
        return position + 1, jax.tree.map(write, batch, function(order[position]))

    return loop(lambda state: state[0] < n_chosen, update, (jnp.int32(0), batch))[1]


def update_together(chosen: Array, function: Callable[[Any], T], batch: T) -> T:
    """`update_where` for a function of many members, which must leave the others as they are."""
    if not on_host() or chosen.all():
        return function(slice(None))
    index = np.flatnonzero(chosen)
    return overwrite(batch, [(index, function(index))] if len(index) else [])


def update_in_pieces(chosen: Array, function: Callable[[Array], T], batch: T, entries: int) -> T:
    """`update_where` for a function of an array of members, each of which reads some `entries`."""
    if not on_host():
        return update_where(chosen, lambda index: take(function(index[None]), 0), batch)
    index, at_once = xp.flatnonzero(chosen), max(_ENTRIES_AT_ONCE // entries, 1)
    pieces = [index[first : first + at_once] for first in range(0, len(index), at_once)]
    return overwrite(batch, [(members, function(members)) for members in pieces])


def update_by_size(
    chosen: Array,
    wanted: Array,
    ladder: Ladder,
    begin: Callable[[Array, int], Callable[[], T]],
    batch: T,
    serve: Callable[[int], tuple[int, int]],
) -> T:
    """`update_where` with `begin(members, size)()`, at a size that holds what each member wants.

    A trace holds every size of the ladder. On the host, `serve(wanted)` gives the size and how many
    members go together. It begins the next members while the kernel of the last still runs.
    """
    if not on_host():

        def of_member(index: Array) -> T:
            return take(ladder.climb(wanted[index], lambda size: begin(index[None], size)()), 0)

        return update_where(chosen, of_member, batch)
    waiting, begun, parts = xp.flatnonzero(chosen), deque[Any](), []
    waiting = waiting[np.argsort(-wanted[waiting], kind="stable")]
    while len(waiting) or begun:
        if len(waiting) and len(begun) < _MAX_BEGUN:
            size, at_once = serve(ladder.fit(wanted[waiting[0]]))
            members, waiting = waiting[:at_once], waiting[at_once:]
            begun.append((members, begin(members, size)))
        else:
            members, finish = begun.popleft()
            parts.append((members, finish()))
    return overwrite(batch, parts)


def opaque(function: Callable[..., T], *inputs: Any) -> T:
    """`function(*inputs)`, hidden from differentiation, and member by member under a CPU's vmap."""
    if on_host():
        return function(*inputs)
    inputs = jax.lax.stop_gradient(inputs)
    if jax.default_backend() == "cpu":
        return _member_by_member(function, *inputs)
    # With an accelerator present, only the lowering knows where the data lies.
    return jax.lax.platform_dependent(
        *inputs, cpu=partial(_member_by_member, function), default=partial(_traced, function, True)
    )


def captured_tracers(function: Callable[..., Any], *inputs: Any) -> list[Array]:
    """The traced values that `function(*inputs)` reads from elsewhere than its inputs."""
    consts = jax.make_jaxpr(function)(*inputs).consts
    return [value for value in consts if isinstance(value, jax.core.Tracer)]


def _traced(function: Callable[..., T], wide: bool, *inputs: Any) -> T:
    token = _wide.set(wide)
    try:
        with varying_like(inputs):
            return jax.lax.stop_gradient(function(*inputs))
    finally:
        _wide.reset(token)


def _member_by_member(function: Callable[..., T], *inputs: Any) -> T:
    run = jax.jit(partial(_traced, function, False))  # traced once for both uses
    if captured_tracers(run, *inputs):
        return run(*inputs)  # a custom rule cannot batch what a user's function closes over
    return sequential_vmap(run)(*inputs)


def _merge(chosen: Array, new: T, old: T) -> T:
    return jax.tree.map(partial(jax.vmap(jnp.where), chosen), new, old)
