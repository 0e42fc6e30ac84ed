"""The way from streamed tasks to a fit."""

from collections.abc import Callable
from functools import partial

import jax

from jaxmtfl._memory import require_memory
from jaxmtfl._models.checking import WarmStart
from jaxmtfl._models.streamed.by_task import fit_by_task, suits_by_task
from jaxmtfl._models.streamed.together import Answer, fit_together
from jaxmtfl._solvers.problem import Limits, Objective
from jaxmtfl._stages import Rule, Staging
from jaxmtfl._tasks.container import Tasks


def can_stream(objective: Objective) -> bool:
    """Whether every penalty holds single rows at 0."""
    return all(term.scope == "rows" for term in objective.terms)


def fit_streamed(
    solve: Callable[..., Answer],
    tasks: Tasks,
    objective: Objective,
    rule: Rule | None,
    start: WarmStart,
    limits: Limits,
    *,
    staging: Staging,
    whole: bool,
) -> Answer:
    """What `solve` would give for these arguments if X were dense."""
    n_rows = (8 + staging.keep_weights * staging.max_stages) * tasks.n_tasks + staging.max_stages
    require_memory(8 * n_rows * tasks.n_features, "This fit")
    solve = partial(solve, whole=whole)
    objective, rule, start, limits = jax.device_get((objective, rule, start, limits))
    if suits_by_task(tasks, objective, rule):
        one_stage = partial(fit_together, solve, staging=Staging())
        return fit_by_task(one_stage, tasks, objective, rule, start, limits, staging), ()
    return fit_together(solve, tasks, objective, rule, start, limits, staging)
