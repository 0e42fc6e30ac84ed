"""The loop that alternates a convex engine and a threshold rule."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmtfl._programs.arrays import possibly, xp
from jaxmtfl._programs.control import loop
from jaxmtfl._results.fit import History
from jaxmtfl._results.status import FIRST_FAILURE, Status
from jaxmtfl._solvers.newton.engine import newton_engine
from jaxmtfl._solvers.preparing import Prepared
from jaxmtfl._solvers.problem import Engine, Limits, Objective, Point, Solution, status_code
from jaxmtfl._solvers.proximal.engine import proximal_engine
from jaxmtfl.penalties import row_norms

Rule = Callable[[Array, Array], Any]


class Staging(NamedTuple):
    """The settings that fix the shape of the history."""

    max_stages: int = 1
    keep_weights: bool = False


class Stages(NamedTuple):
    """The last solution, with the steps and the worst outcome of all stages."""

    solution: Solution
    released: Array  # the rows that it was solved with
    history: History


def run_stages(
    prepared: Prepared,
    objective: Objective,
    rule: Rule | None,
    start: Point,
    limits: Limits,
    staging: Staging,
    engine: Engine | None = None,
    max_stages: Array | None = None,
) -> Stages:
    """Solve, choose the rows to release, and go on until they stay the same."""
    limits = limits._replace(max_steps=xp.where(prepared.valid, limits.max_steps, 0))
    make_engine = newton_engine if objective.splits_by_task else proximal_engine
    engine = engine or _guarded(make_engine(prepared, objective, start, limits), prepared.valid)

    limit = staging.max_stages if max_stages is None else max_stages  # the history may be longer

    def next_stage(carry: tuple[Stages, Any]) -> tuple[Stages, Any]:
        (before, _, history), state = carry
        released = history.released[-1]
        solution, state = engine.solve(replace(objective, released=released), state)
        solution = _accumulate(before, solution)
        entry = _record(prepared, objective, rule, solution.point, staging)
        return Stages(solution, released, _extend(history, entry)), state

    def is_changing(stages: Stages) -> Array:
        return (stages.history.released[-1] != stages.released).any()

    def unfinished(carry: tuple[Stages, Any]) -> Array:
        n_stages = carry[0].history.n_stages
        return (n_stages == 0) | (is_changing(carry[0]) & (n_stages < limit))

    last, _ = loop(unfinished, next_stage, (_before_any(start, staging), engine.state))
    remark = xp.maximum(
        status_code(Status.STAGE_LIMIT, is_changing(last)),
        status_code(Status.INVALID_INPUT, xp.isnan(last.history.theta).any()),
    )
    solution = last.solution._replace(status=xp.maximum(last.solution.status, remark))
    return last._replace(solution=solution)


def _before_any(start: Point, staging: Staging) -> Stages:
    (n_tasks, n_features), dtype, zero = start.parts[0].shape, start.level.dtype, xp.int32(0)

    def rows(*shape: int, dtype: Any = dtype) -> Array:
        return xp.zeros((staging.max_stages, *shape), dtype)

    history = History(
        n_stages=zero,
        theta=rows(),
        row_norms=rows(n_features),
        released=rows(n_features, dtype=bool),
        weights=rows(n_features, n_tasks) if staging.keep_weights else None,
        intercept=rows(n_tasks) if staging.keep_weights else None,
    )
    unsolved = Solution(start, xp.zeros((), dtype), zero, zero, xp.zeros(n_tasks, bool))
    return Stages(unsolved, history.released[0], history)


def _guarded(engine: Engine, valid: Array) -> Engine:
    """The engine, with zeros and a failed status in place of what is invalid or not finite."""

    def solve(objective: Objective, state: Any) -> tuple[Solution, Any]:
        solution, state = engine.solve(objective, state)
        return _zero_if_broken(solution, valid), state

    return engine._replace(solve=solve)


def _zero_if_broken(solution: Solution, valid: Array) -> Solution:
    sums = [leaf.sum() for leaf in jax.tree.leaves((solution.point, solution.optimality))]
    finite = xp.isfinite(xp.stack(sums)).all()
    failure = xp.maximum(
        status_code(Status.STALLED, ~finite), status_code(Status.INVALID_INPUT, ~valid)
    )
    if not possibly(failure != 0):
        return solution
    return solution._replace(
        point=jax.tree.map(lambda leaf: xp.where(failure == 0, leaf, 0), solution.point),
        optimality=xp.where(failure == 0, solution.optimality, xp.inf),
        status=xp.maximum(solution.status, failure),
    )


def _accumulate(before: Solution, solution: Solution) -> Solution:
    earlier_failure = xp.where(before.status >= FIRST_FAILURE, before.status, 0)
    return solution._replace(
        optimality=xp.maximum(solution.optimality, before.optimality),
        n_steps=solution.n_steps + before.n_steps,
        status=xp.maximum(solution.status, earlier_failure),
    )


def _record(
    prepared: Prepared, objective: Objective, rule: Rule | None, point: Point, staging: Staging
) -> History:
    """Apply the threshold rule, and give this stage's entry of the history."""
    norms = row_norms(point.parts[0].T, objective.terms[0].row_norm)
    theta = xp.inf if rule is None else rule(norms, prepared.n_samples)
    if xp.ndim(theta) != 0:
        raise ValueError(f"rule must return one number, not shape {xp.shape(theta)}.")
    theta = xp.where(prepared.valid, xp.asarray(theta, norms.dtype), xp.inf)
    entry = History(n_stages=xp.int32(1), theta=theta, row_norms=norms, released=norms >= theta)
    if not staging.keep_weights:
        return entry
    intercept = prepared.intercept(point.weights, point.level)
    return replace(entry, weights=point.weights.T, intercept=intercept)


def _extend(history: History, entry: History) -> History:
    """Write `entry` into this stage and all later ones."""
    to_come = xp.arange(len(history.theta), dtype=np.int32) >= history.n_stages

    def write(rows: Array, row: Array) -> Array:
        if rows.ndim == 0:
            return rows + row
        return xp.where(to_come.reshape(-1, *[1] * row.ndim), row[None], rows)

    return jax.tree.map(write, history, entry)
