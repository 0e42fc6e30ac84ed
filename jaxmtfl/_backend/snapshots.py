"""A user's function as it is now, with all that it reads from outside itself.

`jit` knows a function by its identity, so it would go on using the values that a closure, a global
or an attribute had at the first call. A snapshot is known by its trace as well.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
from jax.tree_util import Partial

from jaxmtfl._backend import compat
from jaxmtfl._backend.dispatch import is_staging, is_traced, program, traceable

T = TypeVar("T")


@dataclass(frozen=True)
class _Snapshot:
    identity: Hashable
    fingerprint: Hashable = field(hash=False, repr=False)
    function: Callable[..., Any] = field(compare=False)
    is_pure: bool = field(compare=False)  # it closes over no traced value
    shapes: Any = field(compare=False)  # of its inputs, if we differentiate it

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)


def snapshot(function: Partial, *inputs: Any) -> Partial:
    """`function`, for which a program is reused only while its trace on `inputs` is the same."""
    found = compat.trace(_call, function, *inputs)
    if found.has_custom_derivatives and is_traced((function, inputs)):  # their rules may be used
        found = found._replace(fingerprint=object())
    return _with_trace(function, found, None)


def run_afresh(function: Partial, *inputs: Any) -> Any:
    """`function(*inputs)` as a program of its snapshot, or as a part of the caller's own."""
    return _call(function, *inputs) if is_staging() else _run(snapshot(function, *inputs), *inputs)


def smooth_snapshot(function: Partial, *shapes: Any) -> Partial:
    """`snapshot` of a loss or prox, which we differentiate in its first input."""
    found = compat.trace(_call, function, *shapes)
    _refuse_derivatives(found.tracers)
    if found.has_custom_derivatives:
        slope = compat.trace(jax.grad(lambda *inputs: _call(*inputs).sum(), 1), function, *shapes)
        found = found._replace(fingerprint=(found.fingerprint, slope.fingerprint))
    return _with_trace(function, found, shapes)


def renewed(values: T) -> T:
    """With each `smooth_snapshot` taken again, for a rule that JAX may trace much later."""

    def renew(leaf: Any) -> Any:
        if not (_is_snapshot(leaf) and leaf.func.is_pure):
            return leaf
        function = Partial(leaf.func.function, *leaf.args, **leaf.keywords)
        return smooth_snapshot(function, *leaf.func.shapes)

    return jax.tree.map(renew, values, is_leaf=_is_snapshot)


def closes_over_tracers(values: Any) -> bool:
    """Whether any snapshot among the values does, so that only a program can call it."""
    leaves = jax.tree.leaves(values, is_leaf=_is_snapshot)
    return any(_is_snapshot(leaf) and not leaf.func.is_pure for leaf in leaves)


def _apply(function: Partial, *inputs: Any) -> Any:
    return function(*inputs)


_call, _run = traceable(_apply), program(_apply)


def _with_trace(function: Partial, found: compat.Trace, shapes: Any) -> Partial:
    identity: Hashable = function.func
    try:
        hash(identity)
    except TypeError:
        identity = id(identity)
    taken = _Snapshot(identity, found.fingerprint, function.func, not found.tracers, shapes)
    return Partial(taken, *function.args, **function.keywords)


def _is_snapshot(node: Any) -> bool:
    return isinstance(node, Partial) and isinstance(node.func, _Snapshot)


@jax.custom_jvp
def _refuse_derivatives(values: list[jax.Array]) -> list[jax.Array]:
    """For what a user's function closes over, whose derivative would be 0 without a word."""
    return values


@_refuse_derivatives.defjvp
def _refuse(primals: tuple, tangents: tuple) -> tuple:
    raise ValueError(
        "The loss or prox closes over a value that is being differentiated. Bind it with "
        "functools.partial, or hide it with jax.lax.stop_gradient."
    )
