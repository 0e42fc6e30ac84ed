"""The general engine: rounds of proximal gradient, on the rows that matter where they are few."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmtfl._numerics import count, divide
from jaxmtfl._programs.arrays import indices_of_largest
from jaxmtfl._programs.batching import each
from jaxmtfl._results.status import Status
from jaxmtfl._solvers.composite import PenalisedLoss, take_rows
from jaxmtfl._solvers.design import Block, Design
from jaxmtfl._solvers.least_norm import least_norm
from jaxmtfl._solvers.problem import Limits, Objective, Point, Solution, failure_code, status_code
from jaxmtfl._solvers.proximal_gradient import gradient_mapping, minimize
from jaxmtfl._solvers.separation import separated_tasks

_SMALLEST_CAPACITY = 128
_MAX_CAPACITIES = 3  # each is compiled by itself
_FIRST_ROUND_STEPS = 200


class _Rounds(NamedTuple):
    point: Point
    mapping: Point
    optimality: Array
    curvature: Array
    separated: Array
    n_steps: Array


def solve_composite(design: Design, limits: Limits, objective: Objective, start: Point) -> Solution:
    """Minimise any smooth convex loss plus the objective's penalties."""
    none_separated = jnp.zeros(start.level.shape, bool)
    problem = PenalisedLoss.of(design, objective, none_separated)

    def assess(point: Point, curvature: Array, separated: Array, n_steps: Array) -> _Rounds:
        mapping = gradient_mapping(replace(problem, separated=separated), point)
        return _Rounds(point, mapping, problem.size(mapping), curvature, separated, n_steps)

    def next_round(rounds: _Rounds) -> _Rounds:
        # Rounds grow with the steps so far, so their restarts lose little momentum.
        budget = jnp.maximum(rounds.n_steps, _FIRST_ROUND_STEPS)
        budget = jnp.minimum(budget, limits.max_steps - rounds.n_steps)
        guarded = replace(problem, separated=rounds.separated)
        point, curvature, n_steps = _improve(guarded, rounds, Limits(limits.tol / 2, budget))
        separated = rounds.separated
        if objective.is_logistic:
            separated |= separated_tasks(problem, point, rounds.point)
        return assess(point, curvature, separated, rounds.n_steps + n_steps)

    def unfinished(rounds: _Rounds) -> Array:
        can_go_on = (rounds.n_steps < limits.max_steps) & jnp.isfinite(rounds.curvature)
        return (rounds.optimality > limits.tol) & can_go_on

    start = _usable_start(problem, start)
    rounds = assess(start, jnp.ones_like(limits.tol), none_separated, jnp.int32(0))
    rounds = jax.lax.while_loop(unfinished, next_round, rounds)

    point, optimality, not_unique = _shorten(problem, rounds, limits.tol)
    codes = [
        failure_code(optimality, rounds.n_steps, limits),
        status_code(Status.NOT_UNIQUE, not_unique),
        status_code(Status.SEPARABLE, rounds.separated.any()),
    ]
    status = jnp.stack(codes).max()
    return Solution(point, point, optimality, rounds.n_steps, status, rounds.separated)


def _usable_start(problem: PenalisedLoss, start: Point) -> Point:
    """The warm start on the usable entries; no weights if those already solve the problem."""
    null = Point(tuple(map(jnp.zeros_like, start.parts)), problem.null_level())
    parts = tuple(jnp.where(u, p, 0) for u, p in zip(problem.usable, start.parts, strict=True))
    warm = Point(parts, jnp.where(problem.has_level, start.level, 0))
    null_loss, warm_loss = (problem.task_losses(problem.forward(p)).sum() for p in (null, warm))
    return jax.tree.map(partial(jnp.where, warm_loss < null_loss), warm, null)


def _capacities(n_features: int) -> list[int]:
    """Working-set sizes, each at most a third of the next and of all the features."""
    n_sizes = min(int(math.log(max(n_features / _SMALLEST_CAPACITY, 1), 3)), _MAX_CAPACITIES)
    return [round(size) for size in np.geomspace(_SMALLEST_CAPACITY, n_features, n_sizes + 1)[:-1]]


def _improve(problem: PenalisedLoss, rounds: _Rounds, limits: Limits) -> tuple[Point, Array, Array]:
    """One round, on the smallest working set that leaves the nonzero rows room to grow."""

    def on_all_rows() -> tuple[Point, Array, Array]:
        return minimize(problem, rounds.point, rounds.curvature, *limits)

    sizes = _capacities(len(problem.objective.released))
    if not sizes or [term.scope for term in problem.objective.terms] != ["rows"]:
        return on_all_rows()

    (weights,), (mapping,), (unit,) = rounds.point.parts, rounds.mapping.parts, problem.unit.parts
    active = (weights != 0).any(axis=0)
    urge = jnp.abs(divide(mapping, unit)).max(axis=0)

    def on_rows(capacity: int) -> tuple[Point, Array, Array]:
        rows = indices_of_largest(jnp.where(active, jnp.inf, urge), capacity)
        # There is no use in solving far past the violations that were left outside.
        tol = jnp.maximum(limits.tol, 0.3 * urge[rows[-1]])
        start = take_rows(rounds.point, rows)
        point, *rest = minimize(
            problem.restricted(rows), start, rounds.curvature, tol, limits.max_steps
        )
        return point._replace(parts=(weights.at[:, rows].set(point.parts[0]),)), *rest

    n_active = count(active)
    n_wanted = n_active + jnp.clip(count(~active & (urge > 0)), 1, 32 + n_active // 2)
    rung = count(n_wanted > np.array(sizes, np.int32))
    return jax.lax.switch(rung, [*(partial(on_rows, size) for size in sizes), on_all_rows])


def _shorten(problem: PenalisedLoss, rounds: _Rounds, tol: Array) -> tuple[Point, Array, Array]:
    """Give each part's unpenalised weights the least norm."""
    design, objective = problem.design, problem.objective
    split, join = design.packing.split, design.packing.join
    scale = problem.slope_scale() / 2
    to_unit = design.norm / jnp.where(scale > 0, scale, 1)
    parts, optimality, not_unique = list(rounds.point.parts), rounds.optimality, jnp.array(False)
    for index, term in enumerate(objective.terms):
        if term.scope == "common":
            continue
        free = objective.unpenalised(index)

        def of_design(block: Block, point: Array, suspect: Array, free: Array = free) -> tuple:
            slack = jnp.broadcast_to(tol - rounds.optimality, suspect.shape)
            return least_norm(block, point, free, suspect, slack / len(parts))

        scaled = parts[index] * to_unit
        inputs = zip(
            design.blocks, split(scaled), split(free.any() & ~rounds.separated), strict=True
        )
        shortest, drift, dependent = join([each(of_design, *block) for block in inputs])
        parts[index] = jnp.where(shortest == scaled, parts[index], divide(shortest, to_unit))
        optimality += drift.max()
        not_unique |= dependent.any()
    return rounds.point._replace(parts=tuple(parts)), optimality, not_unique
