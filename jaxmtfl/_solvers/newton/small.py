"""An engine for small Lassos that is little to compile, as it knows nothing of degenerate ones.

Each task follows its path from zero, or starts from its last solution, and then takes a few
rounds on one working set. Dependent unpenalised columns, or too many rounds, make it fail.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmtfl._numerics import count, divide, epsilon, times
from jaxmtfl._programs.arrays import indices_of_largest
from jaxmtfl._programs.batching import each
from jaxmtfl._programs.buckets import bucket
from jaxmtfl._programs.control import loop
from jaxmtfl._results.status import Status
from jaxmtfl._solvers.design import Block
from jaxmtfl._solvers.newton.faces import Gram, WorkingSet, search
from jaxmtfl._solvers.newton.homotopy import follow_path
from jaxmtfl._solvers.newton.prices import Rates, unit_prices
from jaxmtfl._solvers.newton.rounds import aim_for, violations
from jaxmtfl._solvers.newton.steps import priorities
from jaxmtfl._solvers.newton.unit_tasks import LeastSquares
from jaxmtfl._solvers.problem import Engine, Limits, Objective, Point, Solution, status_code

# On a design up to this size, starting a pass over it is much of the cost.
_SMALL_ROWS, _SMALL_ENTRIES = 62, 32_768
_MAX_ROUNDS = 12


def is_small_lasso(block: Block, objective: Objective) -> bool:
    """Whether a block is a plain Lasso that is best started by following its path."""
    n_rows, n_features = block.X.shape[1:]
    is_plain = objective.splits_by_task and objective.loss.is_quadratic
    is_small = n_rows <= _SMALL_ROWS and n_rows * n_features <= _SMALL_ENTRIES
    return is_plain and objective.terms[0].ridge is None and is_small


def rounded_small(block: Block) -> Block:
    """A small block with a round shape: two rows to spare, and 56, 80, 112, 160, ... features."""
    n_rows, n_features = block.X.shape[1:]
    step = 2 ** max(math.ceil(math.log2(n_features / 7)), 3)
    return block.padded(bucket(n_rows + 2, 32), step * (5 if 40 < n_features <= 5 * step else 7))


def small_engine(block: Block, objective: Objective, start: Point, limits: Limits) -> Engine:
    """The engine for a block from `rounded_small`. It runs only under a trace."""
    tasks, n_tasks = LeastSquares.of(block), len(block.y)
    unit, aim = tasks.scale * tasks.size, aim_for(limits.tol, is_exact=True)
    X = (block.X - block.mean[:, None]) * tasks.scale[:, None] * jnp.sqrt(block.weight)[..., None]

    by_column = jax.lax.optimization_barrier(X.mT)  # rows gather several times faster

    def costs(objective: Objective) -> Array:
        return unit_prices(
            tasks, Rates(objective.strength(0)[None] * (n_tasks / 2), None, None)
        ).cost

    def first_guess(X: Array, y: Array, cost: Array, given: Array) -> tuple[Array, Array]:
        is_cold = ((cost > 0) & (given == 0)).all()
        found, n_steps = follow_path(X, y, cost, jnp.where(is_cold, limits.max_steps, 0))
        return given + found, n_steps

    def solve(objective: Objective, state: tuple[Array, Array]) -> tuple[Solution, Any]:
        (points, n_steps), cost = state, costs(objective)
        free = cost == 0
        # Entries that stood in for a newly released column would only cost steps.
        spoilt = (free & (points == 0)).any(axis=1) | (count(points != 0, axis=1) > block.max_rank)
        points = jnp.where(spoilt[:, None] & ~free, 0, points)
        gradient = times(by_column, times(X, points) - tasks.target)
        # Unpenalised columns get a round in any case, which shows whether they are dependent.
        violation = jnp.where(free.any(axis=1), jnp.inf, violations(points, gradient, cost))
        first = _Rounds(points, gradient, violation, n_steps, jnp.zeros_like(spoilt), 0 * n_steps)
        solve_task = partial(_solve_task, aim, limits.max_steps)
        last = each(solve_task, by_column, tasks.target, cost, block.max_rank, first)

        unpenalised = objective.unpenalised(0)[None]
        suspect = (unpenalised & (last.point == 0)).any() | last.dependent.any()
        optimality = last.violation.max()
        status = status_code(Status.STALLED, ~(optimality <= limits.tol) | suspect)
        point = Point((last.point * unit,), jnp.zeros_like(start.level))
        solution = Solution(point, optimality, last.n_steps.max(), status, jnp.zeros_like(spoilt))
        return solution, (last.point, 0 * n_steps)

    given = divide(start.weights, unit)
    return Engine(each(first_guess, X, tasks.target, costs(objective), given), solve)


class _Rounds(NamedTuple):
    point: Array
    gradient: Array
    violation: Array
    n_steps: Array
    dependent: Array
    n_rounds: Array


def _solve_task(
    aim: Array,
    max_steps: Array,
    by_column: Array,
    y: Array,
    cost: Array,
    max_rank: Array,
    first: _Rounds,
) -> _Rounds:
    size = min(by_column.shape)

    def next_round(now: _Rounds) -> _Rounds:
        chosen = indices_of_largest(priorities(now.point, now.gradient, cost, aim), size)
        columns = by_column.take(chosen, axis=0, mode="clip")
        gram = Gram(columns @ columns.T)
        values = jnp.stack([now.gradient, now.point, cost]).take(chosen, axis=1, mode="clip")
        stops = max_rank, aim, aim, jnp.minimum(max_steps - now.n_steps, 8 * size)
        working_set = WorkingSet(
            gram, jnp.zeros(size, y.dtype), values[0], values[1], values[2], *stops
        )
        solved, n_steps, dependent = search(working_set)
        point = now.point.at[chosen].set(solved, unique_indices=True, mode="promise_in_bounds")
        gradient = by_column @ (solved @ columns - y)
        violation = violations(point, gradient, cost)
        return _Rounds(
            point, gradient, violation, now.n_steps + n_steps, dependent, now.n_rounds + 1
        )

    def unfinished(now: _Rounds) -> Array:
        rounding = jnp.where(now.n_rounds > 2, 32 * epsilon(aim), 0).astype(aim.dtype)
        return (now.violation > aim + rounding) & (now.n_rounds < _MAX_ROUNDS)

    return loop(unfinished, next_round, first)
