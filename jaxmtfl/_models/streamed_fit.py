"""Fits of streamed tasks: the solvers see a few columns, and `screening` checks all the others.

The chosen columns are held as dense arrays. For a sparse X that is the main cost, so each task then
gets only its own columns, if the penalty leaves the tasks independent.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmtfl._backend.arrays import put
from jaxmtfl._backend.batch import take
from jaxmtfl._backend.dispatch import hosting, using_numpy
from jaxmtfl._backend.loops import stack
from jaxmtfl._data.container import Bucket, Tasks, n_columns
from jaxmtfl._data.packing import Packing
from jaxmtfl._data.streamed.dense_subset import blocks
from jaxmtfl._data.streamed.design import Streamed
from jaxmtfl._environment import require_memory
from jaxmtfl._models.fit import StageSolver, as_fit
from jaxmtfl._models.problem import Problem
from jaxmtfl._models.progress import progress_bar
from jaxmtfl._models.screening import KKTCertificate, Screen, residuals_at, screened
from jaxmtfl._models.starts import Starts
from jaxmtfl._results.failures import Status, counting_failures
from jaxmtfl._results.fit import Fit
from jaxmtfl._solvers.contract import Objective, Point, Solution, Solver
from jaxmtfl._solvers.implicit_diff import Answer
from jaxmtfl._solvers.preprocess import Prepared
from jaxmtfl._stages import Rule, run_stages

Solve = Callable[[Tasks, Problem, Point], Fit]


def fit_streamed(
    solve: Solve, tasks: Tasks, problem: Problem, starts: Starts, screen: Screen | None
) -> tuple[Starts, Fit]:
    """What `solve` would give if X were dense. The starts are in the user's coordinates."""
    n_rows = (8 + problem.keep_weights * problem.max_stages) * tasks.n_tasks + problem.max_stages
    require_memory(8 * n_rows * tasks.n_features, "This fit")
    problem = jax.device_get(problem)
    with using_numpy():
        start = starts.predicted(problem.lam) if starts.lams.all() else starts.last
    if suits_by_task(tasks, problem):
        fit = fit_by_task(partial(fit_together, solve), tasks, problem, start)
    else:
        fit = fit_together(solve, tasks, problem, start, screen)
    solution = Point(tuple(part.T for part in fit._parts.values() or [fit.weights]), fit.intercept)
    # The last stage's solution is not continuous in λ. Recording λ as 0 turns the secant off.
    with using_numpy():
        return starts.after(problem.lam * (problem.rule is None), solution), fit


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
        # A fit that has failed already needs no KKT check.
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


def suits_by_task(tasks: Tasks, problem: Problem) -> bool:
    """Whether X is sparse, the tasks are independent, and a release only lowers a row's factor."""
    objective, is_sparse = problem.objective, all(d.is_sparse for g in tasks._buckets for d in g.X)
    has_released_ridge = problem.rule is not None and objective.penalties[0].ridge is not None
    return is_sparse and objective.splits_by_task and tasks.n_tasks > 1 and not has_released_ridge


def fit_by_task(solve: Solve, tasks: Tasks, problem: Problem, start: Point) -> Fit:
    """Run the stages with a solver that calls `solve` on one task at a time."""
    singles, objective = _singles(tasks), problem.objective
    # The loss is a mean over the tasks.
    (penalty,) = objective.penalties
    lam, ridge = jax.tree.map(lambda value: tasks.n_tasks * value, (penalty.lam, penalty.ridge))

    def alone(task: int, factor: Array) -> Objective:
        bounds = jax.tree.map(lambda bound: bound[task % len(bound), None], penalty.bounds)
        own = replace(penalty, lam=lam, ridge=ridge, bounds=bounds)
        return replace(objective, penalties=(own,), penalty_factor=factor)

    def solve_stage(stage: Objective, point: Point) -> tuple[Solution, Point]:
        factor: Any = np.where(stage.excluded, np.inf, stage.relaxed(stage.penalty_factor))
        fits = []
        for task, single in enumerate(singles):
            own = Problem(alone(task, factor), problem.limits)
            fit = solve(single, own, take(point, slice(task, task + 1)))
            fits.append(replace(fit, history=None, _origin=None))  # type: ignore[arg-type]
            bar.update()
        found = stack(fits)
        point = Point((found.weights[..., 0],), found.intercept[:, 0])
        outcome = found.optimality.max(), found.n_steps.max(), found.status.max()
        return Solution(point, *outcome, found.status == Status.SEPARABLE), point

    # Nothing is taken out of X or y, so a point's intercept is the user's.
    zero: Any = np.zeros((), tasks.dtype)
    prepared = Prepared((), (), None, zero, np.asarray(tasks.n_samples), np.True_)  # type: ignore[arg-type]
    with progress_bar(None, "streaming X", " tasks", None) as bar, hosting():
        stages = StageSolver(Solver(lambda point: point, solve_stage), prepared, problem)
        end = run_stages(stages.solve, stages.threshold, *stages.begin(start, None))
        solution, history = stages.conclude(*end)
        return as_fit(problem, solution, Answer.of(prepared, objective, solution.point), history)


def _singles(tasks: Tasks) -> list[Tasks]:
    singles, has_offset = [], tasks._buckets[0].offset is not None
    for design, _, rows in blocks(tasks):
        X = Streamed((design,), tasks.dtype)
        packing = Packing.of("shared", [design.n_rows], tasks._packing.n_covariates)
        for task in range(len(rows.y)):
            own = jax.tree.map(
                lambda values: values.astype(tasks.dtype), take(rows, (None, [task]))
            )
            bucket = Bucket(
                X, own.y, own.weight, None, own.offset if has_offset else None, own.event
            )
            singles.append(Tasks((bucket,), packing))
    return singles
