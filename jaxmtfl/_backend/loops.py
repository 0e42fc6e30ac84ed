"""Loops and branches that the host runs as Python, and a trace stages as JAX's own."""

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

from jaxmtfl._backend.arrays import on_host
from jaxmtfl._backend.compat import is_in_shard_map

T = TypeVar("T")

_varying: ContextVar[Array | None] = ContextVar("varying", default=None)


def loop(unfinished: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`."""
    if not on_host():
        return jax.lax.while_loop(unfinished, lambda s: varying(step(s)), varying(state))
    while unfinished(state):
        state = step(state)
    return state


def scan(step: Callable[[T, Any], tuple[T, Any]], state: T, inputs: Any) -> tuple[T, Any]:
    """`lax.scan`."""
    if not on_host():
        return jax.lax.scan(lambda s, x: varying(step(s, x)), varying(state), inputs)
    (leaves, structure), outputs = jax.tree.flatten(inputs), []
    for row in zip(*leaves, strict=True):
        state, output = step(state, jax.tree.unflatten(structure, row))
        outputs.append(output)
    return state, stack(outputs)


def stack(trees: Sequence[T]) -> T:
    """Concrete pytrees as one, with a leading axis on each leaf."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def switch(index: Any, branches: Sequence[Callable[[], T]]) -> T:
    """`lax.switch`."""
    if len(branches) == 1:
        return branches[0]()
    if on_host():
        return branches[int(index)]()
    return jax.lax.switch(index, [partial(lambda f: varying(f()), f) for f in branches])


def branch(condition: Any, on_true: Callable[[], T], on_false: Callable[[], T]) -> T:
    """`lax.cond`."""
    return switch(condition.astype("int32"), [on_false, on_true])


class Size(NamedTuple):
    """A size that depends on the data. The host knows it; a trace takes one of a few `options`."""

    options: tuple[int, ...]
    choice: Any = 0

    @classmethod
    def holding(cls, wanted: Any, options: tuple[int, ...]) -> "Size":
        """The least size that holds `wanted`, or the last option. The host may take any size."""
        if on_host():
            return cls((min(max(int(wanted.max()), 1), options[-1]),))
        if len(options) == 1:
            return cls(options)
        return cls(options, (wanted > np.array(options[:-1], np.int32)).sum(dtype=jnp.int32))

    @property
    def most(self) -> int:
        """The length of the arrays that leave `apply`."""
        return self.options[-1]

    @property
    def value(self) -> Any:
        """The size itself."""
        return self.most if len(self.options) == 1 else jnp.int32(self.options)[self.choice]

    def apply(self, function: Callable[[int], T]) -> T:
        """`function(size)`. A trace holds it for every option, so it should do little."""
        return switch(self.choice, [partial(function, size) for size in self.options])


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
