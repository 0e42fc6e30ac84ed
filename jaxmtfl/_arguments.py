"""Checks of arguments that may be concrete or traced."""

import functools
import numbers
from collections import deque
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmtfl._backend.dispatch import is_traced
from jaxmtfl._environment import require_own_process


def nonnegative(
    name: str,
    value: Any,
    dtype: Any,
    *,
    shape: tuple[int, ...] | None = (),
    allow_zero: bool = True,
    allow_infinite: bool = False,
    at_most: float = np.inf,
) -> Any:
    """`value` as an array of `dtype`, so that every way to write a number compiles alike.

    A concrete value out of range raises. A traced one becomes NaN, which a fit reports as
    invalid input. A `shape` of `None` allows any.
    """
    if isinstance(value, float) and not shape and 1e-30 < value < min(1e30, at_most):  # quickly
        return np.asarray(value, dtype)
    xp: Any = jnp if is_traced(value) else np
    try:
        with np.errstate(over="ignore"):
            array = xp.asarray(unmasked(value, np.nan), dtype=dtype)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numeric, not {value!r}.") from error
    if shape is not None and array.shape != shape:
        wanted = f"of shape {shape}" if shape else "one number (for several, use path or jax.vmap)"
        raise ValueError(f"{name} must be {wanted}, but has shape {array.shape}.")
    if xp is jnp:
        return _nan_unless_allowed(array, allow_zero, allow_infinite, at_most)
    allowed = _is_allowed(array, allow_zero, allow_infinite, at_most)
    if not allowed.all():
        first = int(np.argmin(allowed))
        bound = ("" if allow_infinite else "finite and ") + (">= 0" if allow_zero else "> 0")
        bound = f"between 0 and {at_most:g}" if at_most < np.inf else bound
        found = f"{name}[{first}] is {array.flat[first]:g}" if array.ndim else f"it is {value}"
        raise ValueError(f"{name} must be {bound}, but {found}.")
    return array


def _is_allowed(array: Any, allow_zero: bool, allow_infinite: bool, at_most: float) -> Any:
    is_in_range = (array >= 0 if allow_zero else array > 0) & (array <= at_most)
    return is_in_range & (allow_infinite | (array < np.inf))


@functools.partial(jax.jit, static_argnums=(1, 2, 3))  # an eager `grad` would compile each step
def _nan_unless_allowed(array: jax.Array, *limits: Any) -> jax.Array:
    return jnp.where(_is_allowed(array, *limits), array, jnp.nan)


def unmasked(value: Any, gap: float | None = None) -> Any:
    """`value` with `gap` for each masked number, at any depth: NumPy would drop the masks."""
    if not _has_mask(value):
        return value
    if not np.ma.isMaskedArray(value):
        return [unmasked(item, gap) for item in value]
    if not np.ma.is_masked(value):
        return value.data
    kind = value.dtype.kind
    filler: Any = np.array("NaT", value.dtype) if kind in "mM" else gap if kind in "biuf" else None
    return np.where(value.mask, filler, value.data)[()]


def _has_mask(value: Any) -> bool:
    if isinstance(value, list | tuple | deque):
        return any(map(_has_mask, value))
    return isinstance(value, np.ma.MaskedArray)


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """`value` as a Python integer of at least `minimum`."""
    if not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer >= {minimum}, not {value!r}.")
    return int(value)


def fraction(name: str, value: Any) -> float:
    """`value` as a Python float strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must be a number between 0 and 1, not {value!r}.")
    return float(value)


def one_of(name: str, value: Any, choices: Collection[Any]) -> None:
    """Raise unless `value` is among `choices`."""
    if value not in tuple(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def as_key(seed: Any) -> jax.Array:
    """A JAX key from a key or an integer."""
    require_own_process()
    return jax.random.key(int(seed)) if isinstance(seed, numbers.Integral) else seed


def unbind(function: Any) -> tuple[Any, dict[str, Any]]:
    """The function inside partials that bind only keywords, and those keywords."""
    keywords: dict[str, Any] = {}
    while isinstance(function, functools.partial) and not function.args:
        function, keywords = function.func, function.keywords | keywords
    return function, keywords


def as_pytree(name: str, function: Callable[..., Any]) -> Partial:
    """`function` as a pytree whose bound floats and arrays are traced, not compiled in."""
    if not callable(function):
        raise ValueError(f"{name} must be a function, not {function!r}.")
    if isinstance(function, Partial):
        return function
    if isinstance(function, functools.partial):
        bound = jax.tree.leaves((function.args, function.keywords))
        if all(isinstance(leaf, float | np.floating | np.ndarray | jax.Array) for leaf in bound):
            return Partial(function.func, *function.args, **function.keywords)
    return Partial(function)


def require_result(name: str, value: Any, attribute: str, source: str) -> None:
    """Raise unless `value` has the attribute that marks a result of `source`."""
    if not hasattr(value, attribute):
        raise TypeError(f"{name} must come from {source}, but has the type {type(value).__name__}.")
