"""Compiled programs: quick to compile, and bounded in number."""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxmtfl._programs.host import is_eager

F = TypeVar("F", bound=Callable[..., Any])

# Together these halve the time to compile, and leave the speed of our programs as it is.
_QUICK_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
# A program holds up to 300 memory maps, and Linux allows a process 65,530.
MAX_PROGRAMS = 96

_jitted: list[Any] = []  # once for each program compiled since the last clearing
_lock = threading.Lock()


def program(function: F, static: tuple[str, ...] = ()) -> F:
    """Like `jax.jit` with `static_argnames=static`, and with full-precision products.

    An eager call compiles with the quick options, and counts towards `MAX_PROGRAMS`.
    """

    def precise(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):  # which a GPU does not use by default
            return function(*args, **kwargs)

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
        return (outermost() if is_eager() else nested)(*args, **kwargs)

    return cast(F, call)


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
