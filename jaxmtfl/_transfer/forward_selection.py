"""The features that a new task may have for itself, by forward selection.

A prior that picks k of d features is a mixture over `C(d, k)` sets. Only one set of each size is
fitted, and it stands for them all (Madigan and Raftery, 1994).
"""

import math
from typing import Any

import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.loops import scan
from jaxmtfl._numerics import divide

_CHARGED = 0.8  # of log C(d, k), as other sets fit nearly as well as the one that is fitted
_DEPENDENT = 1e-6  # a vector with less than this share of its squared length left
_RIDGE = 0.02  # without it, all columns would tie for the residual's last dimension


def select_forward(
    X: Array, residual: Array, known: Array, weight: Array, size: int
) -> tuple[Array, Array]:
    """The places of `size` columns of X, each of which most lowers the weighted squared residual.

    The `known` columns are in the model from the start. Also says which of the places are real, as
    the rows or the columns may run out.
    """
    vectors = xp.vstack([X.T, known.T, residual[None]]) * xp.sqrt(weight)[None]
    whole = xp.vecdot(vectors, vectors)

    def without(vectors: Array, place: Any) -> Array:
        length = vectors[place] @ vectors[place]
        scaled = divide(vectors[place], xp.where(length > _DEPENDENT * whole[place], length, 0))
        return vectors - (vectors @ scaled)[:, None] * vectors[place][None]

    def add(vectors: Array, _: Array) -> tuple[Array, tuple[Array, Array]]:
        lengths = xp.vecdot(vectors, vectors)
        is_left = (lengths > _DEPENDENT * whole) & (lengths[-1] > _DEPENDENT * unexplained)
        gains = divide(
            xp.square(vectors @ vectors[-1]), xp.where(is_left, lengths + _RIDGE * whole, 0)
        )
        place = gains[: X.shape[1]].argmax()
        return without(vectors, place), (place, gains[place] > 0)

    for number in range(known.shape[1]):
        vectors = without(vectors, X.shape[1] + number)
    unexplained = vectors[-1] @ vectors[-1]
    return scan(add, vectors, np.arange(size))[1]


def log_set_chances(n_columns: int, size: int) -> np.ndarray:
    """For 0, 1, ..., `size` columns: of the sets that the fitted one stands for, among all."""
    sizes = (min(k, n_columns // 2) for k in range(size + 1))
    return np.array([-_CHARGED * math.log(math.comb(n_columns, k)) for k in sizes])
