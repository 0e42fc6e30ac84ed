"""The exact engine: one weighted Lasso a task, solved on working sets that follow the support.

Each round takes a fresh gradient from the data, picks each task's support and worst violators,
and solves that small problem exactly. Columns and targets are scaled to length 1, so every
tolerance is relative.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmtfl._base.batching import each
from jaxmtfl._base.numerics import count, divide, epsilon, indices_of_largest
from jaxmtfl._base.results import Status
from jaxmtfl._solvers.least_norm import least_norm
from jaxmtfl._solvers.problem import Limits, Objective, Point, Solution, failure_code, status_code
from jaxmtfl._solvers.working_set import solve_working_set
from jaxmtfl._tasks.design import Block, Design, root_mean_square

_SMALLEST_CAPACITY = 40
_MAX_CAPACITIES = 5  # each is compiled by itself
_PATIENCE = 4  # rounds without any progress before rounding is blamed
_UNPENALISED_FIRST = 1e12


class _Progress(NamedTuple):
    """Where each task on a design stands."""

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
    running: Array


def solve_lassos(design: Design, objective: Objective, start: Point, limits: Limits) -> Solution:
    """Minimise the squared loss plus a row-weighted ℓ1 penalty."""
    # Each task's share of the objective, times m / 2, is half its mean square plus this cost.
    cost = objective.strength(0) * (len(start.level) / 2)
    solve = partial(_solve_design, cost, objective.unpenalised(0), limits)
    starts = design.packing.split(start.weights)
    weights, sparse_weights, optimality, n_steps, not_unique = design.packing.join(
        [each(solve, *problem) for problem in zip(design.blocks, starts, strict=True)]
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


def capacities(n_rows: int, n_features: int) -> list[int]:
    """Working-set sizes, about doubling up to the largest support with room to spare."""
    largest = min(n_features, 8 * math.ceil((n_rows + 2) / 8))
    n_sizes = min(1 + int(math.log2(max(largest / _SMALLEST_CAPACITY, 1))), _MAX_CAPACITIES)
    smaller = np.geomspace(_SMALLEST_CAPACITY, largest, n_sizes)[:-1]
    return [8 * round(size / 8) for size in smaller] + [largest]


def _solve_design(
    cost: Array, unpenalised: Array, limits: Limits, block: Block, start: Array
) -> tuple[Array, ...]:
    """Solve the tasks on one design together, so that their gradients are one product."""
    block = block.shifted()
    y_norm = jax.vmap(root_mean_square)(block.y, block.weight)[:, None]
    per_column = divide(1, block.norm)
    root_weight = jnp.sqrt(block.weight)
    target = root_weight * divide(block.y, y_norm)
    # No correlation exceeds 1, so a larger cost acts like 2 and cannot overflow.
    cost = jnp.minimum(divide(cost[None] * per_column, y_norm), 2)
    # Aim well below the tolerance: the last digits cost at most one more round.
    aim = jnp.maximum(limits.tol / 1000, jnp.minimum(limits.tol, 8 * epsilon(cost)))

    def assess(progress: _Progress) -> tuple[Array, Array, Array]:
        point = progress.point
        gradient = -block.backward(root_weight * progress.residual) * per_column
        violation = jnp.where(
            point == 0, jnp.abs(gradient) - cost, jnp.abs(gradient + cost * jnp.sign(point))
        )
        value = jnp.square(progress.residual).sum(1) / 2 + (cost * jnp.abs(point)).sum(1)
        return gradient, violation.max(axis=1, initial=0), value

    def next_round(rounds: _Rounds) -> _Rounds:
        progress = each(
            partial(_improve_task, block, aim, limits.max_steps),
            jnp.arange(len(target)),
            target,
            cost,
            rounds,
        )
        gradient, violation, value = assess(progress)
        better = (violation < 0.9 * rounds.best_violation) | (
            value < rounds.best_value * (1 - 4 * epsilon(value))
        )
        idle = jnp.where(better, 0, rounds.idle + 1)
        return _Rounds(
            progress,
            gradient,
            violation,
            jnp.minimum(violation, rounds.best_violation),
            jnp.minimum(value, rounds.best_value),
            idle,
            (violation > aim) & (idle < _PATIENCE) & (progress.n_steps < limits.max_steps),
        )

    free = unpenalised[None] & (block.norm > 0)
    point = _usable_start(divide(start * block.norm, y_norm), free, block.max_rank)
    residual = target - root_weight * block.forward(point * per_column)
    zero = jnp.zeros(len(target), jnp.int32)
    progress = _Progress(point, residual, zero, singular=zero > 0)
    gradient, violation, value = assess(progress)
    # Unpenalised columns get a round in any case, which shows whether they are dependent.
    running = ((violation > aim) | free.any(axis=1)) & (limits.max_steps > 0)
    rounds = _Rounds(progress, gradient, violation, violation, value, zero, running)
    rounds = jax.lax.while_loop(lambda rounds: rounds.running.any(), next_round, rounds)

    point, _, n_steps, singular = rounds.progress
    suspect = free.any(axis=1) & (singular | (free & (point == 0)).any(axis=1))
    shortest, drift, not_unique = least_norm(
        block, point, unpenalised, suspect, limits.tol - rounds.violation
    )
    unit = per_column * y_norm
    return shortest * unit, point * unit, rounds.violation + drift, n_steps, not_unique


def _usable_start(point: Array, free: Array, max_rank: Array) -> Array:
    """Drop from a warm start what would crowd the face or drown the residual in rounding."""
    crowded = count((point != 0) | free, axis=1) > max_rank
    point = jnp.where(crowded[:, None] & ~free, 0, point)
    sane = jnp.abs(point).max(axis=1) < epsilon(point) ** -0.5
    return jnp.where((sane & (count(point != 0, axis=1) <= max_rank))[:, None], point, 0)


def _improve_task(
    block: Block,
    aim: Array,
    max_steps: Array,
    index: Array,
    target: Array,
    cost: Array,
    rounds: _Rounds,
) -> _Progress:
    """One round of one task, on the smallest working set that leaves its support room to grow."""
    task = block.task(index)
    point, gradient = rounds.progress.point, rounds.gradient
    urge = jnp.where(task.norm > 0, jnp.abs(gradient) - cost, -jnp.inf)
    pressing = (cost == 0) & (urge > aim)
    priority = jnp.where(point != 0, jnp.inf, jnp.where(pressing, _UNPENALISED_FIRST * urge, urge))

    def solve_with(capacity: int) -> _Progress:
        columns: Array | slice = slice(None)
        good_enough = aim
        if capacity < len(point):
            columns = indices_of_largest(priority, capacity)
            # There is no use in solving past the violations that were left outside.
            good_enough = jnp.maximum(aim, jnp.minimum(urge[columns[-1]], rounds.violation / 2))
        X = task.unit_columns(columns)
        solved, n_steps, singular = solve_working_set(
            X.T @ X,
            gradient[columns],
            point[columns],
            cost[columns],
            max_rank=task.max_rank,
            negligible=aim,
            good_enough=good_enough,
            max_steps=jnp.minimum(max_steps - rounds.progress.n_steps, 8 * capacity + 16),
        )
        return _Progress(
            point.at[columns].set(solved, unique_indices=True),
            target - X @ solved,
            rounds.progress.n_steps + n_steps,
            singular,
        )

    sizes = capacities(*block.X.shape)
    branches = [partial(solve_with, size) for size in sizes]
    n_kept = count((point != 0) | pressing)
    n_wanted = n_kept + jnp.clip(count((point == 0) & ~pressing & (urge > aim)), 1, 8 + n_kept // 8)
    rung = count(n_wanted > np.array(sizes[:-1], np.int32))
    if len(block.y) == 1:  # the loop over rounds ends with its only task
        return jax.lax.switch(rung, branches)
    return jax.lax.switch(
        jnp.where(rounds.running, rung + 1, 0), [lambda: rounds.progress, *branches]
    )
