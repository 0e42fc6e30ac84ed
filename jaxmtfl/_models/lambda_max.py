"""The top of a model's useful range of λ."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmtfl import losses
from jaxmtfl._arguments import one_of
from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.dispatch import dispatched, for_caller, hosting, is_eager, library_for
from jaxmtfl._models.checking import make_limits, make_objective, parameter
from jaxmtfl._models.fitting import fit_model
from jaxmtfl._models.multistage import lasso
from jaxmtfl._models.streamed.gradients import gradient_at
from jaxmtfl._numerics import divide
from jaxmtfl._penalties.base import Penalty
from jaxmtfl._penalties.l1 import L1
from jaxmtfl._penalties.l1inf import L1Inf
from jaxmtfl._penalties.l21 import L21, TaskL21
from jaxmtfl._results.covariates import column_weights
from jaxmtfl._results.failures import counting_failures
from jaxmtfl._solvers.preparing import prepare
from jaxmtfl._solvers.problem import Objective
from jaxmtfl._tasks.container import Tasks, is_streamed, require_tasks

_PENALTIES = {"l1": L1, "l21": L21, "l1inf": L1Inf, "columns": TaskL21}
OF_NULL_FIT = "fit_intercept", "penalty_factor", "loss", "feature_groups", "bounds"
_FAR = 100  # times the λ that would hold the first part at 0 if it were alone


def lambda_max(
    tasks: Tasks,
    *,
    penalty: Literal["l1", "l21", "l1inf", "columns"] = "l1",
    fit_intercept: bool = False,
    penalty_factor: ArrayLike | None = None,
    loss: Callable[[Array, Array], Array] = losses.squared,
    feature_groups: Any = None,
    bounds: tuple[Any, Any] | None = None,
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
        feature_groups: As in the model.
        bounds: As in the model.
    """
    require_tasks(tasks)
    one_of("penalty", penalty, _PENALTIES)
    options: dict[str, Any] = {"fit_intercept": fit_intercept, "penalty_factor": penalty_factor}
    options |= {"loss": loss, "feature_groups": feature_groups, "bounds": bounds}
    return largest_lam(tasks, [_PENALTIES[penalty](parameter("lam", 0, tasks))], options)


def largest_lam(tasks: Tasks, penalties: Sequence[Penalty], options: Mapping[str, Any]) -> Array:
    """`lambda_max` of the first of a model's penalties."""
    options = {name: options[name] for name in OF_NULL_FIT if options.get(name) is not None}
    objective, fit = make_objective(tasks, penalties[:1], options), None
    if len(penalties) > 1:  # the other parts go on explaining y once the first is 0
        beyond = replace(penalties[0], lam=_FAR * largest_lam(tasks, penalties[:1], options))
        with counting_failures():
            fit, _ = fit_model("", tasks, [beyond, *penalties[1:]], options)
    elif "penalty_factor" in options or objective.solves_for_intercept or objective.n_covariates:
        with library_for(objective.penalty_factor):
            only_free = xp.where(objective.penalty_factor[: tasks.n_features] == 0, 0, np.inf)
        null: Any = options | {"penalty_factor": only_free, "feature_groups": None}
        fit = lasso(tasks, 0, **null)
    # An iterated fit is only as good as its tolerance, and no weight may slip in below it.
    is_exact = objective.datafit.is_quadratic and objective.splits_by_task and len(penalties) == 1
    margin = make_limits(tasks, {}).tol * (0 if is_exact else 4)
    null_fit = None if fit is None else (column_weights(fit), fit.intercept, margin)
    if is_streamed(tasks):
        return for_caller(_streamed_dual_norm(tasks, objective, null_fit))
    # A user's loss may close over traced values.
    compiled = not (objective.datafit.is_built_in or is_eager()) or not penalties[0].is_built_in
    return for_caller(_dual_norm(tasks, objective, null_fit, compiled=compiled))


@dispatched
def _dual_norm(tasks: Tasks, objective: Objective, null_fit: tuple[Array, ...] | None) -> Array:
    """The penalty's dual norm of the gradient at the fit without penalised features."""
    prepared = prepare(tasks, objective.datafit, objective.fit_intercept).excluding(
        objective.excluded
    )
    targets, margin = [block.targets for block in prepared.blocks], xp.zeros((), tasks.dtype)
    predictions = [xp.zeros_like(own.y) for own in targets]
    if null_fit is not None:
        weights, intercept, margin = null_fit
        centred = prepared.split((intercept - prepared.intercept(weights.T))[:, None])
        predictions = list(map(xp.add, prepared.matvec(weights.T), centred))
    gradient = prepared.rmatvec(list(map(objective.datafit.gradient, predictions, targets)))
    gradient = xp.where(prepared.norm > 0, gradient / tasks.n_tasks, 0)
    return _least_lam(objective, gradient) * (1 + margin)


def _streamed_dual_norm(tasks: Tasks, objective: Objective, null_fit: Any) -> Array:
    weights, intercept, margin = jax.device_get(null_fit) or (None, 0, 0)
    objective = jax.device_get(objective)
    gradient = gradient_at(tasks, objective, weights, intercept)
    gradient[:, np.isinf(objective.penalty_factor)] = 0
    # The solvers take their sums in another order, and in the dtype of the tasks.
    margin += 4 * np.finfo(tasks.dtype).eps
    with hosting():
        return (_least_lam(objective, gradient) * (1 + margin)).astype(tasks.dtype)


def _least_lam(objective: Objective, gradient: Any) -> Array:
    norms = objective.penalties[0].dual_norms(gradient)
    if objective.acts_on_rows:
        norms = divide(norms, xp.where(objective.excluded, 0, objective.relative_weight(0)))
    return norms.max()
