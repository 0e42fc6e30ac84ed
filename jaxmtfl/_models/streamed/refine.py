"""`refine` on the columns that could enter a support."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxmtfl._backend.dispatch import hosting
from jaxmtfl._data.container import Tasks
from jaxmtfl._data.streamed.dense_subset import gather
from jaxmtfl._models.streamed.gradients import gradients, residuals_at
from jaxmtfl._models.streamed.joint_fit import scatter
from jaxmtfl._models.streamed.screening import Screen, largest
from jaxmtfl._numerics import divide
from jaxmtfl._objective.datafits.squared import Squared
from jaxmtfl._results.fit import Fit

_N_ADDED, _N_REQUIRED = 256, 32  # of the columns that are most correlated with the residuals


def refine_streamed(solve: Callable[[Tasks, Fit, int], Fit], tasks: Tasks, fit: Fit) -> Fit:
    """Search among ever more columns, until the best candidates were all among them.

    `solve(tasks, fit, n_unseen)` is the search on dense tasks that lack `n_unseen` features.
    """
    screen, start = Screen(tasks), jax.device_get(fit)
    factor, centred = start._origin.penalty_factor, start._origin.fit_intercept
    spreads = np.sqrt(
        np.vstack([b.design.spreads(b.rows.weight, centred)[1] for b in screen.blocks])
    )
    spreads[:, np.isinf(factor)] = 0
    screen.include(
        np.flatnonzero(start.weights.any(axis=1) | (factor == 0) | (np.arange(len(factor)) == 0))
    )
    result = start
    while True:
        scores = _correlations(screen, result, spreads)
        if result is not start and np.isin(largest(scores, _N_REQUIRED), screen.columns).all():
            return result
        screen.include(largest(scores, _N_ADDED))
        columns = screen.columns
        origin = replace(start._origin, penalty_factor=factor[columns])
        narrow = replace(start, weights=start.weights[columns], _origin=origin)
        result = jax.device_get(solve(gather(tasks, columns), narrow, len(factor) - len(columns)))
        weights = scatter(result.weights, columns, len(factor))
        result = replace(result, weights=weights, _origin=start._origin)


def _correlations(screen: Screen, fit: Any, spreads: np.ndarray) -> Any:
    """`(d,)` each column's largest t statistic against a task's residuals, up to a factor."""
    residuals = residuals_at(
        screen.blocks, Squared(), fit._origin.fit_intercept, fit.weights, fit.intercept
    )
    noise = np.concatenate([np.linalg.norm(own, axis=1) for own in residuals])
    (gradient,) = gradients(screen.blocks, [residuals])
    with hosting():
        return divide(np.abs(gradient), spreads * noise[:, None]).max(axis=0)
