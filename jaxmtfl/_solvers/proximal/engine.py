"""Rounds on the rows that matter, until the optimality conditions hold for all."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxmtfl._losses import escapes
from jaxmtfl._numerics import count, divide, minus, select
from jaxmtfl._programs.arrays import indices_of_largest, possibly, put, where_true, xp
from jaxmtfl._programs.control import Ladder, loop
from jaxmtfl._solvers.least_norm import least_norm
from jaxmtfl._solvers.preparing import Prepared
from jaxmtfl._solvers.problem import Engine, Limits, Objective, Point, Solution, conclude
from jaxmtfl._solvers.proximal.composite import Composite, on_rows
from jaxmtfl._solvers.proximal.minimising import Move, minimise
from jaxmtfl._solvers.proximal.row_scales import has_scales

_SMALLEST_SET = 128
_MAX_RUNGS = 3
_PATIENCE = 20  # idle rounds before rounding is blamed


class _Rounds(NamedTuple):
    point: Point
    priority: Array  # (d,), infinite for the rows in use, else their violation
    optimality: Array
    curvature: Array
    separated: Array
    n_steps: Array
    idle: Array  # rounds that ended at once, and yet left the optimality as it was


def proximal_engine(
    prepared: Prepared, objective: Objective, start: Point, limits: Limits
) -> Engine:
    """The engine for any smooth convex loss and any terms."""

    def solve(objective: Objective, start: Point) -> tuple[Solution, Point]:
        solution, _ = solve_from(prepared, objective, start, limits)
        return solution, solution.point

    return Engine(start, solve)


def solve_from(
    prepared: Prepared, objective: Objective, start: Point, limits: Limits, forecast: Any = None
) -> tuple[Solution, Array]:
    """The solution, and each row's priority there. A `forecast` of those picks the first rows."""
    none_separated = xp.zeros(start.level.shape, bool)
    first = Composite.of(prepared, objective, none_separated, start)

    def problem_at(point: Point, separated: Array) -> Composite:
        if objective.loss.of_residual:  # neither its scales nor its ridges can change
            return first
        return Composite.of(prepared, objective, separated, point)

    def assess(point: Point, curvature: Array, separated: Array, n_steps: Array) -> _Rounds:
        priority, optimality = _assess(problem_at(point, separated), point)
        return _Rounds(point, priority, optimality, curvature, separated, n_steps, xp.int32(0))

    def next_round(rounds: _Rounds) -> _Rounds:
        problem, separated = problem_at(rounds.point, rounds.separated), rounds.separated
        move = _improve(problem, rounds, limits)
        if objective.loss.classifies:
            separated = separated | _separated(problem, objective, move)
        new = assess(move.point, move.curvature, separated, move.n_steps)
        is_idle = (move.n_steps - rounds.n_steps < _PATIENCE) & (
            new.optimality > 0.9 * rounds.optimality
        )
        return new._replace(idle=rounds.idle + is_idle.astype(np.int32))

    def unfinished(rounds: _Rounds) -> Array:
        can_go_on = (rounds.n_steps < limits.max_steps) & xp.isfinite(rounds.curvature)
        return (rounds.optimality > limits.tol) & can_go_on & (rounds.idle < _PATIENCE)

    start = _usable_start(first, start, objective.has_level)
    one, zero = xp.ones_like(limits.tol), xp.int32(0)
    if forecast is None:
        rounds = assess(start, one, none_separated, zero)
    else:
        priority = xp.where(_in_use(start), xp.inf, forecast)
        rounds = _Rounds(start, priority, one * xp.inf, one, none_separated, zero, zero)
    rounds = loop(unfinished, next_round, rounds)
    problem = problem_at(rounds.point, rounds.separated)
    point, optimality, not_unique = _shorten(problem, objective, rounds, limits.tol)
    facts = optimality, rounds.n_steps, not_unique, rounds.separated
    return conclude(point, *facts, limits), rounds.priority


def _usable_start(problem: Composite, start: Point, has_level: bool) -> Point:
    """The warm start on the usable entries, unless no weights at all do better."""
    null = Point(tuple(map(xp.zeros_like, start.parts)), problem.null_level(has_level))
    pairs = zip(problem.costs.rows, start.parts, strict=True)
    parts = tuple(xp.where(rows.usable, part, 0) for rows, part in pairs)
    warm = Point(parts, start.level if has_level else null.level)
    at_null = problem.task_losses(problem.constant(null.level)).sum()
    at_warm = problem.task_losses(_predictions(problem, warm)).sum()
    return select(at_warm < at_null, warm, null)


def _by_rows(problem: Composite) -> bool:
    """Whether every penalty acts on one feature at a time, so that features can be left out."""
    return all(term.scope == "rows" for term in problem.costs.terms)


def _in_use(point: Point) -> Array:
    return xp.stack([(part != 0).any(axis=0) for part in point.parts]).any(axis=0)


