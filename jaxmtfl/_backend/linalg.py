"""Gram matrices and Cholesky factors. Leading axes are a batch."""

import functools
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import on_host


@functools.cache
def scipy_linalg() -> ModuleType:
    """`scipy.linalg`, which is slow to import."""
    import scipy.linalg

    return scipy.linalg


def gram(rows: Array) -> Array:
    """The inner products of `(..., k, n)` rows."""
    if not on_host():  # with the rows laid out first, XLA takes a faster kernel
        rows = jax.lax.optimization_barrier(rows)
    return rows @ rows.mT


def cholesky(matrix: Array) -> Array:
    """The lower factor of one symmetric matrix; NaN unless that is positive definite."""
    if not on_host():
        return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    factorise = scipy_linalg().get_lapack_funcs("potrf", dtype=matrix.dtype)
    lower, failed = factorise(matrix.T, lower=True, clean=False)
    return lower * np.nan if failed else lower


def cho_solve(lower: Array, right: Array) -> Array:
    """Solve with the result of `cholesky`."""
    if not on_host():
        return jax.scipy.linalg.cho_solve((lower, True), right)
    solve = scipy_linalg().get_lapack_funcs("potrs", dtype=lower.dtype)
    return solve(lower, right, lower=True)[0]


def solve_definite(matrix: Any, right: Any) -> tuple[Array, Array]:
    """A solution, and the least squared pivot: NaN unless the matrix is positive definite.

    The host takes a float64 batch, overwrites the matrices, and skips those with nothing to solve.
    """
    if not on_host():
        lower = cholesky(matrix)
        return cho_solve(lower, right), jnp.square(lower.ravel()[:: len(lower) + 1].min())
    solve, solution = scipy_linalg().lapack.dposv, np.zeros_like(right)
    pivots: Any = np.ones_like(right)
    for index in np.flatnonzero(right.any(axis=1)).tolist():
        lower, solution[index], failed = solve(matrix[index].T, right[index], True, True)
        pivots[index] = np.nan if failed else lower.diagonal()
    return solution, np.square(pivots.min(axis=1))
