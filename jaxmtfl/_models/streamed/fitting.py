"""The way from streamed tasks to a fit."""

from functools import partial

import jax

from jaxmtfl._backend.arrays import using_numpy
from jaxmtfl._memory import require_memory
from jaxmtfl._models.problem import Problem, Result
from jaxmtfl._models.streamed.by_task import fit_by_task, suits_by_task
from jaxmtfl._models.streamed.together import Solve, fit_together
from jaxmtfl._solvers.problem import Point
from jaxmtfl._stages import Staging
from jaxmtfl._tasks.container import Tasks


def fit_streamed(solve: Solve, tasks: Tasks, problem: Problem, staging: Staging) -> Result:
    """What `solve` would give for these arguments if X were dense."""
    n_rows = (8 + staging.keep_weights * staging.max_stages) * tasks.n_tasks + staging.max_stages
    require_memory(8 * n_rows * tasks.n_features, "This fit")
    problem, together = jax.device_get(problem), partial(fit_together, solve)
    if problem.start is None:
        with using_numpy():
            problem = problem._replace(start=Point.zeros(problem.objective, tasks.n_tasks))
    if suits_by_task(tasks, problem):
        return fit_by_task(together, tasks, problem, staging)
    return together(tasks, problem, staging)
