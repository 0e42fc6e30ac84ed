"""Compiled programs: quick to compile, and bounded in number."""

import contextlib
import functools
import inspect
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxmtfl._programs.arrays import driving, on_host
from jaxmtfl._programs.control import varying_like
from jaxmtfl._programs.host import is_eager, is_on_host, to_device
from jaxmtfl._programs.meshes import without_sharded_types
from jaxmtfl._programs.threads import single_threaded_blas

F = TypeVar("F", bound=Callable[..., Any])

# Together these halve the time to compile, and leave the speed of our programs as it is.
_QUICK_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
# A program holds up to 300 memory maps, and Linux allows a process 65,530.
MAX_PROGRAMS = 96

_jitted: list[Any] = []  # once for each program compiled since the last clearing
_lock = threading.Lock()
_inside_program = ContextVar("inside_program", default=False)


def program(function: F, static: tuple[str, ...] = ()) -> F:
    """Like `jax.jit` with `static_argnames=static`, and with full-precision products.

    An eager call compiles with the quick options, and counts towards `MAX_PROGRAMS`.
    """

    def precise(*args: Any, **kwargs: Any) -> Any:
        bound = inspect.signature(function).bind(*args, **kwargs).arguments
        settings = {name: bound.pop(name) for name in static if name in bound}
        return without_sharded_types(functools.partial(_trace, function, settings), bound)

    @functools.cache
    def outermost() -> Any:
        @functools.wraps(function)
        def counted(*args: Any, **kwargs: Any) -> Any:
            _make_room_for(jitted)
            return precise(*args, **kwargs)

        jitted = jax.jit(counted, static_argnames=static, compiler_options=quick_options())
        return jitted

    nested = jax.jit(functools.wraps(function)(precise), static_argnames=static)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if _inside_program.get():
            return function(*args, **kwargs)
        return (outermost() if is_eager() else nested)(*args, **kwargs)

    return cast(F, call)


def _trace(function: Callable[..., Any], settings: dict, inputs: dict) -> Any:
    token = _inside_program.set(True)
    try:
        # A GPU does not use full precision by default.
        with jax.default_matmul_precision("highest"), driving(False), varying_like(inputs):
            return function(**inputs, **settings)
    finally:
        _inside_program.reset(token)


def kernel(function: F, static: tuple[str, ...] = ()) -> F:
    """A `program` for a step of a `driven` function, which gives the host NumPy arrays."""
    compiled = program(function, static)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        results = compiled(*args, **kwargs)
        return jax.tree.map(np.asarray, results) if on_host() else results

    return cast(F, call)


def driven(function: F, static: tuple[str, ...] = ()) -> Callable[..., Any]:
    """Run `function` from the host where that can be done, and otherwise as one `program`.

    On the host its loops and branches are Python's, and its arrays NumPy's. Only the kernels that
    it reaches are compiled, and those have round shapes. Pass `whole=True` to rule that out.
    """
    compiled = program(function, static)

    def call(*args: Any, whole: bool = False, **settings: Any) -> Any:
        if whole or not is_eager() or not is_on_host(args):
            return compiled(*args, **settings)
        with hosting():
            return to_device(function(*jax.tree.map(np.asarray, args), **settings))

    return call


@contextlib.contextmanager
def hosting() -> Iterator[None]:
    """Drive from the host, with the kernels on the CPU where the data is."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(driving(True))
        stack.enter_context(single_threaded_blas())
        if jax.default_backend() != "cpu":
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield


@functools.cache
def quick_options() -> dict[str, Any]:
    """The quick options if this XLA takes them. They are undocumented, so it may not."""
    if jax.default_backend() != "cpu":
        return {}
    options = dict(_QUICK_OPTIONS)
    if jax.config.values.get("jax_disable_most_optimizations"):
        del options["xla_backend_optimization_level"]
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(np.float32(0)).compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return {}
    return options


def _make_room_for(jitted: Any) -> None:
    with _lock:
        if len(_jitted) >= MAX_PROGRAMS:
            for full in set(_jitted):
                full.clear_cache()
            _jitted.clear()
        _jitted.append(jitted)
