"""From an objective to unit tasks and their prices, through the rounds, and back."""

import math
from functools import partial
from typing import NamedTuple

from jax import Array

from jaxmtfl._numerics import count, divide, epsilon
from jaxmtfl._programs.arrays import on_host, possibly, xp
from jaxmtfl._programs.batching import update_where
from jaxmtfl._programs.buckets import bucket, padded
from jaxmtfl._programs.compiling import kernel
from jaxmtfl._programs.control import Ladder
from jaxmtfl._programs.remembering import remembered
from jaxmtfl._solvers.design import Block
from jaxmtfl._solvers.least_norm import least_norm
from jaxmtfl._solvers.newton.faces import gram_limit
from jaxmtfl._solvers.newton.homotopy import follow_path
from jaxmtfl._solvers.newton.rounds import Prices, Progress, UnitTasks, run_rounds
from jaxmtfl._solvers.newton.smooth import Smooth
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
# On a design up to this size, starting a pass over it is much of the cost.
_SMALL_ROWS, _SMALL_ENTRIES = 62, 32_768
# Larger prices act like these, as no gradient comes near them, and cannot overflow.
_MAX_COST, _MAX_RIDGE = 1e3, 1e30


class Plan(NamedTuple):
    """How a block is solved, as its shape and the objective's form decide."""

    ladder: Ladder
    is_small: bool  # a Lasso that starts from its path, and whose rounds are one program


class Rates(NamedTuple):
    """The penalty on half of a task's mean loss, in the user's units."""

    cost: Array  # (1 or t, d)
    ridge: Array | None  # (1, d)
    guard: Array | None  # (t, 1)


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
    design, (n_tasks, n_features) = prepared.design, prepared.design.shape
    units, plans = zip(*(unit_tasks(block, objective) for block in design.blocks), strict=True)
    guards = design.split(n_tasks * separation_ridge(prepared.n_samples)[:, None])
    starts = design.split(xp.concatenate([start.weights, start.level[:, None]], axis=1))

    def solve(objective: Objective, states: list[_State]) -> tuple[Solution, list[_State]]:
        cost, unpenalised = objective.strength(0)[None] * (n_tasks / 2), objective.unpenalised(0)
        ridge = None if objective.terms[0].ridge is None else objective.ridge(0)[None] * n_tasks
        answers, states = [], list(states)
        for index, (block, tasks) in enumerate(zip(design.blocks, units, strict=True)):
            rates = Rates(cost, ridge, guards[index] if objective.loss.classifies else None)
            states[index], outcome = _solve_block(tasks, rates, states[index], limits, plans[index])
            answers.append(_read_off(block, tasks, states[index], outcome, unpenalised, limits))
        weights, level, *facts = design.join(answers)
        return conclude(Point((weights,), level), *facts, limits), states

    if objective.loss.is_quadratic:
        starts = [values[:, :n_features] for values in starts]
    return Engine(list(map(_first_state, units, starts)), solve)


def unit_tasks(block: Block, objective: Objective) -> tuple[UnitTasks, Plan]:
    """A block's tasks in the form that suits them."""
    n_rows, n_features = block.X.shape[1:]
    if not objective.loss.is_quadratic:
        tasks = Smooth.of(block, objective.loss, objective.has_level)
        return tasks, Plan(_open_ladder(n_rows, n_features + 1), False)
    if n_features <= min(n_rows, _MAX_NARROW):
        return remembered(partial(NarrowSquares.of, block), block, tuple), Plan(
            Ladder((n_features,)), False
        )
    if objective.terms[0].ridge is not None:
        return LeastSquares.of(block), Plan(_open_ladder(n_rows, n_features), False)
    # A Lasso's support is no larger than its rank.
    largest = min(n_features, 8 * math.ceil((n_rows + 2) / 8))
    if n_rows > _SMALL_ROWS or n_rows * n_features > _SMALL_ENTRIES:
        return LeastSquares.of(block), Plan(Ladder.of(_SMALLEST_SET, largest, 2, _MAX_RUNGS), False)
    if on_host():
        n_rows, n_features = bucket(n_rows + 2, smallest=32), bucket(n_features, smallest=64)
        block, largest = block.padded(bucket(len(block.y), 4, 4), n_rows, n_features), n_rows
    return LeastSquares.of(block), Plan(Ladder((largest,)), True)


def _open_ladder(n_rows: int, n_columns: int) -> Ladder:
    """Sizes up to all the columns, with a rung at the end of the Gram form."""
    ladder = Ladder.of(_SMALLEST_SET, min(gram_limit(n_rows), n_columns), 3, _MAX_RUNGS - 1)
    return ladder if ladder.sizes[-1] == n_columns else Ladder((*ladder.sizes, n_columns))


