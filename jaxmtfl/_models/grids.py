"""The values that tuning tries: λ_max, the default grid below it, and a user's own grid.

W = 0 is optimal while the penalty's dual norm of the loss's gradient at the null fit is at most λ.
So that dual norm is λ_max. The null fit has only the intercept and the unpenalised columns.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmtfl._arguments import unmasked
from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.dispatch import (
    dispatched,
    for_caller,
    hosting,
    is_eager,
    is_traced,
    using_numpy,
)
from jaxmtfl._data.container import Tasks, has_rows, is_streamed
from jaxmtfl._models.options import Options
from jaxmtfl._models.path import in_solved_units, init
from jaxmtfl._models.problem import Problem, parameter, read_limits
from jaxmtfl._models.screening import gradient_at
from jaxmtfl._numerics import divide
from jaxmtfl._objective.penalties.norms import L1
from jaxmtfl._results.covariates import column_weights
from jaxmtfl._results.failures import counting_failures
from jaxmtfl._results.fit import Fit
from jaxmtfl._solvers.contract import Objective
from jaxmtfl._solvers.preprocess import prepare

N_LAMS = 30
_FAR = 100  # times the λ that would hold the first part at 0 if it were alone


def read_grid(grid: Mapping[str, Iterable[float]]) -> dict[str, np.ndarray]:
    """The argument `grid`, with each parameter's values as a vector."""
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError("grid must map parameter names to values, like {'lam': [0.1, 0.01]}.")
    axes = {}
    for name, given in grid.items():
        library: Any = jnp if is_traced(given) else np
        axes[name] = values = library.atleast_1d(library.asarray(unmasked(given, np.nan)))
        if values.ndim != 1 or values.size == 0 or values.dtype.kind not in "fiu":
            advice = (
                f" To compare other values, make one call with {name}= for each. With the same "
                "seed, their errors are from the same rows."
            )
            raise ValueError(
                f"grid[{name!r}] must be a flat, non-empty list of numbers."
                + advice * (values.dtype.kind not in "fiu")
            )
    return axes


def grid_below(top: Array, tasks: Tasks, problem: Problem) -> Array:
    """The default grid: `N_LAMS` values in geometric steps down from `top`."""
    # Wide tasks come near a perfect fit early, and the solvers of other losses then slow down.
    lift = 1 if problem.objective.datafit.is_quadratic else 10
    narrow, wide = (np.geomspace(1, end * lift, N_LAMS) for end in (1e-4, 1e-3))
    sizes = np.array(tasks._packing.sizes, tasks.dtype) if has_rows(tasks) else tasks.n_samples
    is_wide = xp.median(sizes) < tasks.n_features - 0.01
    return top * xp.where(is_wide, wide, narrow).astype(top.dtype)


def largest_lam(tasks: Tasks, problem: Problem) -> Array:
    """λ_max of the first of a problem's penalties."""
    scaled = in_solved_units(problem, tasks)
    return _largest_lam(scaled.solved_tasks, scaled.problem.objective)


def _largest_lam(tasks: Tasks, whole: Objective) -> Array:
    (first, *others), limits, fit = whole.penalties, read_limits(tasks, Options()), None
    objective, factor = replace(whole, penalties=(first,)), whole.penalty_factor

    def solved(null: Objective) -> Fit:
        path, starts = init(Problem(null, limits), tasks)
        return path.step(starts, null.penalties[0].lam)[1]

    is_exact = objective.datafit.is_quadratic and objective.splits_by_task and not others
    with using_numpy(factor):
        is_free = xp.asarray(factor == 0)
        only_free = xp.where(is_free, 0, np.inf).astype(tasks.dtype)
        # An iterated fit is only as good as its tolerance, and no weight may slip in below it.
        is_iterated = is_free.any() | bool(others) | objective.solves_for_intercept
        margin = xp.where(is_iterated, limits.tol * (0 if is_exact else 4), 0)
    if others:  # they go on explaining y once the first part is 0
        beyond = replace(first, lam=_FAR * _largest_lam(tasks, objective))
        with counting_failures():
            fit = solved(replace(whole, penalties=(beyond, *others)))
    elif is_traced(factor) or is_iterated:
        free = L1(parameter("lam", 0, tasks), bounds=first.bounds)
        fit = solved(replace(objective, penalties=(free,), penalty_factor=only_free))
    null_fit = None if fit is None else (column_weights(fit), fit.intercept, margin)
    if is_streamed(tasks):
        return for_caller(_streamed_dual_norm(tasks, objective, null_fit))
    # A user's loss may close over traced values.
    compiled = not (objective.datafit.is_built_in or is_eager()) or not first.is_built_in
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
