"""Sparing a run of host-driven calls on the same data the work that they have in common."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import jax

from jaxmtfl._programs.arrays import on_host

T = TypeVar("T")

_MAX_ENTRIES = 12
_MAX_KEPT_SIZE = 2**21
_kept: WeakKeyDictionary[Any, dict[Hashable, Any]] = WeakKeyDictionary()
_entries: ContextVar[dict[Hashable, Any] | None] = ContextVar("entries", default=None)


@contextmanager
def remembering() -> Iterator[None]:
    """Let `remembered` keep its latest results until the block ends."""
    token = _entries.set({})
    try:
        yield
    finally:
        _entries.reset(token)


@contextmanager
def remembering_with(owner: Any) -> Iterator[None]:
    """`remembering` for as long as a pytree lives, if its arrays are small and cannot change."""
    leaves, entries = jax.tree.leaves(owner), _entries.get()
    is_fixed = entries is None and all(isinstance(leaf, jax.Array) for leaf in leaves)
    if is_fixed and sum(leaf.size for leaf in leaves) <= _MAX_KEPT_SIZE:
        entries = _kept.setdefault(owner, {})
    token = _entries.set(entries)
    try:
        yield
    finally:
        _entries.reset(token)


def remembered(compute: Callable[[], T], arrays: Any, settings: Callable[[], Any]) -> T:
    """`compute()`, which depends only on the `settings()` and on arrays that never change."""
    entries = _entries.get()
    if entries is None or not on_host():
        return compute()
    places = [(leaf.ctypes.data, leaf.shape, leaf.strides) for leaf in jax.tree.leaves(arrays)]
    key = *places, settings()
    # An entry holds its arrays, so that no others can take their addresses.
    entries[key] = entry = entries.pop(key, None) or (compute(), arrays)
    for oldest in list(entries)[:-_MAX_ENTRIES]:
        entries.pop(oldest, None)  # another thread may have been first
    return entry[0]
