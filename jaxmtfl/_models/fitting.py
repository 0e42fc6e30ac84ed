"""What every model does around its compiled core: check the options, and warn of a failure."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmtfl import losses
from jaxmtfl._arguments import as_pytree, is_traced, nonnegative, whole_number
from jaxmtfl._memory import require_memory
from jaxmtfl._models.pipeline import Staging, WarmStart, fit_objective
from jaxmtfl._results.failures import warn_of_failure
from jaxmtfl._results.fit import DirtyFit, Fit, RobustFit
from jaxmtfl._results.status import FIRST_FAILURE
from jaxmtfl._solvers.problem import Limits, Objective, Term
from jaxmtfl._tasks.checks import reject
from jaxmtfl._tasks.container import Tasks, require_tasks
from jaxmtfl._tasks.reading import read_array

DEFAULT_MAX_STEPS = 50_000
_NO_STAGES = Staging()


def parameter(name: str, value: Any, tasks: Tasks, **bounds: Any) -> Array:
    """A model's nonnegative parameter, in the dtype of the tasks."""
    require_tasks(tasks)
    return nonnegative(name, value, tasks.dtype, **bounds)


def fit_terms(
    tasks: Tasks,
    terms: Sequence[Term],
    options: Mapping[str, Any],
    rule: Partial | None = None,
    staging: Staging = _NO_STAGES,
) -> tuple[Fit, tuple[Array, ...]]:
    """Fit the model with these penalty terms. Returns the fit and the parts of its weights."""
    objective = make_objective(tasks, terms, options)
    limits = make_limits(tasks, options)
    staging = staging._replace(keep_weights=bool(options.get("keep_weights")))
    require_memory(_estimate_bytes(tasks, objective, staging), "This fit")
    warm_start = _read_warm_start(options.get("warm_start"), tasks, terms)
    fit, parts = fit_objective(
        replace(tasks, _names=None), objective, rule, warm_start, limits, staging
    )
    warn_on_failure(fit, limits)
    return replace(fit, _names=tasks._names), parts


def warn_on_failure(fit: Fit, limits: Limits) -> None:
    """Warn if a fit is concrete and did not converge."""
    if (
        not is_traced((fit.status, fit.optimality, limits))
        and np.asarray(fit.status) >= FIRST_FAILURE
    ):
        warn_of_failure(
            f"The fit did not converge: optimality is {float(fit.optimality):.2g} with "
            f"tol={float(limits.tol):.2g} and max_steps={limits.max_steps}. {fit.message}"
        )


def make_objective(tasks: Tasks, terms: Sequence[Term], options: Mapping[str, Any]) -> Objective:
    """The first stage's objective, from checked options."""
    factor = options.get("penalty_factor")
    factor = np.ones(tasks.n_features) if factor is None else factor
    shape = (tasks.n_features,)
    objective = Objective(
        loss=as_pytree("loss", options.get("loss", losses.squared)),
        terms=tuple(terms),
        penalty_factor=parameter("penalty_factor", factor, tasks, shape=shape, allow_infinite=True),
        released=np.zeros(shape, bool),  # type: ignore[arg-type]
        fit_intercept=bool(options.get("fit_intercept")),
    )
    if objective.is_logistic:
        _check_labels(tasks)
    if objective.loss.func is losses.huber and "delta" in objective.loss.keywords:
        delta = parameter("delta", objective.loss.keywords["delta"], tasks, allow_zero=False)
        return replace(objective, loss=Partial(losses.huber, delta=delta))
    return objective


def make_limits(tasks: Tasks, options: Mapping[str, Any]) -> Limits:
    """The tolerance and step limit, with defaults that follow the dtype."""
    tol, max_steps = options.get("tol"), options.get("max_steps")
    if tol is None:
        tol = 1e-9 if tasks.dtype == np.float64 else 1e-5
    max_steps = DEFAULT_MAX_STEPS if max_steps is None else whole_number("max_steps", max_steps)
    steps: Any = np.int32(min(max_steps, np.iinfo(np.int32).max // 2))
    return Limits(parameter("tol", tol, tasks), steps)


def _check_labels(tasks: Tasks) -> None:
    for group, members in zip(tasks._groups, tasks._packing.members, strict=True):
        if not is_traced(group.y):
            y = np.asarray(group.y).reshape(len(members), -1)
            reject("y", y, (y < 0) | (y > 1), members, "The logistic loss takes labels 0 and 1.")


def _read_warm_start(start: Any, tasks: Tasks, terms: Sequence[Term]) -> WarmStart:
    """The start, with zeros for what is not given, so that warm and cold fits compile alike."""
    shape, scopes = (tasks.n_features, tasks.n_tasks), [term.scope for term in terms]
    parts: list[Any] = [
        np.zeros((shape[0], 1) if scope == "common" else shape, tasks.dtype) for scope in scopes
    ]
    intercept: Any = np.full(shape[1], np.nan, tasks.dtype)
    if start is not None:
        parts[0] = read_array("warm_start", getattr(start, "weights", start))
        if parts[0].shape != shape:
            raise ValueError(f"warm_start has weights of shape {parts[0].shape}, not {shape}.")
    if isinstance(start, Fit):
        intercept = start.intercept
        if isinstance(start, RobustFit) and scopes == ["rows", "matrix"]:
            parts = [start.P, start.Q]
        elif isinstance(start, DirtyFit) and scopes == ["rows", "rows"]:
            parts = [start.B, start.S]
        elif start.common is not None and scopes[-1] == "common":
            parts = [start.weights - start.common[:, None], start.common[:, None]]

    def cast(array: Any) -> Array:
        return array if array.dtype == tasks.dtype else array.astype(tasks.dtype)

    return WarmStart(tuple(map(cast, parts)), cast(intercept))


def _estimate_bytes(tasks: Tasks, objective: Objective, staging: Staging) -> int:
    """The data, the copies of it that an engine touches, and the arrays as large as W."""
    stacks = [group.X for group in tasks._groups]
    data = sum(X.size for X in stacks)
    copied = 2 * max(X.size // len(X) for X in stacks)
    if objective.fit_intercept and not objective.is_weighted_lasso:
        copied += data
    n_matrices = 12 * len(objective.terms) + staging.keep_weights * staging.max_stages
    return (data + copied + n_matrices * tasks.n_features * tasks.n_tasks) * tasks.dtype.itemsize
