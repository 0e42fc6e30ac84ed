"""Proximal Newton steps through a proximal map, for when FISTA would take too long.

Each outer step minimises the loss's quadratic model, plus the penalties, plus the squared distance
from the current point over `sigma`. With R the curvature-weighted design, that minimum is
`x(u) = prox(x - sigma (gradient + R'u))` at the root of `u - R (x(u) - x)`. Semismooth Newton steps
find the root, with the matrix `I + R J R'`, where J is the Jacobian of the prox. `sigma` grows
while that succeeds, so that the outer steps become Newton steps too (Li, Sun and Toh, 2018).

J couples the tasks only through one vector for each feature, or group of them. So the tasks are
eliminated one by one, and leave a system over the features.
"""

from functools import partial
from typing import Any, NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import segment_sums, xp
from jaxmtfl._backend.linalg import cho_solve, cholesky
from jaxmtfl._backend.loops import either, loop, scan
from jaxmtfl._numerics import divide, epsilon, inner, minus, sqrt
from jaxmtfl._objective.datafits.base import Curvature
from jaxmtfl._objective.designs.base import Dense
from jaxmtfl._objective.penalties.base import FeatureGroups, Penalty
from jaxmtfl._solvers import line_search
from jaxmtfl._solvers.contract import Limits
from jaxmtfl._solvers.coupled.composite import Composite, Predictions, Unknowns, gradient_step
from jaxmtfl._solvers.preprocess import Prepared

_FIRST_SIGMA = 100.0
_MAX_INNER_STEPS = 15
_PATIENCE = 12  # outer steps that may fall short without a new best


class _Outer(NamedTuple):
    x: Unknowns
    previous: Unknowns
    violation: Array
    dual: Predictions
    sigma: Array
    least_violation: Array
    n_idle: Array
    n_steps: Array


class _Inner(NamedTuple):
    dual: Predictions
    ahead: Unknowns  # the argument of the prox
    candidate: Unknowns
    residual: Predictions
    descends: Array
    solved: Array
    n_steps: Array


class _Jacobians(NamedTuple):
    """Those of all unknowns, times their steps and summed, with the tasks first."""

    diagonal: Array  # (m, d)
    by_feature: Array  # (m, vectors, d)
    by_task: Array | None  # (m, d)
    intercept: Array | None  # (m, 1)


def minimise(
    problem: Composite, start: Unknowns, violation: Array, limits: Limits
) -> tuple[Unknowns, Unknowns, Array]:
    """The last point, the one before, and the steps."""
    one, zero = xp.ones_like(limits.tol), xp.int32(0)
    dual = [xp.zeros_like(block.targets.y) for block in problem.prepared.blocks]
    first = _Outer(start, start, violation, dual, _FIRST_SIGMA * one, violation, zero, zero)

    def unfinished(state: _Outer) -> Array:
        can_go_on = (state.n_idle < _PATIENCE) & (state.n_steps < limits.max_steps)
        return (state.violation > limits.tol) & can_go_on

    last = loop(unfinished, partial(_outer_step, problem, limits), first)
    return last.x, last.previous, last.n_steps


def _steps_at(problem: Composite, x: Unknowns) -> Unknowns:
    """Step sizes that are longer for a row whose weights lie on its smallest columns.

    A `sigma` large enough for such a row would drown the others in rounding.
    """
    steps, squares = list(problem.steps), xp.square(problem.prepared.norm)
    for index, penalty in enumerate(problem.objective.penalties):
        if penalty.scope == "rows":
            own, typical = problem.settings[index], squares.mean(axis=0)
            pooled = (lambda sums: sums) if penalty.groups is None else penalty.groups.sums
            typical = pooled(typical) / pooled(xp.ones_like(typical))
            shares = xp.square(x[index] * sqrt(own.per_step))
            on_columns = (shares * divide(squares, typical[None])).sum(axis=0)
            stretch = divide(pooled(shares.sum(axis=0)), pooled(on_columns))[None]
            if penalty.groups is not None:  # without a penalty, a step fits its own feature
                stretch = xp.where(own.penalty_weight > 0, stretch, 1)
            steps[index] = steps[index] * xp.maximum(stretch, 1)
    return tuple(steps)


