"""A proximal Newton step on a working set, for an ℓ1 or group norm, any ridge and any loss.

With the loss's gradient g and Hessian H at x, it finds (Lee, Sun and Saunders, 2014)

    z = argmin  g'(z - x) + (z - x)'H (z - x) / 2 + penalty(z),

and searches the line from x to z by Armijo's rule. For least squares z is the exact minimum.

For other losses the chord method first moves z on: Newton steps on its active set with the same
Cholesky factor. Each costs two products, where a new Hessian would cost dozens.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxmtfl._backend.arrays import reduced, top_k, widened, xp
from jaxmtfl._backend.batch import loop_each, pick_all, place, take
from jaxmtfl._backend.loops import Size
from jaxmtfl._numerics import combine, divide, epsilon, times
from jaxmtfl._objective.datafits.base import Targets
from jaxmtfl._objective.penalties.weighted import WeightedNorm
from jaxmtfl._solvers import line_search, working_set
from jaxmtfl._solvers.contract import Limits
from jaxmtfl._solvers.separable import active_groups, active_set
from jaxmtfl._solvers.separable.active_set import QuadraticProgram
from jaxmtfl._solvers.separable.hessian import GramHessian, GroupCurvature, hessian_of
from jaxmtfl._solvers.separable.unit_tasks import MAX_L1, UnitTasks

UNPENALISED = 1e18  # the priority of a violator that costs nothing
_SLOWEST = 0.4  # the share of the violation that a chord step may leave
_LEAST_DESCENT = 0.6  # the share of the model's slope that is kept, as the line search needs it


class Progress(NamedTuple):
    """Where each task stands."""

    x: Array
    prediction: Array
    n_steps: Array
    separated: Array | None


class Check(NamedTuple):
    """What the last pass over all columns found."""

    gradient: Array  # of the loss
    priority: Array  # for the working set: of most columns, their KKT violation
    violation: Array
    ceiling: Array  # the objective, plus what rounding may add to it
    gradient_scale: Array | None  # what that is relative to, unless 1
    wanted: Array  # the size of the working set
    first_entry: Array  # the least priority that enters the active set at once
    n_admitted: Array  # the most columns in that first active set
    max_rank: Array  # columns enter one at a time once this many are active


class _Model(NamedTuple):
    """Some tasks' loss near their point, scaled to a mean curvature of 1."""

    per_root: Array  # as in `UnitTasks`
    root: Callable[[Array], Array] = lambda columns: columns  # of its Hessian
    slope: Any = None  # at a product with unit columns, unless the loss is quadratic
    scale: Any = 1
    per_violation: Any = 1  # what takes a KKT violation to that scale
    inexactness: Any = 0  # the violation beyond which it is not worth solving


class _WorkingSet(NamedTuple):
    """Some tasks' chosen columns, and what is known on them."""

    chosen: Array | None  # all, if `None`
    start: Array
    gradient: Array  # of the loss
    penalty: WeightedNorm
    ridge: Array
    enters: Array  # the columns that the first active set admits
    enough: Array  # the violation at which a step may end


class _Proposal(NamedTuple):
    """Where a full step would end."""

    x: Array
    predictions: Array  # (..., p, n), at x, and along any rays that may separate the samples
    slope: Array  # of the loss, towards x
    penalty: Array  # at the start
    penalty_change: Array
    n_steps: Array


def step(
    tasks: UnitTasks,
    progress: Progress,
    check: Check,
    aims: Limits,
    sizes: tuple[int, ...],
    task_index: Any,
) -> Progress:
    """The progress of some tasks, as in `_backend.batch`."""
    before, check, targets = take((progress, check, tasks.targets), task_index)
    model = _model_at(tasks, task_index, targets, before.prediction, check)
    left = aims._replace(max_steps=aims.max_steps - before.n_steps)
    propose = partial(_propose, tasks, task_index, model, before.x, check, left)
    new = Size.holding(check.wanted, sizes).apply(propose)

    x, prediction, separated = new.x, new.predictions[..., 0, :], before.separated
    if separated is not None:
        for_both = take(targets, (..., None, slice(None)))
        separates = tasks.datafit.separates(new.predictions[..., 1:, :], for_both)
        separated = separated | separates.any(axis=-1)

    def value_at(length: Array) -> Array:
        loss = tasks.datafit.value(_between(before.prediction, prediction, length), targets)
        # The penalty is convex, so this bounds it, which is all that Armijo's rule needs.
        return tasks.objective_value(loss, new.penalty + length * new.penalty_change, task_index)

    if not tasks.datafit.is_quadratic:
        t = line_search.armijo(value_at, check.ceiling, new.slope + new.penalty_change)
        x, prediction = _between(before.x, x, t), _between(before.prediction, prediction, t)
    return Progress(x, prediction, before.n_steps + new.n_steps, separated)


def _between(old: Array, new: Array, length: Array) -> Array:
    return xp.where(length[..., None] == 1, new, old + length[..., None] * (new - old))


def _model_at(
    tasks: UnitTasks, task_index: Any, targets: Targets, prediction: Array, check: Check
) -> _Model:
    per_root, violation = tasks.per_root[task_index], check.violation
    if tasks.datafit.is_quadratic:
        return _Model(per_root)
    curvature = tasks.datafit.curvature(prediction, targets, xp.minimum(violation, 1)[..., None])
    total, unit = curvature.total[..., None], tasks.unit[task_index]
    scale = divide(1, total * unit * tasks.per_gradient[task_index])
    per_slope = divide(per_root / unit, total * unit)
    return _Model(
        per_root,
        curvature.scaled(divide(1, xp.sqrt(total * targets.weight))).root,
        lambda product: tasks.datafit.gradient(product * per_root, targets) * per_slope,
        scale,
        scale[..., 0] * (1 if check.gradient_scale is None else check.gradient_scale),
        violation * xp.minimum(violation, 0.3),  # the model's own error is of this order
    )


