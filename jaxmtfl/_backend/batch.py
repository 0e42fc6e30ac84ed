"""Work on the members of a batch, such as the tasks.

A function of members is written for arrays of shape `(..., k)`. The host gives it many members on
a leading axis, and they advance in lockstep, which spreads Python's cost over them. A trace gives
it one member and no such axis: in turn on a CPU, where a vmapped loop would wait for its slowest
member and a vmapped branch would run both sides, and vmapped on an accelerator.
"""

from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import put
from jaxmtfl._backend.compat import captured_tracers, sequential_vmap
from jaxmtfl._backend.dispatch import on_host
from jaxmtfl._backend.loops import branch, loop, stack
from jaxmtfl._backend.varying_axes import varying_like

T = TypeVar("T")

_ENTRIES_AT_ONCE = 2**18  # read by the members that are in lockstep, which the cache should hold
_wide: ContextVar[bool | None] = ContextVar("wide", default=None)


def runs_wide() -> bool:
    """Whether a trace vmaps over members."""
    wide = _wide.get()
    return jax.default_backend() != "cpu" if wide is None else wide


def take(batch: T, index: Any) -> T:
    """Some members of a batch."""
    return jax.tree.map(lambda leaf: leaf[index], batch)


def each(function: Callable[..., T], *batches: Any) -> T:
    """Map a function of one member over the leading axis of its arguments."""
    size = len(jax.tree.leaves(batches)[0])
    if size == 1:
        return take(function(*take(batches, 0)), None)
    if on_host():
        return stack([function(*take(batches, index)) for index in range(size)])
    if runs_wide():
        return jax.vmap(function)(*batches)
    return jax.lax.map(lambda member: function(*member), batches)


def in_batches(function: Callable[[Any], T], members: Any, most: int) -> T:
    """`each` for large members, of which a trace vmaps over no more than so many at once."""
    if on_host():
        return stack(list(map(function, members)))
    # A last, smaller batch would be compiled by itself, so the batch size divides the count.
    size = max(size for size in range(1, most + 1) if len(members) % size == 0)
    return jax.lax.map(function, members, batch_size=size)


def update_where(chosen: Array, function: Callable[[Any], T], batch: T, entries: Any) -> T:
    """`batch`, with `function(members)` in place of the chosen, of which each reads `entries`."""
    if on_host():
        batch = jax.tree.map(np.array, batch) if chosen.any() else batch
        for members in _in_lockstep(chosen, entries):
            _write(batch, members, function(members))
        return batch
    if len(chosen) == 1:  # XLA would hoist the whole update out of a loop, and always run it
        return branch(chosen[0], lambda: take(function(jnp.uint32(0)), None), lambda: batch)
    if runs_wide():
        updated = jax.vmap(function)(jnp.arange(len(chosen)))
        return jax.tree.map(partial(jax.vmap(jnp.where), chosen), updated, batch)

    def update(state: tuple[Array, T]) -> tuple[Array, T]:
        waiting, batch = state
        member = jax.lax.argmax(waiting, 0, jnp.uint32)  # unsigned, so no code wraps it around
        write = partial(jax.lax.dynamic_update_index_in_dim, index=member, axis=0)
        return write(waiting, False), jax.tree.map(write, batch, function(member))

    return loop(lambda state: state[0].any(), update, (chosen, batch))[1]


def update_together(chosen: Array, function: Callable[[Any], Array], batch: Array) -> Array:
    """`update_where` for one product over many members, which gives the others as they were."""
    if not on_host():
        return branch(chosen.any(), lambda: function(slice(None)), lambda: batch)
    if chosen.all():
        return function(slice(None))
    members = np.flatnonzero(chosen)
    return put(batch, members, function(members)) if len(members) else batch


def loop_each(unfinished: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """`loop` for members. In lockstep, those that have finished keep their state."""
    if not on_host():
        return loop(unfinished, step, state)
    while (running := unfinished(state)).any():
        before, state = state, step(state)
        if not running.all():
            finished = np.flatnonzero(~running)
            _write(state, finished, take(before, finished))
    return state


def as_members(one: T) -> T:
    """One member's values in the form that a function of members takes."""
    return take(one, None) if on_host() else one


def for_any(condition: Array) -> Array:
    """One flag for `branch`: whether the condition holds for any member that is at hand."""
    return condition.any() if on_host() else condition


def pick(array: Array, index: Array) -> Array:
    """Each member's own entries or rows of an array. A single index out of range picks any."""
    if on_host():
        return array[_own(array, index)]
    if index.ndim == 0:
        return jax.lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def pick_all(arrays: T, index: Array | None) -> T:
    """`pick` from each of some arrays of one shape and dtype, or all entries for no index."""
    if index is None or on_host():
        return arrays if index is None else jax.tree.map(lambda each: pick(each, index), arrays)
    leaves, structure = jax.tree.flatten(arrays)  # XLA would compile a gather for each
    return jax.tree.unflatten(structure, pick(jnp.stack(leaves, axis=-1), index).T)


def place(array: Any, index: Array, values: Array, overwrite: bool = False) -> Array:
    """`array`, such that `pick` gives `values`. The host copies it unless it may `overwrite`."""
    if on_host():
        array = array if overwrite else np.array(array)
        array[_own(array, index)] = values
        return array
    if index.ndim == 0:
        write = partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)
        return write(array, values, index, 0)
    return array.at[index].set(
        values, unique_indices=True, mode="promise_in_bounds", wrap_negative_indices=False
    )


def nondifferentiable(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, hidden from differentiation, and run member by member under a CPU's vmap."""
    return function if on_host() else partial(_without_derivatives, function)


def _without_derivatives(function: Callable[..., T], *inputs: Any) -> T:
    inputs = jax.lax.stop_gradient(inputs)
    if jax.default_backend() == "cpu":
        return _member_by_member(function, *inputs)
    # With an accelerator present, only the lowering knows where the data lies.
    return jax.lax.platform_dependent(
        *inputs, cpu=partial(_member_by_member, function), default=partial(_traced, function, True)
    )


def _in_lockstep(chosen: Any, entries: Any) -> Iterator[np.ndarray]:
    """The chosen members, in groups that the cache can hold. Those of like size go together."""
    waiting, entries = np.flatnonzero(chosen), np.broadcast_to(entries, chosen.shape)
    waiting = waiting[np.argsort(-entries[waiting])]
    while len(waiting):
        at_once = max(_ENTRIES_AT_ONCE // max(int(entries[waiting[0]]), 1), 1)
        yield waiting[:at_once]
        waiting = waiting[at_once:]


def _write(batch: Any, members: np.ndarray, values: Any) -> None:
    for leaf, own in zip(jax.tree.leaves(batch), jax.tree.leaves(values), strict=True):
        leaf[members] = own


def _own(array: Array, index: Array) -> tuple[Any, Any]:
    members = np.arange(len(index))
    return (members, index % array.shape[1]) if index.ndim == 1 else (members[:, None], index)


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
