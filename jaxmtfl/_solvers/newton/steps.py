"""What a round does for each running task: choose a working set, and solve on it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from jax import Array

from jaxmtfl._numerics import count, epsilon, times
from jaxmtfl._programs.arrays import indices_of_largest, on_host, put, xp
from jaxmtfl._programs.batching import update_by_size, update_where
from jaxmtfl._programs.control import Ladder
from jaxmtfl._solvers.newton.descent import Subproblem, descend
from jaxmtfl._solvers.newton.faces import WorkingSet, capacity, sets_at_once, solve_working_sets
from jaxmtfl._solvers.newton.prices import Prices, UnitTasks
from jaxmtfl._solvers.newton.unit_tasks import NarrowSquares, Step

_IN_USE, _PRESSING = 1e30, 1e18  # priorities: of the support, and of unpenalised violators
# The kernel is quicker than descents only where it takes many small sets in one call.
FEW_TASKS, _LARGEST_SMALL_SET = 16, 64


class Progress(NamedTuple):
    """Where each task stands."""

    point: Array
    fitted: Array
    n_steps: Array
    dependent: Array  # its unpenalised columns seem to be
    separated: Array
    for_kernel: Array  # the host takes no descent for it


class Outlook(NamedTuple):
    """What the last round found, and the limits of the next."""

    gradient: Array  # with the ridge's
    ridge: Array | None
    violation: Array
    max_rank: Array
    aim: Array
    max_steps: Array


def priorities(point: Array, gradient: Array, cost: Array, aim: Array) -> Array:
    """The order in which columns join a working set. That of most is their violation."""
    urge = xp.abs(gradient) - cost
    waiting = xp.where((cost == 0) & (urge > aim), _PRESSING * (1 + urge), urge)
    # Unpenalised columns go first, where their pivots tell of their own dependence alone.
    return xp.where(point == 0, waiting, _IN_USE / (1 + cost))


def improve(
    tasks: UnitTasks,
    prices: Prices,
    progress: Progress,
    outlook: Outlook,
    running: Array,
    ladder: Ladder,
) -> Progress:
    """A step for each running task, on a working set that leaves its support room to grow."""
    n_features = progress.point.shape[1]
    priority = priorities(progress.point, outlook.gradient, prices.cost, outlook.aim)
    n_kept = count(priority >= _PRESSING, axis=1)
    n_waiting = count(priority > outlook.aim, axis=1) - n_kept
    choose = partial(_choose, prices, progress, outlook, priority)

    def by_descent(task: Any) -> Progress:
        size = int(n_kept[task] + 8 + xp.minimum(n_waiting[task], 128 + n_kept[task] // 4))
        size = min(size, n_features) if tasks.columns.whole is None else n_features
        return _descend(tasks, progress, outlook, choose(task[None], size))

    def by_kernel(members: Array, size: int) -> Callable[[], Progress]:
        return _begin(tasks, progress, outlook, choose(members, size))

    def serve(wanted: int) -> tuple[int, int]:
        return min(capacity(wanted), n_features), sets_at_once(wanted)

    wanted, improved = n_kept + 8 + xp.minimum(n_waiting, 16 + n_kept // 4), progress
    if on_host() and not isinstance(tasks, NarrowSquares):
        suits = (len(wanted) <= FEW_TASKS) | (wanted > _LARGEST_SMALL_SET)
        descends = running & suits & ~progress.for_kernel
        running, improved = running & ~descends, update_where(descends, by_descent, progress)
    return update_by_size(running, wanted, ladder, by_kernel, improved, serve)


def _choose(
    prices: Prices, progress: Progress, outlook: Outlook, priority: Array, tasks: Array, size: int
) -> Step:
    n_features, violation = priority.shape[1], outlook.violation[tasks]
    good_enough = outlook.aim + xp.zeros_like(violation)
    chosen = xp.arange(n_features)[None].repeat(len(tasks), axis=0)
    if size < n_features:
        chosen = indices_of_largest(priority[tasks], size)
        # There is no use in solving past the violations that were left outside.
        outside = priority[tasks[:, None], chosen].min(axis=1)
        good_enough = xp.maximum(good_enough, xp.minimum(outside, violation / 2))

    def pick(array: Array) -> Array:
        return array[tasks] if size == n_features else array[tasks[:, None], chosen]

    start, slope, cost, free = map(
        pick, (progress.point, outlook.gradient, prices.cost, prices.free)
    )
    ridge = xp.zeros_like(cost) if outlook.ridge is None else pick(outlook.ridge)
    return Step(tasks, chosen, start, slope, cost, ridge, free, violation, good_enough)


def _descend(tasks: UnitTasks, progress: Progress, outlook: Outlook, step: Step) -> Progress:
    """The progress of one task, solved to the end on its working set."""
    (task,), whole = step.tasks, tasks.columns.whole
    columns = tasks.columns.take(step.tasks, step.chosen)[0].T if whole is None else whole[task]
    columns = xp.asarray(columns, float, order="C")
    free = step.free[0] & (step.ridge[0] == 0)  # the guard against separation is a ridge
    prices = step.cost[0], step.ridge[0], free
    problem = Subproblem(tasks, task, columns, *prices, outlook.max_rank[task])
    budget = outlook.max_steps - progress.n_steps[task]
    found = descend(problem, step.start[0], step.good_enough[0], budget)
    return Progress(
        put(progress.point[task], step.chosen[0], found.point),
        found.fitted,
        progress.n_steps[task] + found.n_steps,
        xp.array(found.dependent),
        progress.separated[task] | found.separated,
        xp.array(found.stuck),
    )


def _begin(
    tasks: UnitTasks, progress: Progress, outlook: Outlook, step: Step
) -> Callable[[], Progress]:
    """Set the kernel to minimise the tasks' quadratic models. The result waits for it."""
    members, (curvature, columns) = step.tasks, tasks.model(step)
    budget = xp.minimum(outlook.max_steps - progress.n_steps[members], 8 * step.cost.shape[1] + 16)
    negligible = outlook.aim + xp.zeros_like(step.violation)
    stops = outlook.max_rank[members], negligible, step.good_enough, budget
    solved = solve_working_sets(
        WorkingSet(curvature, step.ridge, step.gradient, step.start, step.cost, *stops)
    )

    def finish() -> Progress:
        aim, n_steps, dependent = solved()
        # Weights this large are rounding error, blown up by nearly dependent columns.
        sane = xp.abs(aim).max(axis=1, keepdims=True) < 0.01 / epsilon(aim)
        point, separated = tasks.land(step, columns, xp.where(sane, aim, step.start))
        return Progress(
            put(progress.point[members], (xp.arange(len(members))[:, None], step.chosen), point),
            times(columns, point),
            progress.n_steps[members] + n_steps,
            dependent,
            progress.separated[members] | separated,
            progress.for_kernel[members],
        )

    return finish