def _first_state(tasks: UnitTasks, start: Array) -> _State:
    """The state at weights in the user's units."""
    point = divide(padded(start, tasks.scale.shape), tasks.scale * tasks.size)
    fitted = xp.zeros_like(tasks.target if isinstance(tasks, LeastSquares) else tasks.block.y)
    measures = xp.zeros_like(point[:, 0]), xp.zeros_like(point)
    return _State(point, fitted, measures, xp.ones(len(point), bool))


def _solve_block(
    tasks: UnitTasks, rates: Rates, state: _State, limits: Limits, plan: Plan
) -> tuple[_State, _Outcome]:
    """Solve one block's tasks from a state."""
    cost, ridge = (
        None if rate is None else padded(rate, (len(rate), tasks.scale.shape[1]))
        for rate in rates[:2]
    )
    solve = _solve_at_once if plan.is_small else _solve
    return solve(tasks, Rates(cost, ridge, rates.guard), state, limits, plan=plan)


def _read_off(
    block: Block,
    tasks: UnitTasks,
    state: _State,
    outcome: _Outcome,
    unpenalised: Array,
    limits: Limits,
) -> tuple[Array, ...]:
    """The weights of least norm and the level, in the user's units, and what `conclude` needs."""
    n_tasks, n_features = block.norm.shape
    violation, n_steps, suspect, separated = (values[:n_tasks] for values in outcome)
    point, unit = state.point[:n_tasks], (tasks.scale * tasks.size)[:n_tasks]
    shortest, drift, not_unique = least_norm(
        block, point[:, :n_features], unpenalised, suspect, limits.tol - violation
    )
    level = xp.zeros_like(violation) if tasks.is_exact else point[:, -1] * unit[:, -1]
    return shortest * unit[:, :n_features], level, violation + drift, n_steps, not_unique, separated


def _solve(
    tasks: UnitTasks, rates: Rates, state: _State, limits: Limits, plan: Plan
) -> tuple[_State, _Outcome]:
    prices = unit_prices(tasks, rates)
    point, n_steps = state.point, xp.zeros(len(state.point), "int32")
    if plan.is_small:
        assert isinstance(tasks, LeastSquares)
        cold = ~prices.free.any(axis=1) & (point == 0).all(axis=1) & (tasks.size[:, 0] > 0)
        along_path = partial(follow_path, tasks, prices.cost, limits.max_steps, None)
        point, n_steps = update_where(cold, along_path, (point, n_steps))
    point = _usable_start(tasks, prices, point, plan)

    stale, fitted = state.stale | (point != state.point).any(axis=1), state.fitted
    if possibly(stale):
        fitted = tasks.fitted(point) if possibly(point != 0) else xp.zeros_like(fitted)
    none = xp.zeros_like(stale)
    progress = Progress(point, fitted, n_steps, singular=none, separated=none)
    rounds = run_rounds(tasks, prices, progress, state.measures, stale, limits, plan.ladder)

    point, fitted, n_steps, singular, separated = rounds.progress
    suspect = (singular | (prices.free & (point == 0)).any(axis=1)) & ~separated
    outcome = _Outcome(rounds.violation, n_steps, suspect, separated)
    return _State(point, fitted, rounds.measures, none), outcome


_solve_at_once = kernel(_solve, static=("plan",))


def unit_prices(tasks: UnitTasks, rates: Rates) -> Prices:
    """The rates for unit columns and targets."""
    usable = tasks.scale > 0
    cost = xp.minimum(rates.cost * tasks.scale * divide(1, tasks.size), _MAX_COST)
    free, ridge = usable & (rates.cost == 0), None
    if rates.ridge is not None:
        free &= rates.ridge == 0
        ridge = xp.minimum(rates.ridge * tasks.scale * tasks.scale, _MAX_RIDGE)
    return Prices(xp.where(usable, cost, _MAX_COST), ridge, free, rates.guard)


def _usable_start(tasks: UnitTasks, prices: Prices, point: Array, plan: Plan) -> Array:
    """Drop from a warm start what would crowd the face or drown the residual in rounding."""
    if not possibly(point != 0):
        return point
    free, room = prices.free, tasks.max_rank
    if prices.ridge is not None:
        room = room + count(prices.ridge > 0, axis=1)
    crowded = count((point != 0) | free, axis=1) > room
    if plan.is_small:  # entries that stood in for a newly released column cost steps
        crowded |= (free & (point == 0)).any(axis=1)
    point = xp.where(crowded[:, None] & ~free, 0, point)
    sane = xp.abs(point).max(axis=1) < epsilon(point) ** -0.5
    return xp.where((sane & (count(point != 0, axis=1) <= room))[:, None], point, 0)
