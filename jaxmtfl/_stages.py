"""The loop that alternates a convex engine and a threshold rule."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import possibly, put, xp
from jaxmtfl._backend.batch import take
from jaxmtfl._backend.loops import branch, loop
from jaxmtfl._backend.reductions import reduced
from jaxmtfl._results.fit import History
from jaxmtfl._results.status import FIRST_FAILURE, Status
from jaxmtfl._solvers.implicit_diff import Answer
from jaxmtfl._solvers.preprocess import Prepared
from jaxmtfl._solvers.problem import Engine, Objective, Point, Solution, status_code

Rule = Callable[[Array, Array], Any]


class Staging(NamedTuple):
    """The settings that fix the shape of the history."""

    max_stages: int = 1
    keep_weights: bool = False


class StageStarts(NamedTuple):
    """Each stage's released rows and solution, which a path keeps from one λ to the next."""

    released: Array  # (max_stages, d)
    points: Point  # with the stages first
    n_stages: Array  # that have ever been run

    @classmethod
    def empty(cls, like: Point, max_stages: int) -> "StageStarts":
        """Before any fit."""
        points = jax.tree.map(lambda a: xp.zeros((max_stages, *a.shape), a.dtype), like)
        return cls(xp.zeros((max_stages, like.weights.shape[1]), bool), points, xp.int32(0))

    def suit(self, stage: Array, released: Array, before: Array) -> Array:
        """Whether a later stage had these rows at least as nearly as the stage `before` has."""
        is_near = (self.released[stage] != released).sum() <= (before != released).sum()
        return is_near & (stage > 0) & (stage < self.n_stages)

    def record(self, stage: Array, released: Array, point: Point) -> "StageStarts":
        """With this as a stage's latest."""
        rows = jax.tree.map(lambda a, row: put(a, stage, row), self[:2], (released, point))
        return StageStarts(rows[0], rows[1], xp.maximum(self.n_stages, stage + 1))


class Stages(NamedTuple):
    """The last solution, with the steps and the worst outcome of all stages."""

    solution: Solution
    released: Array  # the rows that it was solved with
    history: History
    starts: StageStarts | None = None


def run_stages(
    engine: Engine,
    prepared: Prepared,
    objective: Objective,
    rule: Rule | None,
    staging: Staging,
    start: Point | None,
    starts: StageStarts | None = None,
) -> Stages:
    """Solve, choose the rows to release, and go on until they stay the same."""

    def solve(released: Array, state: Any) -> tuple[Solution, Any, History]:
        solution, state = engine.solve(stage := replace(objective, released=released), state)
        solution = solution._replace(point=stage.identified(solution.point))
        solution = _zero_if_broken(solution, prepared.valid)
        return solution, state, _record(prepared, objective, rule, solution.point, staging)

    if rule is None:
        solution, _, entry = solve(objective.released, engine.begin(start))
        history = jax.tree.map(lambda row: row[None], entry)
        return Stages(solution, objective.released, replace(history, n_stages=entry.n_stages))

    def next_stage(carry: tuple[Stages, Any, Array]) -> tuple[Stages, Any, Array]:
        (before, released_before, history, starts), state, _ = carry
        released, number = history.released[-1], history.n_stages
        if starts is not None:
            points, suit = starts.points, starts.suit(number, released, released_before)
            state = branch(suit, lambda: engine.begin(take(points, number)), lambda: state)
        solution, state, entry = solve(released, state)
        solution = _accumulate(before, solution)
        starts = starts and starts.record(number, released, solution.point)
        (is_changing,) = reduced(any=[entry.released != released])
        return Stages(solution, released, _extend(history, entry), starts), state, is_changing

    def unfinished(carry: tuple[Stages, Any, Array]) -> Array:
        return carry[2] & (carry[0].history.n_stages < staging.max_stages)

    origin = Point.zeros(objective, len(prepared.n_samples))
    first = _before_any(origin, staging, starts), engine.begin(start), xp.array(True)
    last, _, is_changing = loop(unfinished, next_stage, first)
    remark = xp.maximum(
        status_code(Status.STAGE_LIMIT, is_changing),
        status_code(Status.INVALID_INPUT, xp.isnan(last.history.theta).any()),
    )
    solution = last.solution._replace(status=xp.maximum(last.solution.status, remark))
    return last._replace(solution=solution)


def apply_rule(rule: Rule, row_norms: Array, n_samples: Array) -> Array:
    """A user's θ, raised to the least positive norm if it would release the rows that are 0."""
    theta = xp.asarray(rule(row_norms, n_samples), row_norms.dtype)
    if theta.ndim != 0:
        raise ValueError(f"rule must return one number, not shape {theta.shape}.")
    return xp.where(theta <= 0, xp.where(row_norms > 0, row_norms, xp.inf).min(), theta)


def _before_any(start: Point, staging: Staging, starts: StageStarts | None) -> Stages:
    (n_tasks, n_features), dtype, zero = start.parts[0].shape, start.intercept.dtype, xp.int32(0)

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
    return Stages(unsolved, history.released[0], history, starts)


def _zero_if_broken(solution: Solution, valid: Array) -> Solution:
    """Zeros and a failed status in place of what is invalid or not finite."""
    point = solution.point
    finite = xp.isfinite(point.weights.sum() + point.intercept.sum() + solution.optimality)
    if not possibly(~(sound := finite & valid)):
        return solution
    failure = xp.where(valid, status_code(Status.STALLED, ~finite), np.int32(Status.INVALID_INPUT))
    return solution._replace(
        point=jax.tree.map(lambda leaf: xp.where(sound, leaf, 0), point),
        optimality=xp.where(sound, solution.optimality, xp.inf),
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
    norms = objective.row_norms(point)
    n_features = len(norms) - objective.n_covariates
    theta = xp.inf if rule is None else rule(norms[:n_features], prepared.n_samples)
    theta = xp.where(prepared.valid, xp.asarray(theta, norms.dtype), xp.inf)
    entry = History(n_stages=xp.int32(1), theta=theta, row_norms=norms, released=norms >= theta)
    if not staging.keep_weights:
        return entry
    weights, intercept, _ = Answer.of(prepared, objective, point)
    return replace(entry, weights=weights, intercept=intercept)


def _extend(history: History, entry: History) -> History:
    """Write `entry` into this stage and all later ones."""
    to_come = xp.arange(len(history.theta), dtype=np.int32) >= history.n_stages

    def write(rows: Array, row: Array) -> Array:
        if rows.ndim == 0:
            return rows + row
        return xp.where(to_come.reshape(-1, *[1] * row.ndim), row[None], rows)

    return jax.tree.map(write, history, entry)
