"""Accelerated proximal gradient, with restart and a step size that follows the curvature."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmtfl._numerics import divide, epsilon, inner, minus, select
from jaxmtfl._programs.compiling import kernel
from jaxmtfl._programs.control import loop
from jaxmtfl._solvers.problem import Limits, Point
from jaxmtfl._solvers.proximal.composite import Composite

# Curvature along a sparse path is far below the global bound, so keep trying longer steps.
_RELAXATION = 0.97


class _Iterate(NamedTuple):
    point: Any
    predictions: Any
    ahead: Any  # the point pushed on by the momentum
    predictions_ahead: Any
    age: Array  # Nesterov's t
    residual: Array


@kernel
def accelerate(
    problem: Composite, start: Point, curvature: Array, limits: Limits
) -> tuple[Point, Array, Array]:
    """Step until the gradient mapping is below the tolerance. Returns point, curvature and steps.

    Predictions are extrapolated along with the point, so a step costs one `forward` and one
    `backward`, the test of its length included.
    """

    def step(carry: tuple[_Iterate, Array, Array]) -> tuple[_Iterate, Array, Array]:
        old, curvature, n_steps = carry
        steps = jax.tree.map(lambda size: size / curvature, problem.costs.metric)
        slope = problem.slope(old.predictions_ahead)
        point = problem.costs.descend(old.ahead, problem.backward(slope), steps)
        predictions = problem.forward(point)

        move, shift = minus(point, old.ahead), minus(predictions, old.predictions_ahead)
        mapping = jax.tree.map(divide, move, steps)
        bend = inner(minus(problem.slope(predictions), slope), shift)
        is_rounding = inner(shift, shift) <= (4 * epsilon(curvature)) ** 2 * inner(
            predictions, predictions
        )
        safe = bend <= inner(mapping, move)

        overshot = inner(mapping, minus(point, old.point)) < 0
        age = jnp.where(overshot, 1, old.age)
        new_age = (1 + jnp.sqrt(1 + 4 * age**2)) / 2

        def push(now: Any, before: Any) -> Any:
            return jax.tree.map(lambda a, b: a + (age - 1) / new_age * (a - b), now, before)

        ahead, predictions_ahead = push(point, old.point), push(predictions, old.predictions)
        new = _Iterate(
            point, predictions, ahead, predictions_ahead, new_age, problem.costs.size(mapping)
        )
        taken = (safe | is_rounding) & jnp.isfinite(bend)
        factor = jnp.where(taken, jnp.where(is_rounding, 1, _RELAXATION), 1.5)
        curvature = jnp.maximum(curvature * factor, epsilon(curvature) ** 2)
        return select(taken, new, old), curvature, n_steps + 1

    def unfinished(carry: tuple[_Iterate, Array, Array]) -> Array:
        iterate, curvature, n_steps = carry
        return (
            (iterate.residual > limits.tol) & (n_steps < limits.max_steps) & jnp.isfinite(curvature)
        )

    predictions = problem.forward(start)
    one = jnp.ones_like(curvature)
    first = _Iterate(start, predictions, start, predictions, age=one, residual=one * jnp.inf)
    last, curvature, n_steps = loop(unfinished, step, (first, curvature, jnp.int32(0)))
    return last.point, curvature, n_steps
