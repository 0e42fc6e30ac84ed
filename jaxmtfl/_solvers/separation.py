"""Finding the tasks whose logistic loss falls for ever along unpenalised weights."""

import jax.numpy as jnp
from jax import Array

from jaxmtfl._solvers.composite import PenalisedLoss
from jaxmtfl._solvers.problem import Point

_NEGLIGIBLE_MARGIN = 1e-4  # of the largest


def separated_tasks(problem: PenalisedLoss, point: Point, previous: Point) -> Array:
    """`(m,)` whether the point, or the way it came, proves that a task has no optimum.

    The point shows complete separation early. Its latest movement also shows the case in which
    only some samples separate, once the other weights have settled.
    """
    moved = tuple(map(jnp.subtract, point.parts, previous.parts))
    return _is_escape(problem, point.parts, point.level + problem.design.y_mean) | _is_escape(
        problem, moved, point.level - previous.level
    )


def _is_escape(problem: PenalisedLoss, parts: tuple[Array, ...], level: Array) -> Array:
    """Whether this direction's unpenalised part helps some samples and harms none."""
    design = problem.design
    free = [jnp.where(problem.objective.unpenalised(i)[None], p, 0) for i, p in enumerate(parts)]
    changes = problem.forward(Point(tuple(free), level))
    y_means = design.packing.split(design.y_mean[:, None])
    verdicts = []
    for block, change, y_mean in zip(design.blocks, changes, y_means, strict=True):
        label = block.y + y_mean
        # A label between 0 and 1 is harmed by any lasting change.
        margin = jnp.where(label > 0.999, change, jnp.where(label < 0.001, -change, -abs(change)))
        margin = jnp.where(block.weight > 0, margin, 0)
        best = margin.max(axis=-1)
        verdicts.append((best > 0) & (margin.min(axis=-1) >= -_NEGLIGIBLE_MARGIN * best))
    return design.packing.join(verdicts)
