"""Least squares on a known support, in a closed form that can be differentiated."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmtfl._numerics import (
    count,
    divide,
    epsilon,
    highest_precision,
    sqrt,
)
from jaxmtfl._programs.arrays import indices_of_largest
from jaxmtfl._programs.batching import opaque
from jaxmtfl._solvers.design import Block, Design


def solve_on_support(design: Design, support: Array, pull: Array, unique: Array | bool) -> Array:
    """`(m, d)` weights `A⁺ (y - A⁺' pull)`, where A is a task's weighted support columns.

    They minimise half the task's mean square plus `pull' w`, with the least norm if not `unique`.
    """

    def of_task(task: Block, support: Array, pull: Array) -> Array:
        support &= task.norm > 0
        # Unit columns are better conditioned, but would change which solution is the shortest.
        scale = jax.lax.stop_gradient(jnp.where(unique, divide(1, task.norm), 1))
        scale = jnp.where(support, scale, 0)

        def solve_on(columns: Array | slice) -> Array:
            inverse = _pseudo_inverse(
                task.unit_columns(columns) * (task.norm * scale)[None, columns]
            )
            solved = inverse @ (sqrt(task.weight) * task.y - (scale * pull)[columns] @ inverse)
            return scale * jnp.zeros_like(pull).at[columns].set(solved)

        n_rows, n_features = task.X.shape
        if n_features <= 2 * n_rows:
            return solve_on(slice(None))
        return jax.lax.cond(
            count(support) <= n_rows,
            lambda: solve_on(indices_of_largest(support, n_rows)),
            lambda: solve_on(slice(None)),
        )

    return design.map_tasks(of_task, support, pull)


@jax.custom_jvp
def _pseudo_inverse(matrix: Array) -> Array:
    """`jnp.linalg.pinv`, one matrix at a time: jaxlib can crash on batched LAPACK calls."""
    rtol = 8 * epsilon(matrix) * min(matrix.shape) ** 0.5
    return opaque(lambda: jnp.linalg.pinv(matrix, rtol=rtol))


@_pseudo_inverse.defjvp
@highest_precision
def _pseudo_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Golub and Pereyra's formula at constant rank, with products only on the shorter side.
    (matrix,), (change,) = primals, tangents
    inverse = _pseudo_inverse(matrix)
    chain = jnp.linalg.multi_dot
    outside_range = chain([inverse, inverse.T, change.T])
    outside_rows = chain([change.T, inverse.T, inverse])
    return inverse, (
        outside_range
        - chain([outside_range, matrix, inverse])
        + outside_rows
        - chain([inverse, matrix, outside_rows])
        - chain([inverse, change, inverse])
    )
