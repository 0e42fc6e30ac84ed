"""The one switch: NumPy where the values are at hand, else one JAX program."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state, take_current_trace
from jax.sharding import PartitionSpec

from jaxmtfl._backend.arrays import on_host, using_numpy
from jaxmtfl._backend.loops import varying_like
from jaxmtfl._backend.threads import single_threaded_blas
from jaxmtfl._forking import require_own_process

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

with take_current_trace():  # the import itself may happen under a transformation
    _UNTRANSFORMED = get_opaque_trace_state()


def is_eager() -> bool:
    """Whether no JAX transformation encloses this call."""
    return bool(get_opaque_trace_state() == _UNTRANSFORMED)


def is_staging() -> bool:
    """Whether operations are recorded for later. `vmap` and `grad` alone run them at once."""
    return not is_eager() and isinstance(jax.device_put(0), jax.core.Tracer)


def is_on_host(values: Any) -> bool:
    """Whether NumPy can read every leaf where it lies."""
    return all(map(_is_on_host, jax.tree.leaves(values)))


def is_concrete(values: Any) -> bool:
    """Whether the host can work on the values now: under `jit`, even constants go to a program."""
    return is_on_host(values) and not is_staging()


def to_host(values: T) -> T:
    """NumPy views of the leaves if all are on the host; otherwise the values as they are."""
    leaves, structure = jax.tree.flatten(values)
    if _are_numpy(leaves) or not all(map(_is_on_host, leaves)):
        return values
    return jax.tree.unflatten(structure, map(np.asarray, leaves))


def to_device(values: T) -> T:
    """JAX arrays in place of NumPy's. Nothing is compiled, and memory may be shared."""
    require_own_process()
    leaves, structure = jax.tree.flatten(values)
    moved = iter(jax.device_put([leaf for leaf in leaves if not isinstance(leaf, jax.Array)]))
    return jax.tree.unflatten(
        structure, (leaf if isinstance(leaf, jax.Array) else next(moved) for leaf in leaves)
    )


def for_caller(values: T) -> T:
    """Results as JAX arrays, unless the caller is our own code on the host."""
    return values if on_host() else to_device(values)


def library_for(*values: Any) -> contextlib.AbstractContextManager[None]:
    """Let `xp` be NumPy if that can read all the values."""
    return using_numpy(is_on_host(values))


def evaluate(function: Callable[..., T], *values: Any) -> T:
    """A few array operations, as JAX arrays. NumPy runs them if it can: JAX would compile each."""
    with library_for(values):
        return to_device(function(*to_host(values))) if on_host() else function(*values)


@contextlib.contextmanager
def hosting() -> Iterator[None]:
    """Run solvers in NumPy. Users' functions are called on the CPU, outside any transformation."""
    require_own_process()
    with contextlib.ExitStack() as stack:
        stack.enter_context(using_numpy())
        stack.enter_context(single_threaded_blas())
        stack.enter_context(take_current_trace())
        if jax.default_backend() != "cpu":
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield


def program(function: F, static: tuple[str, ...] = ()) -> F:
    """`jax.jit` with `static_argnames=static`, full-precision products, and any sharding."""

    def trace(settings: dict[str, Any], inputs: dict[str, Any]) -> Any:
        # A GPU does not use full precision by default.
        with jax.default_matmul_precision("highest"), using_numpy(False), varying_like(inputs):
            return function(**inputs, **settings)

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        inputs = inspect.signature(function).bind(*args, **kwargs).arguments
        settings = {name: inputs.pop(name) for name in static if name in inputs}
        return _without_sharded_types(functools.partial(trace, settings), inputs)

    return cast(F, jax.jit(run, static_argnames=static))


def dispatched(function: Callable[..., T], static: tuple[str, ...] = ()) -> Callable[..., T]:
    """`function` on the host, giving NumPy arrays, if its values are at hand; else a `program`.

    Static arguments go by keyword. `compiled=True` rules the host out.
    """
    as_program = program(function, static)

    def call(*args: Any, compiled: bool = False, **settings: Any) -> T:
        if on_host() and not compiled and _are_numpy(jax.tree.leaves(args)):  # as on a path
            with single_threaded_blas():
                return function(*args, **settings)
        if compiled or not is_concrete(args):
            return as_program(*args, **settings)
        with hosting():
            return function(*jax.tree.map(np.asarray, args), **settings)

    return call


def _are_numpy(leaves: list[Any]) -> bool:
    return all(type(leaf) is np.ndarray or isinstance(leaf, np.generic) for leaf in leaves)


def _is_on_host(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray) or not isinstance(leaf, jax.Array):
        return True
    if isinstance(leaf, jax.core.Tracer):
        return False
    devices: Any = leaf.sharding.device_set
    return len(devices) == 1 and next(iter(devices)).platform == "cpu"


def _without_sharded_types(function: Callable[[Any], T], inputs: Any) -> T:
    """JAX cannot loop over an axis whose sharding is part of its type, so leave it to XLA."""
    arrays = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array)]
    meshes = [jax.typeof(array).sharding.mesh for array in arrays]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(inputs)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(inputs)
