"""The one way from tasks and penalty terms to a fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax
from jax import Array

from jaxmtfl._arguments import is_traced
from jaxmtfl._models.checking import (
    WarmStart,
    make_limits,
    make_objective,
    read_warm_start,
    require_memory_for,
)
from jaxmtfl._models.small import run_if_small
from jaxmtfl._models.streamed.fitting import can_stream, fit_streamed
from jaxmtfl._programs.arrays import on_host, possibly, xp
from jaxmtfl._programs.batching import opaque
from jaxmtfl._programs.compiling import driven
from jaxmtfl._programs.remembering import remembering_with
from jaxmtfl._results.failures import warn_of_failure
from jaxmtfl._results.fit import Fit, Origin
from jaxmtfl._results.status import FIRST_FAILURE
from jaxmtfl._solvers.derivatives import Answer, differentiable
from jaxmtfl._solvers.problem import Limits, Objective, Point
from jaxmtfl._solvers.terms import Term
from jaxmtfl._stages import Rule, Stages, Staging, run_stages
from jaxmtfl._tasks.container import Tasks, is_streamed
from jaxmtfl._tasks.streamed.gathering import in_memory

F = TypeVar("F", bound=Fit)


def fit_terms(
    model: str,
    tasks: Tasks,
    terms: Sequence[Term],
    options: Mapping[str, Any],
    rule: Rule | None = None,
    max_stages: int = 1,
) -> tuple[Fit, tuple[Array, ...]]:
    """Fit a model. Returns the fit, and the `(d, m)` parts of its weights if there are several."""
    objective, limits = make_objective(tasks, terms, options), make_limits(tasks, options)
    staging = Staging(max_stages, bool(options.get("keep_weights")))
    solve: Callable[..., tuple[Fit, tuple[Array, ...]]]
    if is_streamed(tasks) and can_stream(objective):
        solve = partial(fit_streamed, _fit)
    else:
        has_common = any(term.scope == "common" for term in terms)
        solve, tasks = _fit, in_memory(tasks, "common_ridge" if has_common else model)
        require_memory_for(tasks, objective, staging)
    start = read_warm_start(options.get("warm_start"), tasks, terms)
    inputs = tasks, objective, rule, start, limits
    with remembering_with(tasks):
        fit, parts = solve(*inputs, staging=staging, whole=not objective.is_declared)
    return report(fit, model, tasks, limits), parts


def report(fit: F, model: str, tasks: Tasks, limits: Limits) -> F:
    """The fit with its names, after a warning if it is concrete and did not converge."""
    if not is_traced((fit.status, fit.optimality, limits)) and int(fit.status) >= FIRST_FAILURE:
        warn_of_failure(
            f"The fit did not converge: optimality is {float(fit.optimality):.2g} with "
            f"tol={float(limits.tol):.2g} and max_steps={limits.max_steps}. {fit.message}"
        )
    return replace(fit, _names=tasks._names, _origin=replace(fit._origin, model=model))


@partial(driven, static=("staging",))
def _fit(
    tasks: Tasks,
    objective: Objective,
    rule: Rule | None,
    start: WarmStart,
    limits: Limits,
    staging: Staging,
) -> tuple[Fit, tuple[Array, ...]]:
    solve = partial(_solve, staging)
    (solution, released, history), answer = opaque(solve, tasks, objective, rule, start, limits)
    parts, intercept = differentiable(
        tasks, replace(objective, released=released), solution, answer
    )
    has_common = objective.terms[-1].scope == "common"
    fit = Fit(
        weights=sum(parts[1:], parts[0]).T,
        intercept=intercept,
        status=solution.status,
        optimality=solution.optimality,
        n_steps=solution.n_steps,
        history=history,
        common=parts[-1][0] if has_common else None,
        _origin=Origin(
            objective.penalty_factor, objective.fit_intercept, objective.loss.is_quadratic
        ),
    )
    return fit, tuple(part.T for part in parts) if len(parts) > 1 and not has_common else ()


def _solve(
    staging: Staging,
    tasks: Tasks,
    objective: Objective,
    rule: Rule | None,
    start: WarmStart,
    limits: Limits,
) -> tuple[Stages, Answer]:
    prepared = objective.prepare(tasks)
    if not on_host():
        # The argument checks have turned every traced value that is out of range into NaN.
        unknown = [xp.isnan(leaf).any() for leaf in jax.tree.leaves((objective, rule, limits))]
        prepared = prepared._replace(valid=prepared.valid & ~xp.stack(unknown).any())
    if possibly(~prepared.valid):
        x_mean, y_mean = (
            xp.where(prepared.valid, mean, 0) for mean in (prepared.x_mean, prepared.y_mean)
        )
        prepared = prepared._replace(x_mean=x_mean, y_mean=y_mean)

    point = Point(start.parts, start.intercept)
    point = point._replace(level=start.intercept - prepared.intercept(point.weights))
    point = jax.tree.map(lambda leaf: xp.where(xp.isfinite(leaf), leaf, 0), point)
    inputs = prepared, objective, rule, point, limits, staging
    stages = run_if_small(*inputs) or run_stages(*inputs)
    point = stages.solution.point
    return stages, (point.parts, prepared.intercept(point.weights, point.level))
