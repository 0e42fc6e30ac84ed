"""Derivatives of a solution, from its optimality conditions rather than from the solver's steps."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import cg

from jaxmtfl._numerics import divide, epsilon, harmless_unless, highest_precision
from jaxmtfl._programs.arrays import on_host
from jaxmtfl._programs.batching import captured_tracers
from jaxmtfl._programs.control import varying_like
from jaxmtfl._results.status import Status
from jaxmtfl._solvers.design import Design
from jaxmtfl._solvers.preparing import Prepared
from jaxmtfl._solvers.problem import Objective, Point, Solution
from jaxmtfl._solvers.proximal.composite import Composite
from jaxmtfl._solvers.support import solve_on_support
from jaxmtfl._tasks.container import Tasks

_MAX_CG_STEPS = 10_000

Answer = tuple[tuple[Array, ...], Array]  # the parts of the weights, and the intercept


def differentiable(
    tasks: Tasks, objective: Objective, solution: Solution, answer: Answer
) -> Answer:
    """`answer` itself, with the derivatives that it has as the optimum of `objective`."""
    if on_host():
        return answer
    if not objective.is_declared:
        _out_of_reach(
            captured_tracers(_call_each, objective, tasks._groups[0].y[0], solution.point)
        )
    return _differentiable(tasks, objective, solution, answer)


def _call_each(objective: Objective, y: Array, point: Point) -> tuple[Array, Array]:
    part = point.parts[0]
    return objective.loss(y, y), objective.terms[0].prox(part, part[:1])


@jax.custom_jvp
def _out_of_reach(values: list[Array]) -> list[Array]:
    """What a user's function closes over. Its derivative would be 0 without a word."""
    return values


@_out_of_reach.defjvp
def _refuse(primals: tuple, tangents: tuple) -> tuple:
    raise ValueError(
        "The loss or prox closes over a value that is being differentiated. Bind it with "
        "functools.partial, or hide it with jax.lax.stop_gradient."
    )


@jax.custom_jvp
def _differentiable(
    tasks: Tasks, objective: Objective, solution: Solution, answer: Answer
) -> Answer:
    return answer


@_differentiable.defjvp
@highest_precision
def _differentiable_jvp(primals: tuple, tangents: tuple) -> tuple[Answer, Answer]:
    tasks, objective, solution, _ = primals
    with varying_like(primals):
        near = partial(_optimum_near, solution)
        _, tangent = jax.jvp(near, (tasks, objective), tangents[:2])
    return _differentiable(*primals), tangent


def _optimum_near(solution: Solution, tasks: Tasks, objective: Objective) -> Answer:
    """The optimum as a smooth function of the inputs, near those that `solution` solves."""
    valid = solution.status != int(Status.INVALID_INPUT)
    tasks, objective = harmless_unless(valid, (tasks, objective))
    prepared = objective.prepare(tasks)
    if (
        objective.splits_by_task
        and objective.loss.is_quadratic
        and objective.terms[0].ridge is None
    ):
        point = _lasso_on_support(prepared.design, objective, solution)
    else:
        point = _fixed_point(prepared, objective, solution)
    answer = point.parts, prepared.intercept(point.weights, point.level)
    return jax.tree.map(lambda leaf: jnp.where(valid, leaf, 0), answer)


def _lasso_on_support(design: Design, objective: Objective, solution: Solution) -> Point:
    weights = solution.point.weights
    support = (weights != 0) | objective.unpenalised(0)[None]
    pull = objective.strength(0)[None] * (len(weights) / 2) * jnp.sign(weights)
    unique = solution.status != int(Status.NOT_UNIQUE)
    return solution.point._replace(parts=(solve_on_support(design, support, pull, unique),))


def _fixed_point(prepared: Prepared, objective: Objective, solution: Solution) -> Point:
    """The optimum as the point that a proximal gradient step leaves where it is."""
    problem = Composite.of(prepared, objective, solution.separated, solution.point)
    costs, metric = problem.costs, problem.costs.metric

    def gradient(point: Point) -> Point:
        return problem.backward(problem.slope(problem.forward(point)))

    def residual(point: Point) -> Point:
        return jax.tree.map(jnp.subtract, point, costs.descend(point, gradient(point), metric))

    def tangent_solve(linearised: Callable[[Point], Point], target: Point) -> Point:
        # The step's Jacobian is not symmetric. With J that of the prox, which is 0 off the
        # support, the tangent is J v, and the system for v is symmetric.
        point = solution.point
        before_prox = jax.tree.map(lambda x, g, s: x - s * g, point, gradient(point), metric)
        _, prox_jacobian = jax.linearize(lambda x: costs.prox(x, metric), before_prox)
        root = jax.tree.map(jnp.sqrt, metric)

        # One vector, as JAX cannot transpose a solve whose target has a leaf that is known to be 0.
        flat, unravel = ravel_pytree(jax.tree.map(divide, target, root))

        def expand(v: Array) -> Point:
            return prox_jacobian(jax.tree.map(jnp.multiply, unravel(v), root))

        def system(v: Array) -> Array:
            return ravel_pytree(jax.tree.map(divide, linearised(expand(v)), root))[0]

        # Not declared symmetric: J is frozen, so the system's own derivative is not.
        return expand(jax.lax.custom_linear_solve(system, flat, _solve_finite, _solve_finite))

    return jax.lax.custom_root(residual, solution.point, lambda _, point: point, tangent_solve)


def _solve_finite(system: Callable[[Array], Array], target: Array) -> Array:
    """Conjugate gradients, damped by a rounding error so that a singular system stays finite."""
    rounding = epsilon(target)
    solved, _ = cg(
        lambda v: system(v) + 4 * rounding * v, target, tol=rounding**0.75, maxiter=_MAX_CG_STEPS
    )
    return jnp.where(jnp.isfinite(solved), solved, 0)
