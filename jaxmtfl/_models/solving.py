"""From prepared tasks and a problem to its stages and their answer."""

from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np

from jaxmtfl._backend.arrays import on_host, possibly, xp
from jaxmtfl._backend.batching import opaque
from jaxmtfl._backend.dispatch import dispatched
from jaxmtfl._datafits.squared import Squared
from jaxmtfl._models.problem import Problem
from jaxmtfl._penalties.l1 import L1
from jaxmtfl._results.status import Status
from jaxmtfl._solvers import coupled, select, separable
from jaxmtfl._solvers.implicit_diff import Answer
from jaxmtfl._solvers.preparing import Prepared
from jaxmtfl._solvers.problem import Point
from jaxmtfl._stages import StageMemory, Stages, Staging, run_stages

T = TypeVar("T")


@partial(dispatched, static=("staging", "memory"))
def solve(
    prepared: Prepared, problem: Problem, staging: Staging, memory: StageMemory | None
) -> tuple[Stages, Answer]:
    """All stages, without derivatives."""
    stages, answer = opaque(partial(_run, staging, memory=memory), prepared, problem)
    can_retry = on_host() and not problem.objective.datafit.is_built_in
    if can_retry and stages.solution.status == Status.STALLED:
        return _retry(staging, prepared, problem)
    return stages, answer


def _run(
    staging: Staging, prepared: Prepared, problem: Problem, memory: StageMemory | None = None
) -> tuple[Stages, Answer]:
    objective, rule, start, limits, valid = problem
    valid = valid & prepared.valid
    prepared = replace(prepared.excluding(objective.excluded), valid=valid)
    if possibly(~valid):
        means = prepared.x_mean, prepared.y_mean
        x_mean, y_mean = jax.tree.map(lambda mean: xp.where(valid, mean, 0), means)
        prepared = replace(prepared, x_mean=x_mean, y_mean=y_mean)
        limits = limits._replace(max_steps=xp.where(valid, limits.max_steps, 0))

    if start is not None:
        start = start._replace(intercept=start.intercept - prepared.intercept(start.weights))
        start = jax.tree.map(lambda leaf: xp.where(xp.isfinite(leaf), leaf, 0), start)
    solver = separable if select.solves_by_task(prepared, objective) else coupled
    engine = solver.engine(prepared, objective, limits)
    stages = run_stages(engine, prepared, objective, rule, staging, start, memory)
    return stages, Answer.of(prepared, objective, stages.solution.point)


def _retry(staging: Staging, prepared: Prepared, problem: Problem) -> tuple[Stages, Answer]:
    """A user's loss may overflow at the start. Try again in float64, from the least-squares fit."""
    dtype = problem.limits.tol.dtype
    prepared, problem = _cast((prepared, problem), np.float64)
    squares = replace(problem.objective, datafit=Squared(), penalties=(L1(0 * problem.limits.tol),))
    weights = _run(Staging(), prepared, Problem(squares, None, None, problem.limits))[1].weights.T
    mean = prepared.join([xp.vecdot(b.targets.weight, b.targets.y) for b in prepared.blocks])
    others = Point.zeros(problem.objective, len(mean)).parts[1:]
    start = Point((weights, *others), prepared.intercept(weights, mean))
    with jax.enable_x64(True):
        return _cast(_run(staging, prepared, problem._replace(start=start)), dtype)


def _cast(values: T, dtype: Any) -> T:
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, values)
