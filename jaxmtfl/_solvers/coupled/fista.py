"""FISTA (Beck and Teboulle, 2009), with gradient restart and a step that follows the curvature."""

from typing import Any, NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.loops import either, loop
from jaxmtfl._numerics import epsilon, inner, minus
from jaxmtfl._solvers.contract import Limits
from jaxmtfl._solvers.coupled.composite import Composite, Predictions, Unknowns, gradient_step

# Curvature along a sparse path is far below the global bound, so keep trying longer steps.
_RELAXATION = 0.97


class _Iterate(NamedTuple):
    x: Unknowns
    predictions: Predictions
    ahead: Unknowns  # x pushed on by the momentum
    predictions_ahead: Predictions
    t: Array  # Nesterov's
    violation: Array


def minimise(
    problem: Composite, start: Unknowns, lipschitz: Array, limits: Limits
) -> tuple[Unknowns, Array, Array, Array]:
    """Step until the gradient mapping is below the tolerance.

    Returns the point, that mapping's size, the estimate of the Lipschitz constant, and the steps.
    Predictions are extrapolated along with the point, so a step costs two products in all.
    """

    def step(carry: tuple[_Iterate, Array, Array]) -> tuple[_Iterate, Array, Array]:
        old, lipschitz, n_steps = carry
        steps = tuple(size * (1 / lipschitz) for size in problem.steps)
        slope = problem.loss_gradient(old.predictions_ahead)
        x = problem.prox(gradient_step(old.ahead, problem.pull_back(slope), steps), steps)
        predictions = problem.predict(x)

        move, shift = minus(x, old.ahead), minus(predictions, old.predictions_ahead)
        mapping = tuple(
            lipschitz * own.per_step * part
            for own, part in zip(problem.settings, move, strict=True)
        )
        violation, allowed, onward = problem.size(
            mapping, (mapping, move), (mapping, minus(x, old.x))
        )
        curvature = inner(minus(problem.loss_gradient(predictions), slope), shift)
        rounding = (4 * epsilon(lipschitz)) ** 2 * inner(predictions, predictions)
        is_rounding = inner(shift, shift) <= rounding
        taken = ((curvature <= allowed) | is_rounding) & xp.isfinite(curvature)

        t = xp.where(onward < 0, 1, old.t)
        new_t = (1 + xp.sqrt(1 + 4 * t**2)) / 2

        def push(now: Any, before: Any) -> Any:
            return type(now)(
                a + (t - 1) / new_t * (a - b) for a, b in zip(now, before, strict=True)
            )

        pushed = push(x, old.x), push(predictions, old.predictions)
        new = _Iterate(x, predictions, *pushed, new_t, violation)
        changed = xp.where(
            taken, xp.where(is_rounding, lipschitz, _RELAXATION * lipschitz), 1.5 * lipschitz
        )
        return either(taken, new, old), xp.maximum(changed, epsilon(lipschitz) ** 2), n_steps + 1

    def unfinished(carry: tuple[_Iterate, Array, Array]) -> Array:
        iterate, lipschitz, n_steps = carry
        return (
            (iterate.violation > limits.tol) & (n_steps < limits.max_steps) & xp.isfinite(lipschitz)
        )

    predictions, one = problem.predict(start), xp.ones_like(lipschitz)
    first = _Iterate(start, predictions, start, predictions, t=one, violation=one * xp.inf)
    last, lipschitz, n_steps = loop(unfinished, step, (first, lipschitz, xp.int32(0)))
    return last.x, last.violation, lipschitz, n_steps