def _outer_step(problem: Composite, limits: Limits, state: _Outer) -> _Outer:
    x, predictions = state.x, problem.predict(state.x)
    slope = problem.loss_gradient(predictions)
    roots = problem.curvature(predictions, xp.minimum(state.violation, 1))
    steps = tuple(state.sigma * size for size in _steps_at(problem, x))
    per_step = tuple(divide(1, step) for step in steps)

    def pull(dual: Predictions) -> Unknowns:
        return problem.pull_back(_transposed(roots, dual))

    def at(dual: Predictions, ahead: Unknowns, n_steps: Array) -> _Inner:
        candidate = problem.prox(ahead, steps)
        move = minus(candidate, x)
        image = _times(roots, problem.predict(move))
        residual, mapping = minus(dual, image), tuple(map(xp.multiply, move, per_step))
        violation, distance = problem.size(mapping, (move, mapping))
        # Half the squared residual is the duality gap of the outer step.
        descends = inner(residual, residual) <= (distance + inner(image, image)) / 2
        (error,) = problem.size(pull(residual))
        solved = descends & (error <= xp.maximum(violation, limits.tol / 2))
        return _Inner(dual, ahead, candidate, residual, descends, solved, n_steps)

    def inner_step(now: _Inner) -> _Inner:
        jacobians = _jacobians(problem, now.ahead, steps)
        direction = _solve(
            problem.prepared, problem.objective.penalties[0], roots, jacobians, now.residual
        )
        pulled, promise = pull(direction), inner(direction, now.residual)
        squared = inner(direction, direction)

        def toward(length: Array) -> Unknowns:
            return gradient_step(now.ahead, pulled, tuple(-length * step for step in steps))

        def judge(length: Array) -> tuple[Array, Array]:  # by the strong Wolfe condition
            moved = minus(problem.prox(toward(length), steps), now.candidate)
            decline = promise - length * squared - inner(pulled, moved)
            return decline > 0.2 * promise, ~(decline >= -0.2 * promise)

        length = line_search.bisect(judge, promise)
        dual = [u - length * d for u, d in zip(now.dual, direction, strict=True)]
        return at(dual, toward(length), now.n_steps + 1)

    with_dual = list(map(xp.add, slope, _transposed(roots, state.dual)))
    budget = xp.minimum(_MAX_INNER_STEPS, limits.max_steps - state.n_steps)
    found = loop(
        lambda now: ~now.solved & (now.n_steps < budget) & xp.isfinite(now.dual[0]).all(),
        inner_step,
        at(state.dual, gradient_step(x, problem.pull_back(with_dual), steps), xp.int32(0)),
    )

    taken = found.descends & _model_holds(problem, x, found.candidate, slope, roots, per_step)
    new = either(taken, found.candidate, x)
    violation, succeeded = problem.kkt_violation(new, problem.gradient(new)), taken & found.solved
    sigma = xp.where(
        succeeded, xp.where(found.n_steps <= 5, 10 * state.sigma, 2 * state.sigma), state.sigma / 5
    )
    return _Outer(
        new,
        either(taken, x, state.previous),
        violation,
        either(taken, found.residual, state.dual),  # the same dual, seen from the new point
        xp.minimum(sigma, epsilon(violation) ** -0.75),
        xp.fmin(violation, state.least_violation),
        xp.where(
            violation < 0.9 * state.least_violation, 0, state.n_idle + (~succeeded).astype("int32")
        ),
        state.n_steps + xp.maximum(found.n_steps, 1),
    )


def _times(roots: list[Curvature], values: Predictions) -> Predictions:
    return [own.root(v[:, None])[:, 0] for own, v in zip(roots, values, strict=True)]


def _transposed(roots: list[Curvature], values: Predictions) -> Predictions:
    return [own.transposed(v[:, None])[:, 0] for own, v in zip(roots, values, strict=True)]


def _model_holds(
    problem: Composite, old: Unknowns, new: Unknowns, slope: Any, roots: Any, per_step: Unknowns
) -> Array | bool:
    """Whether the loss rose little enough above its tangent for the step to descend."""
    if problem.objective.datafit.is_quadratic:
        return True
    move, before, after = minus(new, old), problem.predict(old), problem.predict(new)
    change, was, now = minus(after, before), problem.loss(before), problem.loss(after)
    image = _times(roots, change)
    allowed = 0.75 * (inner(image, image) + inner(move, tuple(map(xp.multiply, move, per_step))))
    return now - was - inner(slope, change) <= allowed + 64 * epsilon(was) * xp.abs(was)


