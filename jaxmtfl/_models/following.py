"""Following any model down a falling sequence of λ.

The model is called for each λ. What makes that a path is that the tasks are prepared once, and that
each call starts at a prediction of its answer, which the solver has only to correct.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.batching import opaque
from jaxmtfl._backend.dispatch import dispatched, library_for, to_host
from jaxmtfl._backend.loops import scan, stack
from jaxmtfl._models.streamed.screening import in_turn
from jaxmtfl._models.workspace import Workspace, workspace
from jaxmtfl._numerics import divide
from jaxmtfl._results.fit import Fit
from jaxmtfl._solvers import lars, select
from jaxmtfl._solvers.preparing import Prepared
from jaxmtfl._solvers.problem import Objective
from jaxmtfl._solvers.unit_tasks import UnitTasks
from jaxmtfl._tasks.container import Tasks

FitAt = Callable[[Array, Any], Fit]
"""The fit at a λ, from a warm start."""

_LINEAR = "weights", "intercept", "common", "P", "Q", "B", "S"


def follow_on_host(fit_at: FitAt, tasks: Tasks, lams: Any, warm_start: Any) -> Fit:
    """The batch of fits, in NumPy."""
    with workspace() as kept:
        by_lars = functools.cache(lambda: _lars_path(kept, tasks, lams))

        def step(index: int, last_two: tuple[Fit, Fit] | None) -> tuple[Fit, Fit]:
            if last_two is None:
                return (to_host(fit_at(lams[0], warm_start)),) * 2
            with library_for(last_two):
                start = _predict(*last_two, lams, by_lars(), index)
            return last_two[1], to_host(fit_at(lams[index], start))

        return stack([fit for _, fit in in_turn(tasks, range(len(lams)), step)])


def follow_traced(fit_at: FitAt, tasks: Tasks, lams: Array) -> Fit:
    """The batch of fits, as one `scan`."""
    with workspace() as kept:
        # This call only prepares the tasks, outside the loop. XLA drops the rest of it.
        nothing = jax.tree.map(xp.zeros_like, fit_at(lams[0], None))
        by_lars = _lars_path(kept, tasks, lams)

        def step(last_two: tuple[Fit, Fit], index: Array) -> tuple[tuple[Fit, Fit], Fit]:
            fit = fit_at(lams[index], _predict(*last_two, lams, by_lars, index))
            return jax.lax.stop_gradient((last_two[1], fit)), fit

        return scan(step, (nothing, nothing), xp.arange(len(lams), dtype="int32"))[1]


def _predict(before: Fit, last: Fit, lams: Array, by_lars: Array | None, index: Any) -> Fit:
    """A start for `lams[index]`: from LARS, or on the line through the last two fits."""
    if by_lars is not None:
        weights = by_lars[index].T
        return replace(last, weights=xp.where(xp.isnan(weights), last.weights, weights))
    if len(last.history.theta) > 1:  # fits in stages jump where the released rows change
        return last
    ratio = divide(lams[index] - lams[index - 1], lams[index - 1] - lams[index - 2])
    ratio = xp.where(index < 2, 0, xp.minimum(ratio, 1))
    # Weights may cross 0 here. On the line, the gradient tells best which features will enter.
    names = [name for name in _LINEAR if getattr(last, name, None) is not None]
    old, new = vars(before), vars(last)
    return replace(last, **{name: new[name] + ratio * (new[name] - old[name]) for name in names})


def _lars_path(kept: Workspace, tasks: Tasks, lams: Array) -> Array | None:
    """The path of the first problem that the model posed, if LARS suits that."""
    if kept.first is None or [owner for owner, _ in kept.prepared.values()] != [tasks]:
        return None
    prepared, objective = kept.first
    if not all(select.starts_by_lars(block, objective) for block in prepared.blocks):
        return None
    return _follow(prepared, objective, lams)


@dispatched
def _follow(prepared: Prepared, objective: Objective, lams: Array) -> Array:
    def run(prepared: Prepared, objective: Objective, lams: Array) -> Array:
        prepared, grid, found = prepared.excluding(objective.excluded), divide(lams, lams[0]), []
        for tasks in UnitTasks.of(prepared, objective):
            x, _ = lars.follow(tasks.penalised(objective, prepared.shape[0]), xp.int32(2**30), grid)
            found.append(x * (tasks.per_norm * tasks.unit)[:, None])
        return prepared.join(found).swapaxes(0, 1)

    return opaque(run, prepared, objective, lams)
