"""Penalties on a `(d, m)` weight matrix, and their proximal maps.

A NaN in an argument stays NaN in the result. A complex entry counts by its modulus, and keeps its
phase.
"""

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmtfl._arguments import one_of
from jaxmtfl._backend.arrays import constant, xp
from jaxmtfl._backend.loops import settle
from jaxmtfl._docstrings import documented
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

_HELP = """
Args:
    weights: A `(d, m)` matrix, with a row for each feature.
    lam: The strength of the penalty: one number, or `(d,)` with one for each row.
    theta: The row norm from which the penalty grows no further.

Returns:
    The penalty, as one number.
"""
_PROX_HELP = """
Returns:
    The `(d, m)` matrix W that minimises `‖W - weights‖² / 2` plus that penalty.
"""


@documented(_HELP)
def row_norms(weights: Array, norm: str = "l1") -> Array:
    """The norm of each row.

    Args:
        norm: `"l1"`, `"l2"` or `"max"`.

    Returns:
        `(d,)` the norms.

    Examples:
        >>> row_norms(np.array([[3.0, -4.0]]), "l2").tolist()
        [5.0]
    """
    one_of("norm", norm, ("l1", "l2", "max"))
    weights = xp.abs(weights) if weights.dtype.kind == "c" else weights
    if norm == "l2":
        if weights.dtype == np.float64:  # its range has room for the squares
            return sqrt(xp.square(weights).sum(axis=-1))
        size = constant(xp.abs(weights).max(axis=-1, keepdims=True))
        size = xp.where(xp.isinf(size), 1, size)
        return size[..., 0] * sqrt(xp.square(divide(weights, size)).sum(axis=-1))
    return xp.abs(weights).sum(axis=-1) if norm == "l1" else xp.abs(weights).max(axis=-1)


@documented(_HELP)
def l1(weights: Array, lam: ArrayLike) -> Array:
    """`Σ_j lam_j ‖row j‖₁`, the penalty of the Lasso.

    Examples:
        >>> float(l1(np.array([[3.0, -4.0]]), 2.0))
        14.0
    """
    return _total(row_norms(weights), lam)


@documented(_HELP)
def l21(weights: Array, lam: ArrayLike) -> Array:
    """`Σ_j lam_j ‖row j‖₂`, the penalty of the multi-task Lasso.

    Examples:
        >>> float(l21(np.array([[3.0, -4.0]]), 2.0))
        10.0
    """
    return _total(row_norms(weights, "l2"), lam)


@documented(_HELP)
def l1inf(weights: Array, lam: ArrayLike) -> Array:
    """`Σ_j lam_j max_i |W_ji|`, the penalty on the shared part of the dirty model.

    Examples:
        >>> float(l1inf(np.array([[3.0, -4.0]]), 2.0))
        8.0
    """
    return _total(row_norms(weights, "max"), lam)


@documented(_HELP)
def capped_l1(weights: Array, lam: ArrayLike, theta: ArrayLike) -> Array:
    """`Σ_j lam_j min(‖row j‖₁, theta)`, the penalty of the multi-stage models.

    Examples:
        >>> float(capped_l1(np.array([[3.0, -4.0]]), 2.0, theta=1.0))
        2.0
    """
    return _total(xp.minimum(row_norms(weights), theta), lam)


@documented(_HELP, _PROX_HELP)
def prox_l1(weights: Array, lam: ArrayLike) -> Array:
    """The proximal map of `l1`: it moves each entry `lam` towards 0.

    Examples:
        >>> prox_l1(np.array([[3.0, -0.5]]), 1.0).tolist()
        [[2.0, 0.0]]
    """
    weights, lam = _with_column(weights, lam)
    vanishes = (xp.abs(weights) <= lam) & (lam != 0)
    move = xp.where(vanishes, 0, lam).astype(weights.dtype, copy=False)
    return xp.where(vanishes, 0, weights - xp.sign(weights) * move)


@documented(_HELP, _PROX_HELP)
def prox_l21(weights: Array, lam: ArrayLike) -> Array:
    """The proximal map of `l21`: it shortens each row by `lam`.

    Examples:
        >>> prox_l21(np.array([[3.0, -4.0]]), 2.5).tolist()
        [[1.5, -2.0]]
    """
    weights, lam = _with_column(weights, lam)
    length = row_norms(weights, "l2")[:, None]
    vanishes = (length <= lam) & (lam != 0)
    kept = 1 - xp.where(vanishes, 0, lam) / xp.where(length == 0, 1, length)
    return xp.where(vanishes, 0, weights * kept.astype(weights.dtype, copy=False))


@documented(_HELP, _PROX_HELP)
def prox_l1inf(weights: Array, lam: ArrayLike) -> Array:
    """The proximal map of `l1inf`: it clips each row, so that its entries lose `lam` in all.

    Examples:
        >>> prox_l1inf(np.array([[3.0, -4.0]]), 2.0).tolist()
        [[2.5, -2.5]]
    """
    weights, lam = _with_column(weights, lam)
    size = xp.abs(weights)

    def level_for(clipped: Array, size: Array, lam: Array) -> Array:
        total = xp.where(clipped, size, 0).sum(axis=1, keepdims=True)
        return (total - lam) / xp.maximum(clipped.sum(axis=1, keepdims=True, dtype=size.dtype), 1)

    # Michelot's method, several times faster than sorting: drop the entries under the level
    # until none is. The set that it finds is piecewise constant.
    constants = constant((size, lam))

    def narrow(_: Array, last: Array) -> tuple[Array, Array]:
        clipped = last & (constants[0] >= level_for(last, *constants))
        clipped |= constants[0] == constants[0].max(axis=1, keepdims=True)  # despite rounding
        return clipped, (clipped != last).any()

    level = level_for(settle(narrow, xp.ones(size.shape, bool)), size, lam)
    level = xp.where(xp.isnan(size).any(axis=1, keepdims=True), xp.nan, level)
    level = xp.where(level <= 0, 0, level)
    unclipped = (size < level) | (lam == 0)
    return xp.where(unclipped, weights, xp.sign(weights) * level.astype(weights.dtype))


@documented(_HELP, _PROX_HELP)
def prox_capped_l1(weights: Array, lam: ArrayLike, theta: ArrayLike) -> Array:
    """The proximal map of `capped_l1`: it shrinks a row as `prox_l1` does, or leaves it whole.

    Examples:
        >>> prox_capped_l1(np.array([[3.0], [0.5]]), 1.0, theta=1.0).tolist()
        [[3.0], [0.0]]
    """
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
