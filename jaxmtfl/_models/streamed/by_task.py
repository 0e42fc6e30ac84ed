"""Each task of a sparse design by itself, on its own columns.

A pass over sparse entries is cheap, and dense columns are dear. So where the penalty lets the tasks
part, none is burdened with the columns of the others.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmtfl._backend.batch import take
from jaxmtfl._backend.dispatch import hosting
from jaxmtfl._backend.loops import stack
from jaxmtfl._data.container import Bucket, Tasks
from jaxmtfl._data.packing import Packing
from jaxmtfl._data.streamed.dense_subset import blocks
from jaxmtfl._data.streamed.design import Streamed
from jaxmtfl._models.fit import StageSolver, as_fit
from jaxmtfl._models.problem import Problem
from jaxmtfl._models.progress import progress_bar
from jaxmtfl._models.streamed.joint_fit import Solve
from jaxmtfl._results.fit import Fit
from jaxmtfl._results.status import Status
from jaxmtfl._solvers.contract import Objective, Point, Solution, Solver
from jaxmtfl._solvers.implicit_diff import Answer
from jaxmtfl._solvers.preprocess import Prepared
from jaxmtfl._stages import run_stages


def suits_by_task(tasks: Tasks, problem: Problem) -> bool:
    """Whether X is sparse, the tasks part, and a released row is just one with a lower factor."""
    objective, is_sparse = problem.objective, all(d.is_sparse for g in tasks._buckets for d in g.X)
    has_released_ridge = problem.rule is not None and objective.penalties[0].ridge is not None
    return is_sparse and objective.splits_by_task and tasks.n_tasks > 1 and not has_released_ridge


def fit_by_task(solve: Solve, tasks: Tasks, problem: Problem, start: Point) -> Fit:
    """Run the stages with a solver that calls `solve` on one task at a time."""
    singles, objective = _singles(tasks), problem.objective
    # The loss is a mean over the tasks.
    (penalty,) = objective.penalties
    lam, ridge = jax.tree.map(lambda value: tasks.n_tasks * value, (penalty.lam, penalty.ridge))

    def alone(task: int, factor: Array) -> Objective:
        bounds = jax.tree.map(lambda bound: bound[task % len(bound), None], penalty.bounds)
        own = replace(penalty, lam=lam, ridge=ridge, bounds=bounds)
        return replace(objective, penalties=(own,), penalty_factor=factor)

    def solve_stage(stage: Objective, point: Point) -> tuple[Solution, Point]:
        factor: Any = np.where(stage.excluded, np.inf, stage.relaxed(stage.penalty_factor))
        fits = []
        for task, single in enumerate(singles):
            own = Problem(alone(task, factor), problem.limits)
            fit = solve(single, own, take(point, slice(task, task + 1)))
            fits.append(replace(fit, history=None, _origin=None))  # type: ignore[arg-type]
            bar.update()
        found = stack(fits)
        point = Point((found.weights[..., 0],), found.intercept[:, 0])
        outcome = found.optimality.max(), found.n_steps.max(), found.status.max()
        return Solution(point, *outcome, found.status == Status.SEPARABLE), point

    # Nothing is taken out of X or y, so a point's intercept is the user's.
    zero: Any = np.zeros((), tasks.dtype)
    prepared = Prepared((), (), None, zero, np.asarray(tasks.n_samples), np.True_)  # type: ignore[arg-type]
    with progress_bar(None, "streaming X", " tasks", None) as bar, hosting():
        stages = StageSolver(Solver(lambda point: point, solve_stage), prepared, problem)
        end = run_stages(stages.solve, stages.threshold, *stages.begin(start, None))
        solution, history = stages.conclude(*end)
        return as_fit(problem, solution, Answer.of(prepared, objective, solution.point), history)


def _singles(tasks: Tasks) -> list[Tasks]:
    singles, has_offset = [], tasks._buckets[0].offset is not None
    for design, _, rows in blocks(tasks):
        X = Streamed((design,), tasks.dtype)
        packing = Packing.of("shared", [design.n_rows], tasks._packing.n_covariates)
        for task in range(len(rows.y)):
            own = jax.tree.map(
                lambda values: values.astype(tasks.dtype), take(rows, (None, [task]))
            )
            bucket = Bucket(
                X, own.y, own.weight, None, own.offset if has_offset else None, own.event
            )
            singles.append(Tasks((bucket,), packing))
    return singles
