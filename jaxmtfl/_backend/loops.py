"""Loops and branches that the host runs as Python, and a trace stages as JAX's own."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.dispatch import on_host
from jaxmtfl._backend.varying_axes import varying

T = TypeVar("T")


def loop(unfinished: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`."""
    if not on_host():
        return jax.lax.while_loop(unfinished, lambda s: varying(step(s)), varying(state))
    while unfinished(state):
        state = step(state)
    return state


def repeat(n_steps: Any, step: Callable[[Any, T], T], state: T) -> T:
    """`lax.fori_loop` from 0."""
    return settle(lambda number, state: (step(number, state), xp.array(True)), state, n_steps)


class _Settling(NamedTuple):
    state: Any
    n_steps: Any
    is_changing: Any


def settle(step: Callable[[Any, T], tuple[T, Any]], state: T, max_steps: Any = 2**30) -> T:
    """Run `step(number, state)`, which gives the next state and whether to go on."""

    def advance(last: _Settling) -> _Settling:
        state, is_changing = step(last.n_steps, last.state)
        return _Settling(state, last.n_steps + 1, is_changing)

    first = _Settling(state, xp.int32(0), xp.array(True))
    return loop(lambda last: last.is_changing & (last.n_steps < max_steps), advance, first).state


def scan(
    step: Callable[[T, Any], tuple[T, Any]],
    state: T,
    inputs: Any,
    until: Callable[[T], Any] = lambda _: False,
) -> tuple[T, Any]:
    """`lax.scan`. The host leaves out the rest of the inputs once its state satisfies `until`."""
    if not on_host():
        return jax.lax.scan(lambda s, x: varying(step(s, x)), varying(state), inputs)
    (leaves, structure), outputs = jax.tree.flatten(inputs), []
    for row in zip(*leaves, strict=True):
        state, output = step(state, jax.tree.unflatten(structure, row))
        outputs.append(output)
        if until(state):
            break
    return state, stack(outputs)


def stack(trees: Sequence[T]) -> T:
    """Concrete pytrees as one, with a leading axis on each leaf."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def switch(index: Any, branches: Sequence[Callable[[], T]]) -> T:
    """`lax.switch`."""
    if on_host():
        return branches[int(index)]()
    return jax.lax.switch(index, [partial(lambda f: varying(f()), f) for f in branches])


def branch(condition: Any, on_true: Callable[[], T], on_false: Callable[[], T]) -> T:
    """`lax.cond`."""
    return switch(condition.astype("int32"), [on_false, on_true])


def either(condition: Any, on_true: T, on_false: T) -> T:
    """One of two pytrees of one structure, by one flag."""
    if on_host():
        return on_true if condition else on_false
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), on_true, on_false)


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
        """The largest option."""
        return self.options[-1]

    def apply(self, function: Callable[[int], T]) -> T:
        """`function(size)`. A trace compiles it once for every option."""
        if len(self.options) == 1:
            return function(self.options[0])
        return switch(self.choice, [partial(function, size) for size in self.options])
