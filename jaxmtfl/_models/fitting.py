"""The one way from tasks and penalties to a fit."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.dispatch import (
    dispatched,
    for_caller,
    is_concrete,
    is_eager,
    is_traced,
    to_host,
)
from jaxmtfl._backend.snapshots import closes_over_tracers
from jaxmtfl._models.checking import (
    make_limits,
    make_objective,
    read_warm_start,
    require_memory_for,
)
from jaxmtfl._models.posing import Posed, announce
from jaxmtfl._models.problem import Problem, Result, build_fit
from jaxmtfl._models.solving import solve
from jaxmtfl._models.streamed.fitting import fit_streamed
from jaxmtfl._models.workspace import prepared_for, workspace_of
from jaxmtfl._penalties.base import Penalty
from jaxmtfl._results.covariates import split_covariates
from jaxmtfl._results.failures import warn_of_failure
from jaxmtfl._results.fit import Fit
from jaxmtfl._results.status import FIRST_FAILURE
from jaxmtfl._solvers.implicit_diff import differentiable
from jaxmtfl._solvers.problem import Limits
from jaxmtfl._stages import Rule, Staging
from jaxmtfl._tasks.container import Tasks, is_streamed
from jaxmtfl._tasks.streamed.gathering import in_memory

F = TypeVar("F", bound=Fit)


def fit_model(
    model: str,
    tasks: Tasks,
    penalties: Sequence[Penalty],
    options: Mapping[str, Any],
    rule: Rule | None = None,
    max_stages: int = 1,
) -> Result:
    """Check the options, solve, and report."""
    announce(Posed(tasks, penalties, options))
    objective, limits = make_objective(tasks, penalties, options), make_limits(tasks, options)
    staging = Staging(max_stages, bool(options.get("keep_weights")))
    streams = is_streamed(tasks) and objective.acts_on_rows
    if not streams:
        tasks = in_memory(tasks, "common_ridge" if objective.has_common else model)
        require_memory_for(tasks, objective, staging)
    start = read_warm_start(options.get("warm_start"), tasks, objective)
    problem = Problem(objective, rule, start, limits)
    if streams:
        found = fit_streamed(_fit, tasks, problem, staging)
    else:
        found = _fit(tasks, problem, staging)
    fit, parts = found
    if objective.n_covariates:
        fit = split_covariates(fit, objective.n_covariates)
        parts = tuple(part[: tasks.n_features] for part in to_host(parts))
    fit, parts = for_caller((fit, parts))
    return report(fit, model, tasks, limits), parts


def report(fit: F, model: str, tasks: Tasks, limits: Limits) -> F:
    """The fit with its names, after a warning if it is concrete and did not converge."""
    if not is_traced((fit.status, fit.optimality, limits)) and int(fit.status) >= FIRST_FAILURE:
        warn_of_failure(
            f"The fit did not converge: optimality is {float(fit.optimality):.2g} with "
            f"tol={float(limits.tol):.2g} and max_steps={limits.max_steps}. {fit.message}"
        )
    origin = replace(fit._origin, model=model)
    return replace(fit, _names=tasks._names, _origin=origin, _filling=tasks._filling)


def _fit(tasks: Tasks, problem: Problem, staging: Staging) -> Result:
    """Solve with the inputs held constant, and then attach the derivatives.

    So under an eager `grad`, whose values are concrete, the solve itself needs no program.
    """
    objective, fixed_tasks = problem.objective, tasks
    compiled = not all(penalty.is_built_in for penalty in objective.penalties)
    if not is_eager():
        compiled |= closes_over_tracers((objective, problem.rule))
        # The argument checks have turned every traced value that is out of range into NaN.
        checked = filter(is_traced, jax.tree.leaves((objective, problem.rule, problem.limits)))
        valid = _has_no_nan(list(map(_constant, checked)))
        fixed_tasks, problem = jax.tree.map(_constant, (tasks, problem._replace(valid=valid)))
    compiled = compiled or not is_concrete((fixed_tasks, problem))
    kept = workspace_of(tasks)
    prepared = prepared_for(fixed_tasks, problem.objective, kept, compiled)
    memory = None if compiled or problem.rule is None else kept.memory_for(objective)
    stages, answer = solve(prepared, problem, staging=staging, memory=memory, compiled=compiled)
    if not is_eager():
        last = replace(objective, released=stages.released)
        answer = differentiable(tasks, last, stages.solution, answer)
    return build_fit(objective, stages, answer)


@dispatched
def _has_no_nan(arrays: list[Array]) -> Any:
    return reduce(operator.and_, [~xp.isnan(array).any() for array in arrays], np.True_)


def _constant(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf
