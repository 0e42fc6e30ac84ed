"""From an objective to unit tasks and their prices, through the rounds, and back."""

import math
from functools import partial
from typing import NamedTuple

from jax import Array

from jaxmtfl._numerics import count, divide, epsilon
from jaxmtfl._programs.arrays import on_host, possibly, xp
from jaxmtfl._programs.batching import update_where
from jaxmtfl._programs.control import Ladder
from jaxmtfl._programs.remembering import remembered
from jaxmtfl._solvers.design import Block
from jaxmtfl._solvers.least_norm import least_norm
from jaxmtfl._solvers.newton.faces import gram_limit
from jaxmtfl._solvers.newton.homotopy import follow_path
from jaxmtfl._solvers.newton.prices import Prices, UnitTasks, rates_of, unit_prices
from jaxmtfl._solvers.newton.rounds import run_rounds
from jaxmtfl._solvers.newton.small import is_small_lasso
from jaxmtfl._solvers.newton.smooth import Smooth
from jaxmtfl._solvers.newton.steps import Progress
from jaxmtfl._solvers.newton.unit_tasks import LeastSquares, NarrowSquares
from jaxmtfl._solvers.preparing import Prepared
from jaxmtfl._solvers.problem import (
    Engine,
    Limits,
    Objective,
    Point,
    Solution,
    conclude,
    separation_ridge,
)

_SMALLEST_SET = 48
_MAX_RUNGS = 4
_MAX_NARROW = 64  # features


class _State(NamedTuple):
    point: Array
    fitted: Array
    measures: tuple[Array, Array]
    stale: Array  # (t,), whether those two are not yet the point's


class _Outcome(NamedTuple):
    violation: Array
    n_steps: Array
    suspect: Array  # of having dependent unpenalised columns
    separated: Array


def newton_engine(prepared: Prepared, objective: Objective, start: Point, limits: Limits) -> Engine:
    """The engine for one ℓ1 term, with or without a ridge, and any declared loss."""
    design, n_tasks = prepared.design, len(prepared.n_samples)
    units, ladders = zip(*(unit_tasks(block, objective) for block in design.blocks), strict=True)
    guards = design.split(n_tasks * separation_ridge(prepared.n_samples)[:, None])
    has_level = not objective.loss.is_quadratic
    first = xp.column_stack([start.weights, start.level]) if has_level else start.weights

    def solve(objective: Objective, states: list[_State]) -> tuple[Solution, list[_State]]:
        rates = rates_of(objective, design.shape)
        answers, states, unpenalised = [], list(states), objective.unpenalised(0)
        for index, (block, tasks) in enumerate(zip(design.blocks, units, strict=True)):
            guard = guards[index] if objective.loss.classifies else None
            prices = unit_prices(tasks.scale, tasks.size, rates._replace(guard=guard))
            state = states[index]
            is_small = is_small_lasso(block, objective) and not isinstance(tasks, NarrowSquares)
            states[index], outcome = _solve(tasks, prices, state, limits, ladders[index], is_small)
            answers.append(_read_off(block, tasks, states[index], outcome, unpenalised, limits))
        weights, level, optimality, n_steps, not_unique, separated = design.join(answers)
        point = Point((weights,), level)
        return conclude(point, optimality, n_steps, not_unique, separated, limits), states

    return Engine(list(map(_first_state, units, design.split(first))), solve)


def unit_tasks(block: Block, objective: Objective) -> tuple[UnitTasks, Ladder]:
    """A block's tasks in the form that suits them, and the sizes of their working sets."""
    n_rows, n_features = block.X.shape[1:]
    if not objective.loss.is_quadratic:
        tasks = Smooth.of(block, objective.loss, objective.has_level)
        return tasks, _open_ladder(n_rows, n_features + 1)
    if n_features <= min(n_rows, _MAX_NARROW):
        narrow = remembered(partial(NarrowSquares.of, block), block, lambda: "narrow")
        return narrow, Ladder((n_features,))
    squares = remembered(partial(LeastSquares.of, block), block, lambda: "wide")
    if objective.terms[0].ridge is not None:
        return squares, _open_ladder(n_rows, n_features)
    largest = min(n_features, 8 * math.ceil((n_rows + 2) / 8))  # a support is within the rank
    return squares, Ladder.of(_SMALLEST_SET, largest, 2, _MAX_RUNGS)


