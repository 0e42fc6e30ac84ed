"""The solver for penalties that couple the tasks, and any loss. Its working sets are rows of W.

A round measures the KKT violation as the size of the gradient mapping, `(x - prox(x - s g)) / s`.
It then solves on the nonzero rows and the worst violators, by the method that `select` chooses.
"""

from functools import partial
from typing import NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import possibly, put, top_k, where_true, xp
from jaxmtfl._backend.loops import Size, branch, either
from jaxmtfl._numerics import count, minus
from jaxmtfl._solvers import select, working_set
from jaxmtfl._solvers.contract import Limits, Objective, Point, Solution, Solver, conclude
from jaxmtfl._solvers.coupled import fista, semismooth, variational
from jaxmtfl._solvers.coupled.composite import Composite, Predictions, Unknowns
from jaxmtfl._solvers.least_norm import least_norm
from jaxmtfl._solvers.preprocess import Prepared

_PATIENCE = 20  # rounds without progress; a round of so many FISTA steps counts as progress
_FIRST_FISTA_STEPS = 400
_MAX_NEWTON_STEPS = 300  # in a round


class _Move(NamedTuple):
    x: Unknowns
    previous: Unknowns
    lipschitz: Array
    n_steps: Array
    violation: Array  # as it was last measured
    descended: Array


class _Iterate(NamedTuple):
    x: Unknowns
    lipschitz: Array
    n_steps: Array
    separated: Array
    descended: Array
    priority: Array  # (d,)
    violation: Array


def solver(prepared: Prepared, objective: Objective, limits: Limits) -> Solver:
    """The solver for any smooth convex loss and any penalties."""
    flat = prepared.join([objective.datafit.is_flat(block.targets) for block in prepared.blocks])
    bare, origin = Composite(prepared, objective, ()), Point.zeros(objective, prepared.shape[0])
    origin = origin._replace(intercept=bare.null_intercept())

    def solve(objective: Objective, start: Point) -> tuple[Solution, Point]:
        first = Composite.of(prepared, objective, flat, start)

        def problem_at(now: _Iterate) -> Composite:
            if objective.datafit.of_residual:  # neither its scales nor its ridges can change
                return first
            return Composite.of(prepared, objective, now.separated, first.point(now.x))

        def improve(now: _Iterate, running: Array, n_idle: Array) -> _Iterate:
            return branch(
                running, lambda: _improve(problem_at(now), now, limits, n_idle), lambda: now
            )

        one, priority = xp.ones_like(limits.tol), xp.zeros_like(objective.penalty_factor)
        end = _Iterate(first.unknowns(start), one, xp.int32(0), flat, one < 0, priority, one)
        end = working_set.solve(
            lambda now: _check(problem_at(now), now), improve, end, limits, _PATIENCE
        )
        point, optimality, not_unique = _shorten(problem_at(end), end, limits.tol)
        return conclude(point, optimality, end.n_steps, not_unique, end.separated, limits), point

    return Solver(lambda start: origin if start is None else _better(bare, start, origin), solve)


def _better(problem: Composite, start: Point, origin: Point) -> Point:
    """The warm start on the usable entries, unless no weights at all do better."""
    objective, varies, parts = problem.objective, problem.prepared.norm > 0, []
    for index, part in enumerate(start.parts):
        own = varies if len(part) == len(varies) else varies.any(axis=0, keepdims=True)
        bounds = objective.penalties[index].bounds
        part = part if bounds is None else bounds.clip(part)
        parts.append(xp.where(own & objective.rows(index)[None], part, 0))
    start = Point(
        tuple(parts), start.intercept if objective.solves_for_intercept else origin.intercept
    )
    blocks, intercepts = problem.prepared.blocks, problem.prepared.split(origin.intercept[:, None])
    null = [xp.zeros_like(b.targets.y) + own for b, own in zip(blocks, intercepts, strict=True)]
    warm = _predict(problem, problem.unknowns(start))
    return either(problem.loss(warm) < problem.loss(null), start, origin)


def _in_use(problem: Composite, x: Unknowns) -> Array:
    used = xp.stack([(part != 0).any(axis=0) for part in problem.point(x).parts]).any(axis=0)
    groups = problem.objective.penalties[0].groups
    return used if groups is None else groups.any(used)


