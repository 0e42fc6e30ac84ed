"""A small Lasso at many values of λ, in one pass along its path."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmtfl._programs.batching import each
from jaxmtfl._programs.buckets import bucket, padded
from jaxmtfl._programs.compiling import kernel
from jaxmtfl._solvers.design import Block, Design
from jaxmtfl._solvers.newton.engine import Rates, unit_prices, unit_tasks
from jaxmtfl._solvers.newton.homotopy import follow_path
from jaxmtfl._solvers.newton.unit_tasks import LeastSquares
from jaxmtfl._solvers.problem import Objective


def along_path(
    design: Design, objective: Objective, stops: Array, max_steps: Array
) -> tuple | None:
    """On the host, a Lasso at `stops >= 1` times its λ; `None` unless all its designs are small.

    Returns `(m, stops, d)` weights, their `(m, stops)` optimality, and each task's steps.
    """
    n_tasks, n_features = design.shape
    units = [unit_tasks(block, objective) for block in design.blocks]
    if not all(plan.is_small for _, plan in units):
        return None
    cost = objective.strength(0)[None] * (n_tasks / 2)
    round_stops = padded(stops, (bucket(len(stops), 32),), fill=np.inf)

    def of_block(block: Block, tasks: LeastSquares) -> tuple[Array, ...]:
        rates = Rates(padded(cost, (1, tasks.scale.shape[1])), None, None)
        weights, optimality, n_steps = _follow(tasks, rates, round_stops, max_steps)
        real = slice(len(block.y)), slice(len(stops))
        return weights[*real, :n_features], optimality[real], n_steps[real[0]]

    return design.join(
        [of_block(b, tasks) for b, (tasks, _) in zip(design.blocks, units, strict=True)]
    )


@kernel
def _follow(tasks: LeastSquares, rates: Rates, stops: Array, max_steps: Array) -> tuple[Array, ...]:
    cost = unit_prices(tasks, rates).cost

    def of_task(index: Array) -> tuple[Array, ...]:
        points, n_steps = follow_path(tasks, cost, max_steps, stops, index)
        X, costs = tasks.block.task(index).unit_columns(), stops[:, None] * cost[index][None]
        gradient = (points @ X.T - tasks.target[index][None]) @ X
        violation = jnp.where(
            points == 0, jnp.abs(gradient) - costs, jnp.abs(gradient + costs * jnp.sign(points))
        )
        unit = tasks.scale[index] * tasks.size[index]
        return points * unit[None], violation.max(axis=1, initial=0), n_steps

    return each(of_task, jnp.arange(len(cost)))
