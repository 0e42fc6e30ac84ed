"""Arithmetic that stays finite, with finite gradients, at zero."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmtfl._backend.arrays import constant, possibly, reduced, xp
from jaxmtfl._backend.dispatch import on_host

P = ParamSpec("P")
T = TypeVar("T")
S = TypeVar("S", bound=Sequence[Array])


def highest_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Trace `function` with full-precision products, which a GPU does not use by default."""

    @functools.wraps(function)
    def precise(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return precise


def epsilon(like: Array) -> float:
    """The rounding unit of an array's dtype."""
    return float(xp.finfo(like.dtype).eps)


def divide(numerator: ArrayLike, denominator: Array) -> Array:
    """The quotient, or 0 where the denominator is 0."""
    zero = denominator == 0
    if not possibly(zero):
        return xp.divide(numerator, denominator)
    return xp.where(zero, 0, numerator / xp.where(zero, 1, denominator))


def sqrt(value: Array) -> Array:
    """The square root, with derivative 0 at 0."""
    if on_host():
        return xp.sqrt(value)
    zero = value == 0
    return xp.where(zero, 0, xp.sqrt(xp.where(zero, 1, value)))


def root_mean_square(values: Array, weight: Array, any_size: bool = False) -> Array:
    """Along the last axis, by `weight`, without overflow or underflow in the squares."""
    if values.dtype == np.float64 and not any_size:  # its range has room for the squares of data
        return sqrt((weight * xp.square(values)).sum(axis=-1))
    values = xp.abs(values) * sqrt(weight)
    size = constant(values.max(axis=-1, keepdims=True))
    return size[..., 0] * sqrt(xp.square(divide(values, size)).sum(axis=-1))


def centred(values: Array, weight: Array) -> tuple[Array, Array]:
    """Values less their mean along the last axis, and that mean. A constant gives 0 to the bit."""
    anchor = constant(xp.where(weight > 0, values, -xp.inf).max(axis=-1, keepdims=True))
    values = values - anchor
    rest = (weight * values).sum(axis=-1, keepdims=True)
    return values - rest, (anchor + rest)[..., 0]


def count(mask: Array, axis: int | None = None) -> Array:
    """The number of true entries, as int32 whatever JAX's default integer is."""
    return reduced(count=[mask.ravel() if axis is None else mask.swapaxes(axis, -1)])[0]


def times(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its vector."""
    return matrices @ vectors if vectors.ndim == 1 else (matrices @ vectors[..., None])[..., 0]


def combine(vectors: Array, matrices: Array) -> Array:
    """Each vector times its matrix."""
    return (
        vectors @ matrices if vectors.ndim == 1 else (vectors[..., None, :] @ matrices)[..., 0, :]
    )


def minus(first: S, second: S) -> S:
    """The difference of two lists or tuples of arrays."""
    return type(first)(map(operator.sub, first, second))  # type: ignore[call-arg]


def inner(first: Sequence[Array], second: Sequence[Array]) -> Array:
    """Their inner product."""
    return functools.reduce(
        operator.add, [(a * b).sum() for a, b in zip(first, second, strict=True)]
    )


def harmless_unless(valid: Array, inputs: T) -> T:
    """The inputs, or ones in place of their floats: even a zero cotangent times NaN is NaN."""

    def guard(leaf: Array) -> Array:
        is_float = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return xp.where(valid, leaf, 1) if is_float else leaf

    return jax.tree.map(guard, inputs) if possibly(~valid) else inputs
