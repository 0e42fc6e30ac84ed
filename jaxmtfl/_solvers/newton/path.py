"""On the host, a Lasso or an elastic net at many values of λ, each task in one pass along its path.

A small plain Lasso goes from corner to corner of its path, in a kernel. Any other descends to each
λ from where the last two solutions point.
"""

from functools import partial
from typing import Any, NamedTuple

from jax import Array

from jaxmtfl._programs.arrays import xp
from jaxmtfl._programs.batching import each
from jaxmtfl._programs.buckets import bucket, padded
from jaxmtfl._programs.compiling import kernel
from jaxmtfl._results.status import Status
from jaxmtfl._solvers.design import Block
from jaxmtfl._solvers.forecasts import extended, reaches
from jaxmtfl._solvers.newton.descent import Descent, Subproblem, descend
from jaxmtfl._solvers.newton.engine import unit_tasks
from jaxmtfl._solvers.newton.homotopy import follow_path
from jaxmtfl._solvers.newton.prices import Rates, UnitTasks, rates_of, unit_prices
from jaxmtfl._solvers.newton.rounds import aim_for, violations
from jaxmtfl._solvers.newton.small import is_small_lasso, rounded_small
from jaxmtfl._solvers.newton.steps import FEW_TASKS
from jaxmtfl._solvers.newton.unit_tasks import LeastSquares
from jaxmtfl._solvers.preparing import Prepared
from jaxmtfl._solvers.problem import Limits, Objective, Point, Solution, status_code


class _Followed(NamedTuple):
    """Each field begins with the task and the stop."""

    weights: Array
    level: Array
    optimality: Array
    n_steps: Array


def follow(
    prepared: Prepared, objective: Objective, stops: Array, limits: Limits
) -> Solution | None:
    """The batch of solutions at falling `stops >= 1` times λ, unless the engine is as quick.

    Those that are not well within the tolerance have the status `STALLED`.
    """
    design, rates = prepared.design, rates_of(objective, prepared.design.shape)
    if all(is_small_lasso(block, objective) for block in design.blocks):
        found = [_by_corners(block, rates, stops, limits) for block in design.blocks]
    elif design.shape[0] <= FEW_TASKS:
        units = [unit_tasks(block, objective)[0] for block in design.blocks]
        if any(tasks.columns.whole is None for tasks in units):
            return None
        found = [_by_descents(tasks, rates, stops, limits) for tasks in units]
    else:
        return None
    weights, level, optimality, n_steps = (field.swapaxes(0, 1) for field in design.join(found))
    status = status_code(Status.STALLED, ~(optimality.max(axis=1) <= limits.tol / 5))
    point, separated = Point((weights,), level), xp.zeros(level.shape, bool)
    return Solution(point, optimality.max(axis=1), n_steps.max(axis=1), status, separated)


def _by_descents(tasks: UnitTasks, rates: Rates, stops: Any, limits: Limits) -> _Followed:
    prices, aim = unit_prices(tasks.scale, tasks.size, rates), aim_for(limits.tol, tasks.is_exact)
    ridges = xp.zeros_like(prices.cost) if prices.ridge is None else prices.ridge
    whole, n_features = tasks.columns.whole, tasks.block.X.shape[2]
    assert whole is not None

    def of_task(task: Any) -> _Followed:
        columns, ridge, costs = whole[task], ridges[task], stops[:, None] * prices.cost[task]
        max_rank, free = tasks.max_rank[task] + xp.count_nonzero(ridge), prices.free[task]
        problem = Subproblem(tasks, task, xp.asarray(columns, float), None, ridge, free, max_rank)
        found: list[Descent] = []
        for cost, reach in zip(costs, reaches(stops), strict=True):
            start, forecast = _forecast(found, reach) if found else (xp.zeros_like(cost), None)
            found.append(
                descend(problem._replace(cost=cost), start, aim, limits.max_steps, forecast)
            )

        points = xp.array([descent.point for descent in found], columns.dtype)
        gradient = tasks.slope(points @ columns, task) @ columns.T + ridge * points
        separated = [descent.separated for descent in found]
        optimality = xp.where(separated, xp.inf, violations(points, gradient, costs))
        points *= tasks.scale[task] * tasks.size[task]
        weights, level = points[:, :n_features], points[:, n_features:].sum(axis=1)
        return _Followed(
            weights, level, optimality, xp.array([descent.n_steps for descent in found], "int32")
        )

    return each(of_task, xp.arange(len(ridges)))


def _forecast(found: list[Descent], reach: Any) -> tuple[Any, Any]:
    """The point and the gradient on the line through the last two solutions."""
    if not reach:
        return found[-1].point, None
    before, last = found[-2:]
    ahead = extended(before.point, last.point, reach)
    gradient = extended(before.gradient, last.gradient, reach)
    return xp.where(ahead * last.point > 0, ahead, 0), gradient


def _by_corners(block: Block, rates: Rates, stops: Array, limits: Limits) -> _Followed:
    n_features, block = block.X.shape[2], rounded_small(block)
    rates = rates._replace(cost=padded(rates.cost, (1, block.X.shape[2])))
    round_stops = padded(stops, (bucket(len(stops), 32),), fill=1)
    weights, optimality, n_steps = _follow(block, rates, round_stops, limits.max_steps)
    weights, optimality = weights[:, : len(stops), :n_features], optimality[:, : len(stops)]
    n_steps = xp.where(stops == 1, n_steps[:, None], xp.int32(0))
    return _Followed(weights, xp.zeros_like(optimality), optimality, n_steps)


@kernel
def _follow(block: Block, rates: Rates, stops: Array, max_steps: Array) -> tuple[Array, ...]:
    tasks = LeastSquares.of(block)
    cost = unit_prices(tasks.scale, tasks.size, rates).cost

    X = (block.X - block.mean[:, None]) * tasks.scale[:, None] * xp.sqrt(block.weight)[..., None]
    points, n_steps = each(
        partial(follow_path, max_steps=max_steps, stops=stops), X, tasks.target, cost
    )
    # For all tasks at once, as XLA hands each product and maximum of this size to its threads.
    gradient = (points @ X.mT - tasks.target[:, None]) @ X
    optimality = violations(points, gradient, stops[None, :, None] * cost[:, None])
    return points * (tasks.scale * tasks.size)[:, None], optimality, n_steps
