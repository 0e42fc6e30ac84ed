"""Loops and branches that the host runs as Python, and a trace stages as JAX's own."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmtfl._programs.arrays import on_host

T = TypeVar("T")

_varying: ContextVar[Array | None] = ContextVar("varying", default=None)


def loop(unfinished: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`."""
    if not on_host():
        return jax.lax.while_loop(unfinished, lambda s: varying(step(s)), varying(state))
    while unfinished(state):
        state = step(state)
    return state


def switch(index: Any, branches: Sequence[Callable[[], T]]) -> T:
    """`lax.switch`. The host never compiles a branch that it does not take."""
    if on_host() or len(branches) == 1:
        return branches[int(index) if on_host() else 0]()
    return jax.lax.switch(index, [partial(lambda f: varying(f()), f) for f in branches])


def branch(condition: Any, on_true: Callable[[], T], on_false: Callable[[], T]) -> T:
    """`lax.cond`."""
    return switch(condition.astype("int32"), [on_false, on_true])


class Ladder(NamedTuple):
    """The sizes of working set that a trace compiles. The host uses just the size that it needs."""

    sizes: tuple[int, ...]

    @classmethod
    def of(cls, smallest: int, largest: int, ratio: float, max_rungs: int) -> "Ladder":
        """Sizes that grow by about `ratio`."""
        n_rungs = int(1.4 + math.log(max(largest / smallest, 1), ratio))
        smaller = np.geomspace(smallest, largest, min(n_rungs, max_rungs))[:-1]
        return cls((*(8 * round(size / 8) for size in smaller), largest))

    def fit(self, wanted: Any) -> int:
        """The size that the host takes."""
        return min(max(int(wanted), self.sizes[0]), self.sizes[-1])

    def climb(self, wanted: Any, function: Callable[[int], T]) -> T:
        """`function(size)` at the least size that holds `wanted`, or at the largest."""
        if on_host():
            return function(self.fit(wanted))
        rung = (wanted > np.array(self.sizes[:-1], np.int32)).sum(dtype=jnp.int32)
        return switch(rung, [partial(function, size) for size in self.sizes])


@contextmanager
def varying_like(inputs: Any) -> Iterator[None]:
    """Inside a `shard_map`, have every carry and branch vary over the devices as the inputs do.

    JAX refuses a loop that starts from a constant and goes on with each device's own values.
    """
    flag: Any = None
    if jax.sharding.get_abstract_mesh().manual_axes:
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
