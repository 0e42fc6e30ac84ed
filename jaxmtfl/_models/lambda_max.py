"""The top of a model's useful range of λ."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmtfl import losses
from jaxmtfl._arguments import one_of
from jaxmtfl._models.checking import make_limits, make_objective
from jaxmtfl._models.multistage import lasso
from jaxmtfl._numerics import divide
from jaxmtfl._programs.arrays import xp
from jaxmtfl._programs.compiling import driven
from jaxmtfl._programs.host import namespace
from jaxmtfl._solvers.problem import Objective, Point
from jaxmtfl._solvers.proximal.composite import Composite
from jaxmtfl._solvers.terms import Entries, RowLengths, RowMaxima, TaskLengths
from jaxmtfl._tasks.container import Tasks, require_tasks

_TERMS = {"l1": Entries, "l21": RowLengths, "l1inf": RowMaxima, "columns": TaskLengths}


def lambda_max(
    tasks: Tasks,
    *,
    penalty: Literal["l1", "l21", "l1inf", "columns"] = "l1",
    fit_intercept: bool = False,
    penalty_factor: ArrayLike | None = None,
    loss: Callable[[Array, Array], Array] = losses.squared,
) -> Array:
    """The smallest λ at which every penalised weight is 0.

    Args:
        tasks: From `make_tasks`.
        penalty: `"l1"` for `lasso`, the multi-stage models and `lam_entries` of `dirty`; `"l21"`
            for `l21`, `row_norm="l2"` and `lam_features` of `rmtfl`; `"columns"` for its
            `lam_tasks`; `"l1inf"` for `lam_features` of `dirty`.
        fit_intercept: As in the model.
        penalty_factor: As in the model.
        loss: As in the model.
    """
    require_tasks(tasks)
    one_of("penalty", penalty, _TERMS)
    options = {"fit_intercept": fit_intercept, "penalty_factor": penalty_factor, "loss": loss}
    objective = make_objective(tasks, [_TERMS[penalty](np.zeros((), tasks.dtype))], options)
    null_fit = None
    if penalty_factor is not None or objective.has_level:
        factor = objective.penalty_factor
        only_free = namespace(factor).where(factor == 0, 0, np.inf)
        fit = lasso(tasks, 0, fit_intercept=fit_intercept, penalty_factor=only_free, loss=loss)
        # An iterated fit is only as good as its tolerance, and no weight may slip in below it.
        margin = make_limits(tasks, {}).tol * (0 if objective.loss.is_quadratic else 4)
        null_fit = fit.weights, fit.intercept, margin
    return _dual_norm(tasks, objective, null_fit, whole=not objective.is_declared)


@driven
def _dual_norm(tasks: Tasks, objective: Objective, null_fit: tuple[Array, ...] | None) -> Array:
    """The penalty's dual norm of the gradient at the fit without penalised features."""
    prepared, (term,) = objective.prepare(tasks), objective.terms
    design, margin = prepared.design, 0
    point = Point((xp.zeros_like(design.norm),), xp.zeros_like(prepared.y_mean))
    if null_fit is not None:
        weights, intercept, margin = null_fit
        point = Point((weights.T,), intercept - prepared.intercept(weights.T))
    problem = Composite.of(prepared, objective, xp.zeros(tasks.n_tasks, bool), point)
    predictions = problem.constant(point.level) if null_fit is None else problem.forward(point)
    gradient = design.backward(problem.slope(predictions))
    norms = term.dual_norms(xp.where(design.norm > 0, gradient, 0))
    if term.scope == "rows":
        norms = divide(norms, xp.where(objective.excluded, 0, objective.penalty_factor))
    return norms.max() * (1 + margin)
