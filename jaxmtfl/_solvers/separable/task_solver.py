"""The solver for a penalty that leaves the tasks independent.

Each task minimises

    l_t(X_t w + b) / m + Σ_j λ_j |w_j| + ridge_j w_j²,

or the same with norms of groups, within any bounds. One product gives the gradients of all tasks.
Each then takes a proximal Newton step on its own working set.
"""

from functools import partial
from typing import Any, NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import possibly, reduced, widened, xp
from jaxmtfl._backend.batch import update_together, update_where
from jaxmtfl._backend.loops import branch
from jaxmtfl._numerics import divide, epsilon
from jaxmtfl._objective.penalties.base import Bounds
from jaxmtfl._solvers import select, working_set
from jaxmtfl._solvers.contract import Limits, Objective, Point, Solution, Solver, conclude
from jaxmtfl._solvers.least_norm import least_norm
from jaxmtfl._solvers.preprocess import Block, Prepared
from jaxmtfl._solvers.separable import lars, prox_newton
from jaxmtfl._solvers.separable.prox_newton import UNPENALISED, Check, Progress
from jaxmtfl._solvers.separable.unit_tasks import UnitTasks

_PATIENCE = 6
_LEAST_FAR_DESCENT = 1e-3  # of the objective


class _State(NamedTuple):
    """What one stage hands to the next."""

    x: Array
    n_steps: Array
    prediction: Array
    gradient: Array
    stale: Array  # whether those two are not yet known at x


class _Iterate(NamedTuple):
    progress: Progress
    check: Check
    stale: Array  # whether the check is not yet that of the progress
    one_at_a_time: Array  # whether a task admits only one column a step
    least_value: Array
    descended: Array

    @property
    def n_steps(self) -> Array:
        return self.progress.n_steps

    @property
    def violation(self) -> Array:
        return self.check.violation


def aim(objective: Objective, tol: Array) -> Array:
    """The KKT violation to stop at. Newton steps are so fast that it can be far below `tol`."""
    is_exact = objective.datafit.is_quadratic and objective.penalties[0].groups is None
    return xp.maximum(tol / (1000 if is_exact else 10), xp.minimum(tol, 8 * epsilon(tol)))


def solver(prepared: Prepared, objective: Objective, limits: Limits) -> Solver:
    """The solver for an objective that `select.solves_by_task`."""
    n_tasks, blocks = prepared.shape[0], UnitTasks.of(prepared, objective)
    are_small = [select.starts_by_lars(block, objective) for block in prepared.blocks]
    bounds = prepared.split(prepared.by_task(objective.penalties[0].bounds))
    aims = limits._replace(tol=aim(objective, limits.tol))

    def solve(objective: Objective, states: list[_State]) -> tuple[Solution, list[_State]]:
        answers, states = [], list(states)
        for index, block in enumerate(prepared.blocks):
            tasks = blocks[index].penalised(objective, n_tasks)
            within_rank = all(
                part is None for part in (tasks.ridge, tasks.guard, *tasks.penalty[1:])
            )
            sizes = select.working_set_options(
                tasks.targets.y.shape[1],
                tasks.per_norm.shape[1],
                within_rank,
                tasks.datafit.is_quadratic,
            )
            check, improve = (
                partial(_check, block, tasks, aims),
                partial(_improve, tasks, aims, sizes),
            )
            first = _begin(tasks, states[index], are_small[index])
            progress, found, stale, *_ = working_set.solve(check, improve, first, aims, _PATIENCE)
            end = progress, found.violation, limits.tol
            answers.append(_read_off(block, tasks, objective, bounds[index], *end))
            measured = progress.prediction, found.gradient, stale
            states[index] = _State(progress.x, 0 * progress.n_steps, *measured)
        weights, intercept, optimality, n_steps, not_unique, separated = prepared.join(answers)
        point = Point((weights,), intercept)
        return conclude(point, optimality, n_steps, not_unique, separated, limits), states

    def first_state(tasks: UnitTasks, start: Point | None, is_small: bool) -> _State:
        if is_small and start is None:
            x, n_steps = lars.minimise(tasks.penalised(objective, n_tasks), limits.max_steps)
        else:
            x = _usable_start(tasks, start, objective.solves_for_intercept)
            n_steps = xp.zeros(len(x), "int32")
        x, prediction = widened(x), widened(xp.zeros_like(tasks.targets.y))
        return _State(x, n_steps, prediction, xp.zeros_like(x), xp.ones(len(x), bool))

    def begin(start: Point | None) -> list[_State]:
        starts = [None] * len(blocks) if start is None else prepared.split(start)
        return list(map(first_state, blocks, starts, are_small))

    return Solver(begin, solve)


