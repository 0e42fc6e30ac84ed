"""The top of a model's useful range of λ."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmtfl import losses
from jaxmtfl._arguments import one_of
from jaxmtfl._models.checking import make_limits, make_objective, parameter
from jaxmtfl._models.multistage import lasso
from jaxmtfl._models.streamed.gradients import gradient_at
from jaxmtfl._numerics import divide
from jaxmtfl._programs.arrays import xp
from jaxmtfl._programs.compiling import driven, hosting
from jaxmtfl._programs.host import namespace, to_device
from jaxmtfl._solvers.problem import Objective, Point
from jaxmtfl._solvers.proximal.composite import Composite
from jaxmtfl._solvers.terms import Entries, RowLengths, RowMaxima, TaskLengths
from jaxmtfl._tasks.container import Tasks, is_streamed, require_tasks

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
    objective = make_objective(tasks, [_TERMS[penalty](parameter("lam", 0, tasks))], options)
    null_fit = None
    if penalty_factor is not None or objective.has_level:
        factor = objective.penalty_factor
        only_free = namespace(factor).where(factor == 0, 0, np.inf)
        fit = lasso(tasks, 0, fit_intercept=fit_intercept, penalty_factor=only_free, loss=loss)
        # An iterated fit is only as good as its tolerance, and no weight may slip in below it.
        margin = make_limits(tasks, {}).tol * (0 if objective.loss.is_quadratic else 4)
        null_fit = fit.weights, fit.intercept, margin
    if is_streamed(tasks):
        return _streamed_dual_norm(tasks, objective, null_fit)
    return _dual_norm(tasks, objective, null_fit, whole=not objective.is_declared)


@driven
def _dual_norm(tasks: Tasks, objective: Objective, null_fit: tuple[Array, ...] | None) -> Array:
    """The penalty's dual norm of the gradient at the fit without penalised features."""
    prepared = objective.prepare(tasks)
    design, margin = prepared.design, xp.zeros((), tasks.dtype)
    point = Point((xp.zeros_like(design.norm),), xp.zeros_like(prepared.y_mean))
    if null_fit is not None:
        weights, intercept, margin = null_fit
        point = Point((weights.T,), intercept - prepared.intercept(weights.T))
    problem = Composite.of(prepared, objective, xp.zeros(tasks.n_tasks, bool), point)
    predictions = problem.constant(point.level) if null_fit is None else problem.forward(point)
    gradient = design.backward(problem.slope(predictions))
    return _least_strength(objective, xp.where(design.norm > 0, gradient, 0)) * (1 + margin)


def _streamed_dual_norm(tasks: Tasks, objective: Objective, null_fit: Any) -> Array:
    weights, intercept, margin = jax.device_get(null_fit) or (None, 0, 0)
    objective = jax.device_get(objective)
    gradient = gradient_at(tasks, objective, weights, intercept)
    gradient[:, np.isinf(objective.penalty_factor)] = 0
    # The solvers take their sums in another order, and in the dtype of the tasks.
    margin += 4 * np.finfo(tasks.dtype).eps
    with hosting():
        strength = _least_strength(objective, gradient) * (1 + margin)
    return to_device(strength.astype(tasks.dtype))


def _least_strength(objective: Objective, gradient: Any) -> Array:
    (term,) = objective.terms
    norms = term.dual_norms(gradient)
    if term.scope == "rows":
        norms = divide(norms, xp.where(objective.excluded, 0, objective.penalty_factor))
    return norms.max()
