"""Penalties on a `(d, m)` weight matrix, and their proximal maps.

`prox_p(V, lam)` is the `W` that minimises `‖W - V‖² / 2 + p(W, lam)`. `lam` is one number, or
`(d,)` with one for each row. A NaN in either argument stays NaN in the result.
"""

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmtfl._arguments import one_of
from jaxmtfl._backend.arrays import constant, xp
from jaxmtfl._backend.loops import loop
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
        if weights.dtype == np.float64:  # its range has room for the squares
            return sqrt(xp.square(weights).sum(axis=-1))
        size = constant(xp.abs(weights).max(axis=-1, keepdims=True))
        size = xp.where(xp.isinf(size), 1, size)
        return size[..., 0] * sqrt(xp.square(divide(weights, size)).sum(axis=-1))
    return xp.abs(weights).sum(axis=-1) if norm == "l1" else xp.abs(weights).max(axis=-1)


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
    return _total(xp.minimum(row_norms(weights), theta), lam)


def prox_l1(weights: Array, lam: ArrayLike) -> Array:
    """Move each entry `lam` towards 0.

    Examples:
        >>> prox_l1(np.array([[3.0, -0.5]]), 1.0).tolist()
        [[2.0, 0.0]]
    """
    lam = _column(lam, weights)
    vanishes = (xp.abs(weights) <= lam) & (lam != 0)
    return xp.where(vanishes, 0, weights - xp.sign(weights) * xp.where(vanishes, 0, lam))


def prox_l21(weights: Array, lam: ArrayLike) -> Array:
    """Shorten each row by `lam`."""
    lam = _column(lam, weights)
    length = row_norms(weights, "l2")[:, None]
    vanishes = (length <= lam) & (lam != 0)
    kept = 1 - xp.where(vanishes, 0, lam) / xp.where(length == 0, 1, length)
    return xp.where(vanishes, 0, weights * kept)


def prox_l1inf(weights: Array, lam: ArrayLike) -> Array:
    """Clip each row at the level that takes a total of `lam` off its entries."""
    lam = _column(lam, weights)
    size = xp.abs(weights)

    def level_for(clipped: Array, size: Array, lam: Array) -> Array:
        total = xp.where(clipped, size, 0).sum(axis=1, keepdims=True)
        return (total - lam) / xp.maximum(clipped.sum(axis=1, keepdims=True, dtype=size.dtype), 1)

    # Michelot's method, several times faster than sorting: drop the entries under the level
    # until none is. The set that it finds is piecewise constant.
    constants = constant((size, lam))

    def narrow(state: tuple[Array, Array]) -> tuple[Array, Array]:
        clipped = state[0] & (constants[0] >= level_for(state[0], *constants))
        clipped |= constants[0] == constants[0].max(axis=1, keepdims=True)  # despite rounding
        return clipped, (clipped != state[0]).any()

    everything = xp.ones(size.shape, bool), xp.array(True)
    level = level_for(loop(lambda state: state[1], narrow, everything)[0], size, lam)
    level = xp.where(xp.isnan(size).any(axis=1, keepdims=True), xp.nan, level)
    level = xp.where(level <= 0, 0, level)
    unclipped = (size < level) | (lam == 0)
    return xp.where(unclipped, weights, xp.sign(weights) * level)


def prox_capped_l1(weights: Array, lam: ArrayLike, theta: ArrayLike) -> Array:
    """Shrink a row as `prox_l1` does, or leave it whole for the penalty `lam theta` if cheaper."""
    shrunk = prox_l1(weights, lam)
    lam = _column(lam, weights)[:, 0]
    # In half precision the squares of small weights underflow, so compare in single.
    wide = np.float32 if weights.dtype.itemsize < 4 else weights.dtype
    lam, theta, move = (xp.asarray(v, wide) for v in (lam, theta, shrunk - weights))
    norms = row_norms(shrunk.astype(wide))
    value = xp.square(move).sum(axis=1) / 2 + xp.where(norms == 0, 0, lam) * norms
    unknown = xp.isnan(value + xp.minimum(theta, 0))
    return xp.where(
        unknown[:, None], xp.nan, xp.where((lam * theta < value)[:, None], weights, shrunk)
    )


def _column(lam: ArrayLike, weights: Array) -> Array:
    return xp.asarray(lam, weights.dtype).reshape(-1, 1)


def _total(norms: Array, lam: ArrayLike) -> Array:
    # A zero row costs nothing, even at an infinite `lam`.
    return (xp.where(norms == 0, 0, xp.asarray(lam, norms.dtype)) * norms).sum()
