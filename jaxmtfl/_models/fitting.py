"""The one way from tasks and penalties to a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmtfl._arguments import is_traced
from jaxmtfl._backend.arrays import on_host, possibly, xp
from jaxmtfl._backend.batching import captured_tracers, opaque
from jaxmtfl._backend.dispatch import dispatched, for_caller, is_eager
from jaxmtfl._datafits.squared import Squared
from jaxmtfl._models.checking import (
    make_limits,
    make_objective,
    read_warm_start,
    require_memory_for,
)
from jaxmtfl._models.problem import Problem, Result, build_fit
from jaxmtfl._models.streamed.fitting import fit_streamed
from jaxmtfl._models.workspace import prepared_for
from jaxmtfl._penalties.base import Penalty
from jaxmtfl._penalties.l1 import L1
from jaxmtfl._results.failures import warn_of_failure
from jaxmtfl._results.fit import Fit
from jaxmtfl._results.status import FIRST_FAILURE, Status
from jaxmtfl._solvers import coupled, separable
from jaxmtfl._solvers.implicit_diff import Answer, differentiable, refuse_derivatives
from jaxmtfl._solvers.preparing import Prepared
from jaxmtfl._solvers.problem import Limits, Objective, Point
from jaxmtfl._stages import Rule, Stages, Staging, run_stages
from jaxmtfl._tasks.container import Tasks, is_streamed
from jaxmtfl._tasks.streamed.gathering import in_memory

F = TypeVar("F", bound=Fit)
T = TypeVar("T")


def fit_model(
    model: str,
    tasks: Tasks,
    penalties: Sequence[Penalty],
    options: Mapping[str, Any],
    rule: Rule | None = None,
    max_stages: int = 1,
) -> Result:
    """Check the options, solve, and report."""
    objective, limits = make_objective(tasks, penalties, options), make_limits(tasks, options)
    staging = Staging(max_stages, bool(options.get("keep_weights")))
    streams = is_streamed(tasks) and objective.acts_on_rows
    if not streams:
        tasks = in_memory(tasks, "common_ridge" if objective.has_common else model)
        require_memory_for(tasks, objective, staging)
    start = read_warm_start(options.get("warm_start"), tasks, objective)
    problem = Problem(objective, rule, start, limits)
    if streams:
        found = fit_streamed(partial(_fit, is_kept=False), tasks, problem, staging)
    else:
        found = _fit(tasks, problem, staging)
    fit, parts = for_caller(found)
    return report(fit, model, tasks, limits), parts


def report(fit: F, model: str, tasks: Tasks, limits: Limits) -> F:
    """The fit with its names, after a warning if it is concrete and did not converge."""
    if not is_traced((fit.status, fit.optimality, limits)) and int(fit.status) >= FIRST_FAILURE:
        warn_of_failure(
            f"The fit did not converge: optimality is {float(fit.optimality):.2g} with "
            f"tol={float(limits.tol):.2g} and max_steps={limits.max_steps}. {fit.message}"
        )
    return replace(fit, _names=tasks._names, _origin=replace(fit._origin, model=model))


def _fit(tasks: Tasks, problem: Problem, staging: Staging, is_kept: bool = True) -> Result:
    """Solve with the inputs held constant, and then attach the derivatives.

    So under an eager `grad`, whose values are concrete, the solve itself needs no program.
    """
    objective, owner = problem.objective, tasks if is_kept else None
    compiled = not all(penalty.is_built_in for penalty in objective.penalties)
    if is_eager():
        prepared = prepared_for(tasks, objective, owner)
        stages, answer = _solve(prepared, problem, staging=staging, compiled=compiled)
        return build_fit(objective, stages, answer)

    # A user's function may close over traced values, which only a program can read.
    matrix = jax.ShapeDtypeStruct((tasks.n_tasks, tasks.n_features), tasks.dtype)
    vector = jax.ShapeDtypeStruct(objective.released.shape, tasks.dtype)
    if compiled or not objective.datafit.is_built_in:
        compiled |= bool(refuse_derivatives(captured_tracers(_call_each, objective, matrix)))
    if problem.rule is not None:
        counts = jax.ShapeDtypeStruct((tasks.n_tasks,), tasks.dtype)
        compiled |= bool(
            captured_tracers(lambda rule, *args: rule(*args), problem.rule, vector, counts)
        )
    # The argument checks have turned every traced value that is out of range into NaN.
    for leaf in filter(is_traced, jax.tree.leaves((objective, problem.rule, problem.limits))):
        problem = problem._replace(valid=problem.valid & ~jnp.isnan(leaf).any())
    fixed_tasks, problem = jax.tree.map(_constant, (tasks, problem))
    prepared = prepared_for(fixed_tasks, problem.objective, owner)
    stages, answer = _solve(prepared, problem, staging=staging, compiled=compiled)
    last = replace(objective, released=stages.released)
    return build_fit(objective, stages, differentiable(tasks, last, stages.solution, answer))


def _constant(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf


def _call_each(objective: Objective, part: Array) -> tuple[Array, Array]:
    return objective.datafit(part, part), objective.penalties[0].prox(part, part[:1])


@partial(dispatched, static=("staging",))
def _solve(prepared: Prepared, problem: Problem, staging: Staging) -> tuple[Stages, Answer]:
    found = opaque(partial(_run, staging), prepared, problem)
    if on_host() and not problem.objective.datafit.is_built_in:
        return (
            _retry(staging, prepared, problem)
            if found[0].solution.status == Status.STALLED
            else found
        )
    return found


def _retry(staging: Staging, prepared: Prepared, problem: Problem) -> tuple[Stages, Answer]:
    """A user's loss may overflow at the start. Try again in float64, from the least-squares fit."""
    dtype, (prepared, problem) = problem.limits.tol.dtype, _cast((prepared, problem), np.float64)
    objective, origin = problem.objective, Point.zeros(problem.objective, prepared.shape[0])
    squares = replace(objective, datafit=Squared(), penalties=(L1(0 * problem.limits.tol),))
    point = _run(Staging(), prepared, Problem(squares, None, None, problem.limits))[
        0
    ].solution.point
    mean = prepared.join(
        [(block.targets.weight * block.targets.y).sum(1) for block in prepared.blocks]
    )
    start = Point((point.weights, *origin.parts[1:]), prepared.intercept(point.weights, mean))
    with jax.enable_x64(True):
        return _cast(_run(staging, prepared, problem._replace(start=start)), dtype)


def _cast(values: T, dtype: Any) -> T:
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, values)


def _run(staging: Staging, prepared: Prepared, problem: Problem) -> tuple[Stages, Answer]:
    objective, rule, start, limits, valid = problem
    valid = valid & prepared.valid
    prepared = replace(prepared.excluding(objective.excluded), valid=valid)
    if possibly(~valid):
        x_mean, y_mean = jax.tree.map(
            lambda a: xp.where(valid, a, 0), (prepared.x_mean, prepared.y_mean)
        )
        prepared = replace(prepared, x_mean=x_mean, y_mean=y_mean)
        limits = limits._replace(max_steps=xp.where(valid, limits.max_steps, 0))

    if start is not None:
        start = start._replace(intercept=start.intercept - prepared.intercept(start.weights))
        start = jax.tree.map(lambda leaf: xp.where(xp.isfinite(leaf), leaf, 0), start)
    solver = separable if objective.splits_by_task else coupled
    engine = solver.engine(prepared, objective, start, limits)
    stages = run_stages(engine, prepared, objective, rule, staging)
    return stages, Answer.of(prepared, objective, stages.solution.point)
