"""Every use of a JAX interface that its compatibility policy does not cover.

Each is looked up at its first use, never at import. If a later JAX lacks one, there is a slower
route, or an error that names the versions that work. `tests/test_compat.py` holds what we assume.
"""

import functools
import hashlib
import importlib
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import jax
import numpy as np

T = TypeVar("T")

OLDEST_JAX, NEWEST_JAX = "0.10.0", "0.12.2"

_SIGNS_OF_CHANGE = AssertionError, AttributeError, ImportError, LookupError, TypeError
_CUSTOM_DERIVATIVES = {"custom_jvp_call": "jvp_jaxpr_fun", "custom_vjp_call": "bwd"}  # their rules

_descriptions: WeakKeyDictionary[Any, Hashable] = WeakKeyDictionary()


def is_tracer(value: Any) -> bool:
    """Whether a value stands for an array inside a transformation."""
    return isinstance(value, _find("jax.core.Tracer"))


def is_symbolic_zero(tangent: Any) -> bool:
    """Whether a `custom_jvp` rule was told that this input does not vary."""
    return isinstance(tangent, _find("jax.custom_derivatives.SymbolicZero"))


def trace_state() -> Any:
    """A value that is equal for two calls if the same transformations enclose them."""
    return _find("jax.extend.core.get_opaque_trace_state")()


def outside_transformations() -> AbstractContextManager[Any]:
    """Run JAX operations as if no transformation enclosed them."""
    return _find("jax.core.eval_context")()


@functools.cache
def untransformed_state() -> Any:
    """The `trace_state` outside all transformations."""
    with _relying_on("jax.core.eval_context"), outside_transformations():
        return trace_state()


def folds_constants() -> bool:
    """Whether `jax.ensure_compile_time_eval` encloses this call."""
    return _flag("eager_constant_folding")


def has_partitionable_keys() -> bool:
    """Whether a longer random draw is known to begin with the shorter one."""
    return _flag("jax_threefry_partitionable")