def _predictions(problem: Composite, point: Point) -> list[Array]:
    """`problem.forward`, for which the host reads only the columns in use if they are few."""
    rows = where_true(_in_use(point))
    if isinstance(rows, slice) or 8 * len(rows) > problem.design.shape[1]:
        return problem.forward(point)
    rows = rows if len(rows) else xp.arange(1)
    return replace(problem, design=problem.design.restricted(rows)).forward(on_rows(point, rows))


def _assess(problem: Composite, point: Point) -> tuple[Array, Array]:
    """Each row's priority, and the optimality."""
    costs, gradient = problem.costs, problem.backward(problem.slope(_predictions(problem, point)))
    priority = xp.full(problem.design.shape[1], xp.inf, point.level.dtype)
    if _by_rows(problem):
        urges = [
            xp.where(
                rows.usable.any(axis=0),
                (term.dual_norms(part) - rows.strength[0]) / rows.unit[0],
                -xp.inf,
            )
            for term, rows, part in zip(costs.terms, costs.rows, gradient.parts, strict=True)
        ]
        priority = xp.where(_in_use(point), xp.inf, xp.stack(urges).max(axis=0))
    rows = where_true(~(priority <= 0))
    return priority, on_rows(costs, rows).violation(on_rows(point, rows), on_rows(gradient, rows))


def _improve(problem: Composite, rounds: _Rounds, limits: Limits) -> Move:
    """One round, on a working set that leaves the nonzero rows room to grow."""
    n_features, priority = problem.design.shape[1], rounds.priority
    data_size = sum(block.X.size for block in problem.design.blocks)

    aim = limits.tol / (2 + rounds.idle).astype(limits.tol.dtype)

    def go_on(problem: Composite, start: Point, tol: Array, has_room: bool) -> Move:
        so_far = Move(start, start, rounds.curvature, rounds.n_steps)
        return minimise(problem, so_far, limits._replace(tol=tol), has_room, rounds.idle)

    def on(size: int) -> Move:
        if size == n_features:
            return go_on(problem, rounds.point, aim, True)
        rows = indices_of_largest(priority, size)
        # There is no use in solving far past the violations that were left outside.
        outside = xp.minimum(priority[rows].min(), rounds.optimality)
        part = Composite(
            problem.design.restricted(rows), problem.loss, on_rows(problem.costs, rows)
        )
        has_room = size**2 <= max(data_size, 2**17)  # for Newton's system over the rows
        tol = xp.maximum(aim, 0.3 * outside)
        move = go_on(part, on_rows(rounds.point, rows), tol, has_room)

        def spread(point: Point) -> Point:
            pairs = zip(rounds.point.parts, point.parts, strict=True)
            return point._replace(parts=tuple(put(a, (slice(None), rows), b) for a, b in pairs))

        point = spread(move.point)
        previous = spread(move.previous) if problem.loss.classifies else point
        return move._replace(point=point, previous=previous)

    if not _by_rows(problem):
        return on(n_features)
    n_used, n_waiting = count(priority == xp.inf), count((priority > 0) & (priority < xp.inf))
    wanted = n_used + 16 + xp.minimum(n_waiting, 32 + n_used // 4)
    if has_scales(problem):  # whose steps are few, so that each round should count
        wanted = n_used + 16 + min(n_waiting, 96 + 3 * n_used // 2)
    return Ladder.of(_SMALLEST_SET, n_features, 3, _MAX_RUNGS).climb(wanted, on)


def _separated(problem: Composite, objective: Objective, move: Move) -> Array:
    """`(m,)` whether the point, or the way that it came, proves that a task has no optimum."""
    verdict = xp.zeros(move.point.level.shape, bool)
    for direction in (move.point, minus(move.point, move.previous)):
        parts = enumerate(direction.parts)
        free = tuple(xp.where(objective.unpenalised(i)[None], part, 0) for i, part in parts)
        changes = _predictions(problem, Point(free, direction.level))
        pairs = zip(changes, problem.design.blocks, strict=True)
        verdict |= problem.design.join([escapes(c, block.y, block.weight) for c, block in pairs])
    return verdict


def _shorten(
    problem: Composite, objective: Objective, rounds: _Rounds, tol: Array
) -> tuple[Point, Array, Array]:
    """Give each part's unpenalised weights the least norm."""
    design, parts = problem.design, list(rounds.point.parts)
    optimality, not_unique = rounds.optimality, xp.array(False)
    slack = xp.broadcast_to((tol - optimality) / len(parts), rounds.separated.shape)
    for index, term in enumerate(objective.terms):
        free = objective.unpenalised(index)
        if term.scope == "common" or not possibly(free):
            continue
        to_unit = design.norm / problem.costs.target_size
        scaled = parts[index] * to_unit
        inputs = zip(design.blocks, design.split((scaled, ~rounds.separated, slack)), strict=True)
        shortest, drift, dependent = design.join(
            [least_norm(block, x, free, suspect, room) for block, (x, suspect, room) in inputs]
        )
        parts[index] = xp.where(shortest == scaled, parts[index], divide(shortest, to_unit))
        optimality, not_unique = optimality + drift.max(), not_unique | dependent.any()
    return rounds.point._replace(parts=tuple(parts)), optimality, not_unique
