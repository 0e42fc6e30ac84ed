"""The way from streamed tasks to a fit."""

from functools import partial

import jax

from jaxmtfl._backend.dispatch import using_numpy
from jaxmtfl._data.container import Tasks
from jaxmtfl._memory import require_memory
from jaxmtfl._models.problem import Problem
from jaxmtfl._models.starts import Starts
from jaxmtfl._models.streamed.by_task import fit_by_task, suits_by_task
from jaxmtfl._models.streamed.joint_fit import Solve, fit_together
from jaxmtfl._models.streamed.screening import Screen
from jaxmtfl._results.fit import Fit
from jaxmtfl._solvers.contract import Point


def fit_streamed(
    solve: Solve, tasks: Tasks, problem: Problem, starts: Starts, screen: Screen | None
) -> tuple[Starts, Fit]:
    """What `solve` would give if X were dense. These starts are not centred."""
    n_rows = (8 + problem.keep_weights * problem.max_stages) * tasks.n_tasks + problem.max_stages
    require_memory(8 * n_rows * tasks.n_features, "This fit")
    problem = jax.device_get(problem)
    with using_numpy():
        start = starts.predicted(problem.lam) if starts.lams.all() else starts.last
    if suits_by_task(tasks, problem):
        fit = fit_by_task(partial(fit_together, solve), tasks, problem, start)
    else:
        fit = fit_together(solve, tasks, problem, start, screen)
    solution = Point(tuple(part.T for part in fit._parts.values() or [fit.weights]), fit.intercept)
    # The last stage's solution is not continuous in λ. Recording λ as 0 turns the secant off.
    with using_numpy():
        return starts.after(problem.lam * (problem.rule is None), solution), fit
