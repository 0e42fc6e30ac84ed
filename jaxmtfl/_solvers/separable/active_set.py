"""A quadratic with an ℓ1 penalty and any bounds, minimised exactly by an active-set method.

On an active set A with signs s the objective is quadratic, so the step `-H_AA⁻¹ (g_A + λ_A s)` ends
at its minimum. Entries that changed sign or passed a bound then leave, and violators of the KKT
conditions, `|g_j| > λ_j`, enter. That happens in one of two ways:

- by block pivoting, all at once, which takes few steps but may cycle. A point is kept only if it
  has the right signs and is better;
- failing that, by the ratio test: the point moves until the first entry stops, which descends.

A slight damping makes dependent columns an ordinary case. If they can lower the penalty without
changing the fit, the step runs far along that direction, and one of them reaches 0.
"""

from functools import partial
from typing import Any, NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import possibly, reduced, xp
from jaxmtfl._backend.batch import loop_each
from jaxmtfl._numerics import epsilon
from jaxmtfl._objective.penalties.weighted import WeightedNorm
from jaxmtfl._solvers.separable.hessian import Hessian, least_pivot

_DAMPING = 16  # in rounding units
_FAR = 30  # a shorter step on dependent columns is as good as any other
_MAX_BLOCK_PIVOTS = 12  # in a row, without a better point
_LAST_PIVOTS = 7  # of those admit no entry, and so cannot cycle


class QuadraticProgram(NamedTuple):
    """Minimise `s'gradient + s'H s / 2 + penalty(start + s)`. H has a diagonal of about 1."""

    hessian: Hessian
    gradient: Array
    start: Array
    penalty: WeightedNorm
    max_rank: Array  # entries enter one at a time once this many are active
    negligible: Array  # none enters for a smaller violation
    enough: Array  # the search ends once none has a larger one
    max_steps: Array

    def gradient_at(self, x: Array) -> Array:
        """That of the quadratic."""
        return self.gradient + self.hessian.matvec(x - self.start)

    def least_damping(self, rounding: float) -> Array:
        """`rounding` is that of the data, which may be coarser than the arithmetic's."""
        return xp.full_like(self.start[..., 0], max(_DAMPING * epsilon(self.start), rounding))


class Minimum(NamedTuple):
    """The search, as far as it has come."""

    x: Array
    gradient: Array
    signs: Array  # the active set to solve on next
    resting: Array | None  # with bounds, the values of the other entries
    damping: Array
    n_pivots: Array  # the block pivots that are left before the ratio test takes over
    n_steps: Array
    running: Array


def minimise(problem: QuadraticProgram, enters: Array, rounding: float) -> Minimum:
    """The minimum, or a point no worse than the start. `enters` marks the first zeros to try."""
    start, like, (l1, _, bounds) = problem.start, problem.start[..., 0], problem.penalty
    # The first active set is the support after a proximal gradient step.
    ahead = start - problem.gradient
    active = xp.where(start == 0, enters, xp.abs(ahead) > l1)
    resting = None
    if bounds is not None:
        held = bounds.blocks(start, -problem.gradient - l1 * xp.sign(start)) & bounds.touches(start)
        active, resting = active & ~held & ~bounds.blocks(0, ahead), xp.where(held, start, 0)
    first = Minimum(
        start,
        problem.gradient,
        xp.where(active, xp.sign(ahead), 0),
        resting,
        damping=problem.least_damping(rounding),
        n_pivots=xp.full_like(like, _MAX_BLOCK_PIVOTS, "int32"),
        n_steps=xp.zeros_like(like, "int32"),
        running=xp.ones_like(like, bool),
    )
    return loop_each(lambda now: now.running, partial(_step, problem), first)