def _open_ladder(n_rows: int, n_columns: int) -> Ladder:
    """Sizes up to all the columns, with a rung at the end of the Gram form."""
    ladder = Ladder.of(_SMALLEST_SET, min(gram_limit(n_rows), n_columns), 3, _MAX_RUNGS - 1)
    return ladder if ladder.sizes[-1] == n_columns else Ladder((*ladder.sizes, n_columns))


def _first_state(tasks: UnitTasks, start: Array) -> _State:
    """The state at weights in the user's units."""
    point = divide(start, tasks.scale * tasks.size)
    fitted = xp.zeros_like(tasks.target if isinstance(tasks, LeastSquares) else tasks.block.y)
    measures = xp.zeros_like(point[:, 0]), xp.zeros_like(point)
    return _State(point, fitted, measures, xp.ones(len(point), bool))


def _read_off(
    block: Block,
    tasks: UnitTasks,
    state: _State,
    outcome: _Outcome,
    unpenalised: Array,
    limits: Limits,
) -> tuple[Array, ...]:
    """The weights of least norm and the level, in the user's units, and what `conclude` needs."""
    (violation, n_steps, suspect, separated), n_features = outcome, block.norm.shape[1]
    point, unit = state.point[:, :n_features], tasks.scale * tasks.size
    point, drift, not_unique = least_norm(
        block, point, unpenalised, suspect, limits.tol - violation
    )
    level = xp.zeros_like(violation) if tasks.is_exact else state.point[:, -1] * unit[:, -1]
    return point * unit[:, :n_features], level, violation + drift, n_steps, not_unique, separated


def _solve(
    tasks: UnitTasks,
    prices: Prices,
    state: _State,
    limits: Limits,
    ladder: Ladder,
    is_small: bool,
) -> tuple[_State, _Outcome]:
    """Solve one block's tasks from a state."""
    point, n_steps = state.point, xp.zeros(len(state.point), "int32")
    if is_small and not on_host():  # for the host the path would be one more kernel to compile
        cold = ~prices.free.any(axis=1) & (point == 0).all(axis=1)

        def along_path(index: Array) -> tuple[Array, Array]:
            assert isinstance(tasks, LeastSquares)
            X = tasks.block.task(index).unit_columns()
            return follow_path(X, tasks.target[index], prices.cost[index], limits.max_steps)

        point, n_steps = update_where(cold, along_path, (point, n_steps))
    point = _usable_start(tasks, prices, point, is_small)

    stale, fitted = state.stale | (point != state.point).any(axis=1), state.fitted
    if possibly(stale):
        fitted = tasks.fitted(point) if possibly(point != 0) else xp.zeros_like(fitted)
    none = xp.zeros_like(stale)
    progress = Progress(point, fitted, n_steps, dependent=none, separated=none, for_kernel=none)
    rounds = run_rounds(tasks, prices, progress, state.measures, stale, limits, ladder)

    point, fitted, n_steps, dependent, separated, _ = rounds.progress
    suspect = (dependent | (prices.free & (point == 0)).any(axis=1)) & ~separated
    outcome = _Outcome(rounds.violation, n_steps, suspect, separated)
    return _State(point, fitted, rounds.measures, none), outcome


def _usable_start(tasks: UnitTasks, prices: Prices, point: Array, is_small: bool) -> Array:
    """Drop from a warm start what would crowd the face or drown the residual in rounding."""
    if not possibly(point != 0):
        return point
    free, room = prices.free, tasks.max_rank
    if prices.ridge is not None:
        room = room + count(prices.ridge > 0, axis=1)
    crowded = count((point != 0) | free, axis=1) > room
    if is_small:  # entries that stood in for a newly released column cost steps
        crowded |= (free & (point == 0)).any(axis=1)
    point = xp.where(crowded[:, None] & ~free, 0, point)
    sane = xp.abs(point).max(axis=1) < epsilon(point) ** -0.5
    return xp.where((sane & (count(point != 0, axis=1) <= room))[:, None], point, 0)
