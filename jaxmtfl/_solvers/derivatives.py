"""Derivatives of a solution, from its optimality conditions rather than from the solver's steps."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg

from jaxmtfl._base.batching import each, opaque
from jaxmtfl._base.numerics import (
    count,
    divide,
    epsilon,
    highest_precision,
    indices_of_largest,
    sqrt,
)
from jaxmtfl._base.results import Status
from jaxmtfl._solvers.composite import PenalisedLoss
from jaxmtfl._solvers.problem import Objective, Point, Solution
from jaxmtfl._solvers.proximal_gradient import descend
from jaxmtfl._tasks.container import Tasks
from jaxmtfl._tasks.design import Block, Design

_MAX_CG_STEPS = 10_000

Answer = tuple[tuple[Array, ...], Array]  # the parts of the weights, and the intercept


@jax.custom_jvp
def differentiable(
    tasks: Tasks, objective: Objective, solution: Solution, answer: Answer
) -> Answer:
    """`answer` itself, with the derivatives that it has as the optimum of `objective`."""
    return answer


@differentiable.defjvp
@highest_precision
def _differentiable_jvp(primals: tuple, tangents: tuple) -> tuple[Answer, Answer]:
    tasks, objective, solution, _ = primals
    _, tangent = jax.jvp(partial(_optimum_near, solution), (tasks, objective), tangents[:2])
    return differentiable(*primals), tangent


def _optimum_near(solution: Solution, tasks: Tasks, objective: Objective) -> Answer:
    """The optimum as a smooth function of the inputs, near those that `solution` solves."""
    valid = solution.status != int(Status.INVALID_INPUT)

    def harmless(leaf: Array) -> Array:
        # A zero cotangent times NaN is NaN, so invalid inputs must not enter any product.
        is_float = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.where(valid, leaf, 1) if is_float else leaf

    tasks, objective = jax.tree.map(harmless, (tasks, objective))
    design = objective.design(tasks)
    if objective.is_weighted_lasso:
        point = _lasso_on_support(design, objective, solution)
    else:
        point = _fixed_point(design, objective, solution)
    answer = point.parts, point.intercept(design)
    return jax.tree.map(lambda leaf: jnp.where(valid, leaf, 0), answer)


def _lasso_on_support(design: Design, objective: Objective, solution: Solution) -> Point:
    """With the signs s fixed, each task's weights are `A⁺ (y - A⁺' cost s)` on its support."""
    weights = solution.point.weights
    cost = objective.strength(0) * (len(weights) / 2)
    unpenalised = objective.unpenalised(0)
    unique = solution.status != int(Status.NOT_UNIQUE)

    def of_task(block: Block, index: Array, weights: Array) -> Array:
        task = block.task(index)
        support = ((weights != 0) | unpenalised) & (task.norm > 0)
        # Unit columns are better conditioned, but would change which solution is the shortest.
        scale = jax.lax.stop_gradient(jnp.where(unique, divide(1, task.norm), 1))
        scale = jnp.where(support, scale, 0)

        def solve_on(columns: Array | slice) -> Array:
            inverse = _pseudo_inverse(
                task.unit_columns(columns) * (task.norm * scale)[None, columns]
            )
            pull = (scale * cost * jnp.sign(weights))[columns]
            solved = inverse @ (sqrt(task.weight) * task.y - pull @ inverse)
            return scale * jnp.zeros_like(weights).at[columns].set(solved)

        n_rows, n_features = task.X.shape
        if n_features <= 2 * n_rows:
            return solve_on(slice(None))
        return jax.lax.cond(
            count(support) <= n_rows,
            lambda: solve_on(indices_of_largest(support, n_rows)),
            lambda: solve_on(slice(None)),
        )

    def of_design(block: Block, weights: Array) -> Array:
        # Recomputing in the backward pass spares a copy of the design for each task.
        return each(
            partial(jax.checkpoint(of_task), block.shifted()), jnp.arange(len(weights)), weights
        )

    blocks = zip(design.blocks, design.packing.split(weights), strict=True)
    solved = design.packing.join([each(of_design, *block) for block in blocks])
    return solution.point._replace(parts=(solved,))


@jax.custom_jvp
def _pseudo_inverse(matrix: Array) -> Array:
    """`jnp.linalg.pinv`, one matrix at a time: batched LAPACK calls can hang a CPU's threads."""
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


def _fixed_point(design: Design, objective: Objective, solution: Solution) -> Point:
    """The optimum as the point that a proximal gradient step leaves where it is."""
    problem = PenalisedLoss.of(design, objective, solution.separated)
    metric = problem.metric

    def gradient(point: Point) -> Point:
        return problem.backward(problem.slope(problem.forward(point)))

    def residual(point: Point) -> Point:
        return jax.tree.map(jnp.subtract, point, descend(problem, point, gradient(point), metric))

    def tangent_solve(linearised: Callable[[Point], Point], target: Point) -> Point:
        # The step's Jacobian is not symmetric. With J that of the prox, which is 0 off the
        # support, the tangent is J v, and the system for v is symmetric.
        point = solution.point
        before_prox = jax.tree.map(lambda x, g, s: x - s * g, point, gradient(point), metric)
        _, prox_jacobian = jax.linearize(lambda x: problem.prox(x, metric), before_prox)
        root = jax.tree.map(jnp.sqrt, metric)

        def expand(v: Point) -> Point:
            return prox_jacobian(jax.tree.map(jnp.multiply, v, root))

        def system(v: Point) -> Point:
            return jax.tree.map(divide, linearised(expand(v)), root)

        target = jax.tree.map(divide, target, root)
        return expand(jax.lax.custom_linear_solve(system, target, _solve_finite, symmetric=True))

    return jax.lax.custom_root(residual, solution.point, lambda _, point: point, tangent_solve)


def _solve_finite(system: Callable[[Any], Any], target: Any) -> Any:
    """Conjugate gradients, damped by a rounding error so that a singular system stays finite."""
    rounding = epsilon(jax.tree.leaves(target)[0])

    def damped(v: Any) -> Any:
        return jax.tree.map(lambda image, x: image + 4 * rounding * x, system(v), v)

    solved, _ = cg(damped, target, tol=rounding**0.75, maxiter=_MAX_CG_STEPS)
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), solved)