def sequential_vmap(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, which `vmap` runs member by member. Failing that, they wait for the slowest."""
    try:
        return _find("jax.custom_batching.sequential_vmap")(function)
    except RuntimeError:
        return function


def is_in_shard_map() -> bool:
    """Whether values may differ between devices, and say so in their types."""
    with _relying_on("jax.sharding.AbstractMesh.manual_axes"):
        return bool(jax.sharding.get_abstract_mesh().manual_axes)


def without_sharded_types(function: Callable[[Any], T], inputs: Any) -> T:
    """JAX cannot loop over an axis whose sharding is part of its type, so leave it to XLA."""
    arrays = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array)]
    with _relying_on("jax.sharding.AbstractMesh.explicit_axes"):
        meshes = [jax.typeof(array).sharding.mesh for array in arrays]
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(inputs)
    with _find("jax.sharding.use_abstract_mesh")(mesh):
        return _find("jax.sharding.auto_axes")(function, out_sharding=jax.P())(inputs)


class Trace(NamedTuple):
    """What one call of a function did."""

    fingerprint: Hashable  # equal for two traces only if they compute the same
    tracers: list[Any]  # those that the function read from elsewhere than its inputs
    has_custom_derivatives: bool  # of a user's, whose rules the fingerprint does not show


def captured_tracers(function: Callable[..., Any], *inputs: Any) -> list[Any]:
    """The traced values that `function(*inputs)` reads from elsewhere than its inputs."""
    return _tracers_of(jax.make_jaxpr(function)(*inputs))


def trace(function: Callable[..., Any], *inputs: Any) -> Trace:
    """Trace `function(*inputs)` now. If the result cannot be read, it equals no other."""
    # JAX keeps the trace of a function object that it has seen, so it gets a new one.
    jaxpr, outputs = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*inputs)
    rules: list[bool] = []
    try:
        fingerprint: Hashable = _describe(jaxpr, rules), jax.tree.structure(outputs)
    except _SIGNS_OF_CHANGE:
        fingerprint = object()
    return Trace(fingerprint, _tracers_of(jaxpr), any(rules))


def _tracers_of(jaxpr: Any) -> list[Any]:
    with _relying_on("the constants of a jaxpr"):
        return list(filter(is_tracer, jaxpr.consts))


def _describe_jitted(jaxpr: Any) -> Hashable:
    """That of an inner `jit` may be long, and JAX keeps it, derivative rules and all."""
    if jaxpr not in _descriptions:
        rules: list[bool] = []
        _descriptions[jaxpr] = _describe(jaxpr, rules), object() if any(rules) else None
    return _descriptions[jaxpr]


def _describe(closed: Any, rules: list[bool]) -> Hashable:
    """A jaxpr as nested tuples. Notes in `rules` whether each custom derivative is a user's."""
    jaxpr = getattr(closed, "jaxpr", closed)
    numbers: dict[Any, int] = {}

    def defined(variables: Any) -> Hashable:
        numbers.update({each: number for number, each in enumerate(variables, len(numbers))})
        return tuple(each.aval for each in variables)

    def used(atoms: Any) -> Hashable:
        return tuple((a.aval, _digest(a.val)) if hasattr(a, "val") else numbers[a] for a in atoms)

    lines = [tuple(map(_digest, getattr(closed, "consts", ())))]
    lines += [defined(jaxpr.constvars), defined(jaxpr.invars)]  # type: ignore[list-item]
    for equation in jaxpr.eqns:
        inputs = used(equation.invars)
        lines.append((_operation(equation, rules), inputs, defined(equation.outvars)))
    return *lines, used(jaxpr.outvars)


def _operation(equation: Any, rules: list[bool]) -> Hashable:
    name, parameters = equation.primitive.name, equation.params
    if name == "jit":
        return name, _describe_jitted(parameters["jaxpr"])
    if name in _CUSTOM_DERIVATIVES:
        body, rule = parameters["call_jaxpr"], parameters[_CUSTOM_DERIVATIVES[name]]
        rules.append(not _is_library_rule(body.jaxpr.debug_info, rule.debug_info))
        return name, _describe(body, rules)
    if any(map(_is_jaxpr, parameters.values())):  # then a function is only its source, or a rule
        parameters = {key: value for key, value in parameters.items() if not callable(value)}
    return equation.primitive, _parameter(tuple(parameters.items()), rules)


def _is_library_rule(body: Any, rule: Any) -> bool:
    """Whether a derivative cannot change, as it is ours or that of an activation like `relu`."""

    def is_in(source: Any, folder: Path) -> bool:
        return Path(source.func_filename or "").is_relative_to(folder)

    # `defjvps` wraps a user's rule in one of JAX's, so the rule's file is not enough.
    if isinstance(getattr(jax.nn, body.func_name, None), jax.custom_jvp):
        return all(is_in(source, Path(jax.__file__).parent) for source in (body, rule))
    return is_in(rule, Path(__file__).parents[1])


def _parameter(value: Any, rules: list[bool]) -> Hashable:
    if _is_jaxpr(value):
        return _describe(value, rules)
    if isinstance(value, tuple | list):
        return tuple(_parameter(item, rules) for item in value)
    if isinstance(value, np.ndarray | jax.Array):
        return _digest(value)
    hash(value)  # what has none may change, and cannot be compared later
    return value


def _is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns")


def _digest(value: Any) -> Hashable:
    """Of a constant's contents, as a NumPy array can be changed in place."""
    if is_tracer(value):
        return object()
    if isinstance(value, jax.Array):
        if not (value.is_fully_addressable or value.is_fully_replicated):
            return object()
        if jax.numpy.issubdtype(value.dtype, jax.dtypes.prng_key):
            with outside_transformations():
                value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.dtype == object:
        return object()
    return hashlib.sha256(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data).digest()


def _flag(name: str) -> bool:
    return bool(getattr(jax.config, name, False))


@functools.cache
def _find(path: str) -> Any:
    module, _, name = path.rpartition(".")
    with _relying_on(path):
        return getattr(importlib.import_module(module), name)


@contextmanager
def _relying_on(interface: str) -> Iterator[None]:
    try:
        yield
    except _SIGNS_OF_CHANGE as error:
        raise RuntimeError(
            f"jaxmtfl needs {interface}, which JAX {jax.__version__} has removed or changed. It "
            f"works with JAX {OLDEST_JAX} to {NEWEST_JAX}. Upgrade jaxmtfl, or run: "
            f'pip install "jax<={NEWEST_JAX}"'
        ) from error
