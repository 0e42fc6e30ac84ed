"""On the host, the fits of a convex model for many values of λ at once."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmtfl._models.calls import Model
from jaxmtfl._models.checking import make_limits, make_objective
from jaxmtfl._models.convex import l21
from jaxmtfl._models.multistage import lasso, lasso_terms
from jaxmtfl._programs.arrays import xp
from jaxmtfl._programs.compiling import hosting
from jaxmtfl._results.fit import Fit, History, Origin
from jaxmtfl._results.status import Status
from jaxmtfl._solvers.newton import path as newton
from jaxmtfl._solvers.preparing import Prepared
from jaxmtfl._solvers.problem import Objective, Solution
from jaxmtfl._solvers.proximal import path as proximal
from jaxmtfl._tasks.container import Tasks, is_streamed
from jaxmtfl.penalties import row_norms

_OPTIONS = {"fit_intercept", "penalty_factor", "tol", "max_steps", "loss"}


def follow(model: Model, tasks: Tasks, lams: Array, options: Mapping[str, Any]) -> Fit | None:
    """The fits at falling `lams` in NumPy, or `None` if the path cannot simply be followed.

    A member that needs a fit of its own has the status `STALLED`.
    """
    known = _OPTIONS | {"ridge", "row_norm"} if model is lasso else _OPTIONS
    if model not in (lasso, l21) or not options.keys() <= known:
        return None
    if is_streamed(tasks) or lams[-1] == 0:
        return None
    options = {**options, "row_norm": "l2"} if model is l21 else options
    objective = make_objective(tasks, lasso_terms(tasks, lams[-1], options), options)
    if not objective.is_declared:
        return None
    with hosting():
        tasks, objective, limits = jax.tree.map(
            np.asarray, (tasks, objective, make_limits(tasks, options))
        )
        prepared = objective.prepare(tasks)
        if not prepared.valid or objective.unpenalised(0).any():
            return None
        engine = newton if objective.splits_by_task else proximal
        found = engine.follow(prepared, objective, lams / lams[-1], limits)
        return None if found is None else _fits(model.__name__, prepared, objective, found)


def _fits(model: str, prepared: Prepared, objective: Objective, found: Solution) -> Fit:
    weights, n_fits = found.point.weights, len(found.status)
    norms = row_norms(weights.mT, objective.terms[0].row_norm)[:, None]
    intercept = prepared.intercept(weights, found.point.level)
    is_finite = xp.isfinite(norms.sum(axis=(1, 2)) + intercept.sum(axis=1))
    factor = xp.tile(objective.penalty_factor, (n_fits, 1))
    return Fit(
        weights=weights.mT,
        intercept=intercept,
        status=xp.where(is_finite, found.status, np.int32(Status.STALLED)),
        optimality=found.optimality,
        n_steps=found.n_steps,
        history=History(
            n_stages=xp.ones(n_fits, xp.int32),
            theta=xp.full((n_fits, 1), xp.inf, weights.dtype),
            row_norms=norms,
            released=xp.zeros(norms.shape, bool),
        ),
        _origin=Origin(factor, objective.fit_intercept, objective.loss.is_quadratic, model=model),
    )
