"""Newton's method through a proximal map, for when gradient steps would take too long.

Each outer step minimises the loss's quadratic model, plus the penalties, plus the squared
distance from the current point over a `reach`. With R the curvature-weighted design, that
minimum is `x(u) = prox(x - reach (gradient + R'u))` at the root of `u - R (x(u) - x)`. Newton's
method finds the root, with the matrix `I + R J R'`, where J is the Jacobian of the prox. The reach
grows while that succeeds, so that the outer steps become Newton steps too (Li, Sun and Toh, 2018).

J couples the tasks only through one vector for each feature. So the tasks are eliminated one by
one, and leave a system over the features: for ℓ2 rows, the active ones; for a common part, all.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxmtfl._numerics import divide, epsilon, inner, minus, select, sqrt
from jaxmtfl._programs.compiling import kernel
from jaxmtfl._programs.control import loop, varying
from jaxmtfl._solvers.design import Block, Design
from jaxmtfl._solvers.problem import Limits, Point
from jaxmtfl._solvers.proximal.composite import Composite, Costs
from jaxmtfl._solvers.terms import Term

_FIRST_REACH = 100.0
_MAX_INNER_STEPS = 15
_MAX_BISECTIONS = 40
_PATIENCE = 12  # outer steps that may fall short without a new best


class _Outer(NamedTuple):
    point: Point
    previous: Point
    violation: Array
    dual: list[Array]
    reach: Array
    best: Point
    least: Array  # its violation
    idle: Array
    n_steps: Array


class _Inner(NamedTuple):
    dual: list[Array]
    ahead: Point  # the argument of the prox
    candidate: Point
    residual: list[Array]
    descends: Array
    solved: Array
    n_steps: Array


class _Gains(NamedTuple):
    """The Jacobians of all parts, summed, with the tasks first."""

    diagonal: Array  # (m, d)
    by_feature: Array  # (m, vectors, d)
    by_task: Array  # (m, vectors, d)
    level: Array  # (m,)


@kernel
def newton(problem: Composite, start: Point, limits: Limits) -> tuple[Point, Point, Array]:
    """The best point found, the last but one, and the steps."""
    one, zero = jnp.ones_like(limits.tol), jnp.int32(0)
    dual = [jnp.zeros_like(block.y) for block in problem.design.blocks]
    violation = _violation(problem, start)
    first = _Outer(start, start, violation, dual, _FIRST_REACH * one, start, violation, zero, zero)

    def unfinished(state: _Outer) -> Array:
        can_go_on = (state.idle < _PATIENCE) & (state.n_steps < limits.max_steps)
        return (state.least > limits.tol) & can_go_on

    last = loop(unfinished, partial(_outer_step, problem, limits), first)
    solved = last.least <= limits.tol
    return select(solved, last.best, last.point), last.previous, last.n_steps


def _violation(problem: Composite, point: Point) -> Array:
    return problem.costs.violation(point, problem.backward(problem.slope(problem.forward(point))))


def _metric_at(problem: Composite, point: Point) -> Point:
    """Step sizes that are longer for a row whose weights lie on its smallest columns.

    A reach long enough for such a row would drown the others in rounding.
    """
    metric, squares = problem.costs.metric, jnp.square(problem.design.norm)
    squares = divide(squares, squares.mean(axis=0, keepdims=True))

    def stretched(term: Term, step: Array, part: Array) -> Array:
        if term.scope != "rows":
            return step
        shares = jnp.square(divide(part, jnp.abs(part).max(axis=0, keepdims=True)))
        return (
            step * jnp.maximum(divide(shares.sum(axis=0), (shares * squares).sum(axis=0)), 1)[None]
        )

    return metric._replace(
        parts=tuple(map(stretched, problem.costs.terms, metric.parts, point.parts))
    )


def _outer_step(problem: Composite, limits: Limits, state: _Outer) -> _Outer:
    point, costs = state.point, problem.costs
    predictions = problem.forward(point)
    slope = problem.slope(predictions)
    roots = list(map(jnp.sqrt, problem.curvature(predictions, jnp.minimum(state.violation, 1))))
    steps = jax.tree.map(lambda size: size * state.reach, _metric_at(problem, point))

    def pull(dual: list[Array]) -> Point:
        pulled = problem.backward(list(map(jnp.multiply, roots, dual)))
        return jax.tree.map(jnp.multiply, steps, pulled)

    def at(dual: list[Array], ahead: Point, n_steps: Array) -> _Inner:
        candidate = costs.prox(ahead, steps)
        move = minus(candidate, point)
        image = list(map(jnp.multiply, roots, problem.forward(move)))
        residual, mapping = minus(dual, image), jax.tree.map(divide, move, steps)
        # Half the squared residual is the duality gap of the outer step.
        descends = inner(residual, residual) <= (inner(move, mapping) + inner(image, image)) / 2
        error = costs.size(jax.tree.map(divide, pull(residual), steps))
        solved = descends & (error <= jnp.maximum(costs.size(mapping), limits.tol / 2))
        return _Inner(dual, ahead, candidate, residual, descends, solved, n_steps)

    def inner_step(now: _Inner) -> _Inner:
        gains = _gains(costs, now.ahead, steps, problem.design.shape)
        direction = _solve(problem.design, roots, gains, now.residual)
        shift = pull(direction)

        def toward(length: Array) -> Point:
            return jax.tree.map(lambda z, s: z + length * s, now.ahead, shift)

        def decline(length: Array) -> Array:  # of the dual objective, along the step
            moved = minus(costs.prox(toward(length), steps), now.candidate)
            return promise - length * squared - inner(jax.tree.map(divide, shift, steps), moved)

        promise, squared = inner(direction, now.residual), inner(direction, direction)
        length = _bisect(decline, promise)
        dual = jax.tree.map(lambda u, d: u - length * d, now.dual, direction)
        return at(dual, toward(length), now.n_steps + 1)

    ahead = jax.tree.map(lambda x, g, s: x - s * g, point, problem.backward(slope), steps)
    budget = jnp.minimum(_MAX_INNER_STEPS, limits.max_steps - state.n_steps)
    found = loop(
        lambda now: ~now.solved & (now.n_steps < budget) & jnp.isfinite(now.dual[0]).all(),
        inner_step,
        at(state.dual, minus(ahead, pull(state.dual)), jnp.int32(0)),
    )

    taken = found.descends & _model_holds(problem, point, found.candidate, slope, roots, steps)
    new = select(taken, found.candidate, point)
    violation = _violation(problem, new)
    better = violation < state.least
    growth = jnp.where(taken & found.solved, jnp.where(found.n_steps <= 5, 10, 2), 0.2)
    return _Outer(
        new,
        select(taken, point, state.previous),
        violation,
        select(taken, found.residual, state.dual),  # the same dual, seen from the new point
        jnp.minimum(state.reach * growth.astype(violation.dtype), epsilon(violation) ** -0.75),
        select(better, new, state.best),
        jnp.where(better, violation, state.least),
        jnp.where(violation < 0.9 * state.least, 0, state.idle + (growth < 1).astype(jnp.int32)),
        state.n_steps + jnp.maximum(found.n_steps, 1),
    )


def _bisect(decline: Callable[[Array], Array], promise: Array) -> Array:
    """A step of at most 1 at which a falling slope, `promise` at 0, is nearly used up."""

    def narrow(state: Any) -> Any:
        low, high, _, n_tried, _ = state
        length = jnp.where(n_tried == 0, high, (low + high) / 2)
        left = decline(length)
        done = (jnp.abs(left) <= 0.2 * promise) | ((n_tried == 0) & (left >= 0))
        low, high = jnp.where(left > 0, length, low), jnp.where(left > 0, high, length)
        return low, high, length, n_tried + 1, done | (n_tried >= _MAX_BISECTIONS)

    zero = jnp.zeros_like(promise)
    return loop(lambda s: ~s[4], narrow, (zero, zero + 1, zero, jnp.int32(0), jnp.array(False)))[2]


def _model_holds(
    problem: Composite, old: Point, new: Point, slope: list[Array], roots: list[Array], steps: Point
) -> Array | bool:
    """Whether the loss rose little enough above its tangent for the step to descend."""
    if problem.loss.is_quadratic:
        return True
    move, before, after = minus(new, old), problem.forward(old), problem.forward(new)
    change = minus(after, before)
    was, now = problem.task_losses(before).sum(), problem.task_losses(after).sum()
    image = list(map(jnp.multiply, roots, change))
    allowed = 0.75 * (inner(image, image) + inner(move, jax.tree.map(divide, move, steps)))
    return now - was - inner(slope, change) <= allowed + 64 * epsilon(was) * was


def _gains(costs: Costs, ahead: Point, steps: Point, shape: tuple[int, int]) -> _Gains:
    diagonal = jnp.zeros(shape, ahead.level.dtype)
    by_feature: list[Array] = []
    by_task: list[Array] = []
    for term, rows, part, step in zip(
        costs.terms, costs.rows, ahead.parts, steps.parts, strict=True
    ):
        jacobian = term.jacobian(jnp.where(rows.usable, part, 0), step * rows.strength)
        gain = jnp.where(rows.usable, step / (1 + 2 * step * rows.ridge), 0)
        diagonal += gain * jacobian.diagonal
        for vector, found in ((jacobian.by_feature, by_feature), (jacobian.by_task, by_task)):
            if vector is not None:
                found.append(jnp.broadcast_to(sqrt(gain) * vector, shape))
    across, along = (
        jnp.stack(vectors, axis=1) if vectors else diagonal[:, None][:, :0]
        for vectors in (by_feature, by_task)
    )
    return _Gains(diagonal, across, along, steps.level / (1 + 2 * steps.level * costs.level_ridge))


def _solve(design: Design, roots: list[Array], gains: _Gains, right: list[Array]) -> list[Array]:
    """Solve `(I + R J R') x = right`."""
    size = gains.by_feature[0].size
    per_block = list(zip(design.blocks, roots, design.split(gains), right, strict=True))

    def eliminate(block: Block, system: Any, inputs: Any) -> tuple[Any, Array]:
        index, root, own, residual = inputs
        R, B = _columns(block.task(index), root, own)
        small = B @ B.T if len(B) <= B.shape[1] else B.T @ B
        factor = jnp.linalg.cholesky(small + jnp.eye(len(small), dtype=B.dtype))
        products = R.T @ _inverse(factor, B, jnp.column_stack([R, residual]))
        vectors = own.by_feature
        coupling = jnp.einsum("pj,jk,qk->pjqk", vectors, products[:, :-1], vectors)
        pushed = vectors * products[None, :, -1]
        return (system[0] + coupling.reshape(size, size), system[1] + pushed.ravel()), factor

    system: Any = varying((jnp.eye(size, dtype=right[0].dtype), jnp.zeros(size, right[0].dtype)))
    factors = []
    for block, *inputs in per_block:
        tasks = jnp.arange(len(block.y))
        system, factor = jax.lax.scan(partial(eliminate, block), system, (tasks, *inputs))
        factors.append(factor)
    shared = cho_solve((jnp.linalg.cholesky(system[0]), True), system[1])
    shared = shared.reshape(gains.by_feature.shape[1:])

    def substitute(block: Block, inputs: Any) -> Array:
        index, factor, root, own, residual = inputs
        R, B = _columns(block.task(index), root, own)
        return _inverse(factor, B, residual - R @ (own.by_feature * shared).sum(axis=0))

    return [
        jax.lax.map(partial(substitute, block), (jnp.arange(len(block.y)), factor, *inputs))
        for (block, *inputs), factor in zip(per_block, factors, strict=True)
    ]


def _columns(task: Block, root: Array, gains: _Gains) -> tuple[Array, Array]:
    """A task's R, and the B for which `I + B B'` is its own block of the Newton matrix."""
    R = root[:, None] * (task.X - task.mean[None])
    extra = R @ gains.by_task.T, root * jnp.sqrt(gains.level)
    return R, jnp.column_stack([R * jnp.sqrt(gains.diagonal)[None], *extra])


def _inverse(factor: Array, B: Array, right: Array) -> Array:
    """`(I + B B')⁻¹ right`, from the Cholesky factor of the smaller of its two forms."""
    if len(B) <= B.shape[1]:
        return cho_solve((factor, True), right)
    return right - B @ cho_solve((factor, True), B.T @ right)