def _predict(problem: Composite, x: Unknowns) -> Predictions:
    """`problem.predict`, for which the host reads only the columns in use if they are few."""
    rows = where_true(_in_use(problem, x))
    if isinstance(rows, slice) or 8 * len(rows) > problem.prepared.shape[1]:
        return problem.predict(x)
    rows = rows if len(rows) else xp.arange(1)
    return problem.restricted(rows).predict(problem.on_rows(x, rows))


def _check(problem: Composite, now: _Iterate) -> _Iterate:
    """Measure each row's priority, and the KKT violation."""
    gradient = problem.pull_back(problem.loss_gradient(_predict(problem, now.x)))
    priority, rows = now.priority, slice(None)
    if problem.objective.acts_on_rows:
        violations = [
            xp.where(
                own.usable.any(axis=0),
                (penalty.dual_norms(xp.where(own.usable, part, 0)) - own.penalty_weight[0])
                * own.per_unit[0],
                -xp.inf,
            )
            for penalty, own, part in zip(
                problem.objective.penalties, problem.settings, gradient, strict=False
            )
        ]
        priority = xp.stack(violations).max(axis=0)
        if (groups := problem.objective.penalties[0].groups) is not None:  # they enter whole
            excess = groups.norms(xp.maximum(priority, 0))
            priority = xp.where(excess > 0, excess, priority)
        priority = xp.where(_in_use(problem, now.x), working_set.IN_SUPPORT, priority)
        rows = where_true(~(priority <= 0))
    on_rows = partial(problem.on_rows, rows=rows)
    violation = problem.penalised_on(rows).kkt_violation(on_rows(now.x), on_rows(gradient))
    return now._replace(priority=priority, violation=violation)


def _improve(problem: Composite, now: _Iterate, limits: Limits, n_idle: Array) -> _Iterate:
    """One round, on a working set that leaves the nonzero rows room to grow."""
    objective, n_features = problem.objective, problem.prepared.shape[1]
    target = limits.tol / (2 + n_idle).astype(limits.tol.dtype)
    shares_hessian = select.shares_hessian(problem.prepared, objective)

    def on(size: int) -> _Move:
        part, start, tol, rows = problem, now.x, target, None
        if size < n_features:
            rows = top_k(now.priority, size)
            part, start = problem.restricted(rows), problem.on_rows(now.x, rows)
            tol = working_set.enough(now.priority[rows[-1]], now.violation, target)
        before = _Move(start, start, now.lipschitz, now.n_steps, now.violation, xp.array(False))
        solve = partial(_first_or_second_order, part, before, limits._replace(tol=tol))
        apart, shared = (
            select.fista_steps_before_newton(problem.prepared, objective, size, shares)
            for shares in (False, True)
        )
        # A trace cannot see the sample weights, so it holds the steps for both cases.
        if shares_hessian is None or shared is None:
            move = solve(apart, False)
        else:
            move = branch(shares_hessian, lambda: solve(shared, True), lambda: solve(apart, False))
        if rows is None:
            return move

        def spread(x: Unknowns) -> Unknowns:
            pairs = zip(problem.point(now.x).parts, x, strict=False)
            parts = tuple(put(whole, (slice(None), rows), part) for whole, part in pairs)
            return (*parts, *x[len(parts) :])

        x = spread(move.x)
        return move._replace(
            x=x, previous=spread(move.previous) if objective.datafit.can_separate else x
        )

    size = Size((n_features,))
    if objective.acts_on_rows:
        n_kept = count(now.priority >= working_set.IN_SUPPORT)
        wanted = select.row_set_size(n_kept, count(now.priority > 0) - n_kept, objective)
        if (groups := objective.penalties[0].groups) is not None:
            wanted += groups.sizes.max().astype("int32")
        size = Size.holding(wanted, select.row_set_options(n_features))
    move, separated = size.apply(on), now.separated
    x = move.x
    if objective.datafit.can_separate:
        # As in `prox_newton`, the point or its latest movement can show that there is no minimum.
        for ray in (x, minus(x, move.previous)):
            separated = separated | _separates(problem, ray)
        # Such a task has run far past where its new ridge will hold it, so it goes back.
        back = (separated & ~now.separated)[:, None]
        pairs = zip(now.x, x, strict=True)
        x = tuple(xp.where(back, old, new) if len(new) == len(back) else new for old, new in pairs)
    lipschitz, n_steps = move.lipschitz, move.n_steps
    descended = move.descended & xp.isfinite(lipschitz)
    return _Iterate(x, lipschitz, n_steps, separated, descended, now.priority, now.violation)


