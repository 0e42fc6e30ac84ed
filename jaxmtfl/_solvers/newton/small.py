"""An engine for small Lassos that is little to compile, as it knows nothing of degenerate ones.

Each task follows its path from zero, or starts from its last solution, and then takes a few
rounds on one working set. Dependent unpenalised columns, or too many rounds, make it fail.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmtfl._numerics import count, divide, epsilon
from jaxmtfl._programs.arrays import indices_of_largest
from jaxmtfl._programs.batching import each
from jaxmtfl._programs.buckets import bucket
from jaxmtfl._programs.control import loop
from jaxmtfl._results.status import Status
from jaxmtfl._solvers.design import Block
from jaxmtfl._solvers.newton.faces import Gram, WorkingSet, search
from jaxmtfl._solvers.newton.homotopy import follow_path
from jaxmtfl._solvers.newton.prices import rates_of, unit_prices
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


class SmallTasks(NamedTuple):
    """What the engine reads of `LeastSquares`."""

    whole: Array  # (t, d, n), the unit columns
    target: Array
    scale: Array
    size: Array
    max_rank: Array

    @classmethod
    def of(cls, block: Block) -> "SmallTasks":
        """On the host, from a block of `rounded_small`."""
        tasks = LeastSquares.of(block, gathers=False)
        return cls(tasks.columns.all(), tasks.target, tasks.scale, tasks.size, block.max_rank)


def small_engine(tasks: SmallTasks, objective: Objective, start: Point, limits: Limits) -> Engine:
    """The engine, which runs only under a trace."""
    unit, aim = tasks.scale * tasks.size, aim_for(limits.tol, is_exact=True)

    def costs(objective: Objective) -> Array:
        return unit_prices(tasks.scale, tasks.size, rates_of(objective, unit.shape)).cost

    def first_guess(columns: Array, y: Array, cost: Array, given: Array) -> tuple[Array, ...]:
        is_cold = ((cost > 0) & (given == 0)).all()
        found, n_steps = follow_path(columns.T, y, cost, jnp.where(is_cold, limits.max_steps, 0))
        point = given + found
        return point, columns @ (point @ columns - y), n_steps

    def solve(objective: Objective, state: tuple[Array, ...]) -> tuple[Solution, Any]:
        solve_task = partial(_solve_task, tasks.whole, aim, limits.max_steps)
        inputs = jnp.arange(len(unit)), tasks.target, costs(objective), tasks.max_rank
        last = each(solve_task, *inputs, *state)

        unpenalised = objective.unpenalised(0)[None]
        suspect = (unpenalised & (last.point == 0)).any() | last.dependent.any()
        optimality = last.violation.max()
        status = status_code(Status.STALLED, ~(optimality <= limits.tol) | suspect)
        point = Point((last.point * unit,), jnp.zeros_like(start.level))
        separated = jnp.zeros_like(last.dependent)
        solution = Solution(point, optimality, last.n_steps.max(), status, separated)
        return solution, (last.point, last.gradient, 0 * last.n_steps)

    given = divide(start.weights, unit)
    return Engine(each(first_guess, tasks.whole, tasks.target, costs(objective), given), solve)


class _Rounds(NamedTuple):
    point: Array
    gradient: Array
    violation: Array
    n_steps: Array
    dependent: Array
    n_rounds: Array


def _solve_task(
    whole: Array,
    aim: Array,
    max_steps: Array,
    task: Array,
    y: Array,
    cost: Array,
    max_rank: Array,
    point: Array,
    gradient: Array,
    n_steps: Array,
) -> _Rounds:
    size, free = min(whole.shape[1:]), cost == 0
    # Entries that stood in for a newly released column would only cost steps.
    spoilt = (free & (point == 0)).any() | (count(point != 0) > max_rank)
    # Unpenalised columns get a round in any case, which shows whether they are dependent.
    violation = jnp.where(spoilt | free.any(), jnp.inf, violations(point, gradient, cost))
    point = jnp.where(spoilt & ~free, 0, point)
    first = _Rounds(point, gradient, violation, n_steps, jnp.array(False), jnp.int32(0))

    def next_round(now: _Rounds) -> _Rounds:
        by_column = whole[task]
        chosen = indices_of_largest(priorities(now.point, now.gradient, cost, aim), size)
        columns = by_column.take(chosen, axis=0, mode="clip")
        start, price = jnp.stack([now.point, cost]).take(chosen, axis=1, mode="clip")
        slope = columns @ (start @ columns - y)
        stops = max_rank, aim, aim, jnp.minimum(max_steps - now.n_steps, 8 * size)
        working_set = WorkingSet(
            Gram(columns @ columns.T), jnp.zeros(size, y.dtype), slope, start, price, *stops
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
