"""The fits of a small plain Lasso for many values of λ at once."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmtfl._models.checking import make_limits, make_objective
from jaxmtfl._programs.arrays import xp
from jaxmtfl._programs.compiling import hosting
from jaxmtfl._results.fit import Fit, History, Origin
from jaxmtfl._results.status import Status
from jaxmtfl._solvers.newton.lasso_path import along_path
from jaxmtfl._solvers.problem import status_code
from jaxmtfl._solvers.terms import Entries
from jaxmtfl._tasks.container import Tasks

_OPTIONS = {"fit_intercept", "penalty_factor", "tol", "max_steps", "loss"}


def lasso_path(tasks: Tasks, lams: Array, options: Mapping[str, Any]) -> Fit | None:
    """A batch of fits in NumPy, or `None` if the path cannot simply be followed.

    A member that is not well within the tolerance has the status `STALLED`.
    """
    if not options.keys() <= _OPTIONS or lams.min() == 0:
        return None
    objective = make_objective(tasks, [Entries(lams.min())], options)
    if not objective.loss.is_quadratic:
        return None
    with hosting():
        tasks, objective, limits = jax.tree.map(
            np.asarray, (tasks, objective, make_limits(tasks, options))
        )
        prepared = objective.prepare(tasks)
        if not prepared.valid or objective.unpenalised(0).any():
            return None
        followed = along_path(prepared.design, objective, lams / lams.min(), limits.max_steps)
        if followed is None:
            return None
        weights, optimality, n_steps = followed
        optimality = optimality.max(axis=0)
        status = status_code(Status.STALLED, ~(optimality <= limits.tol / 10))
        norms, ones = xp.abs(weights).sum(axis=0)[:, None], xp.ones(len(lams), xp.int32)
        factor = xp.tile(objective.penalty_factor, (len(lams), 1))
        return Fit(
            weights=weights.transpose(1, 2, 0),
            intercept=prepared.y_mean - (weights @ prepared.x_mean[..., None])[..., 0].T,
            status=status,
            optimality=optimality,
            n_steps=xp.where(lams == lams.min(), n_steps.max(), 0 * ones),
            history=History(
                n_stages=ones,
                theta=xp.full((len(lams), 1), xp.inf, tasks.dtype),
                row_norms=norms,
                released=xp.zeros(norms.shape, bool),
            ),
            _origin=Origin(factor, objective.fit_intercept, squared_loss=True, model="lasso"),
        )