def _step(problem: QuadraticProgram, now: Minimum) -> Minimum:
    (l1, _, bounds), active, in_blocks = problem.penalty, now.signs != 0, now.n_pivots > 0
    base = xp.where(now.signs * now.x > 0, now.x, 0)
    if bounds is not None:
        base = xp.where(active, base, now.resting)
    gradient = problem.gradient_at(base) if possibly(base != now.x) else now.gradient
    right = xp.where(active & now.running[..., None], gradient + l1 * now.signs, 0)
    newton, pivot = problem.hessian.solver(active, now.damping)(right)
    factored = pivot >= now.damping / 2  # else rounding outweighed the damping
    dependent = ~(pivot >= least_pivot(now.damping))
    move = xp.where(factored[..., None], -newton, 0)

    crosses = (now.signs * (base + move) < 0) & (l1 != 0)
    stop: Any = 0
    if bounds is not None:
        stop = bounds.clip(xp.where(crosses, 0, base + move))
        crosses |= stop != base + move
    minus_ratio = xp.where(crosses, (base - stop) / move, -xp.inf)
    minus_length, any_crosses, any_left, runs_far = reduced(
        max=[minus_ratio], any=[crosses, base != now.x, xp.abs(move) >= _FAR]
    )
    length = xp.where(in_blocks, 1, xp.minimum(-minus_length, 1))[..., None]
    leaves = -minus_ratio <= length
    gradient = problem.gradient_at(base + length * move)
    candidate = xp.where(leaves, stop, base + length * move)
    change = (candidate - now.x) * (now.gradient + gradient) / 2
    change += l1 * (xp.abs(candidate) - xp.abs(now.x))
    change, distance = reduced(sum=[change, xp.abs(candidate - problem.start)])

    arrived = factored & ~any_crosses
    moves = (~any_left | (change < 0)) & (arrived | ~in_blocks)
    is_lost = dependent & runs_far & problem.hessian.is_exact
    n_pivots = xp.where(arrived | is_lost, 0, now.n_pivots - 1)
    gains = change < -xp.square(problem.negligible) / 4  # else the pivots are cycling
    n_pivots = xp.where(arrived & gains, _MAX_BLOCK_PIVOTS, xp.maximum(n_pivots, 0))
    # Pivoting goes on from the candidate. Once it gives up, the search resumes at the best point.
    goes_on = (moves | (n_pivots > 0))[..., None]
    source = xp.where(goes_on, candidate, now.x), xp.where(goes_on, gradient, now.gradient)
    signs, worst = _with_violators(problem, *source)
    # On the way to a point with the right signs, entries only leave.
    is_partial = ~arrived & (~in_blocks | (n_pivots > 0) & (n_pivots <= _LAST_PIVOTS))
    kept = xp.where(leaves, 0, now.signs)
    resting = None if bounds is None else xp.where(is_partial[..., None], candidate, source[0])
    # The gradient's rounding grows with the distance. To chase it on dependent columns diverges.
    enough = xp.maximum(problem.enough, 4 * epsilon(distance) * distance)
    is_done = (worst <= enough) | ~(gains | in_blocks)
    return Minimum(
        xp.where(moves[..., None], candidate, now.x),
        xp.where(moves[..., None], gradient, now.gradient),
        xp.where(is_partial[..., None], kept, signs),
        resting,
        damping=xp.where(factored, now.damping, 8 * now.damping),
        n_pivots=n_pivots,
        n_steps=now.n_steps + 1,
        running=~(arrived & moves & is_done) & (now.n_steps + 1 < problem.max_steps),
    )


def _with_violators(problem: QuadraticProgram, x: Array, gradient: Array) -> tuple[Array, Array]:
    """The signs of the entries that move or enter, and the worst violation among the latter."""
    bounds = problem.penalty.bounds
    rests = x == 0 if bounds is None else (x == 0) | bounds.touches(x)
    violation = xp.where(rests, problem.penalty.kkt_violation(x, gradient), 0)
    enters = violation > problem.negligible[..., None]
    worst, n_wanted = reduced(max=[violation], count=[enters | ~rests])
    # More than the rank would make the system singular, so then only the worst enters.
    is_worst = xp.arange(x.shape[-1]) == violation.argmax(axis=-1)[..., None]
    enters &= (n_wanted <= problem.max_rank)[..., None] | is_worst
    if bounds is None:
        return xp.sign(xp.where(enters, -gradient, x)), worst
    return xp.where(rests & ~enters, 0, xp.sign(xp.where(x == 0, -gradient, x))), worst
