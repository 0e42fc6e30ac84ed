"""Each task of a sparse design by itself, on its own columns.

A pass over sparse entries is cheap, and dense columns are dear. So where the penalty lets the tasks
part, none is burdened with the columns of the others.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxmtfl._models.calls import progress_bar
from jaxmtfl._models.checking import WarmStart
from jaxmtfl._programs.compiling import hosting
from jaxmtfl._programs.host import to_device
from jaxmtfl._results.fit import Fit, Origin
from jaxmtfl._results.status import Status
from jaxmtfl._solvers.preparing import Prepared
from jaxmtfl._solvers.problem import Engine, Limits, Objective, Point, Solution
from jaxmtfl._stages import Rule, Staging, run_stages
from jaxmtfl._tasks.container import Group, Tasks
from jaxmtfl._tasks.packing import Packing
from jaxmtfl._tasks.streamed.design import Streamed
from jaxmtfl._tasks.streamed.gathering import blocks


def suits_by_task(tasks: Tasks, objective: Objective, rule: Rule | None) -> bool:
    """Whether X is sparse, the tasks part, and a released row is just one with the factor 0."""
    is_sparse = all(design.is_sparse for group in tasks._groups for design in group.X)
    has_released_ridge = rule is not None and objective.terms[0].ridge is not None
    return is_sparse and objective.splits_by_task and tasks.n_tasks > 1 and not has_released_ridge


def fit_by_task(
    solve: Callable[[Tasks, Objective, None, WarmStart, Limits], tuple[Fit, Any]],
    tasks: Tasks,
    objective: Objective,
    rule: Rule | None,
    start: WarmStart,
    limits: Limits,
    staging: Staging,
) -> Fit:
    """Run the stages with an engine that calls `solve` on one task at a time."""
    singles, n_tasks, dtype = _singles(tasks), tasks.n_tasks, tasks.dtype
    terms = jax.tree.map(lambda value: n_tasks * value, objective.terms)  # the loss is a mean

    def solve_stage(stage: Objective, point: Point) -> tuple[Solution, Point]:
        factor: Any = np.where(stage.released & ~stage.excluded, 0, stage.penalty_factor)
        alone, fits = replace(objective, terms=terms, penalty_factor=factor), []
        for single, weights, intercept in zip(singles, point.weights, point.level, strict=True):
            own = WarmStart((weights[None],), intercept[None])
            fit = solve(single, alone, None, own, limits)[0]
            fits.append(jax.device_get(replace(fit, history=None, _origin=None)))  # type: ignore[arg-type]
            bar.update()
        found = jax.tree.map(lambda *leaves: np.stack(leaves), *fits)
        point = Point((found.weights[..., 0],), found.intercept[:, 0])
        outcome = found.optimality.max(), found.n_steps.max(), found.status.max()
        return Solution(point, *outcome, found.status == Status.SEPARABLE), point

    # With nothing taken out of X or y, a point's level is its intercept.
    zero: Any = np.zeros((), dtype)
    prepared = Prepared(None, zero, zero, np.asarray(tasks.n_samples), np.True_)  # type: ignore[arg-type]
    first = Point(start.parts, start.intercept)
    with progress_bar(None, "streaming X", " tasks", None) as bar, hosting():
        engine = Engine(first, solve_stage)
        solution, _, history = run_stages(prepared, objective, rule, first, limits, staging, engine)
    origin = Origin(objective.penalty_factor, objective.fit_intercept, objective.loss.is_quadratic)
    fit = Fit(
        weights=solution.point.weights.T,
        intercept=solution.point.level,
        status=solution.status,
        optimality=solution.optimality,
        n_steps=solution.n_steps,
        history=history,
        _origin=origin,
    )
    return to_device(fit)


def _singles(tasks: Tasks) -> list[Tasks]:
    singles, has_offset = [], tasks._groups[0].offset is not None
    for design, _, rows in blocks(tasks):
        X, packing = Streamed((design,), tasks.dtype), Packing.of("shared", [design.n_rows])
        for own in zip(*rows, strict=True):
            y, weight, offset = (values[None, None].astype(tasks.dtype) for values in own)
            group = Group(X, y, weight, offset=offset if has_offset else None)
            singles.append(Tasks((group,), packing))
    return singles
