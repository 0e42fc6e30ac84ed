"""An engine for small Lassos that is little to compile, as it knows nothing of degenerate ones.

Each task follows its path from zero, or starts from its last solution, and then takes a few
rounds on one working set. Dependent unpenalised columns, or too many rounds, make it fail.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxmtfl._numerics import count, divide, epsilon
from jaxmtfl._programs.arrays import indices_of_largest, inner_products
from jaxmtfl._programs.batching import each
from jaxmtfl._programs.buckets import bucket
from jaxmtfl._programs.control import branch, loop
from jaxmtfl._results.status import Status
from jaxmtfl._solvers.design import Block
from jaxmtfl._solvers.newton.faces import Gram, WorkingSet, search
from jaxmtfl._solvers.newton.homotopy import follow_path
from jaxmtfl._solvers.newton.prices import Rates, unit_prices
from jaxmtfl._solvers.newton.rounds import aim_for, priorities, violations
from jaxmtfl._solvers.newton.unit_tasks import LeastSquares
from jaxmtfl._solvers.problem import Engine, Limits, Objective, Point, Solution, status_code

# On a design up to this size, starting a pass over it is much of the cost.
SMALL_ROWS, _SMALL_ENTRIES = 62, 32_768
_MAX_ROUNDS = 12


def is_small_lasso(block: Block, objective: Objective) -> bool:
    """Whether a block is a plain Lasso that is best started by following its path."""
    n_rows, n_features = block.X.shape[1:]
    is_plain = objective.splits_by_task and objective.loss.is_quadratic
    is_small = n_rows <= SMALL_ROWS and n_rows * n_features <= _SMALL_ENTRIES
    return is_plain and objective.terms[0].ridge is None and is_small


def rounded_small(block: Block) -> Block:
    """A small block with a round shape: two rows to spare, and 56, 80, 112, 160, ... features."""
    n_rows, n_features = block.X.shape[1:]
    step = 2 ** max(math.ceil(math.log2(n_features / 7)), 3)
    return block.padded(bucket(n_rows + 2, 32), step * (5 if 40 < n_features <= 5 * step else 7))


def small_engine(block: Block, start: Point, limits: Limits) -> Engine:
    """The engine for a block from `rounded_small`. It runs only under a trace."""
    tasks, n_tasks = LeastSquares.of(block), len(block.y)
    unit, aim = tasks.scale * tasks.size, aim_for(limits.tol, is_exact=True)

    def solve(objective: Objective, points: Array) -> tuple[Solution, Array]:
        rates = Rates(objective.strength(0)[None] * (n_tasks / 2), None, None)
        cost = unit_prices(tasks, rates).cost

        def of_task(index: Array, cost: Array, point: Array) -> tuple[Array, Array, Array]:
            task = block.task(index)
            inputs = task.unit_columns(), tasks.target[index], cost, point
            return _solve_task(*inputs, task.max_rank, aim, limits.max_steps)

        points, violation, n_steps = each(of_task, jnp.arange(n_tasks), cost, points)
        has_idle_column = (objective.unpenalised(0)[None] & (block.norm == 0)).any()
        optimality, none = violation.max(), jnp.zeros(n_tasks, bool)
        status = status_code(Status.STALLED, ~(optimality <= limits.tol) | has_idle_column)
        point = Point((points * unit,), jnp.zeros_like(start.level))
        return Solution(point, optimality, n_steps.max(), status, none), points

    return Engine(divide(start.weights, unit), solve)


def _solve_task(
    X: Array, y: Array, cost: Array, start: Array, max_rank: Array, aim: Array, max_steps: Array
) -> tuple[Array, Array, Array]:
    """The weights, their violation, and the steps."""
    free, size = cost == 0, min(X.shape)
    # Entries that stood in for a newly released column would only cost steps.
    is_spoilt = (free & (start == 0)).any() | (count(start != 0) > max_rank)
    start = jnp.where(is_spoilt & ~free, 0, start)
    point, n_steps = branch(
        (free | (start != 0)).any(),
        lambda: (start, jnp.int32(0)),
        lambda: follow_path(X, y, cost, max_steps),
    )

    def improve(point: Array, gradient: Array, n_steps: Array) -> tuple[Array, Array, Array]:
        chosen = indices_of_largest(priorities(point, gradient, cost, aim), size)
        gram, budget = (
            Gram(inner_products(X[:, chosen])),
            jnp.minimum(max_steps - n_steps, 8 * size),
        )
        values = jnp.zeros(size, X.dtype), gradient[chosen], point[chosen], cost[chosen]
        solved, n_more, dependent = search(WorkingSet(gram, *values, max_rank, aim, aim, budget))
        return point.at[chosen].set(solved, unique_indices=True), n_steps + n_more, dependent

    def next_round(state: tuple[Array, ...]) -> tuple[Array, ...]:
        point, gradient, _, n_steps, dependent, n_rounds = state
        # The first round only measures the start.
        point, n_steps, dependent = branch(
            n_rounds > 0,
            lambda: improve(point, gradient, n_steps),
            lambda: (point, n_steps, dependent),
        )
        gradient = (X @ point - y) @ X
        return point, gradient, violations(point, gradient, cost), n_steps, dependent, n_rounds + 1

    def unfinished(state: tuple[Array, ...]) -> Array:
        # Unpenalised columns get a round in any case, which shows whether they are dependent.
        violation, n_rounds = state[2], state[5]
        good_enough = jnp.where(n_rounds > 3, jnp.maximum(aim, 32 * epsilon(aim)), aim)
        return (n_rounds <= n_free.clip(max=1)) | (
            (violation > good_enough) & (n_rounds < _MAX_ROUNDS)
        )

    n_free = count(free)
    first = point, point, aim, n_steps, jnp.array(False), jnp.int32(0)
    point, _, violation, n_steps, dependent, _ = loop(unfinished, next_round, first)
    suspect = dependent | (free & (point == 0)).any() | (n_free > max_rank)
    return point, jnp.where(suspect, jnp.inf, violation), n_steps