def _propose(
    tasks: UnitTasks,
    task_index: Any,
    model: _Model,
    point: Array,
    check: Check,
    aims: Limits,
    size: int,
) -> _Proposal:
    """On a working set of this size. A trace holds all of this for each size that it may need."""
    own = _choose(tasks, task_index, point, check, aims.tol, size)
    columns = widened(tasks.design.columns(task_index, own.chosen))
    x, n_steps = _minimise(tasks, task_index, model, own, columns, check.max_rank, aims)

    points = x[..., None, :]
    if tasks.guard is not None:
        # Two rays are tested for separation. The point itself shows the complete kind early. The
        # last step shows the quasi-complete kind, once the other weights have settled.
        free, bounds = pick_all(tasks.free[task_index], own.chosen), own.penalty.bounds
        rays = (
            xp.where(free if bounds is None else free & ~bounds.ends(ray), ray, 0)
            for ray in (x, x - own.start)
        )
        points = xp.stack([x, *rays], axis=-2)
    old, new = (own.penalty.terms(each) + own.ridge * each * each / 2 for each in (own.start, x))
    slope, penalty, change = reduced(sum=[own.gradient * (x - own.start), old, new - old])
    x = x if own.chosen is None else place(point, own.chosen, x)
    predictions = points @ columns * model.per_root[..., None, :]
    return _Proposal(x, predictions, slope, penalty, change, n_steps)


def _choose(
    tasks: UnitTasks, task_index: Any, x: Array, check: Check, tol: Array, size: int
) -> _WorkingSet:
    chosen = None if size == x.shape[-1] else top_k(check.priority, size)
    (l1, groups, bounds), ridge = take((tasks.penalty, tasks.ridge), task_index)
    whole = x, check.gradient, check.priority, l1, ridge, bounds
    start, gradient, priority, l1, ridge, bounds = jax.tree.map(widened, pick_all(whole, chosen))
    enters, enough = priority > check.first_entry[..., None], tol + xp.zeros_like(check.violation)
    if chosen is not None:
        groups = groups and groups.restricted(chosen)
        enough = working_set.enough(priority[..., -1], check.violation, enough)
        enters &= xp.arange(size, dtype="int32") < check.n_admitted[..., None]
    penalty, ridge = WeightedNorm(l1, groups, bounds), xp.zeros_like(l1) if ridge is None else ridge
    return _WorkingSet(chosen, start, gradient, penalty, ridge, enters, enough)


def _minimise(
    tasks: UnitTasks,
    task_index: Any,
    model: _Model,
    own: _WorkingSet,
    columns: Array,
    max_rank: Array,
    aims: Limits,
) -> tuple[Array, Array]:
    """The model's minimum, moved towards the loss's by the chord method, and the steps."""
    ridge, gram, rows = own.ridge * model.scale, tasks.design.gram, model.root(columns)
    program = active_set.QuadraticProgram(
        hessian_of(rows, ridge) if gram is None else GramHessian(gram[task_index], ridge),
        own.gradient * model.scale + ridge * own.start,
        own.start,
        own.penalty._replace(weight=own.penalty.weight * model.scale),
        max_rank,
        negligible=aims.tol * model.per_violation + xp.zeros_like(own.enough),
        enough=xp.maximum(own.enough, model.inexactness) * model.per_violation,
        max_steps=xp.minimum(aims.max_steps, 8 * ridge.shape[-1] + 16),
    )
    rounding, usable = epsilon(tasks.targets.y), own.penalty.weight < MAX_L1
    if own.penalty.groups is None:
        found: Any = active_set.minimise(program, own.enters, rounding)
    else:
        found = active_groups.minimise(program, usable, rounding)

    def gradient_at(x: Array) -> Array:
        return times(columns, model.slope(combine(x, columns))) + ridge * x

    x, enough = found.x, own.enough * model.per_violation
    if model.slope is not None:
        x = _chord_steps(program, gradient_at, x, usable, found.damping, enough)
    # Weights this large are rounding error, blown up by nearly dependent columns.
    (has_diverged,) = reduced(any=[~(xp.abs(x - own.start) < 0.01 / rounding)])
    return xp.where(has_diverged[..., None], own.start, x), found.n_steps


class _Chord(NamedTuple):
    x: Array
    trial: Array
    violation: Array  # of the KKT conditions at x
    running: Array


def _chord_steps(
    model: QuadraticProgram,
    gradient_at: Callable[[Array], Array],
    start: Array,
    usable: Array,
    damping: Array,
    enough: Array,
) -> Array:
    """From the quadratic model's minimum towards that of the loss, which has this gradient."""
    penalty, bounds = model.penalty, model.penalty.bounds
    active = usable & penalty.support(start)
    active = active if bounds is None else active & ~bounds.touches(start)
    added = None
    if penalty.groups is not None:
        added = GroupCurvature.of(penalty, penalty.polar(start, 0 * start))[0]
    solve = model.hessian.solver(active, damping, added)

    def slopes(x: Array) -> Array:
        """Those of the line search, which takes the ridge as a part of the penalty."""
        move, change = x - model.start, penalty.terms(x) - penalty.terms(model.start)
        return (model.gradient + model.hessian.ridge * move / 2) * move + change

    most_slope = _LEAST_DESCENT * reduced(sum=[slopes(start)])[0]

    def step(now: _Chord) -> _Chord:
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
        return _Chord(xp.where(gains[..., None], x, now.x), trial, violation, running)

    first = _Chord(start, start, xp.full_like(damping, xp.inf), xp.ones_like(damping, bool))
    return loop_each(lambda now: now.running, step, first).x