def _usable_start(tasks: UnitTasks, start: Point | None, has_intercept: bool) -> Array:
    null = xp.zeros_like(tasks.per_norm)
    if has_intercept:
        features = xp.zeros((tasks.shape[0], tasks.shape[1] - 1), null.dtype)
        null = tasks.unknowns(xp.column_stack([features, tasks.null_intercept]))
    if start is None:
        return null
    weights = xp.column_stack([start.weights, start.intercept]) if has_intercept else start.weights
    x = xp.where(tasks.null_scales.residual[:, None] > 0, tasks.unknowns(weights), null)
    x = x if tasks.penalty.bounds is None else tasks.penalty.bounds.clip(x)
    # A start this large would drown the residuals in rounding.
    (has_diverged,) = reduced(any=[~(xp.abs(x) < epsilon(x) ** -0.5)])
    if tasks.datafit.is_steep:  # a poor start would take very long
        warm, cold = (tasks.design.matvec(tasks.weights(own)) for own in (x, null))
        has_diverged |= ~(
            tasks.datafit.value(warm, tasks.targets) < tasks.datafit.value(cold, tasks.targets)
        )
    return xp.where(has_diverged[:, None], null, x)


def _begin(tasks: UnitTasks, state: _State, is_small: bool) -> _Iterate:
    """From the last stage's solution, less its penalised entries if they would exceed the rank."""
    x, free, used = state.x, tasks.free, state.x != 0
    room = tasks.max_rank + tasks.penalty.n_without_rank(x)
    n_wanted, n_free, has_new = reduced(count=[used | free, used & free], any=[free & ~used])
    # In a small task, entries that stood in for a newly released column would only cost steps.
    stale = (n_wanted > room) | (has_new & is_small)
    if possibly(stale):
        x = xp.where(stale[:, None] & (~free | (n_free > room)[:, None]), 0, x)
    none, zeros, zero = xp.zeros_like(stale), xp.zeros_like(x), xp.zeros_like(x[:, 0])
    stale |= state.stale
    prediction = branch(
        (stale & reduced(any=[x != 0])[0]).any(),
        lambda: widened(tasks.design.matvec(tasks.weights(x))),
        lambda: xp.where(stale[:, None], 0, state.prediction),
    )
    separated = None if tasks.guard is None else tasks.datafit.is_flat(tasks.targets)
    progress = Progress(x, prediction, state.n_steps, separated)
    scale = zero if tasks.datafit.is_steep else None
    check = Check(state.gradient, zeros, zero, zero, scale, room, zero, room, room)
    return _Iterate(progress, check, stale, none, zero + xp.inf, none)


