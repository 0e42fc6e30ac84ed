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

_MAX_STEPS = 30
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


def descend(
    problem: Subproblem, start: Any, aim: Any, max_steps: Any, forecast: Any = None
) -> Descent:
    """Step until no column violates the optimality conditions by more than `aim`.

    A `forecast` of the last gradient tells better than the first which columns will enter.
    """
    tasks, task, columns, cost, ridge, free, _ = problem
    point, move, support = start.astype(float), np.zeros(len(start)), start.nonzero()[0]
    fitted = point[support] @ columns.take(support, axis=0)
    value = _value(problem, slice(None), point, fitted)
    n_free, least, fell = int(np.count_nonzero(free)), np.inf, True
    dependent = arrived = False

    for n_steps in range(min(max_steps, _MAX_STEPS) + 1):
        gradient = columns @ tasks.slope(fitted, task) + ridge * point
        signs, urge = np.sign(point), np.abs(gradient) - cost
        violation = np.where(signs, np.abs(gradient + cost * signs), urge).max()
        # Unpenalised columns get a step in any case, which shows whether they are dependent.
        arrived = bool(violation <= aim and (n_steps > 0 or n_free < 2))
        gains = fell or violation < least / 2
        if arrived or not gains or n_steps == min(max_steps, _MAX_STEPS):
            break
        pull = gradient if n_steps or forecast is None else forecast
        urge = urge if pull is gradient else np.abs(pull) - cost
        least, face = min(least, violation), _face(problem, point, urge, aim, violation)
        if not 0 < len(face) <= gram_limit(columns.shape[1]):
            break

        part, before, price = columns.take(face, axis=0), point[face], cost[face]
        factor = factorise(_hessian(problem, part, ridge[face], fitted, violation))
        if factor is None:
            break
        if n_free > 1:
            dependent = bool((factor.pivots[price == 0] < epsilon(start) ** 0.5).any())
        signs = np.sign(np.where(before, before, -pull[face])) * (price != 0)
        slope = gradient[face] + price * signs
        after = signed_minimum(factor, slope, before, signs)

        promise = SUFFICIENT * min(slope @ (after - before), 0)
        rounding = _ROUNDING * (value + np.abs(fitted).max())
        for _ in range(_MAX_HALVINGS):
            new_fitted = after @ part
            new_value = _value(problem, face, after, new_fitted)
            if new_value <= value + promise + rounding:
                break
            after, promise = (before + after) / 2, promise / 2
        else:
            break
        move = np.zeros(len(start))
        point[face], move[face] = after, after - before
        fell, fitted, value = new_value < value - rounding, new_fitted, new_value

    separated = n_free > 0 and _separates(problem, point, move)
    return Descent(
        point, fitted, gradient, n_steps, dependent, separated, not (arrived or separated)
    )


def _face(problem: Subproblem, point: Any, urge: Any, aim: Any, violation: Any) -> Any:
    """The support, and those of the columns nearest to entering for which there is room."""
    support = point.nonzero()[0]
    spare = problem.max_rank - len(support)
    # One column more than the rank can still take the place of another.
    near = (
        (urge > -np.minimum(_MARGIN * problem.cost, violation / 3)) | problem.free
        if spare > 0
        else urge > aim
    )
    entering = (near & (point == 0)).nonzero()[0]
    n_free = int(np.count_nonzero(problem.free[entering]))
    room = max(min(n_free + 32 + len(support) // 6, spare), 1)
    if len(entering) > room:
        order = np.where(problem.free, np.inf, urge)[entering] if spare > n_free else urge[entering]
        entering = entering[np.argpartition(-order, room)[:room]]
    face = np.concatenate([support, entering])
    # Unpenalised columns go first, where their pivots tell of their own dependence alone, and
    # those that are likely to be pinned go last.
    return face[np.argsort(np.where(problem.free[face], -np.inf, -np.abs(point[face])))]


def _hessian(problem: Subproblem, part: Any, ridge: Any, fitted: Any, violation: Any) -> Any:
    if isinstance(problem.tasks, Smooth):
        part = part * np.sqrt(problem.tasks.bend(fitted, problem.task, min(violation, 1)))
    hessian = part @ part.T
    hessian.ravel()[:: len(part) + 1] += ridge
    return hessian


def _value(problem: Subproblem, entries: Any, point: Any, fitted: Any) -> Any:
    price = problem.cost[entries] @ np.abs(point) + problem.ridge[entries] @ np.square(point) / 2
    return problem.tasks.value(fitted, problem.task) + price


def _separates(problem: Subproblem, point: Any, move: Any) -> bool:
    tasks, free = problem.tasks, problem.free.nonzero()[0]
    if not isinstance(tasks, Smooth) or not tasks.loss.classifies:
        return False
    changes = np.stack([point[free], move[free]]) @ problem.columns[free]
    return bool(tasks.escapes(changes, problem.task).any())
