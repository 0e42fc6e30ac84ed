"""The loop that alternates a convex solver and a threshold rule."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmtfl._results.fit import History
from jaxmtfl._results.status import FIRST_FAILURE, Status
from jaxmtfl._solvers.problem import Point, Solution, status_code


class _Stages(NamedTuple):
    solution: Solution
    penalty_lifted: Array  # the released rows that `solution` was solved with
    history: History


def run_stages(
    solve: Callable[[Array, Point], Solution],
    record: Callable[[Point], History],
    start: Point,
    max_stages: int,
) -> tuple[Solution, Array, History]:
    """Solve, choose the rows to release, and go on until they stay the same.

    `solve(released, start)` solves one stage, and `record(point)` applies the threshold rule and
    gives that stage's entry of the history. Returns the last solution, with the steps and the
    worst outcome of all stages, the released rows that it was solved with, and the history.
    """

    def next_stage(stages: _Stages) -> _Stages:
        before, history = stages.solution, stages.history
        released = history.released[-1]
        solution = solve(released, before.restart)
        earlier_failure = jnp.where(before.status >= FIRST_FAILURE, before.status, 0)
        solution = solution._replace(
            optimality=jnp.maximum(solution.optimality, before.optimality),
            n_steps=solution.n_steps + before.n_steps,
            status=jnp.maximum(solution.status, earlier_failure),
        )
        return _Stages(solution, released, _extend(history, record(solution.point), max_stages))

    def is_changing(stages: _Stages) -> Array:
        return (stages.history.released[-1] != stages.penalty_lifted).any()

    def unfinished(stages: _Stages) -> Array:
        n_stages = stages.history.n_stages
        return (n_stages == 0) | (is_changing(stages) & (n_stages < max_stages))

    empty = jax.tree.map(
        lambda entry: jnp.zeros((max_stages, *entry.shape), entry.dtype),
        jax.eval_shape(record, start),
    )
    zero, nothing_separated = jnp.int32(0), jnp.zeros(start.level.shape, bool)
    unsolved = Solution(
        start, start, jnp.zeros((), start.level.dtype), zero, zero, nothing_separated
    )
    first = _Stages(unsolved, empty.released[0], replace(empty, n_stages=zero))
    last = jax.lax.while_loop(unfinished, next_stage, first)
    status = jnp.maximum(last.solution.status, status_code(Status.STAGE_LIMIT, is_changing(last)))
    return last.solution._replace(status=status), last.penalty_lifted, last.history


def _extend(history: History, entry: History, max_stages: int) -> History:
    """Write `entry` into this stage and all later ones."""
    to_come = jnp.arange(max_stages, dtype=jnp.int32) >= history.n_stages

    def write(rows: Array, row: Array) -> Array:
        if rows.ndim == 0:
            return rows + 1
        return jnp.where(to_come.reshape(-1, *[1] * row.ndim), row[None], rows)

    return jax.tree.map(write, history, entry)
