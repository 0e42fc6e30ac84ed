"""The minimum on one working set, by the method that suits it."""

from functools import partial
from typing import NamedTuple

import jax
from jax import Array

from jaxmtfl._programs.arrays import xp
from jaxmtfl._programs.buckets import padded
from jaxmtfl._programs.control import branch
from jaxmtfl._solvers.problem import Limits, Point
from jaxmtfl._solvers.proximal.accelerated import accelerate
from jaxmtfl._solvers.proximal.composite import Composite, on_rows
from jaxmtfl._solvers.proximal.row_scales import by_scales, has_scales
from jaxmtfl._solvers.proximal.semismooth import newton

_FIRST_ROUND_STEPS = 400
_PATIENCE = 3
_MAX_NEWTON_STEPS = 300  # in a round
_MAX_NEWTON_ROWS = 2048
_MAX_NEWTON_ENTRIES = 2**26  # in the tasks' factors


class Move(NamedTuple):
    """Where the steps so far have led."""

    point: Point
    previous: Point
    curvature: Array
    n_steps: Array


def minimise(problem: Composite, move: Move, limits: Limits, has_room: bool, idle: Array) -> Move:
    """Go on by the rows' scales where that can be done, and then as far as need be otherwise.

    Rounds that are `idle` show that rounding spoils the weights which the scales give.
    """
    if has_scales(problem) and problem.design.shape[1] <= _MAX_NEWTON_ROWS and idle < _PATIENCE:
        left = limits._replace(max_steps=limits.max_steps - move.n_steps)
        point, n_steps, arrived = by_scales(problem, move.point, left)
        move = Move(point, move.point, move.curvature, move.n_steps + n_steps)
        if arrived:
            return move
    return _by_gradient_steps(problem, move, limits, has_room)


def _by_gradient_steps(problem: Composite, before: Move, limits: Limits, has_room: bool) -> Move:
    """Gradient steps, for about as long as Newton's method would take; then that."""
    n_features, price = problem.design.shape[1], _price_of_newton(problem) if has_room else None
    design = problem.design.rounded()
    widen = partial(jax.tree.map, lambda array: padded(array, (len(array), design.shape[1])))
    problem = Composite(
        design, problem.loss, problem.costs._replace(rows=widen(problem.costs.rows))
    )
    start = before.point._replace(parts=widen(before.point.parts))

    # Rounds grow with the steps so far, so that their restarts lose little momentum.
    tol, left = limits.tol, limits.max_steps - before.n_steps
    budget = xp.minimum(xp.maximum(before.n_steps, max(price or 0, _FIRST_ROUND_STEPS)), left)
    point, curvature, n_steps = accelerate(problem, start, before.curvature, Limits(tol, budget))
    move = Move(point, start, curvature, before.n_steps + n_steps)

    def by_newton() -> Move:
        allowed = xp.minimum(left - n_steps, _MAX_NEWTON_STEPS)
        best, previous, n_more = newton(problem, point, Limits(tol, allowed))
        return Move(best, previous, curvature, before.n_steps + n_steps + n_more)

    if price is not None:
        move = branch((n_steps >= budget) & (n_steps < left), by_newton, partial(Move, *move))
    real = slice(n_features)
    return move._replace(point=on_rows(move.point, real), previous=on_rows(move.previous, real))


def _price_of_newton(problem: Composite) -> int | None:
    """About the gradient steps that a run of Newton's method costs, if it can run."""
    (n_tasks, n_features), blocks = problem.design.shape, problem.design.blocks
    n_rows = max(block.y.shape[1] for block in blocks)
    rank = min(n_rows, n_features)
    known = problem.loss.is_declared and all(term.is_declared for term in problem.costs.terms)
    if not known or n_features > _MAX_NEWTON_ROWS or n_tasks * rank**2 > _MAX_NEWTON_ENTRIES:
        return None
    # On a shared design a gradient step is a matrix product, and so several times cheaper.
    speed = min(n_tasks / sum(len(block.X) for block in blocks), 4)
    return round(speed * (2 * rank + n_features + n_features**2 / (6 * n_tasks * n_rows)))
