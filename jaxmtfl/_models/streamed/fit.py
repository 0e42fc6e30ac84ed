"""The way from streamed tasks to a fit."""

from functools import partial

import jax

from jaxmtfl._backend.dispatch import using_numpy
from jaxmtfl._memory import require_memory
from jaxmtfl._models.fit import Result
from jaxmtfl._models.problem import Problem
from jaxmtfl._models.starts import Starts
from jaxmtfl._models.streamed.by_task import fit_by_task, suits_by_task
from jaxmtfl._models.streamed.joint_fit import Solve, fit_together
from jaxmtfl._solvers.problem import Point
from jaxmtfl._tasks.container import Tasks


def fit_streamed(
    solve: Solve, tasks: Tasks, problem: Problem, starts: Starts
) -> tuple[Starts, Result]:
    """What `solve` would give if X were dense. These starts are in the user's coordinates."""
    max_stages, keep_weights = problem.staging
    n_rows = (8 + keep_weights * max_stages) * tasks.n_tasks + max_stages
    require_memory(8 * n_rows * tasks.n_features, "This fit")
    problem, fit = jax.device_get(problem), partial(fit_together, solve)
    fit = partial(fit_by_task, fit) if suits_by_task(tasks, problem) else fit
    with using_numpy():
        start = starts.predicted(problem.lam) if starts.lams.all() else starts.last
    found, parts = result = fit(tasks, problem, start)
    solution = Point(tuple(part.T for part in parts or [found.weights]), found.intercept)
    with using_numpy():  # fits in stages jump where the released rows change, so they get no line
        return starts.after(problem.lam * (problem.rule is None), solution), result
