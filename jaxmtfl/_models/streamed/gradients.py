"""The gradient of the loss in all d rows, at many points in one pass."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxmtfl._backend.dispatch import using_numpy
from jaxmtfl._data.container import Tasks
from jaxmtfl._data.streamed.dense_subset import DesignTasks, blocks
from jaxmtfl._objective.datafits.base import Datafit
from jaxmtfl._solvers.contract import Objective

_MAX_ENTRIES = 2**24  # of the gradients that one pass makes

Residuals = list[np.ndarray]
"""For each design, the `(k, n)` derivatives of `l(W)` in the predictions."""


def residuals_at(
    blocks: Sequence[DesignTasks], datafit: Datafit, centred: bool, weights: Any, intercept: Any
) -> Residuals:
    """At `(d, m)` weights, or at 0 for `None`. `centred` residuals act as if X were centred."""
    n_tasks, found = sum(len(block.members) for block in blocks), []
    for design, members, rows in blocks:
        predicted = rows.offset + np.broadcast_to(intercept, n_tasks)[members, None]
        if weights is not None:
            predicted += design.multiply(weights.T if len(blocks) == 1 else weights.T[members])
        share: Any = rows.weight / rows.weight.sum(axis=1, keepdims=True)
        with using_numpy():
            targets = datafit.targets(rows.y, share, None, rows.event)  # type: ignore[arg-type]
            residual: Any = datafit.gradient(predicted, targets) / n_tasks
        found.append(
            residual - share * residual.sum(axis=1, keepdims=True) if centred else residual
        )
    return found


def gradients(blocks: Sequence[DesignTasks], points: Sequence[Residuals]) -> Iterator[np.ndarray]:
    """The `(m, d)` gradient at each point."""
    size = sum(len(block.members) for block in blocks) * blocks[0].design.matrix.shape[1]
    step = max(_MAX_ENTRIES // size, 1)
    for start in range(0, len(points), step):
        batch = points[start : start + step]
        per_design = [
            np.split(block.design.correlate(np.vstack(residuals)), len(batch))
            for block, residuals in zip(blocks, zip(*batch, strict=True), strict=True)
        ]
        for parts in zip(*per_design, strict=True):
            yield np.array([row for part in parts for row in part])


def gradient_at(tasks: Tasks, objective: Objective, weights: Any, intercept: Any) -> np.ndarray:
    """The `(m, d)` gradient at one point."""
    parts = blocks(tasks)
    residuals = residuals_at(parts, objective.datafit, objective.fit_intercept, weights, intercept)
    return next(gradients(parts, [residuals]))
