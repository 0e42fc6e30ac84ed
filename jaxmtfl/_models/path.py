"""The path of a built-in model: `init`, and a `step` for each λ. A single fit is one step.

`init` does the work that all λ share. Each step starts at a prediction of its answer, which the
solver has only to correct. The host's loop and `lax.scan` run the same step.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
from jax import Array

from jaxmtfl._backend.arrays import constant, xp
from jaxmtfl._backend.batch import nondifferentiable
from jaxmtfl._backend.dispatch import (
    dispatched,
    for_caller,
    hosting,
    is_eager,
    is_on_host,
    is_staging,
    on_host,
    using_numpy,
)
from jaxmtfl._backend.snapshots import closes_over_tracers
from jaxmtfl._data.container import Tasks, is_streamed, n_columns
from jaxmtfl._data.streamed.dense_subset import in_memory
from jaxmtfl._environment import require_memory
from jaxmtfl._models.fit import as_fit, report, solve, solve_in_float64
from jaxmtfl._models.problem import Problem
from jaxmtfl._models.screening import Screen
from jaxmtfl._models.standardization import Standardized, in_user_units, scaled_bounds, scaled_start
from jaxmtfl._models.starts import Starts, read_warm_start
from jaxmtfl._models.streamed_fit import fit_streamed
from jaxmtfl._numerics import divide
from jaxmtfl._objective.datafits.base import Datafit
from jaxmtfl._objective.penalties.base import Bounds
from jaxmtfl._results.covariates import split_covariates
from jaxmtfl._results.failures import Status
from jaxmtfl._results.fit import Fit
from jaxmtfl._solvers import select
from jaxmtfl._solvers.contract import Objective, Point
from jaxmtfl._solvers.implicit_diff import differentiable
from jaxmtfl._solvers.preprocess import Prepared, prepare, without_unused_rows
from jaxmtfl._solvers.separable.lars import LarsPath


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BuiltInPath:
    """What is the same at every λ. What changes is the `Starts` that `step` takes and returns."""

    problem: Problem  # for `solved_tasks`
    tasks: Tasks  # as they were given
    standardized: Standardized | None = None
    bounds: Bounds | None = None  # in the user's units
    prepared: Prepared | None = None  # unless the tasks are streamed
    lars: LarsPath | None = None
    screen: Screen | None = None  # for streamed tasks, if a `ScreenedPath` makes the KKT checks
    compiled: bool = field(default=False, metadata={"static": True})

    @property
    def solved_tasks(self) -> Tasks:
        """In the units that the penalty applies to."""
        return self.tasks if self.standardized is None else self.standardized.tasks

    def step(self, starts: Starts, lam: Array) -> tuple[Starts, Fit]:
        """The fit at a λ that has been checked.

        The solver sees constants, and the derivatives are attached afterwards. So under an eager
        `grad`, whose values are concrete, the solve itself needs no program.
        """
        problem, tasks = self.problem.with_penalty(lam=lam), self.solved_tasks
        if self.prepared is None:
            starts, fit = fit_streamed(_fit_gathered, tasks, problem, starts, self.screen)
            return starts, self._for_user(fit)
        fixed = problem if (is_plain := is_eager()) else problem.held_constant()
        found = solve(self.prepared, fixed, starts, self.lars, compiled=self.compiled)
        may_overflow = not (self.compiled or problem.objective.datafit.is_built_in)
        if may_overflow and found[0].status == Status.STALLED:
            found = solve_in_float64(self.prepared, fixed)
        solution, answer, history, starts = found
        if not is_plain:
            last_stage = replace(problem.objective, released=solution.released)
            answer = differentiable(tasks, last_stage, solution, answer)
        return starts, self._for_user(as_fit(problem, solution, answer, history))

    def _for_user(self, fit: Fit) -> Fit:
        problem, fit = self.problem, split_covariates(fit, self.tasks._packing.n_covariates)
        if self.standardized is not None:
            scaling = self.standardized.scaling
            fit = in_user_units(fit, scaling, problem.objective.datafit, self.bounds)
        return report(for_caller(fit), problem.name, self.tasks, problem.limits)


def init(
    problem: Problem,
    tasks: Tasks,
    warm_start: Any = None,
    lams: Array | None = None,
    earlier: tuple[Any, Any] | None = None,
) -> tuple[BuiltInPath, Starts]:
    """A path over falling `lams`, or for a single fit, and its first state.

    Of an `earlier` path and state, it keeps the prepared tasks and the starts if they suit it.
    """
    old, starts = earlier if earlier and isinstance(earlier[0], BuiltInPath) else (None, None)
    streams = is_streamed(tasks) and problem.objective.acts_on_rows
    if not streams:
        tasks = in_memory(tasks, "common_ridge" if problem.objective.has_common else problem.name)
        _require_memory_for(problem, tasks)
    if old is None or _shapes(old.problem, old.tasks) != _shapes(problem, tasks):
        starts = None
    if old is not None and (old.tasks is not tasks or _form(old.problem) != _form(problem)):
        old = None
    path = in_solved_units(problem, tasks, old and old.standardized)
    start = None if starts else read_warm_start(warm_start, tasks, problem)
    if start is not None and path.standardized is not None:
        start = scaled_start(constant(start), constant(path.standardized.scaling))
    if streams:
        with using_numpy():
            start = jax.device_get(start) or Point.zeros(problem.objective, tasks.n_tasks)
            return path, starts or Starts.of_path(start)

    compiled = _needs_program(path.problem, path.solved_tasks, start, lams, starts)
    objective, start, lams = constant((path.problem.objective, start, lams))
    if is_reused := old is not None and old.compiled == compiled:
        prepared, lars = old.prepared, old.lars
    else:
        prepared, lars = _prepared(problem, path.solved_tasks, compiled), None
    # LARS solves all λ at once, which is wasted if the tasks change from one fit to the next.
    wants_lars = lams is not None and lars is None and (earlier is None or is_reused)
    if wants_lars and all(select.starts_by_lars(block, objective) for block in prepared.blocks):
        lars = _lars_path(prepared, objective, lams, compiled=compiled)
    if earlier is not None and lars is not None:  # more than λ may have changed
        lars = lars._replace(violations=None)
    if starts is None:
        starts = Starts(start and _centred(prepared, start, compiled=compiled))
        if lams is not None or earlier is not None:
            n_stages = problem.max_stages
            starts = _of_path(prepared, objective, starts, n_stages=n_stages, compiled=compiled)
    return replace(path, prepared=prepared, lars=lars, compiled=compiled), starts


def in_solved_units(
    problem: Problem, tasks: Tasks, known: Standardized | None = None
) -> BuiltInPath:
    """A path that is not yet prepared. With `standardize`, its tasks and bounds are scaled."""
    if not problem.standardize:
        return BuiltInPath(problem, tasks)
    objective, bounds = problem.objective, problem.objective.penalties[0].bounds
    known = known or Standardized.of(tasks, objective.datafit, objective.fit_intercept)
    if bounds is not None:
        problem = problem.with_penalty(bounds=scaled_bounds(bounds, known.scaling))
    return BuiltInPath(problem, tasks, known, bounds)


def _fit_gathered(tasks: Tasks, problem: Problem, start: Point) -> Fit:
    """On the columns that were gathered from streamed tasks."""
    with hosting():
        path = BuiltInPath(problem, tasks, prepared=(prepared := _prepared(problem, tasks, False)))
        return path.step(Starts(_centred(prepared, start)), problem.lam)[1]


def _require_memory_for(problem: Problem, tasks: Tasks) -> None:
    """Raise unless there is room for the data, its copies, and the arrays as large as W."""
    n_copies = 1 + problem.objective.fit_intercept + problem.standardize
    n_matrices = (
        12 * len(problem.objective.penalties) + 2 * problem.keep_weights * problem.max_stages
    )
    n_entries = n_copies * sum(bucket.X.size for bucket in tasks._buckets)
    n_entries += n_matrices * tasks.n_features * tasks.n_tasks
    require_memory(n_entries * tasks.dtype.itemsize, "This fit", not is_on_host(tasks))


def _needs_program(problem: Problem, *values: Any) -> bool:
    if not all(penalty.is_built_in for penalty in problem.objective.penalties):
        return True
    if not is_eager() and (is_staging() or closes_over_tracers(problem)):
        return True
    return not is_on_host((problem, values) if is_eager() else constant((problem, values)))


def _shapes(problem: Problem, tasks: Tasks) -> Hashable:
    """All that decides the shapes of a path's `Starts`."""
    sizes = n_columns(tasks), tasks.n_tasks, problem.max_stages
    return *sizes, tasks.dtype, problem.objective.scopes, is_streamed(tasks)


