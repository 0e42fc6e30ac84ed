"""FISTA (Beck and Teboulle, 2009), with gradient restart and a step that follows the curvature.

For the smooth loss f and an estimate L of its Lipschitz constant, a step is

    x⁺ = prox(z - ∇f(z) / L),   t⁺ = (1 + √(1 + 4 t²)) / 2,   z⁺ = x⁺ + (t - 1) / t⁺ (x⁺ - x).

It is refused, and L grows, if f curves more than L along `x⁺ - z`. t starts again at 1 when the
momentum points uphill (O'Donoghue and Candès, 2015).
"""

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
    ahead: Unknowns  # z
    predictions_ahead: Predictions
    t: Array
    violation: Array


class _Search(NamedTuple):
    iterate: _Iterate
    lipschitz: Array
    n_steps: Array


def minimise(
    problem: Composite, start: Unknowns, lipschitz: Array, limits: Limits
) -> tuple[Unknowns, Array, Array, Array]:
    """Step until the gradient mapping is below the tolerance.

    Returns the point, that mapping's size, the estimate of the Lipschitz constant, and the steps.
    Predictions are extrapolated along with the point, so a step costs two products in all.
    """

    def step(search: _Search) -> _Search:
        old, lipschitz, n_steps = search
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
        relaxed = xp.where(is_rounding, lipschitz, _RELAXATION * lipschitz)
        lipschitz = xp.maximum(xp.where(taken, relaxed, 1.5 * lipschitz), epsilon(lipschitz) ** 2)
        return _Search(either(taken, new, old), lipschitz, n_steps + 1)

    def unfinished(search: _Search) -> Array:
        can_go_on = (search.n_steps < limits.max_steps) & xp.isfinite(search.lipschitz)
        return (search.iterate.violation > limits.tol) & can_go_on

    predictions, one = problem.predict(start), xp.ones_like(lipschitz)
    first = _Iterate(start, predictions, start, predictions, t=one, violation=one * xp.inf)
    last, lipschitz, n_steps = loop(unfinished, step, _Search(first, lipschitz, xp.int32(0)))
    return last.x, last.violation, lipschitz, n_steps
