"""All stages of a small Lasso as one program, as the host's own steps would outweigh the work.

The program has round shapes and leaves out what only degenerate problems need. If it meets one,
it fails, and the host starts again.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxmtfl._models.rules import BuiltInRule
from jaxmtfl._programs.arrays import on_host, xp
from jaxmtfl._programs.buckets import padded
from jaxmtfl._programs.compiling import program
from jaxmtfl._programs.host import to_device
from jaxmtfl._programs.remembering import remembered
from jaxmtfl._results.status import FIRST_FAILURE
from jaxmtfl._solvers.design import Design
from jaxmtfl._solvers.newton.small import SmallTasks, is_small_lasso, rounded_small, small_engine
from jaxmtfl._solvers.preparing import Prepared
from jaxmtfl._solvers.problem import Limits, Objective, Point
from jaxmtfl._stages import Stages, Staging, run_stages

_USUAL_STAGES = 10
_MAX_ENTRIES = 2**23  # the program holds each task's own unit columns


def run_if_small(
    prepared: Prepared,
    objective: Objective,
    rule: Any,
    start: Point,
    limits: Limits,
    staging: Staging,
) -> Stages | None:
    """What `run_stages` gives, or `None` if the problem is not one for this program."""
    (block, *others), (n_tasks, n_features) = prepared.design.blocks, prepared.design.shape
    rule = rule or BuiltInRule(np.asarray(np.inf, block.y.dtype))
    suits = is_small_lasso(block, objective) and isinstance(rule, BuiltInRule) and not others
    has_room = n_tasks * block.X[0].size <= _MAX_ENTRIES
    if not (on_host() and suits and has_room and prepared.valid):
        return None
    prepared, tasks = remembered(
        partial(_rounded, prepared), (block, prepared.x_mean), lambda: "rounded"
    )
    shape = prepared.x_mean.shape
    objective = replace(
        objective,
        penalty_factor=padded(objective.penalty_factor, shape[1:], fill=np.inf),
        released=padded(objective.released, shape[1:]),
        fit_intercept=False,  # the design is centred already
    )
    solution, released, history = _run(
        prepared,
        tasks,
        objective,
        rule.among(np.arange(shape[1]) < n_features),
        Point((padded(start.weights, shape),), start.level),
        limits,
        np.int32(staging.max_stages),
        staging=staging._replace(max_stages=max(staging.max_stages, _USUAL_STAGES)),
    )
    if np.asarray(solution.status) >= FIRST_FAILURE:
        return None

    def cropped(rows: Any) -> Any:
        index = [slice(staging.max_stages)][: rows.ndim]
        index += [slice(n_features)] * (rows.ndim > 1 and rows is not history.intercept)
        part = np.asarray(rows)[*index]
        return rows if part.shape == rows.shape else part

    weights = xp.asarray(solution.point.weights)[:, :n_features]
    return Stages(
        solution._replace(point=Point((weights,), xp.zeros(n_tasks, weights.dtype))),
        xp.asarray(released)[:n_features],
        jax.tree.map(cropped, history),
    )


def _rounded(prepared: Prepared) -> tuple[Prepared, SmallTasks]:
    """What the program reads of the tasks. As JAX arrays they cross over only once."""
    block = rounded_small(prepared.design.blocks[0])
    x_mean, no_design = padded(prepared.x_mean, block.norm.shape), Design((), ())
    return to_device((prepared._replace(design=no_design, x_mean=x_mean), SmallTasks.of(block)))


@partial(program, static=("staging",))
def _run(
    prepared: Prepared,
    tasks: SmallTasks,
    objective: Objective,
    rule: BuiltInRule,
    start: Point,
    limits: Limits,
    max_stages: Any,
    staging: Staging,
) -> Stages:
    engine = small_engine(tasks, objective, start, limits)
    return run_stages(prepared, objective, rule, start, limits, staging, engine, max_stages)