def _form(problem: Problem) -> tuple[type, bool, bool, bool]:
    """All that decides how the tasks are prepared."""
    objective = problem.objective
    by_task = objective.splits_by_task or objective.datafit.couples_tasks
    return type(objective.datafit), problem.standardize, objective.fit_intercept, by_task


def _prepared(problem: Problem, tasks: Tasks, compiled: bool) -> Prepared:
    inputs, (*_, centre, by_task) = constant((tasks, problem.objective.datafit)), _form(problem)
    return _prepare(*inputs, fit_intercept=centre, by_task=by_task, compiled=compiled)


@partial(dispatched, static=("fit_intercept", "by_task"))
def _prepare(tasks: Tasks, datafit: Datafit, fit_intercept: bool, by_task: bool) -> Prepared:
    def run(tasks: Tasks, datafit: Datafit) -> Prepared:
        tasks = without_unused_rows(tasks) if on_host() else tasks
        return select.equipped(prepare(tasks, datafit, fit_intercept), datafit, by_task)

    return nondifferentiable(run)(tasks, datafit)


@dispatched
def _centred(prepared: Prepared, start: Point) -> Point:
    """A start in the user's coordinates as a finite one in the solver's."""
    start = start._replace(intercept=start.intercept - prepared.intercept(start.weights))
    return jax.tree.map(lambda leaf: xp.where(xp.isfinite(leaf), leaf, 0), start)


@partial(dispatched, static=("n_stages",))
def _of_path(prepared: Prepared, objective: Objective, given: Starts, n_stages: int) -> Starts:
    origin = Point.zeros(objective, prepared.shape[0])
    if objective.solves_for_intercept:
        guesses = [objective.datafit.null_intercept(block.targets) for block in prepared.blocks]
        origin = origin._replace(intercept=prepared.join(guesses))
    return Starts.of_path(given.last or origin, n_stages)


@dispatched
def _lars_path(prepared: Prepared, objective: Objective, lams: Array) -> LarsPath:
    shares = divide(lams, objective.penalties[0].lam)
    return nondifferentiable(LarsPath.of)(prepared, objective, shares)._replace(lams=lams)
