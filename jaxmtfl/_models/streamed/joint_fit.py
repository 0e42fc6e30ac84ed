"""A model's fit on the chosen columns, put back among all d."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmtfl._backend.arrays import put
from jaxmtfl._backend.dispatch import using_numpy
from jaxmtfl._data.container import Tasks, n_columns
from jaxmtfl._models.problem import Problem
from jaxmtfl._models.streamed.gradients import residuals_at
from jaxmtfl._models.streamed.screening import KKTCertificate, Screen, screened
from jaxmtfl._results.failures import counting_failures
from jaxmtfl._results.fit import Fit
from jaxmtfl._results.status import Status
from jaxmtfl._solvers.contract import Objective, Point
from jaxmtfl._stages import Rule

Solve = Callable[[Tasks, Problem, Point], Fit]


def fit_together(
    solve: Solve, tasks: Tasks, problem: Problem, start: Point, screen: Screen | None = None
) -> Fit:
    """Fit all tasks and stages on one set of columns, which grows until it suffices.

    With a `screen` of these tasks, the test of that is left to the screen's owner.
    """
    is_deferred = screen is not None and screen.tasks is tasks
    screen, objective = screen if screen and is_deferred else Screen(tasks), problem.objective

    def attempt() -> Fit:
        nonlocal start
        _choose_first_columns(screen, objective, start)
        columns, zeros = screen.columns, np.zeros(tasks.n_features, tasks.dtype)
        with using_numpy():
            restricted = objective.restricted(columns)
        features = columns[columns < tasks.n_features]
        rule = problem.rule and Partial(_on_all_rows, problem.rule, features, zeros)
        on_columns = replace(problem, objective=restricted, rule=rule, keep_weights=True)
        own = start._replace(parts=tuple(part[:, columns] for part in start.parts))
        with counting_failures():
            narrow = jax.device_get(solve(screen.gathered(objective.datafit), on_columns, own))
        # A solver that gave up says so already, and its residuals vouch for nothing.
        if narrow.status <= Status.STALLED and np.isfinite(narrow.optimality):
            tol = float(problem.limits.tol)
            screen.certificates += _certificates(screen, objective, narrow, tol)
        fit = _widened(narrow, columns, problem)
        first = scatter(narrow.history.weights[0], columns, n_columns(tasks))
        parts: Any = fit._parts.values() or [first]
        start = Point(tuple(part.T for part in parts), narrow.history.intercept[0])
        return fit

    return attempt() if is_deferred else screened(screen, attempt)


def scatter(values: Any, columns: np.ndarray, n_features: int, axis: int = 0) -> np.ndarray:
    """`values` at `columns` of an axis that is otherwise 0."""
    shape = *values.shape[:axis], n_features, *values.shape[axis + 1 :]
    wide = _aligned_zeros(shape, values.dtype)
    wide[(slice(None),) * axis + (columns,)] = values
    return wide


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """JAX takes these without a copy, so pages that stay 0 never take up memory."""
    size = int(np.prod(shape)) * dtype.itemsize
    room = np.zeros(size + 64, np.uint8)
    return room[-room.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def _choose_first_columns(screen: Screen, objective: Objective, start: Point) -> None:
    is_new = not len(screen.columns)
    used = np.any([part.any(axis=0) for part in start.parts], axis=0)
    screen.include(np.flatnonzero(used | (objective.penalty_factor == 0)))
    if is_new:
        weights = np.nan_to_num(sum(start.parts)).T if used.any() else None
        residuals = residuals_at(
            screen.blocks,
            objective.datafit,
            objective.fit_intercept,
            weights,
            np.nan_to_num(start.intercept),
        )
        screen.check([KKTCertificate(objective, residuals)])
    if not len(screen.columns):
        screen.include(np.zeros(1, int))
    if (groups := objective.penalties[0].groups) is not None:
        screen.include(np.flatnonzero(np.isin(groups.leaders, groups.leaders[screen.columns])))


def _on_all_rows(rule: Rule, columns: Array, zeros: Array, norms: Array, n_samples: Array) -> Any:
    return rule(put(zeros, columns, norms), n_samples)


def _certificates(screen: Screen, objective: Any, narrow: Any, tol: float) -> list[KKTCertificate]:
    history, n_features, certificates = narrow.history, n_columns(screen.tasks), []
    for stage in range(history.n_stages):
        if stage and history.theta[stage - 1] <= 0:  # which releases zero rows too
            objective = replace(objective, released=np.ones_like(objective.released))
        weights = scatter(history.weights[stage], screen.columns, n_features)
        residuals = residuals_at(
            screen.blocks,
            objective.datafit,
            objective.fit_intercept,
            weights,
            history.intercept[stage],
        )
        certificates.append(KKTCertificate(objective, residuals, tol))
    return certificates


def _widened(narrow: Any, columns: np.ndarray, problem: Problem) -> Fit:
    objective = problem.objective
    history, d = narrow.history, len(objective.released)
    norms = scatter(history.row_norms, columns, d, axis=1)
    history = replace(
        history,
        row_norms=norms,
        released=norms >= history.theta[:, None],
        weights=scatter(history.weights, columns, d, axis=1) if problem.keep_weights else None,
        intercept=history.intercept if problem.keep_weights else None,
    )
    origin = replace(narrow._origin, penalty_factor=objective.penalty_factor)
    matrices = {"weights": narrow.weights} | narrow._parts
    matrices = {name: scatter(values, columns, d) for name, values in matrices.items()}
    return replace(narrow, history=history, _origin=origin, **matrices)
