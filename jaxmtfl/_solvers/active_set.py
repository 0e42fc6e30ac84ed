"""The exact engine: one weighted Lasso a task, solved on working sets that follow the support.

Each round takes a fresh gradient, picks each task's support and worst violators, and solves
that small problem exactly.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmtfl._numerics import count, divide, epsilon
from jaxmtfl._programs.arrays import indices_of_largest
from jaxmtfl._programs.batching import each, update_where
from jaxmtfl._results.status import Status
from jaxmtfl._solvers.design import Block, Design, is_small
from jaxmtfl._solvers.homotopy import follow_path
from jaxmtfl._solvers.least_norm import least_norm
from jaxmtfl._solvers.problem import (
    Limits,
    Objective,
    Point,
    Solution,
    Solver,
    failure_code,
    status_code,
)
from jaxmtfl._solvers.unit_tasks import UnitTasks
from jaxmtfl._solvers.working_set import solve_working_set

_SMALLEST_CAPACITY = 40
_MAX_CAPACITIES = 5  # each is compiled by itself
_MAX_ROWS_FOR_PATH = 64
_PATIENCE = 4  # rounds without any progress before rounding is blamed
_UNPENALISED_FIRST = 1e12


class _Progress(NamedTuple):
    """Where each task stands."""

    point: Array
    residual: Array
    n_steps: Array
    singular: Array


class _Rounds(NamedTuple):
    progress: _Progress
    gradient: Array
    violation: Array
    best_violation: Array
    best_value: Array
    idle: Array
    singly: Array  # whether a task admits only one column a step
    running: Array
    is_first: Array


def lasso_solver(design: Design, limits: Limits) -> Solver:
    """The solver for the squared loss with a row-weighted ℓ1 penalty on this design."""
    blocks = list(map(_scaled_if_small, design.blocks))

    def solve(objective: Objective, start: Point) -> Solution:
        # Each task's share of the objective, times m / 2, is half its mean square plus this cost.
        cost = objective.strength(0) * (len(start.level) / 2)
        solve_tasks = partial(_solve_tasks, cost, objective.unpenalised(0), limits)

        def solve_design(block: Block, start: Array) -> tuple[Array, ...]:
            return solve_tasks(UnitTasks.of(block, with_gram=False), start)

        def solve_block(block: Block | UnitTasks, start: Array) -> tuple[Array, ...]:
            if isinstance(block, Block):
                return each(solve_design, block, start)
            solved = solve_tasks(block, start.reshape(block.norm.shape))
            return tuple(leaf[None] for leaf in solved)

        weights, sparse_weights, optimality, n_steps, not_unique = design.packing.join(
            list(map(solve_block, blocks, design.packing.split(start.weights)))
        )
        status = jnp.maximum(
            failure_code(optimality, n_steps, limits), status_code(Status.NOT_UNIQUE, not_unique)
        )
        level = jnp.zeros_like(start.level)
        return Solution(
            point=Point((weights,), level),
            restart=Point((sparse_weights,), level),
            optimality=optimality.max(),
            n_steps=n_steps.max(),
            status=status.max(),
            separated=jnp.zeros(level.shape, bool),
        )

    return solve


def _scaled_if_small(block: Block) -> Block | UnitTasks:
    """Small problems share their rounds. Large designs take turns, so each stays in the cache."""
    n_designs, n_rows, n_features = block.X.shape
    with_gram = n_features <= n_rows and len(_capacities(n_rows, n_features)) == 1
    if n_designs == 1:
        return UnitTasks.of(jax.tree.map(lambda leaf: leaf[0], block), with_gram)
    return UnitTasks.of(block, with_gram) if with_gram or is_small(block.X) else block


def _capacities(n_rows: int, n_features: int) -> list[int]:
    """Working-set sizes, about doubling up to the largest support with room to spare."""
    largest = min(n_features, 8 * math.ceil((n_rows + 2) / 8))
    n_sizes = min(int(1.4 + math.log2(max(largest / _SMALLEST_CAPACITY, 1))), _MAX_CAPACITIES)
    smaller = np.geomspace(_SMALLEST_CAPACITY, largest, n_sizes)[:-1]
    return [8 * round(size / 8) for size in smaller] + [largest]


def _solve_tasks(
    cost: Array, unpenalised: Array, limits: Limits, tasks: UnitTasks, start: Array
) -> tuple[Array, ...]:
    """Solve several tasks in the same rounds, so that their gradients are one product."""
    # No correlation exceeds 1, so a larger cost acts like 2 and cannot overflow.
    cost = jnp.minimum(divide(divide(cost[None], tasks.norm), tasks.y_norm), 2)
    # Aim well below the tolerance: the last digits cost at most one more round.
    aim = jnp.maximum(limits.tol / 1000, jnp.minimum(limits.tol, 8 * epsilon(cost)))

    free = unpenalised[None] & (tasks.norm > 0)

    def next_round(rounds: _Rounds) -> _Rounds:
        improve = partial(_improve_task, tasks, cost, aim, limits.max_steps, rounds)
        progress = update_where(rounds.running, improve, rounds.progress)
        progress, restarted = _restart_if_full(tasks, progress, ~rounds.singly)
        best_violation, best_value = (
            jnp.where(restarted, jnp.inf, best)
            for best in (rounds.best_violation, rounds.best_value)
        )
        point = progress.point
        value, gradient = tasks.value_and_gradient(point, progress.residual)
        value += (cost * jnp.abs(point)).sum(axis=1)
        violation = jnp.where(
            point == 0, jnp.abs(gradient) - cost, jnp.abs(gradient + cost * jnp.sign(point))
        ).max(axis=1, initial=0)
        fell = value + 4 * epsilon(value) * jnp.abs(value) < best_value
        better = fell | (violation < 0.9 * best_violation)
        idle = jnp.where(better, 0, rounds.idle + 1)
        # Unpenalised columns get a round in any case, which shows whether they are dependent.
        wanted = (violation > aim) | (has_free & rounds.is_first)
        return _Rounds(
            progress,
            gradient,
            violation,
            jnp.minimum(violation, best_violation),
            jnp.minimum(value, best_value),
            idle,
            singly=rounds.singly | restarted,
            running=wanted & (idle < _PATIENCE) & (progress.n_steps < limits.max_steps),
            is_first=jnp.array(False),
        )

    has_free, point = free.any(axis=1), divide(start * tasks.norm, tasks.y_norm)
    point, n_steps = _first_guess(tasks, cost, point, has_free, limits.max_steps)
    point = _usable_start(tasks, point, free)
    none, unknown = jnp.zeros_like(has_free), jnp.full(len(cost), jnp.inf, cost.dtype)
    progress = _Progress(point, tasks.residual(point), n_steps, singular=none)
    # The first round improves no task: it only assesses the start.
    rounds = _Rounds(
        progress, point, unknown, unknown, unknown, 0 * n_steps, none, none, jnp.array(True)
    )
    rounds = jax.lax.while_loop(lambda r: r.is_first | r.running.any(), next_round, rounds)

    point, _, n_steps, singular = rounds.progress
    suspect = has_free & (singular | (free & (point == 0)).any(axis=1))
    shortest, drift, not_unique = least_norm(
        tasks.block, point, unpenalised, suspect, limits.tol - rounds.violation
    )
    unit = divide(tasks.y_norm, tasks.norm)
    return shortest * unit, point * unit, rounds.violation + drift, n_steps, not_unique


def _first_guess(
    tasks: UnitTasks, cost: Array, start: Array, has_free: Array, max_steps: Array
) -> tuple[Array, Array]:
    """The start and the steps that it took. A small problem without one follows its path."""

    def along_path(index: Array) -> tuple[Array, Array]:
        per_cost = divide(1, cost[index])
        X = tasks.block.task(index).unit_columns() * per_cost[None]
        point, n_steps = follow_path(X, tasks.target[index], max_steps)
        return point * per_cost, n_steps

    given = start, jnp.zeros(len(start), jnp.int32)
    X = tasks.block.X
    if tasks.gram is not None or not is_small(X) or X.shape[-2] > _MAX_ROWS_FOR_PATH:
        return given
    return update_where(~has_free & (start == 0).all(axis=1), along_path, given)


def _usable_start(tasks: UnitTasks, point: Array, free: Array) -> Array:
    """Drop from a warm start what would crowd the face or drown the residual in rounding."""
    max_rank = tasks.max_rank
    crowded = count((point != 0) | free, axis=1) > max_rank
    if is_small(tasks.block.X):  # entries that stood in for a newly released column cost steps
        crowded |= (free & (point == 0)).any(axis=1)
    point = jnp.where(crowded[:, None] & ~free, 0, point)
    sane = jnp.abs(point).max(axis=1) < epsilon(point) ** -0.5
    return jnp.where((sane & (count(point != 0, axis=1) <= max_rank))[:, None], point, 0)


def _restart_if_full(
    tasks: UnitTasks, progress: _Progress, may_restart: Array
) -> tuple[_Progress, Array]:
    """Clear the supports that leave no room in the largest working set, and say which.

    Only dependent columns that entered together can fill it. Admitted singly, they do not.
    """
    n_rows, n_features = tasks.block.X.shape[-2:]
    largest = _capacities(n_rows, n_features)[-1]
    if largest == n_features:
        return progress, jnp.zeros_like(may_restart)
    full = may_restart & (count(progress.point != 0, axis=1) >= largest)
    return progress._replace(
        point=jnp.where(full[:, None], 0, progress.point),
        residual=jnp.where(full[:, None], tasks.target, progress.residual),
    ), full


def _improve_task(
    tasks: UnitTasks, cost: Array, aim: Array, max_steps: Array, rounds: _Rounds, index: Array
) -> _Progress:
    """One round of one task, on the smallest working set that leaves its support room to grow."""
    point, gradient, cost = rounds.progress.point[index], rounds.gradient[index], cost[index]
    steps_so_far = rounds.progress.n_steps[index]
    urge = jnp.where(tasks.norm[index] > 0, jnp.abs(gradient) - cost, -jnp.inf)
    pressing = (cost == 0) & (urge > aim)
    priority = jnp.where(point != 0, jnp.inf, jnp.where(pressing, _UNPENALISED_FIRST * urge, urge))

    def solve_with(capacity: int) -> _Progress:
        columns: Array | slice = slice(None)
        good_enough = aim
        if capacity < len(point):
            columns = indices_of_largest(priority, capacity)
            # There is no use in solving past the violations that were left outside.
            good_enough = jnp.maximum(
                aim, jnp.minimum(urge[columns[-1]], rounds.violation[index] / 2)
            )
        gram, effects = tasks.restricted(index, columns)
        solved, n_steps, singular = solve_working_set(
            gram,
            gradient[columns],
            point[columns],
            cost[columns],
            max_rank=jnp.where(rounds.singly[index], 0, tasks.max_rank[index]),
            negligible=aim,
            good_enough=good_enough,
            max_steps=jnp.minimum(max_steps - steps_so_far, 8 * capacity + 16),
        )
        # Weights this large are rounding error, blown up by nearly dependent columns.
        solved = jnp.where(jnp.abs(solved).max() < 0.01 / epsilon(solved), solved, point[columns])
        return _Progress(
            point.at[columns].set(solved, unique_indices=True),
            tasks.target[index] - solved @ effects,
            steps_so_far + n_steps,
            singular,
        )

    sizes = _capacities(*tasks.block.X.shape[-2:])
    branches = [partial(solve_with, size) for size in sizes]
    n_kept = count((point != 0) | pressing)
    n_wanted = n_kept + jnp.clip(count((point == 0) & ~pressing & (urge > aim)), 1, 8 + n_kept // 8)
    rung = count(n_wanted > np.array(sizes[:-1], np.int32))
    return jax.lax.switch(rung, branches)
