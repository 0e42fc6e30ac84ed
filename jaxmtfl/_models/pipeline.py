"""The compiled path from tasks and an objective to a differentiable fit."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxmtfl._numerics import highest_precision
from jaxmtfl._programs.batching import opaque
from jaxmtfl._results.fit import Fit, History, Origin
from jaxmtfl._results.status import Status
from jaxmtfl._solvers.active_set import lasso_solver
from jaxmtfl._solvers.derivatives import Answer, differentiable
from jaxmtfl._solvers.design import Design
from jaxmtfl._solvers.first_order import solve_composite
from jaxmtfl._solvers.problem import Limits, Objective, Point, Solution, Solver, status_code
from jaxmtfl._stages import run_stages
from jaxmtfl._tasks.container import Tasks
from jaxmtfl.penalties import row_norms


class Staging(NamedTuple):
    """The settings that fix the shape of the stage loop."""

    max_stages: int = 1
    row_norm: str = "l1"
    keep_weights: bool = False


class WarmStart(NamedTuple):
    """A start in the user's coordinates."""

    parts: tuple[Array, ...]  # each (d, m), or (d, 1) if common to the tasks
    intercept: Array  # NaN where unknown


@partial(jax.jit, static_argnames="staging")
@highest_precision
def fit_objective(
    tasks: Tasks,
    objective: Objective,
    rule: Partial | None,
    warm_start: WarmStart,
    limits: Limits,
    staging: Staging,
) -> tuple[Fit, tuple[Array, ...]]:
    """The fit, and the `(d, m)` parts whose sum its weights are."""
    solution, answer, released, history = opaque(
        lambda: _solve(tasks, objective, rule, warm_start, limits, staging)
    )
    parts, intercept = differentiable(
        tasks, replace(objective, released=released), solution, answer
    )
    fit = Fit(
        weights=sum(parts[1:], parts[0]).T,
        intercept=intercept,
        status=solution.status,
        optimality=solution.optimality,
        n_steps=solution.n_steps,
        history=history,
        common=parts[-1][0] if objective.terms[-1].scope == "common" else None,
        _origin=Origin(objective.penalty_factor, objective.fit_intercept, objective.is_squared),
    )
    return fit, tuple(part.T for part in parts)


def _solve(
    tasks: Tasks,
    objective: Objective,
    rule: Partial | None,
    warm_start: WarmStart,
    limits: Limits,
    staging: Staging,
) -> tuple[Solution, Answer, Array, History]:
    design = objective.design(tasks)
    valid = design.valid & _parameters_are_valid(tasks, objective, (rule, limits))
    limits = limits._replace(max_steps=jnp.where(valid, limits.max_steps, 0))
    solver: Solver = partial(solve_composite, design, limits)
    if objective.is_weighted_lasso:
        solver = lasso_solver(design, limits)

    def solve(released: Array, start: Point) -> Solution:
        solution = solver(replace(objective, released=released), start)
        finite = jnp.isfinite(solution.point.weights).all() & jnp.isfinite(solution.optimality)
        failure = jnp.maximum(
            status_code(Status.STALLED, ~finite), status_code(Status.INVALID_INPUT, ~valid)
        )
        return solution._replace(
            point=jax.tree.map(lambda leaf: jnp.where(failure == 0, leaf, 0), solution.point),
            optimality=jnp.where(failure == 0, solution.optimality, jnp.inf),
            status=jnp.maximum(solution.status, failure),
        )

    def intercept(point: Point) -> Array:
        return jnp.where(valid, point.intercept(design), 0)

    def record(point: Point) -> History:
        norms = row_norms(point.parts[0].T, staging.row_norm)
        theta = jnp.inf if rule is None else rule(norms, design.n_samples)
        if jnp.ndim(theta) != 0:
            raise ValueError(f"rule must return one number, not shape {jnp.shape(theta)}.")
        theta = jnp.where(valid, jnp.asarray(theta, norms.dtype), jnp.inf)
        entry = History(
            n_stages=jnp.int32(1), theta=theta, row_norms=norms, released=norms >= theta
        )
        if staging.keep_weights:
            return replace(entry, weights=point.weights.T, intercept=intercept(point))
        return entry

    start = _starting_point(design, warm_start)
    solution, released, history = run_stages(solve, record, start, staging.max_stages)
    broken_rule = status_code(Status.INVALID_INPUT, jnp.isnan(history.theta).any())
    solution = solution._replace(status=jnp.maximum(solution.status, broken_rule))
    return solution, (solution.point.parts, intercept(solution.point)), released, history


def _parameters_are_valid(tasks: Tasks, objective: Objective, others: object) -> Array:
    # The argument checks have turned every traced value that is out of range into NaN.
    verdicts = [~jnp.isnan(leaf).any() for leaf in jax.tree.leaves((objective, others))]
    if objective.is_logistic:
        verdicts += [~((group.y < 0) | (group.y > 1)).any() for group in tasks._groups]
    return jnp.stack(verdicts).all()


def _starting_point(design: Design, warm_start: WarmStart) -> Point:
    point = Point(tuple(part.T for part in warm_start.parts), jnp.zeros_like(design.y_mean))
    point = point._replace(level=warm_start.intercept - point.intercept(design))
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), point)
