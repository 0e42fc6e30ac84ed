"""The top of a model's useful range of λ."""

from collections.abc import Callable
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmtfl import losses
from jaxmtfl._arguments import one_of
from jaxmtfl._models.fitting import make_objective
from jaxmtfl._models.multistage import lasso
from jaxmtfl._numerics import divide, highest_precision
from jaxmtfl._solvers.composite import PenalisedLoss
from jaxmtfl._solvers.problem import Objective, Point
from jaxmtfl._tasks.container import Tasks, require_tasks
from jaxmtfl.penalties import row_norms

_DUAL_NORMS = {"l1": "max", "l21": "l2", "l1inf": "l1", "columns": "l2"}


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
    one_of("penalty", penalty, _DUAL_NORMS)
    options = {"fit_intercept": fit_intercept, "penalty_factor": penalty_factor, "loss": loss}
    objective = make_objective(tasks, [], options)
    null_fit = None
    if penalty_factor is not None or (fit_intercept and not objective.is_squared):
        only_free = jnp.where(objective.penalty_factor == 0, 0, jnp.inf)
        fit = lasso(tasks, 0, fit_intercept=fit_intercept, penalty_factor=only_free, loss=loss)
        null_fit = fit.weights.T, fit.intercept
    return _dual_norm(tasks, objective, null_fit, penalty)


@partial(jax.jit, static_argnames="penalty")
@highest_precision
def _dual_norm(
    tasks: Tasks, objective: Objective, null_fit: tuple[Array, Array] | None, penalty: str
) -> Array:
    """The penalty's dual norm of the gradient at the fit without penalised features."""
    design = objective.design(tasks)
    point = Point((jnp.zeros_like(design.norm),), jnp.zeros_like(design.y_mean))
    if null_fit is not None:
        point = point._replace(parts=(null_fit[0],))
        point = point._replace(level=null_fit[1] - point.intercept(design))
    problem = PenalisedLoss.of(design, objective, jnp.zeros(tasks.n_tasks, bool))
    slope = problem.slope(problem.forward(point))
    gradient = jnp.where(design.norm > 0, problem.design.backward(slope), 0)
    # Dividing by the largest entry keeps the squares in range.
    largest = jnp.abs(gradient).max()
    gradient = divide(gradient, largest)
    if penalty == "columns":
        return largest * row_norms(gradient, "l2").max()
    factor = jnp.where(objective.excluded, 0, objective.penalty_factor)
    return largest * divide(row_norms(gradient.T, _DUAL_NORMS[penalty]), factor).max()