def _first_or_second_order(
    problem: Composite,
    before: _Move,
    limits: Limits,
    before_newton: int | None,
    shares_hessian: bool,
) -> _Move:
    """FISTA, for about as long as Newton steps would take, unless those are cheap; then those."""
    is_variational = select.uses_variational_form(problem.objective)

    def by_newton(move: _Move) -> _Move:
        allowed = Limits(limits.tol, xp.minimum(limits.max_steps - move.n_steps, _MAX_NEWTON_STEPS))
        inputs = problem, move.x, move.violation, allowed
        if is_variational:
            x, previous, n_steps, descended = variational.minimise(*inputs, shares_hessian)
        else:  # which has only run if FISTA took all its steps
            (x, previous, n_steps), descended = semismooth.minimise(*inputs), move.descended
        return _Move(x, previous, move.lipschitz, move.n_steps + n_steps, move.violation, descended)

    if before_newton == 0:
        return by_newton(before)
    # Rounds grow with the steps so far, so that their restarts lose little momentum.
    left, first = limits.max_steps - before.n_steps, max(before_newton or 0, _FIRST_FISTA_STEPS)
    if before_newton is not None and problem.objective.datafit.can_separate:
        first //= 4  # such a loss flattens as the fit improves, which slows FISTA down
    budget = xp.minimum(xp.maximum(before.n_steps, first), left)
    if is_variational and before_newton:  # its rounds are short, so FISTA has only one turn
        budget = xp.clip(before_newton - before.n_steps, 0, left)
    x, violation, lipschitz, n_steps = fista.minimise(
        problem, before.x, before.lipschitz, Limits(limits.tol, budget)
    )
    violation = xp.where(budget > 0, violation, before.violation)
    move = _Move(x, before.x, lipschitz, before.n_steps + n_steps, violation, n_steps >= _PATIENCE)
    if before_newton is None:
        return move
    return branch((n_steps >= budget) & (n_steps < left), lambda: by_newton(move), lambda: move)


def _separates(problem: Composite, direction: Unknowns) -> Array:
    """`(m,)` whether a task's loss falls without end along the direction's unpenalised entries."""
    objective, parts = problem.objective, problem.point(direction).parts
    free = [xp.where(objective.unpenalised(i)[None], part, 0) for i, part in enumerate(parts)]
    if (bounds := objective.penalties[0].bounds) is not None:
        free[0] = xp.where(bounds.ends(free[0]), 0, free[0])
    changes = _predict(problem, (*free, *direction[len(parts) :]))
    targets = (block.targets for block in problem.prepared.blocks)
    return problem.prepared.join(list(map(objective.datafit.separates, changes, targets)))


def _shorten(problem: Composite, end: _Iterate, tol: Array) -> tuple[Point, Array, Array]:
    """Give each part's unpenalised weights the least norm."""
    prepared, point = problem.prepared, problem.point(end.x)
    parts, optimality, not_unique = list(point.parts), end.violation, xp.array(False)
    ones = xp.ones_like(point.intercept)
    by_task = (
        ~end.separated,
        ones * (tol - optimality) / len(parts),
        ones * problem.prediction_scale,
    )
    for index, penalty in enumerate(problem.objective.penalties):
        free = problem.objective.unpenalised(index)
        if penalty.scope != "common" and possibly(free):
            inputs = prepared.split((parts[index], prepared.by_task(penalty.bounds), *by_task))
            parts[index], drift, dependent = prepared.join(
                [
                    least_norm(b, free, problem.objective.n_covariates, *own)
                    for b, own in zip(prepared.blocks, inputs, strict=True)
                ]
            )
            optimality, not_unique = optimality + drift.max(), not_unique | dependent.any()
    return point._replace(parts=tuple(parts)), optimality, not_unique
