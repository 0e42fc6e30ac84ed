"""The chord method: Newton's steps with one factor of an earlier Hessian.

Near the minimum the Hessian hardly changes. So while the active set stays, each step gains digits
for the price of two products, where a new Hessian would cost as much as dozens of them.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.batch import loop_each
from jaxmtfl._backend.reductions import reduced
from jaxmtfl._solvers.separable.active_set import QuadraticProgram
from jaxmtfl._solvers.separable.hessian import GroupCurvature

_SLOWEST = 0.4  # the share of the violation that a step may leave
_LEAST_DESCENT = 0.6  # the share of the model's slope that is kept, as the line search needs it


class _Iterate(NamedTuple):
    x: Array
    trial: Array
    violation: Array  # of the KKT conditions at x
    running: Array


def correct(
    model: QuadraticProgram,
    gradient_at: Callable[[Array], Array],
    start: Array,
    usable: Array,
    damping: Array,
    enough: Array,
) -> Array:
    """From a model's minimum towards that of its penalty plus the function with this gradient."""
    penalty, bounds = model.penalty, model.penalty.bounds
    active = usable & penalty.support(start)
    active = active if bounds is None else active & ~bounds.touches(start)
    added = None
    if penalty.groups is not None:
        added = GroupCurvature.of(penalty, penalty.polar(start, 0 * start))[0]
    solve = model.hessian.solver(active, damping, added)

    def slopes(x: Array) -> Array:
        return model.gradient * (x - model.start) + (penalty.terms(x) - penalty.terms(model.start))

    most_slope = _LEAST_DESCENT * reduced(sum=[slopes(start)])[0]

    def step(now: _Iterate) -> _Iterate:
        x, gradient = now.trial, xp.where(usable, gradient_at(now.trial), 0)
        if penalty.groups is None:
            residual = gradient + penalty.weight * xp.sign(x)
            violations = penalty.kkt_violation(x, gradient)
        else:
            *_, residual, violations = penalty.polar(x, gradient)
        violation, slope = reduced(max=[violations], sum=[slopes(x)])
        gains = (violation < now.violation) & (slope <= most_slope)
        running = gains & (violation < _SLOWEST * now.violation) & (violation > enough)
        trial = x - solve(xp.where(active & running[..., None], residual, 0))[0]
        trial = trial if bounds is None else bounds.clip(trial)
        return _Iterate(xp.where(gains[..., None], x, now.x), trial, violation, running)

    first = _Iterate(start, start, xp.full_like(damping, xp.inf), xp.ones_like(damping, bool))
    return loop_each(lambda now: now.running, step, first).x
