"""A quadratic with a group-lasso penalty, minimised by projected Newton steps on its active groups.

Away from 0 a group's norm is smooth, with the gradient `u = x / ‖x‖` and the Hessian
`(I - u u') / ‖x‖`. So the rules are those of `active_set`, with a group's length for an entry's.
Violators enter along their steepest descent. If the full step, cut off at 0 and at the bounds, is
no better, the ratio test ends it where the first group or entry stops.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import reduced, xp
from jaxmtfl._backend.batch import for_any, loop_each
from jaxmtfl._backend.loops import branch
from jaxmtfl._numerics import divide, epsilon
from jaxmtfl._objective.penalties.weighted import Polar, WeightedNorm
from jaxmtfl._solvers.separable.active_set import QuadraticProgram
from jaxmtfl._solvers.separable.hessian import GroupCurvature

_SHORTEST_STEP = 2.0**-50


class Minimum(NamedTuple):
    """The search, as far as it has come."""

    x: Array
    gradient: Array
    barred: Array  # what may not leave 0 or its bound in the next step
    damping: Array
    n_steps: Array
    running: Array


class _Trial(NamedTuple):
    step: Array
    x: Array
    gradient: Array
    change: Array  # of the objective
    fails: Array


def minimise(problem: QuadraticProgram, usable: Array, rounding: float) -> Minimum:
    """The minimum, or a point that is no worse than the start. Only `usable` entries move."""
    start, like = problem.start, problem.start[..., 0]
    first = Minimum(
        start,
        xp.where(usable, problem.gradient, 0),
        barred=xp.zeros_like(start, bool),
        damping=problem.least_damping(rounding),
        n_steps=xp.zeros_like(like, "int32"),
        running=xp.ones_like(like, bool),
    )

    def check_and_step(now: Minimum) -> Minimum:
        polar = problem.penalty.polar(now.x, now.gradient)
        is_far = (reduced(max=[polar.violation])[0] > problem.enough) | (now.n_steps == 0)
        now = now._replace(running=now.running & is_far)
        return branch(for_any(now.running), lambda: _step(problem, usable, now, polar), lambda: now)

    return loop_each(lambda now: now.running, check_and_step, first)


def _step(problem: QuadraticProgram, usable: Array, now: Minimum, polar: Polar) -> Minimum:
    penalty, active = problem.penalty, usable & _active(problem, now, polar)
    right = xp.where(active & now.running[..., None], polar.residual, 0)
    curvature, radius = GroupCurvature.of(penalty, polar)
    newton, pivot = problem.hessian.solver(active, now.damping, curvature)(right)
    gain, noise, was_barred = reduced(sum=[newton * right, xp.abs(right * now.x)], any=[now.barred])
    factored, noise = (pivot >= now.damping / 2) & (gain >= 0), 8 * epsilon(noise) * noise
    move, gain = xp.where(factored[..., None], -newton, 0), xp.where(factored, gain, 0)
    point_at, stops = _arc(penalty, now.x, polar, active, radius, move)
    first_stop = xp.minimum(-reduced(max=[-stops])[0], 1)

    # `line_search.armijo` gives only the length, so a trace would hold each trial three times.
    def shorter(last: _Trial) -> _Trial:
        """The full step, then the one to the first stop, and then halves by Armijo's rule."""
        half = xp.where(last.step > _SHORTEST_STEP, last.step / 2, 0)
        step = xp.where(last.step > 1, 1, xp.where(last.step > first_stop, first_stop, half))
        x = point_at(step[..., None])
        gradient = xp.where(usable, problem.gradient_at(x), 0)
        middle = (now.gradient + gradient) / 2
        middle += penalty.weight * divide(
            penalty.weight * (x + now.x), penalty.groups.norms(penalty.weight * x) + polar.length
        )
        (change,) = reduced(sum=[(x - now.x) * middle])
        allowed = noise - xp.where(step > first_stop, 0, step * gain / 100)
        return _Trial(step, x, gradient, change, ~(change <= allowed) & (step > 0))

    untried = _Trial(xp.full_like(gain, 2), now.x, now.gradient, gain, xp.ones_like(factored))
    step, x, gradient, change, _ = loop_each(lambda trial: trial.fails, shorter, untried)
    is_stopped = (step == first_stop) & (step < 1)
    goes_on = (change < -xp.square(problem.negligible) / 4) | is_stopped | was_barred | ~factored
    return Minimum(
        x,
        gradient,
        # On the way to the minimum of an active set, groups and entries only leave it.
        barred=is_stopped[..., None] & (now.barred | (stops <= 0) | (step > 0)[..., None]),
        damping=xp.where(factored, now.damping, 8 * now.damping),
        n_steps=now.n_steps + now.running.astype("int32"),
        running=now.running & goes_on & (now.n_steps + 1 < problem.max_steps),
    )


def _active(problem: QuadraticProgram, now: Minimum, polar: Polar) -> Array:
    """The entries of the groups that are not 0, or that enter, less those that a bound holds."""
    weight, groups, bounds = problem.penalty
    is_zero = (polar.length == 0) & (weight > 0)
    violation = xp.where(is_zero & ~groups.any(now.barred), polar.violation, 0)
    enters = violation > problem.negligible[..., None]
    # More groups than the rank would make the system singular, so then only the worst enters.
    wanted = (~is_zero | enters) & (groups.is_leader | (weight == 0))
    worst, n_wanted = reduced(max=[violation], count=[wanted])
    is_worst = violation == worst[..., None]
    active = ~is_zero | enters & ((n_wanted <= problem.max_rank)[..., None] | is_worst)
    if bounds is None:
        return active
    return active & ~bounds.blocks(now.x, -polar.residual) & ~(now.barred & bounds.touches(now.x))


def _arc(
    penalty: WeightedNorm, x: Array, polar: Polar, active: Array, radius: Array, move: Array
) -> tuple[Callable[[Array], Array], Array]:
    """The point after a step of some length, and the length at which each entry stops.

    What a group moves across its direction shrinks with its length, so that it can arrive at 0.
    """
    (weight, groups, bounds), (length, unit, *_) = penalty, polar
    is_curved, direction = weight > 0, divide(unit, weight)
    if bounds is not None:  # a group with an entry held away from 0 cannot get there
        is_curved &= ~groups.any(~active & (x != 0))
    outward = xp.where(is_curved, groups.sums(unit * weight * move), 0)
    across = xp.where(is_curved & (length == 0), 0, move - outward * direction)
    stops = to_zero = xp.where(outward < 0, -divide(length, outward), xp.inf)
    if bounds is not None:
        move = xp.where(active, across + outward * direction, 0)
        end = bounds.clip(x + move)
        to_bound = xp.where(end != x + move, divide(end - x, move), xp.inf)
        stops = xp.minimum(stops, to_bound)

    def point_at(step: Array) -> Array:
        share = xp.where(is_curved, divide(length + xp.minimum(step * outward, 0), radius), 1)
        point = x + step * (outward * direction + share * across)
        if bounds is not None:
            point = xp.where(to_bound <= step, end, bounds.clip(xp.where(active, point, x)))
        return xp.where(step > 0, xp.where(to_zero <= step, 0, point), x)

    return point_at, stops
