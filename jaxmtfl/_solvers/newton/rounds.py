"""Rounds on working sets that follow each task's support.

A round chooses the support and the worst violators, takes a Newton step on them, measures the
gradient of all features afresh, and judges whether to go on.
"""

from functools import partial
from typing import NamedTuple

from jax import Array

from jaxmtfl._numerics import count, epsilon
from jaxmtfl._programs.arrays import possibly, xp
from jaxmtfl._programs.batching import update_together
from jaxmtfl._programs.control import Ladder, loop
from jaxmtfl._solvers.newton.prices import Prices, UnitTasks
from jaxmtfl._solvers.newton.steps import Outlook, Progress, improve
from jaxmtfl._solvers.problem import Limits

_PATIENCE = 4  # rounds without any progress before rounding is blamed


class Rounds(NamedTuple):
    """The state of the loop."""

    progress: Progress
    measures: tuple[Array, Array]  # the loss and its gradient
    violation: Array
    best_violation: Array
    best_value: Array
    idle: Array
    singly: Array  # whether a task admits only one column a step
    running: Array
    is_first: Array


def run_rounds(
    tasks: UnitTasks,
    prices: Prices,
    progress: Progress,
    measures: tuple[Array, Array],
    stale: Array,
    limits: Limits,
    ladder: Ladder,
) -> Rounds:
    """Solve the tasks together, so that their gradients are one product.

    `measures` are those of the starting point, but for the `stale` tasks.
    """
    aim = aim_for(limits.tol, tasks.is_exact)

    def next_round(rounds: Rounds) -> Rounds:
        progress = _improve(tasks, prices, rounds, aim, limits.max_steps, ladder)
        progress, restarted = _restart_if_full(progress, ~rounds.singly, ladder)
        measure = partial(tasks.measure, progress.point, progress.fitted)
        moved = rounds.running | (stale & rounds.is_first)
        measures = update_together(moved, measure, rounds.measures)
        return _judge(prices, rounds, progress, measures, restarted, aim, limits.max_steps)

    none, unknown = xp.zeros_like(stale), xp.full_like(measures[0], xp.inf)
    idle = xp.zeros_like(progress.n_steps)
    # The first round improves no task: it only judges the start.
    first = Rounds(progress, measures, unknown, unknown, unknown, idle, none, none, xp.array(True))
    return loop(lambda rounds: rounds.is_first | rounds.running.any(), next_round, first)


def aim_for(tol: Array, is_exact: bool) -> Array:
    """A violation well below the tolerance: the last digits cost at most one more round."""
    return xp.maximum(tol / (1000 if is_exact else 10), xp.minimum(tol, 8 * epsilon(tol)))


def violations(point: Array, gradient: Array, cost: Array) -> Array:
    """Each task's largest breach of the optimality conditions."""
    breach = xp.abs(gradient + cost * xp.sign(point)) - xp.where(point == 0, cost, 0)
    return breach.max(axis=-1, initial=0)


def _with_ridge(
    prices: Prices, progress: Progress, measures: tuple[Array, Array]
) -> tuple[Array, Array, Array | None]:
    """The smooth part's value and gradient, and its ridge."""
    (value, gradient), ridge = measures, prices.ridge_with(progress.separated)
    if ridge is None:
        return value, gradient, None
    pull = ridge * progress.point
    return value + (pull * progress.point).sum(axis=1) / 2, gradient + pull, ridge


def _improve(
    tasks: UnitTasks, prices: Prices, rounds: Rounds, aim: Array, max_steps: Array, ladder: Ladder
) -> Progress:
    progress = rounds.progress
    if not possibly(rounds.running):
        return progress
    _, gradient, ridge = _with_ridge(prices, progress, rounds.measures)
    max_rank = tasks.max_rank if ridge is None else tasks.max_rank + count(ridge > 0, axis=1)
    max_rank = xp.where(rounds.singly, 0, max_rank)
    outlook = Outlook(gradient, ridge, rounds.violation, max_rank, aim, max_steps)
    return improve(tasks, prices, progress, outlook, rounds.running, ladder)


def _restart_if_full(progress: Progress, allowed: Array, ladder: Ladder) -> tuple[Progress, Array]:
    """Clear the supports that leave no room in the largest working set, and say which.

    Only dependent columns that entered together can fill it. Admitted singly, they do not.
    """
    if ladder.sizes[-1] == progress.point.shape[1]:
        return progress, xp.zeros_like(allowed)
    full = allowed & (count(progress.point != 0, axis=1) >= ladder.sizes[-1])
    if not possibly(full):
        return progress, full
    point, fitted = (xp.where(full[:, None], 0, array) for array in progress[:2])
    for_kernel = progress.for_kernel | full
    return progress._replace(point=point, fitted=fitted, for_kernel=for_kernel), full


def _judge(
    prices: Prices,
    rounds: Rounds,
    progress: Progress,
    measures: tuple[Array, Array],
    restarted: Array,
    aim: Array,
    max_steps: Array,
) -> Rounds:
    """A task goes on while it violates the optimality conditions and still gains."""
    point, cost = progress.point, prices.cost
    value, gradient, _ = _with_ridge(prices, progress, measures)
    value = value + (cost * xp.abs(point)).sum(axis=1)
    violation = violations(point, gradient, cost)

    afresh = restarted | (progress.separated != rounds.progress.separated)
    best_violation = xp.where(afresh, xp.inf, rounds.best_violation)
    best_value = xp.where(afresh, xp.inf, rounds.best_value)
    fell = value + 4 * epsilon(value) * xp.abs(value) < best_value
    idle = xp.where(fell | (violation < 0.9 * best_violation), 0, rounds.idle + 1)
    wanted = violation > aim
    if possibly(rounds.is_first):
        # Unpenalised columns get a round in any case, which shows whether they are dependent.
        wanted |= rounds.is_first & prices.free.any(axis=1)
    return Rounds(
        progress,
        measures,
        violation,
        xp.minimum(violation, best_violation),
        xp.minimum(value, best_value),
        idle,
        singly=rounds.singly | restarted,
        running=wanted & (idle < _PATIENCE) & (progress.n_steps < max_steps),
        is_first=xp.array(False),
    )
