"""On the host, one task by Newton steps on its support and the columns that are about to enter.

Each system has just the size that it needs, and nothing is compiled. The work is in float64. A
task that makes no headway, as on nearly dependent columns, is left to the kernel in `faces`.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxmtfl._numerics import epsilon
from jaxmtfl._solvers.newton.faces import gram_limit
from jaxmtfl._solvers.newton.prices import UnitTasks
from jaxmtfl._solvers.newton.smooth import SUFFICIENT, Smooth
from jaxmtfl._solvers.pinning import factorise, signed_minimum

_MAX_STEPS = 100
_MAX_HALVINGS = 30
_MARGIN = 0.04  # a column joins a step once its gradient is within this share of its cost
_ROUNDING = 16 * np.finfo(float).eps


class Subproblem(NamedTuple):
    """One task's loss on k of its columns, plus `cost |x| + ridge x² / 2` for each entry x."""

    tasks: UnitTasks
    task: int
    columns: Any  # (k, n), from `tasks.columns`
    cost: Any
    ridge: Any
    free: Any
    max_rank: Any  # columns enter singly once this many are in use


class Descent(NamedTuple):
    """Where a descent ended."""

    point: Any
    fitted: Any
    gradient: Any
    n_steps: int
    dependent: bool  # the unpenalised columns seem to be
    separated: bool
    stuck: bool


class _Place(NamedTuple):
    point: Any
    fitted: Any
    value: Any


def descend(
    problem: Subproblem, start: Any, aim: Any, max_steps: Any, forecast: Any = None
) -> Descent:
    """Step until no column violates the optimality conditions by more than `aim`.

    A `forecast` of the last gradient tells better than the first which columns will enter.
    """
    tasks, task, columns, cost, ridge, free, _ = problem
    support, max_steps = start.nonzero()[0], min(max_steps, _MAX_STEPS)
    before = now = _place(problem, support, columns.take(support, axis=0), start[support])
    least, dependent, many_free = np.inf, False, np.count_nonzero(free) > 1

    for n_steps in range(max_steps + 1):
        gradient = columns @ tasks.slope(now.fitted, task) + ridge * now.point
        signs = np.sign(now.point)
        violation = np.where(signs, np.abs(gradient + cost * signs), np.abs(gradient) - cost).max()
        # Unpenalised columns get a step in any case, which shows whether they are dependent.
        arrived = bool(violation <= aim and (n_steps or not many_free))
        gains = violation < least / 2 or now.value < before.value - _rounding(before)
        if arrived or not gains or n_steps == max_steps:
            break
        # Along a single free column the gradient soon vanishes, so one test at the end will do.
        if many_free and _separates(problem, before, now):
            break
        least, pull = min(least, violation), gradient if n_steps or forecast is None else forecast
        face = _face(problem, now.point, np.abs(pull) - cost, aim, violation)
        if not 0 < len(face) <= gram_limit(columns.shape[1]):
            break

        part, entries, price = columns.take(face, axis=0), now.point[face], cost[face]
        factor = factorise(_hessian(problem, part, ridge[face], now.fitted, violation))
        if factor is None:
            break
        dependent = bool((factor.pivots[price == 0] < epsilon(start) ** 0.5).any())
        signs = np.sign(np.where(entries, entries, -pull[face])) * (price != 0)
        slope = gradient[face] + price * signs
        minimum = signed_minimum(factor, slope, entries, signs)
        landed = _line_search(problem, now, face, part, slope, minimum)
        if landed is None:
            break
        before, now = now, landed

    separated = _separates(problem, before, now)
    stuck = not (arrived or separated)
    return Descent(now.point, now.fitted, gradient, n_steps, dependent, separated, stuck)


def _place(problem: Subproblem, face: Any, part: Any, entries: Any) -> _Place:
    """The place of some entries on a face, whose columns are `part`."""
    point, fitted = np.zeros(len(problem.cost)), entries @ part
    point[face] = entries
    price = problem.cost @ np.abs(point) + problem.ridge @ np.square(point) / 2
    return _Place(point, fitted, problem.tasks.value(fitted, problem.task) + price)


def _rounding(place: _Place) -> Any:
    return _ROUNDING * (place.value + np.abs(place.fitted).max())


def _face(problem: Subproblem, point: Any, urge: Any, aim: Any, violation: Any) -> Any:
    """The support, and those of the columns nearest to entering for which there is room."""
    support, free = point.nonzero()[0], problem.free
    spare = problem.max_rank - len(support)
    if spare > 0:
        near = free | (urge > -np.minimum(_MARGIN * problem.cost, violation / 3))
    else:  # one column more than the rank can still take the place of another
        near = urge > aim
    entering = (near & (point == 0)).nonzero()[0]
    n_free = int(np.count_nonzero(free[entering]))
    room = max(min(n_free + 32 + len(support) // 6, spare), 1)
    if len(entering) > room:
        order = np.where(free, np.inf, urge) if spare > n_free else urge
        entering = entering[np.argpartition(-order[entering], room)[:room]]
    face = np.concatenate([support, entering])
    # Unpenalised columns go first, where their pivots tell of their own dependence alone, and
    # those that are likely to be pinned go last.
    return face[np.argsort(np.where(free[face], -np.inf, -np.abs(point[face])))]


def _hessian(problem: Subproblem, part: Any, ridge: Any, fitted: Any, violation: Any) -> Any:
    if isinstance(problem.tasks, Smooth):
        part = part * np.sqrt(problem.tasks.bend(fitted, problem.task, min(violation, 1)))
    hessian = part @ part.T
    hessian.ravel()[:: len(part) + 1] += ridge
    return hessian


def _line_search(
    problem: Subproblem, now: _Place, face: Any, part: Any, slope: Any, entries: Any
) -> _Place | None:
    """Towards the model's minimum as far as the loss agrees, or `None` if it does not at all."""
    promise = SUFFICIENT * min(slope @ (entries - now.point[face]), 0)
    bound = now.value + _rounding(now)
    for _ in range(_MAX_HALVINGS):
        tried = _place(problem, face, part, entries)
        if tried.value <= bound + promise:
            return tried
        entries, promise = (now.point[face] + entries) / 2, promise / 2
    return None


def _separates(problem: Subproblem, before: _Place, now: _Place) -> bool:
    tasks, free = problem.tasks, problem.free.nonzero()[0]
    if not isinstance(tasks, Smooth) or not tasks.loss.classifies:
        return False
    changes = np.stack([now.point, now.point - before.point])[:, free] @ problem.columns[free]
    return bool(tasks.escapes(changes, problem.task).any())
