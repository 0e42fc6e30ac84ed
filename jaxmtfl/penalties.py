"""Penalties on a `(d, m)` weight matrix, and their proximal maps.

`prox_p(V, lam)` is the `W` that minimises `‖W - V‖² / 2 + p(W, lam)`. `lam` is one number, or
`(d,)` with one for each row.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmtfl._arguments import one_of
from jaxmtfl._numerics import divide, sqrt

__all__ = [
    "capped_l1",
    "l1",
    "l1inf",
    "l21",
    "prox_capped_l1",
    "prox_l1",
    "prox_l1inf",
    "prox_l21",
    "row_norms",
]


def row_norms(weights: Array, norm: str = "l1") -> Array:
    """`(d,)` the `"l1"`, `"l2"` or `"max"` norm of each row."""
    one_of("norm", norm, ("l1", "l2", "max"))
    if norm == "l2":
        return sqrt(jnp.square(weights).sum(axis=-1))
    return jnp.abs(weights).sum(axis=-1) if norm == "l1" else jnp.abs(weights).max(axis=-1)


def l1(weights: Array, lam: ArrayLike) -> Array:
    """`Σ_j lam_j ‖row j‖₁`."""
    return _total(row_norms(weights), lam)


def l21(weights: Array, lam: ArrayLike) -> Array:
    """`Σ_j lam_j ‖row j‖₂`."""
    return _total(row_norms(weights, "l2"), lam)


def l1inf(weights: Array, lam: ArrayLike) -> Array:
    """`Σ_j lam_j max_i |W_ji|`."""
    return _total(row_norms(weights, "max"), lam)


def capped_l1(weights: Array, lam: ArrayLike, theta: ArrayLike) -> Array:
    """`Σ_j lam_j min(‖row j‖₁, theta)`."""
    return _total(jnp.minimum(row_norms(weights), theta), lam)


def prox_l1(weights: Array, lam: ArrayLike) -> Array:
    """Move each entry `lam` towards 0.

    Examples:
        >>> prox_l1(jnp.array([[3.0, -0.5]]), 1.0).tolist()
        [[2.0, 0.0]]
    """
    lam = _column(lam, weights)
    survives = (jnp.abs(weights) > lam) | (lam == 0)
    return jnp.where(survives, weights - jnp.sign(weights) * jnp.where(survives, lam, 0), 0)


def prox_l21(weights: Array, lam: ArrayLike) -> Array:
    """Shorten each row by `lam`."""
    lam = _column(lam, weights)
    length = row_norms(weights, "l2")[:, None]
    survives = (length > lam) | (lam == 0)
    return jnp.where(survives, weights * (1 - divide(jnp.where(survives, lam, 0), length)), 0)


def prox_l1inf(weights: Array, lam: ArrayLike) -> Array:
    """Clip each row at the level that takes a total of `lam` off its entries."""
    lam = _column(lam, weights)
    size = jnp.abs(weights)

    def level_for(clipped: Array, size: Array, lam: Array) -> Array:
        total = jnp.where(clipped, size, 0).sum(axis=1, keepdims=True)
        return divide(total - lam, clipped.sum(axis=1, keepdims=True, dtype=size.dtype))

    # Michelot's method, several times faster than sorting: drop the entries under the level
    # until none is. The set that it finds is piecewise constant.
    constants = jax.lax.stop_gradient((size, lam))

    def narrow(state: tuple[Array, Array]) -> tuple[Array, Array]:
        clipped = state[0] & (constants[0] >= level_for(state[0], *constants))
        clipped |= constants[0] == constants[0].max(axis=1, keepdims=True)  # despite rounding
        return clipped, (clipped != state[0]).any()

    everything = jnp.ones(size.shape, bool), jnp.array(True)
    level = level_for(jax.lax.while_loop(lambda state: state[1], narrow, everything)[0], size, lam)
    level = jnp.where(level > 0, level, 0)
    unclipped = (size < level) | (lam == 0)
    return jnp.where(unclipped, weights, jnp.sign(weights) * level)


def prox_capped_l1(weights: Array, lam: ArrayLike, theta: ArrayLike) -> Array:
    """Shrink a row as `prox_l1` does, or leave it whole for the price `lam theta` if cheaper."""
    shrunk = prox_l1(weights, lam)
    lam = _column(lam, weights)[:, 0]
    price = jnp.square(shrunk - weights).sum(axis=1) / 2 + lam * row_norms(shrunk)
    return jnp.where((lam * theta < price)[:, None], weights, shrunk)


def _column(lam: ArrayLike, weights: Array) -> Array:
    return jnp.asarray(lam, weights.dtype).reshape(-1, 1)


def _total(norms: Array, lam: ArrayLike) -> Array:
    # A zero row costs nothing, even at an infinite price.
    return (jnp.where(norms == 0, 0, jnp.asarray(lam, norms.dtype)) * norms).sum()
