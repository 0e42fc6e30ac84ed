"""A small Lasso at many values of λ, in one pass along its path."""

import jax.numpy as jnp
from jax import Array

from jaxmtfl._programs.batching import each
from jaxmtfl._programs.buckets import bucket, padded
from jaxmtfl._programs.compiling import kernel
from jaxmtfl._solvers.design import Block, Design
from jaxmtfl._solvers.newton.homotopy import follow_path
from jaxmtfl._solvers.newton.prices import Rates, unit_prices
from jaxmtfl._solvers.newton.rounds import violations
from jaxmtfl._solvers.newton.small import is_small_lasso, rounded_small
from jaxmtfl._solvers.newton.unit_tasks import LeastSquares
from jaxmtfl._solvers.problem import Objective


def along_path(
    design: Design, objective: Objective, stops: Array, max_steps: Array
) -> tuple | None:
    """On the host, a Lasso at `stops >= 1` times its λ; `None` unless all its designs are small.

    Returns `(m, stops, d)` weights, their `(m, stops)` optimality, and each task's steps.
    """
    n_tasks, n_features = design.shape
    if not all(is_small_lasso(block, objective) for block in design.blocks):
        return None
    cost = objective.strength(0)[None] * (n_tasks / 2)
    round_stops = padded(stops, (bucket(len(stops), 32),), fill=1)

    def of_block(block: Block) -> tuple[Array, ...]:
        block = rounded_small(block)
        rates = Rates(padded(cost, (1, block.X.shape[2])), None, None)
        weights, optimality, n_steps = _follow(block, rates, round_stops, max_steps)
        return weights[:, : len(stops), :n_features], optimality[:, : len(stops)], n_steps

    return design.join(list(map(of_block, design.blocks)))


@kernel
def _follow(block: Block, rates: Rates, stops: Array, max_steps: Array) -> tuple[Array, ...]:
    tasks = LeastSquares.of(block)
    cost = unit_prices(tasks, rates).cost

    def of_task(index: Array) -> tuple[Array, ...]:
        X, y = block.task(index).unit_columns(), tasks.target[index]
        points, n_steps = follow_path(X, y, cost[index], max_steps, stops)
        gradient = (points @ X.T - y[None]) @ X
        unit = tasks.scale[index] * tasks.size[index]
        return (
            points * unit[None],
            violations(points, gradient, stops[:, None] * cost[index][None]),
            n_steps,
        )

    return each(of_task, jnp.arange(len(cost)))
