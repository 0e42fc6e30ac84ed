"""Accelerated proximal gradient, with restart and a step size that follows the curvature."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxmtfl._numerics import divide, epsilon, select

# Curvature along a sparse path is far below the global bound, so keep trying longer steps.
_RELAXATION = 0.97


class Composite(Protocol):
    """A problem `f(forward(x)) + g(x)` with `forward` linear, over pytrees."""

    @property
    def metric(self) -> Any:
        """The step size of each unknown at curvature 1."""

    def forward(self, point: Any) -> Any:
        """The linear map."""

    def slope(self, predictions: Any) -> Any:
        """The gradient of f."""

    def backward(self, slope: Any) -> Any:
        """The transpose of `forward`."""

    def prox(self, point: Any, steps: Any) -> Any:
        """The proximal map of g."""

    def size(self, gradient: Any) -> Array:
        """A norm of gradients on the scale of the tolerance."""


class _Iterate(NamedTuple):
    point: Any
    predictions: Any
    ahead: Any  # the point pushed on by the momentum
    predictions_ahead: Any
    age: Array  # Nesterov's t
    residual: Array


def minimize(
    problem: Composite, start: Any, curvature: Array, tol: Array, max_steps: Array
) -> tuple[Any, Array, Array]:
    """Step until the gradient mapping is below `tol`. Returns point, curvature and steps.

    Predictions are extrapolated along with the point, so a step costs one `forward` and one
    `backward`, the test of its length included.
    """

    def step(carry: tuple[_Iterate, Array, Array]) -> tuple[_Iterate, Array, Array]:
        old, curvature, n_steps = carry
        steps = jax.tree.map(lambda size: size / curvature, problem.metric)
        slope = problem.slope(old.predictions_ahead)
        point = descend(problem, old.ahead, problem.backward(slope), steps)
        predictions = problem.forward(point)

        move, shift = _minus(point, old.ahead), _minus(predictions, old.predictions_ahead)
        mapping = jax.tree.map(divide, move, steps)
        bend = _dot(_minus(problem.slope(predictions), slope), shift)
        is_rounding = _dot(shift, shift) <= (4 * epsilon(curvature)) ** 2 * _dot(
            predictions, predictions
        )
        safe = bend <= _dot(mapping, move)

        overshot = _dot(mapping, _minus(point, old.point)) < 0
        age = jnp.where(overshot, 1, old.age)
        new_age = (1 + jnp.sqrt(1 + 4 * age**2)) / 2

        def push(now: Any, before: Any) -> Any:
            return jax.tree.map(lambda a, b: a + (age - 1) / new_age * (a - b), now, before)

        ahead, predictions_ahead = push(point, old.point), push(predictions, old.predictions)
        new = _Iterate(point, predictions, ahead, predictions_ahead, new_age, problem.size(mapping))
        taken = (safe | is_rounding) & jnp.isfinite(bend)
        factor = jnp.where(taken, jnp.where(is_rounding, 1, _RELAXATION), 1.5)
        curvature = jnp.maximum(curvature * factor, epsilon(curvature) ** 2)
        return select(taken, new, old), curvature, n_steps + 1

    def unfinished(carry: tuple[_Iterate, Array, Array]) -> Array:
        iterate, curvature, n_steps = carry
        return (iterate.residual > tol) & (n_steps < max_steps) & jnp.isfinite(curvature)

    predictions = problem.forward(start)
    one = jnp.ones_like(curvature)
    first = _Iterate(start, predictions, start, predictions, age=one, residual=one * jnp.inf)
    last, curvature, n_steps = jax.lax.while_loop(
        unfinished, step, (first, curvature, jnp.int32(0))
    )
    return last.point, curvature, n_steps


def descend(problem: Composite, point: Any, gradient: Any, steps: Any) -> Any:
    """One proximal gradient step."""
    return problem.prox(jax.tree.map(lambda x, g, s: x - s * g, point, gradient, steps), steps)


def gradient_mapping(problem: Composite, point: Any) -> Any:
    """What takes the gradient's place beside a penalty: 0 at an optimum, and only there."""
    gradient = problem.backward(problem.slope(problem.forward(point)))
    moved = descend(problem, point, gradient, problem.metric)
    return jax.tree.map(divide, _minus(point, moved), problem.metric)


def _minus(first: Any, second: Any) -> Any:
    return jax.tree.map(jnp.subtract, first, second)


def _dot(first: Any, second: Any) -> Array:
    products = jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum(a * b), first, second))
    return jnp.stack(products).sum()