def _check(block: Block, tasks: UnitTasks, aims: Limits, now: _Iterate) -> _Iterate:
    """Measure the KKT violations of all columns."""
    (x, prediction, *_), tasks = now.progress, tasks.guarded(now.progress.separated)
    datafit, design, scale = tasks.datafit, tasks.design, None
    residual = datafit.gradient(prediction, tasks.targets) * tasks.per_gradient
    gradient = total = update_together(
        now.stale,
        lambda some: design.rmatvec(residual[some], some) * tasks.per_norm[some],
        now.check.gradient,
    )
    penalty, support = tasks.penalty.terms(x), tasks.penalty.support(x)
    if tasks.ridge is not None:
        total, penalty = gradient + tasks.ridge * x, penalty + tasks.ridge * x * x / 2
    violations = tasks.penalty.kkt_violation(x, total)
    if datafit.is_steep:
        scale = (
            datafit.scales(tasks.null_scales, prediction, tasks.targets).gradient
            * tasks.per_gradient[:, 0]
        )
        violations = divide(violations, scale[:, None])
    violates = (violations > aims.tol) & ~support
    is_free_violator = violates & tasks.free
    violation, penalty, n_used, n_urgent, n_violating = reduced(
        max=[violations], sum=[penalty], count=[support, is_free_violator, violates]
    )
    value = tasks.objective_value(datafit.value(prediction, tasks.targets), penalty, slice(None))
    ceiling, max_rank = value, xp.where(now.one_at_a_time, 0, tasks.max_rank)
    if not datafit.is_quadratic:
        largest = (
            reduced(max=[xp.abs(prediction)])[0]
            / tasks.unit[:, 0]
            * (1 if scale is None else scale)
        )
        ceiling = value + 16 * epsilon(tasks.targets.y) * (xp.abs(value) + largest)
    n_kept = n_used + n_urgent
    if (groups := tasks.penalty.groups) is not None:  # a part of a group may not be able to enter
        n_kept += xp.where(violates, groups.sizes, 0).max(axis=-1).astype("int32")
    check = Check(
        gradient,
        priority=xp.where(
            support, working_set.IN_SUPPORT, xp.where(is_free_violator, UNPENALISED, violations)
        ),
        violation=xp.maximum(violation, 0),
        ceiling=ceiling,
        gradient_scale=scale,
        wanted=select.working_set_size(block, n_kept, n_violating - n_urgent),
        first_entry=xp.where(n_urgent > 0, UNPENALISED / 2, aims.tol + xp.zeros_like(value)),
        # A full active set admits one more column, which then drives another out.
        n_admitted=xp.maximum(max_rank + tasks.penalty.n_without_rank(x), n_used + 1),
        max_rank=max_rank,
    )
    share: Any = 4 * epsilon(value)
    if datafit.is_steep:  # far from the optimum, a tiny descent is no sign of progress
        share = xp.where(violation > 1, _LEAST_FAR_DESCENT, share)
    descended = value + share * xp.abs(value) < now.least_value
    least = xp.minimum(value, now.least_value)
    return _Iterate(
        now.progress, check, xp.zeros_like(now.stale), now.one_at_a_time, least, descended
    )


def _improve(
    tasks: UnitTasks, aims: Limits, sizes: tuple[int, ...], now: _Iterate, running: Array, _: Array
) -> _Iterate:
    """A Newton step for each running task."""
    if not possibly(running):
        return now
    before, one_at_a_time, restarts = now.progress, now.one_at_a_time, xp.zeros_like(running)
    tasks = tasks.guarded(before.separated)
    step = partial(prox_newton.step, tasks, before, now.check, aims, sizes)
    after = update_where(running, step, before, before.prediction.shape[1] * now.check.wanted)
    if sizes[-1] < before.x.shape[1]:
        # Only dependent columns that entered together can fill the largest working set.
        restarts = running & ~one_at_a_time & (now.check.n_admitted > sizes[-1])
        x, prediction = (xp.where(restarts[:, None], 0, array) for array in after[:2])
        after, one_at_a_time = after._replace(x=x, prediction=prediction), one_at_a_time | restarts
    if after.separated is not None:  # their new ridge raises the objective
        restarts = restarts | (after.separated != before.separated)
    least = xp.where(restarts, xp.inf, now.least_value)
    return _Iterate(after, now.check, now.stale | running, one_at_a_time, least, now.descended)


def _read_off(
    block: Block,
    tasks: UnitTasks,
    objective: Objective,
    bounds: Bounds | None,
    end: Progress,
    violation: Array,
    tol: Array,
) -> tuple[Array, ...]:
    """In the user's units: the weights of least norm, the intercepts, and what `conclude` takes."""
    weights, n_features = tasks.weights(end.x).reshape(tasks.shape), len(objective.released)
    weights, intercept = weights[:, :n_features], weights[:, n_features:].sum(axis=1)
    if bounds is not None:
        box: Any = tasks.penalty.bounds
        weights = bounds.restore(weights, box.touches(end.x).reshape(tasks.shape)[:, :n_features])
    separated = xp.zeros_like(violation, bool) if end.separated is None else end.separated
    by_task: Any = separated, violation, end.n_steps, tasks.unit[:, 0]
    if len(separated) < len(weights):
        by_task = tuple(xp.broadcast_to(values, intercept.shape) for values in by_task)
    separated, violation, n_steps, unit = by_task
    shortest, drift, not_unique = least_norm(
        block,
        objective.unpenalised(0),
        objective.n_covariates,
        weights,
        bounds,
        ~separated,
        tol - violation,
        unit,
    )
    floats = shortest, intercept, violation + drift
    return *(values.astype(tol.dtype) for values in floats), n_steps, not_unique, separated