def _jacobians(problem: Composite, ahead: Unknowns, steps: Unknowns) -> _Jacobians:
    shape, pairs = problem.prepared.shape, zip(problem.settings, steps, strict=True)
    gains = [
        xp.where(own.usable, step if own.ridge is None else step / (1 + 2 * step * own.ridge), 0)
        for own, step in pairs
    ]
    diagonal, by_feature, by_task = xp.zeros(shape, ahead[0].dtype), [], None
    for index, penalty in enumerate(problem.objective.penalties):
        own, gain = problem.settings[index], gains[index]
        jacobian = penalty.jacobian(*own.for_prox(ahead[index], steps[index]))
        diagonal += gain * jacobian.diagonal
        if jacobian.by_feature is not None:
            by_feature.append(xp.broadcast_to(sqrt(gain) * jacobian.by_feature, shape))
        if jacobian.by_task is not None:
            by_task = sqrt(gain) * jacobian.by_task
    has_intercept = problem.objective.solves_for_intercept
    intercept = xp.broadcast_to(gains[-1], (shape[0], 1)) if has_intercept else None
    vectors = xp.stack(by_feature or [xp.zeros_like(diagonal)], axis=1)
    return _Jacobians(diagonal, vectors, by_task, intercept)


def _solve(
    prepared: Prepared, first: Penalty, roots: Any, jacobians: _Jacobians, right: Any
) -> Predictions:
    """Solve `(I + R J R') x = right`. Only the `first` penalty can have groups."""
    size, columns = jacobians.by_feature[0].size, partial(_columns, first.groups)
    per_block = list(zip(prepared.blocks, roots, prepared.split(jacobians), right, strict=True))

    def eliminate(design: Dense, system: Any, inputs: Any) -> tuple[Any, Array]:
        task, root, own, residual = inputs
        R, B = columns(design, task, root, own)
        small = B @ B.T if len(B) <= B.shape[1] else B.T @ B
        factor = cholesky(small + xp.eye(len(small), dtype=B.dtype))
        products = R.T @ _inverse(factor, B, xp.column_stack([R, residual]))
        vectors = own.by_feature
        coupling = vectors[:, :, None, None] * products[None, :, None, :-1] * vectors[None, None]
        pushed = vectors * products[None, :, -1]
        return (system[0] + coupling.reshape(size, size), system[1] + pushed.ravel()), factor

    system, factors = (xp.zeros((size, size), right[0].dtype), xp.zeros(size, right[0].dtype)), []
    for block, *inputs in per_block:
        tasks = xp.arange(len(inputs[-1]), dtype="uint32")
        system, factor = scan(partial(eliminate, block.design), system, (tasks, *inputs))
        factors.append((tasks, factor))
    groups = first.groups if first.spans_tasks else None
    shared = _solve_coupling(*system, groups).reshape(jacobians.by_feature.shape[1:])

    def substitute(design: Dense, _: None, inputs: Any) -> tuple[None, Array]:
        task, factor, root, own, residual = inputs
        R, B = columns(design, task, root, own)
        return None, _inverse(factor, B, residual - R @ (own.by_feature * shared).sum(axis=0))

    return [
        scan(partial(substitute, block.design), None, (*factor, *inputs))[1]
        for (block, *inputs), factor in zip(per_block, factors, strict=True)
    ]


def _solve_coupling(matrix: Array, right: Array, groups: FeatureGroups | None) -> Array:
    """Solve `(I + matrix) x = right`, with one unknown for each group of the first rows."""
    identity = xp.eye(len(right), dtype=right.dtype)
    if groups is None:
        return cho_solve(cholesky(matrix + identity), right)
    others = xp.arange(len(groups.leaders), len(right), dtype="int32")
    leaders = xp.concatenate([groups.leaders, others])
    matrix = segment_sums(segment_sums(matrix, leaders).T, leaders)
    return cho_solve(cholesky(matrix + identity), segment_sums(right, leaders))[leaders]


def _columns(
    groups: FeatureGroups | None, design: Dense, task: Array, root: Curvature, own: _Jacobians
) -> tuple[Array, Array]:
    """A task's R, and the B for which `I + B B'` is its own block of the Newton matrix."""
    R = root.root(design.centred(task).T).T
    columns = [R * xp.sqrt(own.diagonal)[None]]
    if own.by_task is not None:
        by_group = groups and segment_sums(R * own.by_task[None], groups.leaders)
        columns.append(R @ own.by_task if by_group is None else by_group)
    if own.intercept is not None:  # a loss that has one does not mix its rows here
        columns.append(root.diagonal * xp.sqrt(own.intercept))
    return R, xp.column_stack(columns) if len(columns) > 1 else columns[0]


def _inverse(factor: Array, B: Array, right: Array) -> Array:
    """`(I + B B')⁻¹ right`, from the Cholesky factor of the smaller of its two forms."""
    if len(B) <= B.shape[1]:
        return cho_solve(factor, right)
    return right - B @ cho_solve(factor, B.T @ right)
