"""Penalties on a `(d, m)` weight matrix, and their proximal maps.

`prox_p(V, lam)` is the `W` that minimises `‖W - V‖² / 2 + p(W, lam)`. `lam` is one number, or
`(d,)` with one for each row. A NaN in either argument stays NaN in the result. A complex entry
counts by its modulus, and keeps its phase.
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
    weights = xp.abs(weights) if weights.dtype.kind == "c" else weights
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
    weights, lam = _with_column(weights, lam)
    vanishes = (xp.abs(weights) <= lam) & (lam != 0)
    move = xp.where(vanishes, 0, lam).astype(weights.dtype, copy=False)
    return xp.where(vanishes, 0, weights - xp.sign(weights) * move)


def prox_l21(weights: Array, lam: ArrayLike) -> Array:
    """Shorten each row by `lam`."""
    weights, lam = _with_column(weights, lam)
    length = row_norms(weights, "l2")[:, None]
    vanishes = (length <= lam) & (lam != 0)
    kept = 1 - xp.where(vanishes, 0, lam) / xp.where(length == 0, 1, length)
    return xp.where(vanishes, 0, weights * kept.astype(weights.dtype, copy=False))


def prox_l1inf(weights: Array, lam: ArrayLike) -> Array:
    """Clip each row at the level that takes a total of `lam` off its entries."""
    weights, lam = _with_column(weights, lam)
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
    return xp.where(unclipped, weights, xp.sign(weights) * level.astype(weights.dtype))


def prox_capped_l1(weights: Array, lam: ArrayLike, theta: ArrayLike) -> Array:
    """Shrink a row as `prox_l1` does, or leave it whole for the penalty `lam theta` if cheaper."""
    weights, lam = _with_column(weights, lam)
    shrunk, lam = prox_l1(weights, lam), lam[:, 0]
    # In half precision the squares of small weights underflow, so compare in single.
    wide = np.float32 if lam.dtype.itemsize < 4 else lam.dtype
    lam, theta, move = (xp.asarray(v, wide) for v in (lam, theta, xp.abs(shrunk - weights)))
    norms = row_norms(xp.abs(shrunk).astype(wide))
    value = xp.square(move).sum(axis=1) / 2 + xp.where(norms == 0, 0, lam) * norms
    unknown = xp.isnan(value + xp.minimum(theta, 0))
    return xp.where(
        unknown[:, None], xp.nan, xp.where((lam * theta < value)[:, None], weights, shrunk)
    )


def _with_column(weights: Array, lam: ArrayLike) -> tuple[Array, Array]:
    """Weights that are not whole numbers, and `lam` as a column in their real dtype."""
    weights = _inexact(weights)
    real = np.finfo(weights.dtype).dtype if weights.dtype.kind == "c" else weights.dtype
    return weights, xp.asarray(lam, real).reshape(-1, 1)


def _inexact(values: Array) -> Array:
    return xp.asarray(values, float) if values.dtype.kind in "biu" else values


def _total(norms: Array, lam: ArrayLike) -> Array:
    # A zero row costs nothing, even at an infinite `lam`.
    norms = _inexact(norms)
    return (xp.where(norms == 0, 0, xp.asarray(lam, norms.dtype)) * norms).sum()
