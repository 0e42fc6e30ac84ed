"""The gradient of the loss in all d rows, at many points in one pass."""

from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np

from jaxmtfl._losses import Loss
from jaxmtfl._programs.arrays import driving
from jaxmtfl._solvers.problem import Objective
from jaxmtfl._tasks.container import Tasks
from jaxmtfl._tasks.streamed.gathering import Block, blocks

_MAX_ENTRIES = 2**24  # of the gradients that one pass makes

Slopes = list[np.ndarray]
"""For each design, the `(k, n)` derivatives of `l(W)` in the predictions."""


def slopes_at(
    blocks: Sequence[Block], loss: Loss, centred: bool, weights: Any, intercept: Any
) -> Slopes:
    """At `(d, m)` weights, or at 0 for `None`. `centred` slopes act as if X were centred."""
    n_tasks, found = sum(len(block.members) for block in blocks), []
    for design, members, rows in blocks:
        predicted = rows.offset + np.broadcast_to(intercept, n_tasks)[members, None]
        if weights is not None:
            predicted += design.multiply(weights.T if len(blocks) == 1 else weights.T[members])
        with driving(from_host=loss.is_declared):
            slope: Any = loss.slope(predicted, cast(Any, rows.y))
        share = rows.weight / rows.weight.sum(axis=1, keepdims=True)
        slope = share * np.where(share > 0, slope, 0) / n_tasks
        found.append(slope - share * slope.sum(axis=1, keepdims=True) if centred else slope)
    return found


def gradients(blocks: Sequence[Block], points: Sequence[Slopes]) -> Iterator[np.ndarray]:
    """The `(m, d)` gradient at each point."""
    size = sum(len(block.members) for block in blocks) * blocks[0].design.matrix.values.shape[1]
    step = max(_MAX_ENTRIES // size, 1)
    for start in range(0, len(points), step):
        batch = points[start : start + step]
        per_design = [
            np.split(block.design.correlate(np.vstack(slopes)), len(batch))
            for block, slopes in zip(blocks, zip(*batch, strict=True), strict=True)
        ]
        for parts in zip(*per_design, strict=True):
            yield np.array([row for part in parts for row in part])


def gradient_at(tasks: Tasks, objective: Objective, weights: Any, intercept: Any) -> np.ndarray:
    """The `(m, d)` gradient at one point."""
    parts = blocks(tasks)
    slopes = slopes_at(parts, objective.loss, objective.fit_intercept, weights, intercept)
    return next(gradients(parts, [slopes]))
