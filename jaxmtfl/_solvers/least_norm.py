"""Among equally good weights on dependent unpenalised columns, those of least norm."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmtfl._numerics import count, divide, epsilon
from jaxmtfl._programs.batching import update_where
from jaxmtfl._solvers.design import Block


def least_norm(
    block: Block, point: Array, unpenalised: Array, suspect: Array, slack: Array
) -> tuple[Array, Array, Array]:
    """Project each `suspect` task's unpenalised weights onto the row space of their columns.

    `point` is `(tasks, d)`, in units where columns and targets have length 1. The projection leaves
    the fit as it is, up to rounding, and is dropped if that moves the gradient by more than
    `slack`. Returns the point, that movement, and whether each task's optimum is not unique.
    """
    free = unpenalised[None] & (block.norm.reshape(point.shape) > 0)

    def project(index: Array) -> tuple[Array, Array, Array]:
        shortest, drift, rank = _project(block.task(index), point[index], free[index])
        use = (rank < count(free[index])) & (drift <= jnp.maximum(slack[index], 0))
        return jnp.where(use, shortest, point[index]), jnp.where(use, drift, 0), use

    shortest, drift, projected = update_where(
        suspect, project, (point, jnp.zeros_like(slack), jnp.zeros_like(suspect))
    )
    crowded = count(free, axis=1) > block.max_rank.ravel()
    return shortest, drift, projected | crowded | (unpenalised[None] != free).any(axis=1)


def _project(task: Block, point: Array, free: Array) -> tuple[Array, Array, Array]:
    X = task.unit_columns()
    n_rows, n_features = X.shape
    # Either matrix has the row space of the free columns as its range; take the smaller.
    gram = X.T @ X if n_rows > n_features else None
    spanning = X.T if gram is None else jnp.where(free[None], gram, 0)
    spanning = jnp.where(free[:, None], spanning, 0)

    # The rank is read off unit columns, so that it does not depend on the features' units.
    basis, triangle, _ = jax.lax.linalg.qr(spanning, pivoting=True, full_matrices=False)
    pivots = jnp.abs(jnp.diagonal(triangle))
    independent = pivots > pivots[0] * epsilon(X) * 8 * max(n_rows, n_features) ** 0.5
    independent &= jnp.arange(len(pivots), dtype=jnp.int32) < task.max_rank

    # The norm to minimise is that of the user's weights, so go back to the user's units.
    scale = jnp.where(free, task.norm, 0)
    scale = divide(scale, scale.max())
    basis = jnp.linalg.qr(scale[:, None] * basis)[0]
    shortest = scale * (basis @ jnp.where(independent, divide(point, scale) @ basis, 0))
    change = jnp.where(free, shortest - point, 0)
    drift = jnp.abs((X @ change) @ X if gram is None else gram @ change).max()
    return jnp.where(free, shortest, point), drift, count(independent)
