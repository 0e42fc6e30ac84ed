"""A quadratic with a group-lasso penalty, minimised by projected Newton steps on its active groups.

Away from 0 a group's norm is smooth: straight along the group's own direction, and curved across
it. So the rules are those of `active_set`, with a group's length in place of an entry's size.
Violators enter along their steepest descent. If the full step, cut off at 0 and at the bounds, is
no better, the ratio test ends it where the first group or entry stops.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.batch import for_any, loop_each
from jaxmtfl._backend.loops import branch
from jaxmtfl._backend.reductions import reduced
from jaxmtfl._numerics import count, divide, epsilon
from jaxmtfl._penalties.weighted import Polar, WeightedNorm
from jaxmtfl._solvers import line_search
from jaxmtfl._solvers.active_set import QuadraticProgram
from jaxmtfl._solvers.hessian import GroupCurvature

_MAX_CURVATURE = 1e30


class Minimum(NamedTuple):
    """The search, as far as it has come."""

    x: Array
    gradient: Array
    polar: Polar
    barred: Array  # what may not leave 0 or its bound in the next step
    damping: Array
    n_steps: Array
    running: Array


def minimise(problem: QuadraticProgram, usable: Array, rounding: float) -> Minimum:
    """The minimum, or a point that is no worse than the start. Only `usable` entries move."""
    start, like = problem.start, problem.start[..., 0]
    gradient = xp.where(usable, problem.gradient, 0)
    first = Minimum(
        start,
        gradient,
        problem.penalty.polar(start, gradient),
        barred=xp.zeros_like(start, bool),
        damping=problem.least_damping(rounding),
        n_steps=xp.zeros_like(like, "int32"),
        running=xp.ones_like(like, bool),
    )
    return loop_each(lambda now: now.running, partial(_step, problem, usable), first)


def _step(problem: QuadraticProgram, usable: Array, now: Minimum) -> Minimum:
    penalty, (length, unit, residual, _) = problem.penalty, now.polar
    active = usable & _active(problem, now)
    # Across a very short group the curvature would drown the quadratic's in rounding.
    least = epsilon(length) ** 0.5 * penalty.groups.sums(xp.square(penalty.weight * unit))
    radius = xp.maximum(length, least)
    across = xp.minimum(divide(xp.square(penalty.weight), radius), _MAX_CURVATURE)
    right = xp.where(active & now.running[..., None], residual, 0)
    curvature = GroupCurvature(across, unit, penalty.groups)
    newton, pivot = problem.hessian.solve(active, now.damping, right, curvature)
    factored = (pivot >= now.damping / 2) & (xp.vecdot(newton, right) >= 0)
    move = xp.where(factored[..., None], -newton, 0)

    point_at, stops = _arc(penalty, now, active, radius, move)
    minus_stop, slope, noise = reduced(max=[-stops], sum=[right * move, xp.abs(right * now.x)])
    first_stop, noise = xp.minimum(-minus_stop, 1), 8 * epsilon(noise) * noise

    def at(step: Array) -> tuple[Array, Array, Array]:
        x = point_at(step[..., None])
        gradient = xp.where(usable, problem.gradient_at(x), 0)
        middle = (now.gradient + gradient) / 2
        middle += penalty.weight * divide(
            penalty.weight * (x + now.x), penalty.groups.norms(penalty.weight * x) + length
        )
        return x, gradient, reduced(sum=[(x - now.x) * middle])[0]

    one = xp.ones_like(slope)
    full = at(one)
    descends = full[2] <= noise + xp.where(first_stop < 1, 0, slope / 100)

    def shortened() -> tuple[Array, ...]:
        most = xp.where(descends, 0, first_stop)
        step = most * line_search.armijo(lambda share: at(most * share)[2], noise, most * slope)
        step = xp.where(descends, 1, step)
        return step, *at(step)

    step, x, gradient, change = branch(for_any(~descends), shortened, lambda: (one, *full))
    polar, is_stopped = penalty.polar(x, gradient), (step == first_stop) & ~descends
    # On the way to the minimum of an active set, groups and entries only leave it.
    barred = is_stopped[..., None] & (now.barred | (stops <= 0) | (step > 0)[..., None])
    worst, was_barred = reduced(max=[polar.violation], any=[now.barred])
    goes_on = (change < -xp.square(problem.negligible) / 4) | is_stopped | was_barred | ~factored
    return Minimum(
        x,
        gradient,
        polar,
        barred,
        damping=xp.where(factored, now.damping, 8 * now.damping),
        n_steps=now.n_steps + 1,
        running=goes_on & (worst > problem.enough) & (now.n_steps + 1 < problem.max_steps),
    )


def _active(problem: QuadraticProgram, now: Minimum) -> Array:
    """The entries of the groups that are not 0, or that enter, less those that a bound holds."""
    (weight, groups, bounds), polar = problem.penalty, now.polar
    is_zero = (polar.length == 0) & (weight > 0)
    violation = xp.where(is_zero & ~groups.any(now.barred), polar.violation, 0)
    enters = violation > problem.negligible[..., None]
    # More groups than the rank would make the system singular, so then only the worst enters.
    n_wanted = count((~is_zero | enters) & (groups.is_leader | (weight == 0)), axis=-1)
    is_worst = violation == violation.max(axis=-1, keepdims=True)
    active = ~is_zero | enters & ((n_wanted <= problem.max_rank)[..., None] | is_worst)
    if bounds is None:
        return active
    return active & ~bounds.blocks(now.x, -polar.residual) & ~(now.barred & bounds.touches(now.x))


def _arc(
    penalty: WeightedNorm, now: Minimum, active: Array, radius: Array, move: Array
) -> tuple[Callable[[Array], Array], Array]:
    """The point after a step of some length, and the length at which each entry stops.

    What a group moves across its direction shrinks with its length, so that it can arrive at 0.
    """
    (weight, groups, bounds), (length, unit, *_), x = penalty, now.polar, now.x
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
