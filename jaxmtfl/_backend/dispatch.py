"""The one switch: NumPy where the values are at hand, else one JAX program."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxmtfl._backend import compat
from jaxmtfl._backend.threads import single_threaded_blas
from jaxmtfl._backend.varying_axes import varying_like
from jaxmtfl._environment import require_own_process

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_SHAPES_KEPT = 64
_NOTHING = contextlib.nullcontext()
_on_host = ContextVar("on_host", default=False)

on_host = _on_host.get
"""Whether `xp` is NumPy, and control flow is Python's."""


def is_traced(values: Any) -> bool:
    """Whether any leaf is only known once a transformed function runs."""
    return any(map(compat.is_tracer, jax.tree.leaves(values)))


def is_eager() -> bool:
    """Whether no JAX transformation encloses this call."""
    return bool(compat.untransformed_state() == compat.trace_state())


def is_staging() -> bool:
    """Whether operations are recorded for later. `vmap` and `grad` alone run them at once."""
    return not is_eager() and compat.is_tracer(jax.device_put(0))


def is_on_host(values: Any) -> bool:
    """Whether NumPy can read every leaf where it lies."""
    return all(map(_is_on_host, jax.tree.leaves(values)))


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


def using_numpy(*values: Any) -> contextlib.AbstractContextManager[None]:
    """Let `xp` be NumPy in this thread, unless that cannot read all the values."""
    return _using(is_on_host(values))


def using_jax() -> contextlib.AbstractContextManager[None]:
    """Let `xp` be `jax.numpy` again."""
    return _using(False)


def evaluate(function: Callable[..., T], *values: Any) -> T:
    """A few array operations, as JAX arrays. NumPy runs them if it can: JAX would compile each."""
    with using_numpy(values):
        return to_device(function(*to_host(values))) if on_host() else function(*values)


@contextlib.contextmanager
def hosting() -> Iterator[None]:
    """Run solvers in NumPy. Users' functions are called on the CPU, outside any transformation."""
    require_own_process()
    with contextlib.ExitStack() as stack:
        stack.enter_context(using_numpy())
        stack.enter_context(single_threaded_blas())
        stack.enter_context(compat.outside_transformations())
        if jax.default_backend() != "cpu":
            stack.enter_context(jax.default_device(_cpu()))
            stack.enter_context(jax.default_matmul_precision("highest"))  # for what is not there
        yield


def on_cpu(values: T) -> T:
    """Concrete values where NumPy can read them, for a call that runs on the host alone."""
    if is_on_host(values):
        return values
    with jax.default_device(_cpu()):
        return to_device(jax.device_get(values))


def program(function: F, static: tuple[str, ...] = ()) -> F:
    """`jax.jit` of a `traceable` function, with `static_argnames=static`.

    JAX keeps a program for every shape, and each holds memory maps, of which a process may have
    only so many. So each set of shapes gets a `jit` of its own, and only the latest are kept.
    """

    @functools.lru_cache(_SHAPES_KEPT)
    def jitted(shapes: tuple[Any, ...]) -> Any:
        return jax.jit(traceable(function, static), static_argnames=static)

    def for_inputs(*inputs: Any) -> Any:
        return jitted(tuple(getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(inputs)))

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return for_inputs(args)(*args, **kwargs)

    call.lower = lambda *args, **kwargs: for_inputs(args).lower(*args, **kwargs)  # type: ignore[attr-defined]
    return cast(F, call)


def traceable(function: F, static: tuple[str, ...] = ()) -> F:
    """`function` in `jax.numpy`, with full-precision products, on inputs with any sharding."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        call = signature.bind(*args, **kwargs)

        def on(inputs: dict[str, Any]) -> Any:
            call.arguments.update(inputs)
            with using_jax(), varying_like(inputs):
                return function(*call.args, **call.kwargs)

        inputs = {name: value for name, value in call.arguments.items() if name not in static}
        return compat.without_sharded_types(on, inputs)

    return cast(F, run)


def dispatched(
    function: Callable[..., T], static: tuple[str, ...] = (), traced_as: Any = None
) -> Callable[..., T]:
    """`function` on the host, giving NumPy arrays, if its values are at hand; else a `program`.

    Static arguments go by keyword. `compiled=True` rules the host out. The program is that of
    `traced_as(function)`, if such a decorator is given.
    """
    decorated = functools.wraps(function)(lambda *args: traced_as(function)(*args))
    as_program = program(function if traced_as is None else decorated, static)

    def call(*args: Any, compiled: bool = False, **settings: Any) -> T:
        if on_host() and not compiled and _are_numpy(jax.tree.leaves(args)):  # as on a path
            with single_threaded_blas():
                return function(*args, **settings)
        # Under `jit`, even constants go to a program.
        if compiled or is_staging() or not is_on_host(args):
            return as_program(*args, **settings)
        with hosting():
            return function(*jax.tree.map(np.asarray, args), **settings)

    return call


@contextlib.contextmanager
def _using(numpy: bool) -> Iterator[None]:
    token = _on_host.set(numpy)
    try:
        # NumPy is as quiet as JAX. A GPU does not use full precision by default.
        with (
            np.errstate(all="ignore"),
            _NOTHING if numpy else jax.default_matmul_precision("highest"),
        ):
            yield
    finally:
        _on_host.reset(token)


def _cpu() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError as error:
        raise RuntimeError(
            "This call runs on the CPU, which JAX was told not to use. Add it to JAX_PLATFORMS, as "
            "in JAX_PLATFORMS=cuda,cpu."
        ) from error


def _are_numpy(leaves: list[Any]) -> bool:
    return all(type(leaf) is np.ndarray or isinstance(leaf, np.generic) for leaf in leaves)


def _is_on_host(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray) or not isinstance(leaf, jax.Array):
        return True
    if compat.is_tracer(leaf):
        return False
    devices: Any = leaf.sharding.device_set
    return len(devices) == 1 and next(iter(devices)).platform == "cpu"
