"""Products, Gram matrices and Cholesky factors, each by the best kernel of NumPy or XLA."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import reduced, xp
from jaxmtfl._backend.dispatch import on_host
from jaxmtfl._backend.threads import hold_loaded_blas, in_shares

Solver = Callable[[Array], tuple[Array, Array]]
"""From a right side to the solution and the least squared pivot, which is NaN unless the matrix is
positive definite. The host skips the members whose right side is 0."""


@functools.cache
def scipy_linalg() -> ModuleType:
    """`scipy.linalg`, which is slow to import."""
    import scipy.linalg

    hold_loaded_blas()
    return scipy.linalg


def matvecs(X: Array, weights: Array) -> Array:
    """`(t, n)` each task's matrix, of `(g, n, d)` with g = t or 1, times its `(t, d)` weights."""
    stacked = weights.astype(X.dtype).reshape(len(X), -1, weights.shape[-1])
    # NumPy's einsum uses no BLAS, and XLA would carry the transpose out.
    product = stacked @ X.mT if on_host() else jnp.einsum("gkd,gnd->gkn", stacked, X)
    return product.reshape(len(weights), -1)


def rmatvecs(X: Any, values: Any, tasks: Any = None) -> Any:
    """The transpose of `matvecs`. The host takes any given `tasks`, on all cores if X is large."""
    if not on_host() or tasks is None:
        return (values.reshape(len(X), -1, values.shape[-1]) @ X).reshape(len(values), -1)
    values = values.astype(X.dtype, copy=False)
    product, n_entries = np.empty((len(values), X.shape[2]), X.dtype), len(values) * X[0].size

    def of_features(share: slice) -> None:
        np.matmul(values, X[0, :, share], out=product[:, share])

    def of_tasks(share: slice) -> None:
        if len(values) == len(X):
            np.matmul(values[share, None], X[share], out=product[share, None])
            return
        for row in range(share.start, share.stop):
            np.matmul(values[row], X[tasks[row]], out=product[row])

    if len(X) == 1:
        in_shares(of_features, X.shape[2], n_entries // 4)
    else:
        in_shares(of_tasks, len(values), n_entries)
    return product


def vdot(first: Array, second: Array) -> Array:
    """The sum of the products of all entries, in one kernel."""
    return xp.vdot(first, second) if on_host() else reduced(sum=[(first * second).ravel()])[0]


def gram(rows: Array) -> Array:
    """The inner products of `(..., k, n)` rows."""
    if not on_host():  # with the rows laid out first, XLA takes a faster kernel
        rows = jax.lax.optimization_barrier(rows)
    return rows @ rows.mT


def outer(first: Array, second: Array) -> Array:
    """Each pair's outer product. NumPy's einsum is twice as fast as its broadcasting."""
    if on_host():
        return np.einsum("...i,...j->...ij", first, second)
    return first[..., None] * second[..., None, :]


def cholesky(matrix: Array) -> Array:
    """The lower factor of one symmetric matrix; NaN unless that is positive definite."""
    if not on_host():
        return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    factorise = scipy_linalg().get_lapack_funcs("potrf", dtype=matrix.dtype)
    lower, failed = factorise(matrix.T, lower=True, clean=False)
    return lower * np.nan if failed else lower


def inverted(matrices: Any, diagonals: Array) -> Array:
    """The inverse of each symmetric matrix plus its diagonal; NaN unless that is definite."""
    if not on_host():
        identity = jnp.eye(matrices.shape[1], dtype=matrices.dtype)
        return gram(whitened(matrices, diagonals, jnp.broadcast_to(identity, matrices.shape)).mT)
    halves = _factors(np.array(matrices, order="C"), diagonals)
    for lower in halves.mT:
        scipy_linalg().lapack.dpotri(lower, True, True)
    _diagonals(halves)[:] /= 2
    return halves + halves.mT


def whitened(matrices: Any, diagonals: Array, right: Any) -> Array:
    """`L⁻¹ right` for each Cholesky factor L of such a sum. The host overwrites both inputs."""
    if not on_host():
        identity = jnp.eye(matrices.shape[1], dtype=matrices.dtype)
        sums = matrices + identity[None] * diagonals[:, None]
        lower = jax.lax.linalg.cholesky(sums.mT, symmetrize_input=False)
        # Solved from the right, the transposes have LAPACK's layout.
        return jax.lax.linalg.triangular_solve(lower, right.mT, lower=True, transpose_a=True).mT
    right, trsm = np.ascontiguousarray(right), scipy_linalg().blas.dtrsm
    factors = _factors(np.ascontiguousarray(matrices), diagonals)
    for lower, own in zip(factors.mT, right.mT, strict=True):
        trsm(1, lower, own, side=1, lower=True, trans_a=True, overwrite_b=True)
    return right


def _factors(matrices: Any, diagonals: Array) -> Any:
    """In place, for float64 in C order: LAPACK takes their transposes without a copy."""
    _diagonals(matrices)[:] += diagonals
    factorise = scipy_linalg().lapack.dpotrf
    for lower in matrices.mT:
        if factorise(lower, True, True, True)[1]:
            lower[:] = np.nan
    return matrices


def _diagonals(matrices: Any) -> Any:
    return matrices.reshape(len(matrices), -1)[:, :: matrices.shape[1] + 1]


def is_definite(matrix: Any) -> Any:
    """Whether a symmetric matrix is positive definite. The host takes a batch."""
    if not on_host():
        return cholesky(matrix)[-1, -1] > 0
    try:
        return np.linalg.cholesky(matrix)[:, -1, -1] > 0
    except np.linalg.LinAlgError:  # which does not say for which member
        if len(matrix) == 1:
            return np.zeros(1, bool)
        return np.concatenate([is_definite(own[None]) for own in matrix])


def cho_solve(lower: Array, right: Array) -> Array:
    """Solve with the result of `cholesky`."""
    if not on_host():
        return jax.scipy.linalg.cho_solve((lower, True), right)
    solve = scipy_linalg().get_lapack_funcs("potrs", dtype=lower.dtype)
    return solve(lower, right, lower=True)[0]


def definite_solver(matrix: Array) -> Solver:
    """For a symmetric matrix; on the host, for a batch of small ones."""
    if on_host():
        return functools.partial(_solve_small, matrix)
    lower = cholesky(matrix)
    pivot = jnp.square(reduced(max=[-lower.ravel()[:: len(lower) + 1]])[0])
    return lambda right: (cho_solve(lower, right), pivot)


def _solve_small(matrix: Any, right: Any) -> tuple[Array, Array]:
    """NumPy is a little slower than SciPy, whose import costs as much as a hundred small fits."""
    solution: Any = np.zeros_like(right)
    pivots: Any = np.ones(len(right))
    needed: Any = np.flatnonzero(right.any(axis=1))
    try:
        systems = matrix[needed]
        roots = np.linalg.cholesky(systems).diagonal(axis1=1, axis2=2)
        solution[needed] = np.linalg.solve(systems, right[needed, :, None])[..., 0]
        pivots[needed] = np.square(roots.min(axis=1))
    except np.linalg.LinAlgError:  # which does not say for which member
        pivots[needed] = np.nan
        for own in needed[:, None] if len(needed) > 1 else ():
            solution[own], pivots[own] = _solve_small(matrix[own], right[own])
    return solution, pivots
