"""On the host, a penalty on rows at many values of λ, each begun where the last two point."""

from dataclasses import replace
from typing import Any

import jax

from jaxmtfl._programs.arrays import xp
from jaxmtfl._solvers.forecasts import extended, reaches
from jaxmtfl._solvers.preparing import Prepared
from jaxmtfl._solvers.problem import Limits, Objective, Point, Solution
from jaxmtfl._solvers.proximal.engine import solve_from


def follow(prepared: Prepared, objective: Objective, stops: Any, limits: Limits) -> Solution:
    """The batch of solutions at falling `stops` times λ, for an objective with one term."""
    (term,), shape = objective.terms, prepared.design.shape
    start = Point((xp.zeros(shape, stops.dtype),), xp.zeros(shape[0], stops.dtype))
    solutions: list[Solution] = []
    urges: list[Any] = []
    for stop, reach in zip(stops, reaches(stops), strict=True):
        forecast = None
        if reach and start.weights.any():
            start = _ahead(solutions[-2].point, solutions[-1].point, reach)
            forecast = xp.nan_to_num(
                extended(urges[-2], urges[-1], reach), nan=-xp.inf, neginf=-xp.inf
            )
        at_stop = replace(objective, terms=(replace(term, lam=stop * term.lam),))
        solution, priority = solve_from(prepared, at_stop, start, limits, forecast)
        solutions.append(solution)
        urges.append(xp.where(priority == xp.inf, 0, priority))
        start = solution.point
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *solutions)


def _ahead(before: Point, last: Point, reach: Any) -> Point:
    """The rows in use further along their line, or at 0 if they would pass it."""
    used = last.weights.any(axis=0).nonzero()[0]
    rows, weights = last.weights[:, used], xp.zeros_like(last.weights)
    ahead = extended(before.weights[:, used], rows, reach)
    weights[:, used] = ahead * ((ahead * rows).sum(axis=0) > 0)
    return Point((weights,), extended(before.level, last.level, reach))
