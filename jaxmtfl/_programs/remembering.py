"""Sparing a run of host-driven calls on the same data the work that they have in common."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import jax

from jaxmtfl._programs.arrays import on_host

T = TypeVar("T")

_MAX_ENTRIES = 12
_entries: ContextVar[dict[Hashable, Any] | None] = ContextVar("entries", default=None)


@contextmanager
def remembering() -> Iterator[None]:
    """Let `remembered` keep its latest results until the block ends."""
    token = _entries.set({})
    try:
        yield
    finally:
        _entries.reset(token)


def remembered(compute: Callable[[], T], arrays: Any, settings: Callable[[], Hashable]) -> T:
    """`compute()`, which depends only on the `settings()` and on arrays that never change."""
    entries = _entries.get()
    if entries is None or not on_host():
        return compute()
    places = [(leaf.ctypes.data, leaf.shape, leaf.strides) for leaf in jax.tree.leaves(arrays)]
    key = *places, settings()
    # An entry holds its arrays, so that no others can take their addresses.
    entries[key] = entries.pop(key, None) or (compute(), arrays)
    if len(entries) > _MAX_ENTRIES:
        del entries[next(iter(entries))]
    return entries[key][0]
