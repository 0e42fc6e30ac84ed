"""A proximal Newton step on a working set, for an ℓ1 or group norm, any ridge and any loss.

It minimises the loss's quadratic model plus the penalty, and searches the line to that minimum.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import top_k, widened, xp
from jaxmtfl._backend.batch import pick, place, take
from jaxmtfl._backend.loops import Size
from jaxmtfl._backend.reductions import reduced
from jaxmtfl._numerics import divide, epsilon
from jaxmtfl._penalties.weighted import WeightedNorm
from jaxmtfl._solvers import active_groups, active_set, line_search, working_set
from jaxmtfl._solvers.hessian import DesignHessian
from jaxmtfl._solvers.problem import Limits
from jaxmtfl._solvers.unit_tasks import MAX_L1, UnitTasks

UNPENALISED = 1e18  # the priority of a violator that costs nothing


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


class _WorkingSet(NamedTuple):
    """Some tasks' chosen columns, and what is known on them."""

    chosen: Array | None  # all, if `None`
    size: Size
    start: Array
    gradient: Array  # with the ridge's
    penalty: WeightedNorm
    ridge: Array
    enters: Array  # the columns that the first active set admits
    enough: Array  # the violation at which a step may end

    def penalty_at(self, x: Array) -> Array:
        return reduced(sum=[self.penalty.terms(x) + self.ridge * x * x / 2])[0]


def step(
    tasks: UnitTasks,
    progress: Progress,
    check: Check,
    aims: Limits,
    sizes: tuple[int, ...],
    task_index: Any,
) -> Progress:
    """The progress of some tasks, as in `_backend.batch`."""
    before, check = take((progress, check), task_index)
    own, targets = (
        _choose(tasks, task_index, before.x, check, aims.tol, sizes),
        take(tasks.targets, task_index),
    )
    hessian, found = _minimise_model(tasks, task_index, own, before, check, aims)
    # Weights this large are rounding error, blown up by nearly dependent columns.
    (has_diverged,) = reduced(any=[~(xp.abs(found.x - own.start) < 0.01 / epsilon(targets.y))])
    x, separated = xp.where(has_diverged[..., None], own.start, found.x), before.separated

    points = x[..., None, :]
    if separated is not None:
        # The point shows complete separation early. Its movement also shows the case in which
        # only some samples separate, once the other weights have settled.
        free, bounds = _on_set(tasks.free[task_index], own.chosen), own.penalty.bounds
        rays = [
            xp.where(free if bounds is None else free & ~bounds.ends(ray), ray, 0)
            for ray in (x, x - own.start)
        ]
        points = xp.stack([x, *rays], axis=-2)
    predictions = hessian.predict(points) * tasks.per_root[task_index][..., None, :]
    prediction = predictions[..., 0, :]
    if separated is not None:
        for_both = take(targets, (..., None, slice(None)))
        separated = separated | tasks.datafit.separates(predictions[..., 1:, :], for_both).any(
            axis=-1
        )

    def at(length: Array) -> list[Array]:
        length, pairs = length[..., None], ((own.start, x), (before.prediction, prediction))
        return [xp.where(length == 1, new, old + length * (new - old)) for old, new in pairs]

    def value_at(length: Array) -> Array:
        x, prediction = at(length)
        return tasks.objective_value(
            tasks.datafit.value(prediction, targets), own.penalty_at(x), task_index
        )

    if not tasks.datafit.is_quadratic:
        change = own.gradient * (x - own.start) + (
            own.penalty.terms(x) - own.penalty.terms(own.start)
        )
        x, prediction = at(line_search.armijo(value_at, check.ceiling, *reduced(sum=[change])))
    x = x if own.chosen is None else place(before.x, own.chosen, x)
    return Progress(x, prediction, before.n_steps + found.n_steps, separated)


def _on_set(array: Array, chosen: Array | None) -> Array:
    return array if chosen is None else pick(array, chosen)


def _choose(
    tasks: UnitTasks, task_index: Any, x: Array, check: Check, tol: Array, sizes: tuple[int, ...]
) -> _WorkingSet:
    size = Size.holding(check.wanted, sizes)
    chosen = None if size.options == x.shape[-1:] else top_k(check.priority, size.most)
    start, gradient, priority = (
        widened(_on_set(each, chosen)) for each in (x, check.gradient, check.priority)
    )
    penalty = take(tasks.penalty, task_index)
    penalty = penalty if chosen is None else penalty.on(chosen)
    l1 = widened(penalty.weight)
    ridge = xp.zeros_like(l1)
    if tasks.ridge is not None:
        ridge = widened(_on_set(tasks.ridge[task_index], chosen))
        gradient = gradient + ridge * start
    enters, enough = priority > check.first_entry[..., None], tol + xp.zeros_like(check.violation)
    if chosen is not None:
        position, last = (
            xp.arange(size.most, dtype="int32"),
            size.value - xp.ones_like(check.wanted),
        )
        enough = working_set.enough(pick(priority, last), check.violation, enough)
        enters &= position < check.n_admitted[..., None]
    if len(size.options) > 1:  # the arrays are longer than the set
        l1, enters = xp.where(position < size.value, l1, MAX_L1), enters & (position < size.value)
    penalty = penalty._replace(weight=l1)
    return _WorkingSet(chosen, size, start, gradient, penalty, ridge, enters, enough)


def _minimise_model(
    tasks: UnitTasks,
    task_index: Any,
    own: _WorkingSet,
    before: Progress,
    check: Check,
    aims: Limits,
) -> tuple[DesignHessian, active_set.Minimum | active_groups.Minimum]:
    gradient, l1, ridge, root = own.gradient, own.penalty.weight, own.ridge, None
    tolerances = [aims.tol + xp.zeros_like(own.enough), own.enough]
    if not tasks.datafit.is_quadratic:  # scale the model to a mean curvature of 1
        targets = take(tasks.targets, task_index)
        damping = xp.minimum(check.violation, 1)[..., None]
        curvature = tasks.datafit.curvature(before.prediction, targets, damping)
        total = curvature.total[..., None]
        root = curvature.scaled(divide(1, xp.sqrt(total * targets.weight))).root
        scale = divide(1, total * (tasks.unit * tasks.per_gradient)[task_index])
        gradient, l1, ridge = gradient * scale, l1 * scale, ridge * scale
        # The model is only as good as the point is near, so solve it no further than that.
        tolerances[1] = xp.maximum(own.enough, check.violation * xp.minimum(check.violation, 0.3))
        relative = 1 if check.gradient_scale is None else check.gradient_scale
        tolerances = [each * relative * scale[..., 0] for each in tolerances]
    hessian = DesignHessian(tasks.design, task_index, own.chosen, root, ridge, own.size)
    budget = xp.minimum(aims.max_steps - before.n_steps, 8 * own.size.most + 16)
    penalty, rounding = own.penalty._replace(weight=l1), epsilon(tasks.targets.y)
    terms: Any = hessian, gradient, own.start, penalty, check.max_rank, *tolerances, budget
    model = active_set.QuadraticProgram(*terms)
    if penalty.groups is None:
        return hessian, active_set.minimise(model, own.enters, rounding)
    return hessian, active_groups.minimise(model, own.penalty.weight < MAX_L1, rounding)
