"""Least squares on a known support, in a closed form that can be differentiated."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmtfl._numerics import count, divide, epsilon, highest_precision, sqrt
from jaxmtfl._programs.arrays import constant, indices_of_largest, on_host, put, where_true, xp
from jaxmtfl._programs.batching import opaque
from jaxmtfl._programs.control import branch
from jaxmtfl._solvers.design import Block, Design


def solve_on_support(design: Design, support: Array, pull: Array, unique: Array | bool) -> Array:
    """`(m, d)` weights `A⁺ (y - A⁺' pull)`, where A is a task's weighted support columns.

    They minimise half the task's mean square plus `pull' w`, with the least norm if not `unique`.
    """

    def of_task(task: Block, support: Array, pull: Array) -> Array:
        support = support & (task.norm > 0)
        # Unit columns are better conditioned, but would change which solution is the shortest.
        scale = xp.where(support, constant(xp.where(unique, divide(1, task.norm), 1)), 0)

        def solve_on(columns: Any) -> Array:
            matrix = task.unit_columns(columns) * (task.norm * scale)[None, columns]
            inverse = _inverse(matrix) if on_host() else _pseudo_inverse(matrix)
            solved = inverse @ (sqrt(task.weight) * task.y - (scale * pull)[columns] @ inverse)
            return scale * put(xp.zeros_like(pull), columns, solved)

        n_rows, n_features = task.X.shape
        if on_host() or n_features <= 2 * n_rows:
            return solve_on(where_true(support))
        return branch(
            count(support) <= n_rows,
            lambda: solve_on(indices_of_largest(support, n_rows)),
            lambda: solve_on(slice(None)),
        )

    return design.map_tasks(of_task, support, pull)


def _inverse(matrix: Array) -> Array:
    finite = xp.where(xp.isfinite(matrix), matrix, 0)  # LAPACK prints or loops on anything else
    return xp.linalg.pinv(finite, rtol=8 * epsilon(matrix) * min(matrix.shape) ** 0.5)


@jax.custom_jvp
def _pseudo_inverse(matrix: Array) -> Array:
    """`jnp.linalg.pinv`, one matrix at a time: jaxlib can crash on batched LAPACK calls."""
    return opaque(_inverse, matrix)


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
